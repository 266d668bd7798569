"""The real drivers, over fake sysfs trees, a pty and a real broker."""

import errno
import json
import math
import os
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from dsprt import InputError
from dsprt.common import extras
from dsprt.inputs.scenario import SourceSpec, load
from dsprt_node.sources import iio, open_source
from dsprt_node.sources.text import LineSplitter, Parser
from support import cli
from support.devices import DEVICES, Mqtt, Serial, w1_answer, write


@pytest.fixture
def feed_of():
    with ExitStack() as stack:
        yield lambda source: stack.enter_context(
            closing(open_source(load({"source": source}), "0"))
        )


def next_reading(feed):
    return cli.wait_for(lambda: [value for value in [feed.reading(0)] if not math.isnan(value)])[0]


def see(feed, device, value):
    """Give a value until it comes through. Returns whatever else came first."""
    others = []

    def has_come():
        device.give(value)
        others.append(feed.reading(0))
        return others[-1] == pytest.approx(value)

    cli.wait_for(has_come, f"the reading {value}")
    return {round(other, 9) for other in others[:-1] if not math.isnan(other)}


def fail(feed, cause):
    """Wait until the cause has made the feed fail. Returns the readings that came meanwhile."""
    before, readings = feed.failures.total(), set()
    cause()
    cli.wait_for(
        lambda: readings.add(feed.reading(0)) or feed.failures.total() > before, "a failure"
    )
    return {round(reading, 9) for reading in readings if not math.isnan(reading)}


@pytest.mark.parametrize("kind", DEVICES)
def test_the_contract(kind, feed_of):
    with closing(DEVICES[kind]()) as device:
        feed = feed_of(device.source)
        assert math.isnan(feed.reading(0))
        assert see(feed, device, 21.5) == set()
        for junk in device.junk:
            assert fail(feed, lambda junk=junk: device.give_raw(junk)) <= {21.5}
            assert see(feed, device, 21.5) == set()
        assert see(feed, device, 85.0) <= {21.5}
        assert fail(feed, device.unplug) <= {85.0}
        device.plug_in()
        assert see(feed, device, -3.25) <= {85.0}
        assert feed.take_problems()[0].startswith(f"its {kind} source failed")
        if not device.is_polled:  # Equal values are two readings, and each is used once.
            see(feed, device, 1.0)
            fail(feed, lambda: device.give_raw(device.junk[0]))
            feed.reading(0)
            for _ in range(2):
                device.give(1.0)
                assert next_reading(feed) == 1.0
                assert math.isnan(feed.reading(0))


def test_a_blocked_device_costs_samples_but_no_slot():
    os.mkfifo("stuck")
    source = {"kind": "file", "path": "stuck"}
    file = cli.scenario(
        trials=5,
        network={"topology": "line:2"},
        test={"scheme": "sd"},
        nodes={"1": {"source": source}},
    )
    found = cli.result_of("run", file)
    assert (found["status"], found["decisions"]["h1"]) == ("complete", 10)
    assert [node["missing_samples"] for node in found["timing"]] == [0, found["slots"]]


def test_a_retained_message_is_old_news_and_cached_fields_can_be_skipped(feed_of):
    broker = Mqtt()
    broker.give(99.0, retain=True)
    feed = feed_of(broker.source | {"skip_repeats": True})
    assert see(feed, broker, 1.0) == set()
    broker.give(1.0)
    assert see(feed, broker, 2.0) == set()
    assert feed.readings == 2


def test_a_serial_line_counts_only_whole(feed_of):
    lines = LineSplitter(skip_first=True)
    assert [lines.feed(chunk) for chunk in (b".5\n23", b"", b".5\r", b"\n")] == [
        [],
        [],
        [b"23.5"],
        [],
    ]
    with closing(Serial()) as port:
        feed = feed_of(port.source)
        see(feed, port, 1.0)
        fail(feed, lambda: port.give_raw(port.junk[0]))
        feed.reading(0)
        port.give_raw(b"7,23")
        port.give_raw(b".5,ok\n")
        assert next_reading(feed) == 23.5


@pytest.mark.parametrize(
    ("keys", "message", "reading"),
    [
        ({}, b" 23.5 \xc2\xb0C", 23.5),
        ({}, b"ON", 1.0),
        ({"decimal": ","}, b"23,5", 23.5),
        ({"decimal": ",", "column": 2}, b"17;23,5", 23.5),
        ({"column": 3}, b"a  1\t2.5", 2.5),
        ({"column": 2, "delimiter": ";"}, b"a b;4", 4.0),
        ({"json": "$.a[1].b"}, b'{"a": [0, {"b": true}]}', 1.0),
        ({}, b"None", None),
        ({"json": "a"}, b"[" * 60_000, None),
        ({"missing": [-127]}, b"-127.00", None),
    ],
)
def test_messages_are_parsed(keys, message, reading):
    found = Parser(SourceSpec(**keys))(message)
    assert isinstance(found, str) if reading is None else found == reading


