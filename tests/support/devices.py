"""Stand-ins that sit beneath the real drivers. Each can give a reading, fail, and be unplugged."""

import json
import math
import os
import random
import socket
import sys
import tty
from contextlib import suppress
from pathlib import Path

from paho.mqtt import publish

from support import cli


def write(path, text):
    """All at once, as sysfs does."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path("draft").write_bytes(text if isinstance(text, bytes) else text.encode())
    Path("draft").rename(path)


class File:
    is_polled = True
    junk = (b"", b"nan\n", b"\xff\xfe", b"error\n")
    path = Path("thermal_zone0/temp")

    def __init__(self):
        self.source = {"kind": "file", "path": str(self.path), "scale": 0.001}

    def give(self, value):
        write(self.path, f"{value * 1000:.0f}\n")

    def give_raw(self, raw):
        write(self.path, raw)

    def unplug(self):
        self.path.unlink()

    def plug_in(self):
        pass

    def close(self):
        pass


class Iio(File):
    """An ADC with a scale that its channels share. It comes back under another number."""

    def __init__(self):
        self.source = {"kind": "iio", "path": "iio", "device": "ads1015", "channel": "voltage1"}
        self._number = 0
        write("iio/iio:device0/name", "other\n")
        self.plug_in()

    def give(self, value):
        write(self.path, f"{value * 1000 / 2 - 10:.0f}\n")

    def unplug(self):
        self.path.parent.rename(f"gone{self._number}")

    def plug_in(self):
        self._number += 1
        device = Path(f"iio/iio:device{self._number}")
        for name, text in {
            "in_voltage_scale": 2,
            "in_voltage1_offset": 10,
            "name": "ads1015",
        }.items():
            write(device / name, f"{text}\n")
        self.path = device / "in_voltage1_raw"


def w1_answer(scratchpad, verdict, millidegrees):
    return f"{scratchpad} : crc={scratchpad[-2:]} {verdict}\n{scratchpad} t={millidegrees}\n"


class W1(File):
    path = Path("w1/28-0000075d1e2a/w1_slave")
    junk = (
        "",
        w1_answer("72 01 4b 46 7f ff 0e 10 57", "NO", 23125),
        w1_answer("00 00 00 00 00 00 00 00 00", "YES", 0),
        w1_answer("50 05 4b 46 7f ff 0c 10 1c", "YES", 85000),
        w1_answer("ff 07 4b 46 7f ff 0c 10 f4", "YES", 127937),
    )

    def __init__(self):
        self.source = {"kind": "w1", "path": "w1"}

    def give(self, value):
        write(self.path, w1_answer("72 01 4b 46 7f ff 10 10 57", "YES", round(value * 1000)))


class Python(File):
    path = Path("value")

    def __init__(self):
        write(
            "driver.py",
            "def read(file):\n    print('chatter')\n    return float(open(file).read())\n",
        )
        self.source = {"kind": "python", "call": "driver:read", "params": {"file": "value"}}
        self.source["scale"] = 0.001


class Serial(File):
    is_polled = False
    junk = (b"7,nan,ok\r\n", b"7,\xff\xfe,ok\r\n", b"7\r\n")

    def __init__(self):
        self.source = {"kind": "serial", "path": "tty", "column": 2, "delimiter": ","}
        self.plug_in()

    def give(self, value):
        self.give_raw(f"7,{value},ok\r\n".encode())

    def give_raw(self, raw):
        with suppress(BlockingIOError):
            os.write(self._ends[0], raw)

    def plug_in(self):
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        Path("tty").symlink_to(os.ttyname(self._ends[1]))

    def unplug(self):
        Path("tty").unlink()
        for end in self._ends:
            os.close(end)

    close = unplug


class Command(File):
    """A program that relays what it gets on a socket, and dies when told to."""

    is_polled = False
    junk = (b"nan\n", b"\xff\xfe\n", b"warming up\n")

    def __init__(self):
        self._address = cli.own_host(), 7000
        program = f"""
import socket, sys
port = socket.socket(type=socket.SOCK_DGRAM)
port.bind({self._address})
while line := port.recv(99):
    sys.stdout.buffer.write(line)
    sys.stdout.flush()
sys.exit(3)"""
        self.source = {"kind": "command", "command": [sys.executable, "-c", program]}

    def give(self, value):
        self.give_raw(f"{value}\n".encode())

    def give_raw(self, raw):
        with socket.socket(type=socket.SOCK_DGRAM) as port:
            port.sendto(raw, self._address)

    def unplug(self):
        self.give_raw(b"")


class Mqtt(File):
    is_polled = False
    junk = (b'{"DHT": {"T": nan}}', b'{"DHT": {"T": null}}', b'{"other": 1}', b"None", b"\xff")

    def __init__(self, settings="allow_anonymous true"):
        self.host = cli.own_host()
        self.source = {"kind": "mqtt", "broker": self.host, "topic": "room/+", "json": "DHT.T"}
        # As root, Mosquitto would become a user who cannot read the test's files.
        write("broker.conf", f"user root\nlistener 1883 {self.host}\n{settings}\n")
        self.plug_in()

    def give(self, value, retain=False):
        self.give_raw(
            json.dumps({"DHT": {"T": value, "H": float("nan")}}).replace("NaN", "nan"), retain
        )

    def give_raw(self, raw, retain=False):
        publish.single("room/one", raw, qos=1, retain=retain, hostname=self.host)

    def plug_in(self):
        self._broker = cli.Background([cli.tool("mosquitto"), "-c", "broker.conf"])
        cli.wait_for(lambda: "running" in self.log, "the broker")

    @property
    def log(self):
        return self._broker.log

    def unplug(self):
        self._broker.kill()
        self._broker.wait()

    def shut_down(self):
        """Unlike `unplug`, this lets it save what it is set to keep."""
        self._broker.terminate()
        self._broker.wait()


DEVICES = {kind.__name__.lower(): kind for kind in (File, Iio, W1, Python, Serial, Command, Mqtt)}


class Noise:
    """A real sensor for the world in memory. It fails now and then, and notes what it gave."""

    gap_s, age_s, stands_s, is_stale, is_failing = 0.0, 0.0, 0.0, False, False

    def __init__(self, mean, seed=0):
        self.given, self._mean, self._random = [], mean, random.Random(seed)

    def reading(self, row):
        has_failed = self._random.random() < 0.05
        self.given.append(math.nan if has_failed else self._random.gauss(self._mean, 1))
        return self.given[-1]

    def time_of(self, row):
        return None

    def take_labels(self):
        return ()

    take_problems = take_labels
