"""Real sources. A new kind of device is one driver, and one entry in DRIVERS."""

from dsprt.common.extras import require
from dsprt.inputs.scenario import Scenario, Sensor
from dsprt.inputs.scenario.durations import seconds
from dsprt_node.sources import command, file, iio, mqtt, python, serial, w1
from dsprt_node.sources.device import DeviceSource, Driver
from dsprt_node.sources.replay import Replay

__all__ = ["DeviceSource", "Replay", "check_installed", "open_source"]

DRIVERS = {
    "file": Driver(file.readings, on_demand=True),
    "iio": Driver(iio.readings, on_demand=True),
    "w1": Driver(w1.readings, on_demand=True),
    "serial": Driver(serial.readings, if_silent=serial.IF_SILENT),
    "mqtt": Driver(mqtt.readings, if_silent=mqtt.IF_SILENT),
    "command": Driver(command.readings, if_silent=command.IF_SILENT),
    "python": Driver(python.readings, on_demand=True),
}


def check_installed(sensor: Sensor) -> None:
    """Raise InputError if the node needs an extra that is not there."""
    if sensor.source.kind in ("serial", "mqtt"):
        require(sensor.source.kind, f"A {sensor.source.kind} source")
    if sensor.action.broker:
        require("mqtt", "An MQTT action")


def open_source(scenario: Scenario, name: str) -> Replay | DeviceSource | None:
    """None for a synthetic source. Raises InputError.

    A device that is absent is no error: it is picked up when it comes.
    """
    sensor = scenario.sensor(name)
    check_installed(sensor)
    if sensor.source.kind == "synthetic":
        return None
    if sensor.source.kind == "replay":
        return Replay(scenario, name)
    driver = DRIVERS.get(sensor.source.kind, DRIVERS["python"])  # Plugins are Python calls.
    return DeviceSource(driver, sensor.source, seconds(scenario.clock.period))