def test_a_dht_is_not_read_while_it_repeats_itself_and_its_errors_are_routine(feed_of, monkeypatch):
    write("iio/iio:device0/name", "dht11@4\n")
    write("iio/iio:device0/in_humidityrelative_input", "45600\n")
    errors, reads_s, real = [errno.EIO, errno.ETIMEDOUT, errno.EAGAIN], [], iio.contents

    def as_the_kernel(path):
        if path.name != "name":
            if errors:
                raise OSError(errors[0], os.strerror(errors.pop(0)))
            reads_s.append(time.monotonic())
        return real(path)

    monkeypatch.setattr(iio, "contents", as_the_kernel)
    feed = feed_of({"kind": "iio", "path": "iio", "device": "dht11", "channel": "humidityrelative"})
    assert [next_reading(feed), next_reading(feed)] == [45.6, 45.6]
    assert len(feed.failures) == 3
    assert reads_s[1] - reads_s[0] > 2


def outcome(feed):
    """The first reading, or else the first problem."""

    def found():
        reading = feed.reading(0)
        return feed.take_problems() if math.isnan(reading) else [reading]

    return cli.wait_for(found, "a reading or a problem")[0]


@pytest.mark.parametrize(
    ("family", "scratchpad", "millidegrees", "failure"),
    [
        ("28", "ff 07 4b 46 7f ff 0c 10 f4", 127937, "conversion failed"),
        ("28", "ff 07 4b 46 7f ff 01 10 2f", 127937, "conversion failed"),
        ("28", "f8 07 4b 46 1f ff 08 10 aa", 127500, "conversion failed"),
        ("28", "d1 07 4b 46 7f ff 0f 10 aa", 125062, "outside -55 to 125"),
        ("28", "8f fc 4b 46 7f ff 01 10 aa", -55062, "outside -55 to 125"),
        ("28", "ff ff ff ff ff ff ff ff ff", -62, "all ones"),
        ("28", "d0 07 4b 46 7f ff 10 10 aa", 125000, None),
        ("28", "90 fc 4b 46 7f ff 10 10 aa", -55000, None),
        ("28", "ff ff 4b 46 7f ff 01 10 aa", -62, None),
        ("10", "aa 00 4b 46 ff ff 0c 10 87", 85000, "power-on"),
        ("10", "ff 00 4b 46 ff ff 04 10 aa", 127500, "conversion failed"),
        ("3b", "ff 07 4b 46 70 ff 0c 10 aa", 127937, "conversion failed"),
        ("3b", "00 19 00 19 f0 ff ff ff aa", 400000, None),
        ("3b", "fd 7f 01 19 f0 ff ff ff aa", 2047750, "open or shorted"),
    ],
)
def test_a_thermometer_gives_only_what_it_can_measure(
    feed_of, family, scratchpad, millidegrees, failure
):
    write(f"w1/{family}-01/w1_slave", w1_answer(scratchpad, "YES", millidegrees))
    found = outcome(feed_of({"kind": "w1", "path": "w1", "device": f"{family}-01"}))
    assert failure in str(found) if failure else found == millidegrees / 1000


