import json
import re
from pathlib import Path
from typing import Any

import click

from dsprt.errors import InputError, printable
from dsprt_lab.commands.options import FilePath, json_option, setting_options
from dsprt_lab.fitting.fit import FitRequest, fit
from dsprt_lab.fitting.text import cautions, measurements, scenario_text
from dsprt_lab.terminal.progress import working


@click.command()
@click.argument("recording", type=FilePath)
@click.argument("h1", metavar="[H1_RECORDING]", required=False, type=FilePath)
@click.option("--columns", metavar="A,B", help="Names, or numbers from 1. Default: all numeric.")
@click.option(
    "--label",
    metavar="COLUMN",
    help="0 means h0, and any other number h1. For words, add --set source.label_h0=WORD.",
)
@click.option("--shift", metavar="SIZE", help="RECORDING is h0, and h1 adds this: 0.5, or 2sd.")
@click.option("--rows", metavar="FIRST:LAST", help="Fit these data rows, and replay the others.")
@setting_options
@json_option
def command(
    recording: Path,
    h1: Path | None,
    columns: str | None,
    label: str | None,
    shift: str | None,
    rows: str | None,
    settings: dict[str, Any],
    as_json: bool,
) -> None:
    """Print a scenario with one node for each column, fitted to a recording.

    Tell the two states apart by --label, by a second recording, or by the --shift to detect.
    """
    label = label or settings.get("source.label")
    if sum(way is not None for way in (h1, label, shift)) != 1:
        raise InputError("Give one of --label COLUMN, a second recording of h1, or --shift SIZE.")
    chosen = [_column(name) for name in (columns or "").split(",") if name.strip()]
    request = FitRequest(
        recording, chosen, settings, label and _column(str(label)), _span(rows), h1, shift
    )
    with working("Fitting"):
        found = fit(request)
    text, warnings = scenario_text(found), cautions(found)
    if as_json:
        result = {"scenario": text, "weight": found.weight_choice.weight, "warnings": warnings}
        click.echo(json.dumps(result))
        return
    click.echo(text, nl=False)
    for line in [*measurements(found), *(f"Note: {warning}" for warning in warnings)]:
        click.echo(printable(line), err=True)


def _column(text: str) -> str | int:
    text = text.strip()
    return int(text) if re.fullmatch(r"[1-9]\d{0,8}", text) else text


def _span(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*(\d{1,12})\s*[:-]\s*(\d{1,12})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--rows {text}: write it as FIRST:LAST, counting from 1, such as 1:2000.")
    return int(match[1]), int(match[2])
