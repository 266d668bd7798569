import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from dsprt.errors import InputError, printable
from dsprt_lab.commands.options import FilePath, json_option, setting_options
from dsprt_lab.fitting.fit import fit
from dsprt_lab.fitting.request import FitRequest
from dsprt_lab.fitting.text import scenario_text
from dsprt_lab.terminal.progress import working


@click.command()
@click.argument("recording", type=FilePath)
@click.argument("more", metavar="[MORE]...", nargs=-1, type=FilePath)
@click.option("--columns", metavar="A,B", help="Names, or numbers from 1. Default: all numeric.")
@click.option(
    "--label",
    metavar="COLUMN",
    help="0 means h0, and any other number h1. For words, add --set source.label_h0=WORD.",
)
@click.option(
    "--shift",
    metavar="SIZE",
    help="RECORDING is normal, and this is the change to detect: any, 0.5 or 2sd.",
)
@click.option("--rows", metavar="FIRST:LAST", help="Fit these data rows, and replay the others.")
@setting_options
@json_option
def command(
    recording: Path,
    more: tuple[Path, ...],
    columns: str | None,
    label: str | None,
    shift: str | None,
    rows: str | None,
    settings: dict[str, Any],
    as_json: bool,
) -> None:
    """Print a scenario with one node for each sensor, fitted to a recording.

    That is a table with a column for each sensor, or one with a reading in each row. It can also be
    a file for each sensor, or their folder.

    With --shift any, it is a monitor for any change, learnt from normal readings alone. For a test
    between two states, tell them apart by --label, or give a second recording of h1. With --label
    or --shift, recordings that follow each other are all fitted, and the scenario replays the last.
    """
    label = label or settings.get("source.label")
    shift = shift and shift.strip().lower()
    is_pair = len(more) == 1 and not (label or shift)
    if not (is_pair or label or shift) or (label and shift and shift != "any"):
        raise InputError("Give one of --label COLUMN, a second recording of h1, or --shift SIZE.")
    chosen = [_column(name) for name in (columns or "").split(",") if name.strip()]
    request = FitRequest(recording, chosen, settings, label and _column(str(label)), _span(rows))
    request.shift = shift
    if is_pair:
        request.h1 = more[0]
    else:
        request.more = list(more)
    with working("Fitting"):
        found = fit(request)
    if as_json:
        text = scenario_text(found)
        click.echo(
            json.dumps({"scenario": text, "weight": found.weight, "warnings": found.cautions})
        )
        return
    click.echo(scenario_text(found, _output_folder()), nl=False)
    for line in [*found.findings, *(f"Note: {caution}" for caution in found.cautions)]:
        click.echo(printable(line), err=True)


def _output_folder() -> Path | None:
    """The folder of the file that standard output is sent to, if it is sent to one."""
    with suppress(OSError, ValueError):
        target = Path(f"/proc/self/fd/{sys.stdout.fileno()}").readlink()
        if target.is_file():
            return target.parent
    return None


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