@pytest.mark.parametrize(
    ("name", "channel", "files", "reading"),
    [
        ("bme680", "humidityrelative", {"input": "45.123000000"}, 45.123),
        ("bme680", "humidityrelative", {"input": "100.000000000"}, 100),
        ("BME0680:00", "humidityrelative", {"input": "45.123000000"}, 45.123),
        ("bme680", "pressure", {"input": "1013.250000000"}, 101.325),
        ("bme680", "pressure", {"input": "101.325000000"}, 101.325),
        ("bme680", "temp", {"input": "21.500000000"}, 21.5),
        ("bme680", "temp", {"input": "21500"}, 21.5),
        ("bme680", "temp", {"input": "50"}, 0.05),
        ("bme680", "resistance", {"input": "12000"}, 12000),
        ("bme280", "humidityrelative", {"input": "45.123046875"}, 45.123),
        ("bme280", "humidityrelative", {"input": "45123"}, 45.123),
        ("bme280", "humidityrelative", {"input": "90"}, 0.09),
        ("bme280", "temp", {"input": "90.000000000"}, 0.09),
        ("bme280", "temp", {"input": "-100.000000000"}, -0.1),
        ("bme280", "temp", {"input": "21500.000000000"}, 21.5),
        ("bme280", "temp", {"input": "90"}, 0.09),
        ("bmp280", "temp", {"input": "90.000000000"}, 0.09),
        ("bme680", "temp", {"input": "0.090000000"}, 0.09),
        ("bme680", "humidityrelative", {"input": "0.090000000"}, 0.09),
        ("hdc3020", "temp", {"raw": 16886, "offset": -16852, "scale": "2.670288085"}, 0.09079),
        ("mpl3115", "temp", {"raw": -1, "scale": "0.062500"}, -0.0625),
        ("bme280", "pressure", {"input": "99.500000000"}, 99.5),
        ("1-0040", "humidityrelative", {"raw": 32768, "scale": "0.001525878"}, 50),
        ("1-0040", "humidityrelative", {"raw": 32768, "scale": "1.525878906"}, 50),
        ("hdc3020", "temp", {"raw": 26214, "offset": -16852, "scale": "0.002670288"}, 25),
        ("hdc3020", "temp", {"raw": 26214, "offset": -16852, "scale": "2.670288085"}, 25),
        ("hts221", "humidityrelative", {"raw": -2000, "offset": -8000, "scale": "-0.004"}, 40),
        ("hts221", "temp", {"raw": 200, "offset": 1000, "scale": "0.018"}, 21.6),
        ("mpl3115", "temp", {"raw": 344, "scale": "0.062500"}, 21.5),
        ("hp206c", "temp", {"raw": 2150, "scale": "0.010000"}, 21.5),
        ("mpu6050", "temp", {"raw": -3920, "offset": 12420, "scale": "0.002941"}, 25),
        ("mpu6050", "temp", {"raw": -3920, "offset": 12420, "scale": "2.941176"}, 25),
        ("ad7124-8", "temp", {"raw": 340000, "scale": "0.073615"}, 25.029),
    ],
)
def test_each_version_of_a_driver_gives_the_same_units(feed_of, name, channel, files, reading):
    write("iio/iio:device0/name", f"{name}\n")
    for suffix, text in files.items():
        write(f"iio/iio:device0/in_{channel}_{suffix}", f"{text}\n")
    feed = feed_of({"kind": "iio", "path": "iio", "device": name, "channel": channel})
    assert outcome(feed) == pytest.approx(reading, rel=1e-4)


@pytest.mark.parametrize(("temperature", "reading"), [("21500", 62.5), ("21500.000000000", 0.0625)])
def test_a_bme280_s_temperature_tells_the_unit_of_a_low_humidity(feed_of, temperature, reading):
    write("iio/iio:device0/name", "bme280\n")
    write("iio/iio:device0/in_temp_input", f"{temperature}\n")
    write("iio/iio:device0/in_humidityrelative_input", "62.500000000\n")
    feed = feed_of({"kind": "iio", "path": "iio/iio:device0", "channel": "humidityrelative"})
    assert outcome(feed) == reading


@pytest.mark.parametrize(
    "command",
    [
        [sys.executable, "-c", "import time; print(21.5); time.sleep(200)"],
        ["./meter"],
        ["sh", "-c", "./meter | cut -d , -f 1"],
    ],
    ids=["python", "c", "pipeline"],
)
def test_a_program_that_never_flushes_is_read(feed_of, command, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    write(
        "meter.c",
        "#include <stdio.h>\n#include <unistd.h>\n"
        'int main(void) { for (int n = 0; n < 100; n++) { puts("21.5"); usleep(200000); } }\n',
    )
    subprocess.run([cli.tool("cc"), "-o", "meter", "meter.c"], check=True)
    assert outcome(feed_of({"kind": "command", "command": command})) == 21.5


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("print(21.5, end='', flush=True)", "newline"),
        ("own = open(1, 'w'); print(21.5, file=own)", "buffering"),
    ],
)
def test_output_that_is_held_back_is_explained_once(feed_of, program, cause):
    command = [sys.executable, "-c", f"import time; {program}; time.sleep(200)"]
    feed = feed_of({"kind": "command", "command": command})
    assert cause in outcome(feed)
    assert math.isnan(feed.reading(0))
    assert feed.failures.total() == 1


def test_a_serial_device_that_ends_no_line_is_explained(feed_of):
    with closing(Serial()) as port:
        feed = feed_of(port.source)
        port.give_raw(b"7,23.5")
        assert "newline" in outcome(feed)


