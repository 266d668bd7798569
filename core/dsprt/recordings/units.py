"""The unit that may follow a number. Text comes here in Unicode's form NFKC, so ² is 2."""

import re

# A degree sign as keyboards, small displays and wrong code pages give it. NFKC turns º into o.
_DEGREE = r"(?:Â?°|Â?o(?=\s*[CF])|[*'^?\ufffd\u030a\u2218]|(?i:deg(?:rees?)?|grad)[._]?)"
_TEMPERATURE = re.compile(rf"{_DEGREE}\s*(?i:([CFK]))|(?:{_DEGREE}\s*)?(?i:(C)elsius|(F)ahrenheit)")
_HUMIDITY = re.compile(r"%\s*r\.?[hf]\.?|rh\s*%", re.IGNORECASE)
_SYMBOLS = r"(?:[^\W\d_]|[%‰°]|/(?=[^\W\d_]))(?:[\w%°/^]|[·⋅*.](?=[^\W\d_])|\(\w+\)|-\d\b)*\.?"

UNIT = rf"(?:{_TEMPERATURE.pattern}|(?i:{_HUMIDITY.pattern})|{_SYMBOLS}(?: [a-zA-Z]+\^?-\d)*)"
"""A pattern. It allows a space only where the words cannot be a date or a second column."""

COMMON_UNITS = frozenset("% %RH °C °F K V mV A mA Pa hPa kPa dB lx lux ppm Hz ms s mm".split())

_PREFIXED = r"[nμumcdhkM]?(?:m|g|l|L|V|A|W|Wh|Ah|VA|Pa|bar|Hz|N|Nm|J|T|S|Sv|Ω|[oO]hms?|mol)"
_UNPREFIXED = r"°|deg|rad|‰|pp[bt]|psi|atm|mmHg|inHg|rpm|RPM|bpm|cpm|mph|kn|dB(?:m|A|\(A\))|Lux|NTU"
_KNOWN = re.compile(
    rf"(?:{_PREFIXED}|{_UNPREFIXED})(?:\^?[23])?"
    rf"(?:[/·⋅* ](?:{_PREFIXED}|s|min|h)(?:\^?-?[123])?)*"
)


def usual_spelling(unit: str) -> str:
    """One spelling for a unit that has several.

    >>> [usual_spelling(unit) for unit in ("*C", "deg F", "% rH", "mV")]
    ['°C', '°F', '%RH', 'mV']
    """
    if match := _TEMPERATURE.fullmatch(unit):
        unit = "".join(match.groups("")).upper()
    if unit in ("C", "F"):
        return f"°{unit}"
    return "%RH" if _HUMIDITY.fullmatch(unit) else unit


def is_known_unit(unit: str) -> bool:
    """Whether it is surely a unit, and not a word as in "3 errors"."""
    return unit in COMMON_UNITS or _KNOWN.fullmatch(unit) is not None
