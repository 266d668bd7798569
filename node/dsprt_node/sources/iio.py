"""Source `iio`: one channel of a Linux Industrial I/O device."""

import re
import time
from pathlib import Path

from dsprt.errors import listing
from dsprt.inputs.scenario import SourceSpec
from dsprt_node.sources import iio_units
from dsprt_node.sources.device import IDLE_S, DriverOutput, polled
from dsprt_node.sources.file import contents

_DEVICES = "/sys/bus/iio/devices"
_DHT_CACHE_S = 2.1
"""The DHT11 and DHT22 driver serves a good reading again for 2 s."""


def readings(spec: SourceSpec) -> DriverOutput:
    is_dht = False

    def read() -> float:
        nonlocal is_dht
        device, channel = _locate(spec)  # Each time, since a device may return with a new number.
        is_dht = _name(device).startswith("dht11")
        return _value(device, channel)

    for item in polled(read):
        until_s = time.monotonic() + (_DHT_CACHE_S if is_dht and isinstance(item, float) else 0)
        yield item
        while (left_s := until_s - time.monotonic()) > 0:
            time.sleep(min(IDLE_S, left_s))
            yield None


def _locate(spec: SourceSpec) -> tuple[Path, str]:
    """`path` is the folder of all devices, one device, or one channel's file."""
    path = Path(spec.path or _DEVICES)
    channel = spec.channel
    if path.name.startswith("in_"):
        path, channel = path.parent, path.name
    if not any(path.glob("in_*")):
        names = {device: _name(device) for device in sorted(path.iterdir())}
        # Names from a device tree end in an address, as dht11@4 does.
        found = [
            d for d, name in names.items() if spec.device in (name, name.split("@")[0], d.name)
        ]
        if len(found) != 1:
            there = listing(f"{name} ({device.name})" for device, name in names.items() if name)
            raise ValueError(f"{len(found)} devices are named {spec.device}; there are: {there}")
        path = found[0]
    return path, re.sub(r"^in_|_(raw|input)$", "", channel or "")


def _name(device: Path) -> str:
    return contents(device / "name").decode().strip() if (device / "name").is_file() else ""


def _value(device: Path, channel: str) -> float:
    """(raw + offset) x scale, unless the driver has converted it."""
    kind = re.sub(r"\d+|_.*", "", channel)

    def temperature() -> bytes:
        file = device / "in_temp_input"
        return contents(file) if file.exists() else b""

    converted = device / f"in_{channel}_input"
    if converted.exists():
        text = contents(converted)
        return float(text) / iio_units.of_converted(_name(device), kind, text, temperature)
    raw = device / f"in_{channel}_raw"
    if not raw.exists():
        files = (re.fullmatch(r"in_(.*)_(raw|input)", file.name) for file in device.iterdir())
        there = listing(sorted({match[1] for match in files if match}))
        raise ValueError(f"the device has no channel {channel!r}; it has: {there}")

    def setting(name: str, default: float) -> float:
        owners = f"in_{channel}_", f"in_{kind}_", "in_", ""
        files = (device / f"{owner}{name}" for owner in owners)
        return next((float(contents(file)) for file in files if file.exists()), default)

    scale = setting("scale", 1)
    value = (float(contents(raw)) + setting("offset", 0)) * scale
    return value / iio_units.of_raw(_name(device), kind, scale)