def test_a_generator_gives_each_reading_once_and_is_not_started_again(feed_of):
    write("own.py", "def count(last):\n    yield from range(1, last + 1)\n")
    feed = feed_of({"kind": "python", "path": "own.py", "call": "count", "params": {"last": 3}})
    assert [next_reading(feed) for _ in range(3)] == [1, 2, 3]
    assert fail(feed, lambda: None) == set()
    assert list(feed.failures) == ["the generator has ended"]


def test_a_package_adds_a_kind_by_entry_point(feed_of, monkeypatch):
    write("plugin.py", "def sensor(level):\n    return lambda: level\n")
    write("plugin-1.dist-info/METADATA", "Name: plugin\nVersion: 1\n")
    write("plugin-1.dist-info/entry_points.txt", "[dsprt.sources]\nlidar = plugin:sensor\n")
    monkeypatch.syspath_prepend(Path.cwd())
    assert next_reading(feed_of({"kind": "lidar", "params": {"level": 7}})) == 7


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ({"kind": "python", "call": "nowhere:read"}, "No module named 'nowhere'"),
        ({"kind": "python", "call": "math:pi"}, "there is no function pi"),
        ({"kind": "command", "command": ["./absent"]}, "cannot run ./absent"),
    ],
)
def test_a_mistake_that_waiting_cannot_mend_is_bad_input(feed_of, source, part):
    with pytest.raises(InputError, match=part):
        feed_of(source)


def test_a_missing_extra_says_how_to_install_it(feed_of, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'-m pip install "dsprt\[serial\]"'):
        feed_of({"kind": "serial", "path": "tty"})


def test_probe_records_what_fit_reads():
    write(
        "noise.py",
        "import random\nrandom.seed(1)\ndef read(mean):\n    return random.gauss(mean, 1)\n",
    )
    file = cli.scenario(source={"kind": "python", "call": "noise:read"}, clock={"period": "5ms"})
    for label in (0, 1):
        flags = ["--set", f"source.params.mean={3 * label}", "--label", label, "--count", 60]
        assert "60 readings" in cli.dsprt("probe", file, *flags, "--record", "both.csv").stdout
    fitted = cli.result_of("fit", "both.csv", "--label", "label")["scenario"]
    assert 'column = "reading"' in fitted
    assert 'column = "time"' not in fitted


@pytest.mark.parametrize(
    ("period", "flags", "times"),
    [
        ("100ms", ["--seconds", 0.3], [0.1, 0.2, 0.3]),
        ("5s", ["--seconds", 2], [1]),
        ("30s", [], [1, 31, 61]),
    ],
)
def test_probe_reads_soon_and_keeps_to_its_time(period, flags, times):
    lines = cli.dsprt("probe", "--set", f"clock.period={period}", *flags).stdout.splitlines()
    assert [float(line.split()[0]) for line in lines[1:-2]] == times


def test_probe_gives_a_device_that_is_still_silent_its_whole_period():
    source = {"kind": "command", "command": ["sh", "-c", "sleep 1.5; echo 7; exec sleep 60"]}
    file = cli.scenario(source=source, clock={"period": "4s"})
    lines = cli.dsprt("probe", file, "--seconds", 4).stdout.splitlines()
    assert [line.split()[1] for line in lines[1:-2]] == ["7"]


def test_a_node_acts_by_itself_and_its_name_stays_data():
    name, broker = "$(touch${IFS}hacked)", Mqtt()
    write("graph.txt", f"{name} b\n")
    write("act.py", "import os\nprint(os.environ['DSPRT_NODE'], input(), file=open('acted', 'a'))")
    action = {"command": [sys.executable, "act.py"], "broker": broker.host, "topic": "said"}
    listen = f"print(simple('said', hostname={broker.host!r}).payload.decode())"
    listener = cli.Background(
        [sys.executable, "-c", f"from paho.mqtt.subscribe import *; {listen}"]
    )
    cli.wait_for(lambda: "New client connected" in broker.log)
    file = cli.scenario(
        trials=2,
        network={"topology": "graph.txt"},
        test={"scheme": "sd"},
        nodes={name: {"action": action}},
    )
    cli.dsprt("run", file, "--out", "run", "--json")
    lines = [line.split(" ", 1) for line in Path("acted").read_text().splitlines()]
    own = [row for row in cli.export("run") if row["node"] == name]
    assert [(who, json.loads(text)["slot"]) for who, text in lines] == [
        (name, int(r["stopping_time"])) for r in own
    ]
    assert listener.result() == json.loads(lines[0][1])
    assert not Path("hacked").exists()
