"""One look for every picture."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

INK, GREY, RED, AMBER = "#1f2933", "#7b8794", "#c8372d", "#e08a00"
PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c6d31"]
"""Most of these colours are from Okabe and Ito's palette, which suits colour-blind readers."""
MARKERS = "os^Dv<>P"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
WIDE, NARROW = 9.6, 4.2
"""A report has each picture in both widths, in inches, and shows the one that suits the screen."""

_SETTINGS: Any = {
    # A $ in a node's name must not start a formula.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "dsprt",  # So that the same figure gives the same file.
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3 fonts.
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "lines.markersize": 4,
    "savefig.dpi": 130,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, even if pyplot has never been used there."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=130)
        return image.getvalue()


@contextmanager
def drawing(width: float, height: float, font_size: float = 10) -> Iterator[Figure]:
    """Save the figure inside this block. Sizes are in inches."""
    with matplotlib.rc_context(_SETTINGS | {"font.size": font_size}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield _Figure((width, height), layout="constrained")


def legend_entries(figure: Figure) -> dict[str, Any]:
    """Those of all its panels, each once, by their text."""
    return {
        text: mark
        for axes in figure.axes
        for mark, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }


def legend_above(figure: Figure) -> None:
    entries = legend_entries(figure)
    columns = 2 if figure.get_figwidth() < WIDE else 8
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=columns)


def log_axis(axis: Any) -> None:
    """Make the axis logarithmic, with labels in plain text."""
    if axis is axis.axes.xaxis:
        axis.axes.set_xscale("log")
    else:
        axis.axes.set_yscale("log")
    axis.set_major_formatter(lambda value, _: _power_of_ten(value))
    axis.set_minor_formatter(lambda *_: "")


def _power_of_ten(value: float) -> str:
    digits, exponent = f"{value:.0e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if digits == "1" else f"{digits}·{power}"


def save_for_print(figure: Figure, stem: Path) -> None:
    figure.savefig(stem.with_suffix(".png"), dpi=200)
    figure.savefig(stem.with_suffix(".svg"), metadata={"Date": None})
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})


def as_svg(figure: Figure) -> str:
    """The figure as an <svg> element, to be placed inside an HTML page."""
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    whole = text.getvalue()
    return whole[whole.index("<svg") :]
