from pathlib import Path

import click

from dsprt.common.extras import require
from dsprt.common.parallel import in_order
from dsprt_coordinator.storage.folders import claim
from dsprt_lab.commands.options import FilePath
from dsprt_lab.results.export import write_csv
from dsprt_lab.results.paper import PaperPoint, cases, compute
from dsprt_lab.terminal.console import say
from dsprt_lab.terminal.progress import ProgressBar


@click.command()
@click.option("--out", type=FilePath, required=True, metavar="DIR", help="A new or empty folder.")
def command(out: Path) -> None:
    """Compute the paper's results for G(12,2), G(20,2) and G(26,2), and draw its figures."""
    require("plot", "`dsprt paper`")
    from dsprt_lab.figures.paper import draw_paper

    claim(out)
    work, points = list(cases()), []
    with ProgressBar("Points", len(work)) as bar:
        for point in in_order(compute, work):
            points.append(point)
            bar.show("Points", len(points))
    with (out / "paper.csv").open("w", encoding="utf-8") as file:
        write_csv([PaperPoint._fields, *points], file)
    say(f"Wrote paper.csv and {len(draw_paper(points, out))} figures to {out}")
