"""Read the number in a cell, and the unit that may follow it, however they are written.

A cell is first put in Unicode's form NFKC, so the patterns below see ² as 2.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from dsprt.common.arrays import Floats

# The degree sign, and what stands for it on keyboards, on small displays and after decoding with a
# wrong code page. NFKC has turned º into o by now.
_DEGREE = r"(?:Â?°|Â?o(?=\s*[CF])|[*'^?\ufffd\u030a\u2218]|(?i:deg(?:rees?)?|grad)[._]?)"
_TEMPERATURE = re.compile(rf"{_DEGREE}\s*(?i:([CFK]))|(?:{_DEGREE}\s*)?(?i:(C)elsius|(F)ahrenheit)")
_HUMIDITY = re.compile(r"%\s*r\.?[hf]\.?|rh\s*%", re.IGNORECASE)
_SYMBOLS = r"(?:[^\W\d_]|[%‰°]|/(?=[^\W\d_]))(?:[\w%°/^]|[·⋅*.](?=[^\W\d_])|\(\w+\)|-\d\b)*\.?"

UNIT = rf"(?:{_TEMPERATURE.pattern}|(?i:{_HUMIDITY.pattern})|{_SYMBOLS}(?: [a-zA-Z]+\^?-\d)*)"
"""A regular expression for a unit. It allows a space only where the words cannot be a date or a
second column.
"""

COMMON_UNITS = frozenset("% %RH °C °F K V mV A mA Pa hPa kPa dB lx lux ppm Hz ms s mm".split())

_PREFIXED = r"[nμumcdhkM]?(?:m|g|l|L|V|A|W|Wh|Ah|VA|Pa|bar|Hz|N|Nm|J|T|S|Sv|Ω|[oO]hms?|mol)"
_UNPREFIXED = r"°|deg|rad|‰|pp[bt]|psi|atm|mmHg|inHg|rpm|RPM|bpm|cpm|mph|kn|dB(?:m|A|\(A\))|Lux|NTU"
_KNOWN = re.compile(
    rf"(?:{_PREFIXED}|{_UNPREFIXED})(?:\^?[23])?"
    rf"(?:[/·⋅* ](?:{_PREFIXED}|s|min|h)(?:\^?-?[123])?)*"
)

_NON_FINITE = "nan -nan inf -inf +inf infinity -infinity".split()
_MISSING_MARKS = {
    "",
    *"- -- ? . na n/a n.a. null none nil missing unavailable unknown".split(),
    *_NON_FINITE,
}
SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
_TRUTH_WORDS = {"false": 0.0, "no": 0.0, "off": 0.0, "true": 1.0, "yes": 1.0, "on": 1.0}

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[\d.,](?:[\d.,]|[ '](?=\d{3}\b))*)(?P<exponent>[eE][-+]?\d+)?"
    rf"\s*(?P<unit>{UNIT})?"
)
_PLAIN = {mark: re.compile(rf"\d+(?:[{mark}]\d*)?|[{mark}]\d+") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_MAX_NUMBER_CHARS = 80
"""A longer cell is no number, which also bounds the time that the patterns take."""


def usual_spelling(unit: str) -> str:
    """One spelling for a unit that has several.

    >>> [usual_spelling(unit) for unit in ("*C", "deg F", "% rH", "mV")]
    ['°C', '°F', '%RH', 'mV']
    """
    match = _TEMPERATURE.fullmatch(unit)
    if match:
        unit = "".join(match.groups("")).upper()
    if unit in ("C", "F"):
        return f"°{unit}"
    return "%RH" if _HUMIDITY.fullmatch(unit) else unit


def is_known_unit(unit: str) -> bool:
    """Whether it is surely a unit, and not a word as in "3 errors"."""
    return unit in COMMON_UNITS or _KNOWN.fullmatch(unit) is not None


class AmbiguousNumberError(ValueError):
    """A cell such as 1,234, in a file that does not show which mark is the decimal one."""


def is_missing_mark(cell: str) -> bool:
    return cell.casefold() in _MISSING_MARKS or SPREADSHEET_ERROR.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return bool(_parse(cell)[0]) or cell.casefold() in _TRUTH_WORDS


def is_quantity(cell: str) -> bool:
    """Stricter than `is_number`: whatever follows the digits must be a known unit."""
    by_mark, unit = _parse(cell)
    return bool(by_mark) and (not unit or is_known_unit(unit))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, "." or ",", by a majority of the cells that can be read in only one way."""
    votes: Counter[str] = Counter()
    for cell in cells:
        by_mark, _ = _parse(cell)
        if len(by_mark) == 1:
            votes.update(by_mark.keys())
    return votes.most_common(1)[0][0] if votes else None


