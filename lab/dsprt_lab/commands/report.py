import os
from pathlib import Path

import click

from dsprt.common.extras import require
from dsprt.errors import printable
from dsprt_lab.commands.options import FilePath
from dsprt_lab.results.export import open_run


@click.command()
@click.argument("folder", metavar="RUN", type=FilePath)
def command(folder: Path) -> None:
    """Write RUN/report.html, one page that needs nothing else. RUN may be runs/ for the newest."""
    with open_run(folder) as run:
        require("plot", "`dsprt report`")
        from dsprt_lab.web.report import report

        file = run.folder / "report.html"
        if not os.access(file if file.exists() else run.folder, os.W_OK):
            note = f"Note: {file} cannot be written, so the report goes in the current folder."
            click.echo(printable(note), err=True)
            file = Path(f"{run.folder.resolve().name}-report.html")
        file.write_text(report(run), encoding="utf-8")
    click.echo(printable(str(file)))
