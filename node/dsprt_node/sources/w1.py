"""Source `w1`: a DS18B20 thermometer on the 1-Wire bus, in °C."""

import re
from pathlib import Path

from dsprt.errors import listing
from dsprt.inputs.scenario import SourceSpec
from dsprt_node.sources.device import DriverOutput, polled
from dsprt_node.sources.file import contents

_DEVICES = "/sys/bus/w1/devices"
_ANSWER = re.compile(rb"((?:[0-9a-f]{2} ){9}): crc=\w+ (YES|NO)\s.*\bt=(-?\d+)\s*", re.DOTALL)
_POWER_ON = (85_000, 0x0C)
"""With this in byte 6 of its scratchpad, 85 °C is the value that the chip wakes up with."""
_RANGE = range(-55_000, 125_001)
"""What the chip can measure, in millidegrees. A failed conversion gives 127.9375 °C."""
_THERMOCOUPLE_FAMILY = "3b-"
"""The MAX31850 measures far beyond that range. Bit 7 of byte 4 tells it from a DS1825."""


def readings(spec: SourceSpec) -> DriverOutput:
    return polled(lambda: _temperature(_locate(spec)))


def _locate(spec: SourceSpec) -> Path:
    """`path` is the folder of all devices, one device, or its w1_slave."""
    path = Path(spec.path or _DEVICES)
    if path.name == "w1_slave" or path.is_file():
        return path
    if (path / "w1_slave").exists():
        return path / "w1_slave"
    names = [spec.device] if spec.device else sorted(device.name for device in path.glob("28-*"))
    if len(names) != 1:
        which = f"set source.device to one of {listing(names)}" if names else "check the wiring"
        raise ValueError(f"{path} has {len(names)} thermometers: {which}")
    return path / names[0] / "w1_slave"


def _temperature(file: Path) -> float | str:
    match = _ANSWER.fullmatch(contents(file))
    if not match:
        return "the answer is empty or cut short"
    scratchpad = bytes.fromhex(match[1].decode())
    millidegrees = int(match[3])
    if match[2] == b"NO":
        return "the CRC is wrong"
    if len(set(scratchpad)) == 1:
        return f"the answer is all {'ones' if scratchpad[0] else 'zeros'}: check the wiring"
    if file.resolve().parent.name.startswith(_THERMOCOUPLE_FAMILY) and scratchpad[4] & 0x80:
        has_fault = scratchpad[0] & 1
        return "the thermocouple is open or shorted" if has_fault else millidegrees / 1000
    if (millidegrees, scratchpad[6]) == _POWER_ON:
        return "the answer is the power-on value: check the supply"
    if millidegrees not in _RANGE:
        return "the conversion failed, or gave a value outside -55 to 125 °C: check the supply"
    return millidegrees / 1000