class CellReader:
    """Reads one column's cells. NaN stands for a cell that holds no usable number.

    >>> read = CellReader(["1,5 V", "2,25 V"], decimal=None, missing=[-200])
    >>> read("1.234,5 V"), read("7 mV"), read("-200,0")
    (1234.5, nan, nan)
    """

    def __init__(self, sample: list[str], decimal: str | None, missing: list[float | str]) -> None:
        self._decimal = decimal or decimal_mark(sample)
        self._missing = {str(mark).strip() for mark in missing}
        self._missing_values = {value for m in self._missing for value in _parse(m)[0].values()}
        given = [cell for cell in sample if not (is_missing_mark(cell) or cell in self._missing)]
        units = Counter(unit for by_mark, unit in map(_parse, given) if by_mark and unit)
        unit, count = units.most_common(1)[0] if units else ("", 0)
        # A column has one unit. Reading 7 mV as 7 among volts would be a silent error.
        self._unit = unit if unit in COMMON_UNITS or 2 * count > len(given) else None
        self._has_sample = bool(given)

    def __call__(self, cell: str) -> float:
        try:
            if "_" in cell or (self._decimal == "," and "." in cell):
                raise ValueError
            value = float(cell)
        except ValueError:
            value = self._unusual(cell)
        return value if math.isfinite(value) and value not in self._missing_values else math.nan

    def is_marked_missing(self, cell: str) -> bool:
        is_listed = cell in self._missing or self._missing_values & {*_parse(cell)[0].values()}
        return bool(cell and (is_listed or is_missing_mark(cell)))

    def reads_plainly(self, values: Floats) -> bool:
        """Whether cells that `float` reads as these values would be read so here too."""
        is_missing = ~np.isfinite(values) | np.isin(values, list(self._missing_values))
        return self._decimal != "," and not is_missing.any()

    def _unusual(self, cell: str) -> float:
        by_mark, unit = _parse(cell)
        # A live device has no sample of cells to learn the unit from, so the first known unit that
        # it sends becomes the column's.
        is_sure_unit = unit in COMMON_UNITS if self._has_sample else is_known_unit(unit)
        if self._unit is None and is_sure_unit:
            self._unit = unit
        if cell in self._missing or (unit and unit != self._unit):
            return math.nan
        if len(set(by_mark.values())) > 1:
            if self._decimal is None and "," in cell:
                raise AmbiguousNumberError(cell)
            return by_mark[self._decimal or "."]
        return next(iter(by_mark.values()), _TRUTH_WORDS.get(cell.casefold(), math.nan))


def _parse(cell: str) -> tuple[dict[str, float], str]:
    """The cell's value under each decimal mark that fits it, and its unit."""
    text = (
        unicodedata.normalize("NFKC", cell[:_MAX_NUMBER_CHARS])
        .replace("\N{MINUS SIGN}", "-")
        .strip()
    )
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    match = _NUMBER.fullmatch(text)
    if not match or len(cell) > _MAX_NUMBER_CHARS:
        return {}, ""
    values = {}
    for mark in ".,":
        if _PLAIN[mark].fullmatch(match["digits"]) or _GROUPED[mark].fullmatch(match["digits"]):
            digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
            values[mark] = float(match["sign"] + digits + (match["exponent"] or ""))
    return values, usual_spelling(match["unit"] or "")
