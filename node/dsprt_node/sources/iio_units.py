"""What to divide an IIO value by, to get °C, per cent, V, A and kPa.

Some drivers depart from the kernel's units, and several were corrected in releases that
distributions have backported. So the driver's own output decides, never the kernel's version.
"""

from collections.abc import Callable

_IN_THOUSANDTHS = ("temp", "humidityrelative", "voltage", "current")
_BME680 = ("bme68", "bme0680")
_SCALED_TO_DEGREES = ("hts221", "hdc302", "mpl3115", "hp206c", "mpu6", "mpu9", "icm20")
"""Some or all versions of these drivers scale a temperature to degrees."""
_FINEST_STEP = 0.1
"""No hygrometer, and none of those thermometers, resolves a tenth of a thousandth of a unit."""
_BME680_MAX_KPA = 200
"""The chip measures from 30 to 110 kPa, so a larger value is in hPa."""


def of_raw(name: str, kind: str, scale: float) -> int:
    """For (raw + offset) x scale, from the device called `name`."""
    is_doubtful = kind == "humidityrelative" or (
        kind == "temp" and name.lower().startswith(_SCALED_TO_DEGREES)
    )
    return 1 if is_doubtful and abs(scale) < _FINEST_STEP else _standard(kind)


def of_converted(name: str, kind: str, text: bytes, temperature: Callable[[], bytes]) -> int:
    """For the text of an `_input` file. `temperature` reads that of the device's thermometer."""
    name = name.lower()
    value = float(text)
    has_point = b"." in text
    if name.startswith(_BME680) and kind == "pressure":
        return 10 if value > _BME680_MAX_KPA else 1
    # The BME680's driver prints thousandths as whole numbers, and whole units with a point.
    if name.startswith(_BME680) and has_point and abs(value) <= 100:
        return 1
    # The BME280's temperature is always in thousandths. Its oldest driver prints humidity in per
    # cent, with a point. Its newest prints thousandths with a point, and temperatures likewise.
    if name.startswith("bme280") and kind == "humidityrelative" and has_point and value <= 100:
        return 1000 if b"." in temperature() else 1
    return _standard(kind)


def _standard(kind: str) -> int:
    return 1000 if kind.split("-")[0] in _IN_THOUSANDTHS else 1
