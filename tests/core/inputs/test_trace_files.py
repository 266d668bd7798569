"""network.trace is read as its rows say, however the file is written."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsprt
from dsprt.experiment.network import load_network
from dsprt.inputs.scenario import load
from dsprt.network.graph import arc_number

PLAIN = "src,dst,pdr,delay\na,b,0.5,0.25\nb,a,1,0.002\nb,c,0.75,\nc,a,0.25,1.5\n"
LINKS = {"ab": (0.5, 0.25), "ba": (1, 0.002), "bc": (0.75, 0), "ca": (0.25, 1.5)}


def network_of(content, **settings):
    Path("links.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_network(load(None, {"network.trace": "links.csv", "clock.period": 1} | settings))


def links_at(network, time_s=0):
    """Each direction's share and delay."""
    ids, found = network.graph.ids, {}
    for sender, receivers in enumerate(network.graph.sends_to):
        for receiver in receivers:
            place = arc_number([sender], [receiver]), np.array([int(1000 * time_s)])
            loss, delay_s = [*(of.trace.at(*place)[0, 0] for of in network.faults), 0][:2]
            found[ids[sender] + ids[receiver]] = round(1 - loss, 6), round(delay_s, 6)
    return found


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(b'{"location": "a, b", "channels": [11, 12]}\n' + PLAIN.encode()),
        PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        "# measured in May\n" + PLAIN.replace(",", "\t").replace("src", " SRC "),
        "pdr (%),dst,src,delay (ms)\n50,b,a,250\n100,a,b,2\n75,c,b,n/a\n25,a,c,1500\n",
        "src,dst,pdr,delay\na,b,50%,2.5e2 MS\nb,a,100 %,2000us\nb,c,75%,\nc,a,0.25,1.5 s\n",
        PLAIN + "a,c,0,\n",
    ],
    ids=["plain", "k7", "spreadsheet", "tabs", "units above", "units beside", "a dead direction"],
)
def test_a_table_is_read_however_it_is_written(content):
    network = network_of(content)
    assert (links_at(network), network.notes) == (LINKS, [])


@pytest.mark.parametrize("time", [lambda s: s + 100, lambda s: f"2025-03-04T10:00:{s:02}.0"])
def test_a_row_stands_until_the_next_and_channels_are_averaged(time):
    rows = [(30, "a,b,11,0.2,0.4"), (10, "a,b,11,1,0.1"), (20, "a,b,12,0.6,0.5")]
    rows += [(40, "b,a,12,0.8,"), (0, "b,a,12,0.4,")]
    text = "".join(f"{time(seconds)},{row}\n" for seconds, row in rows)
    network = network_of("datetime,src,dst,channel,pdr,delay\n" + text)
    early = {"ab": (0.8, round((0.1 + 0.6 * 0.5) / 1.6, 6)), "ba": (0.2, 0)}
    late = {"ab": (0.4, round((0.2 * 0.4 + 0.6 * 0.5) / 0.8, 6)), "ba": (0.2, 0)}
    found = [links_at(network, seconds) for seconds in (0, 29.999, 30, 40)]
    assert found == [early, early, late, late | {"ba": (0.4, 0)}]
    at_once = network.faults[0].trace.at(
        arc_number([1, 0, 1], [0, 1, 1]), np.array([40_000, 0, 30_000, 29_999])
    )
    assert at_once == pytest.approx(np.array([[0.6, 0.8, 0.8, 0.8], [0.6, 0.2, 0.6, 0.2], [0] * 4]))


@pytest.mark.parametrize(
    ("row", "note"),
    [
        ("a,c,lots,0", "without a pdr is left out; the first is on line 6 ('lots')"),
        ("a,c,,0", "without a pdr is left out; the first is on line 6"),
        ("a,c,1,soon", "without a delay is left out; the first is on line 6 ('soon')"),
        (",c,1,0", "without a src is left out; the first is on line 6"),
        ("a,c", "line 6"),
        ("a,c,1,0,9,9", "without 4 fields is left out; the first is on line 6"),
        ("a,b,0.5,0.25", "1 row repeats the direction"),
        ("a,a,1,0", "dropped 1 self-loop"),
    ],
)
def test_a_row_that_cannot_be_used_is_named(row, note):
    network = network_of(PLAIN + row + "\n")
    assert links_at(network) == LINKS
    assert [note in text for text in network.notes] == [True]


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (PLAIN + "a,c,95,0\n", r"links.csv, line 6: pdr is 95, but must be a share from 0 to 1"),
        (PLAIN + "a,c,1,4 msec\n", "line 6: delay is '4 msec', but its unit can only be s, ms"),
        (PLAIN + "a,c,1,4%\n", "line 6: delay is '4%'"),
        (PLAIN + "a,c,1,-2\n", r"line 6: delay is -2"),
        (gzip.compress((PLAIN + "a,c,2,0\n").encode()), r"\d/links.csv, line 6: pdr is 2"),
        (gzip.compress(PLAIN.encode())[:-9], "links.csv cannot be read"),
        (PLAIN.replace("pdr", "share"), "no column is named 'pdr'. A trace has the columns"),
        (PLAIN.replace("delay", "delay (min)"), "give delay in s, ms or us"),
        (PLAIN.replace("c,a,0.25", "c,a,0"), "node c cannot get a message to node a"),
        (PLAIN + "x,y,1,0\n", "is disconnected"),
        ("src,dst,pdr\n", "holds no"),
        ("src,dst,pdr,time\na,b,1,01/02/2024\nb,a,1,03/02/2024\n", "the day or the month first"),
        ("src,dst,pdr\n" + "a,b,1\n" * 500_000, "above the limit of 500,000"),
        (gzip.compress(bytes(2**27), 1), "larger than the limit, 64 MiB"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "packed",
)
def test_a_bad_trace_is_refused_with_its_cause(content, problem):
    with pytest.raises(dsprt.InputError, match=problem) as raised:
        network_of(content)
    assert "source." not in str(raised.value)


@pytest.mark.parametrize(
    ("content", "settings", "note"),
    [
        (PLAIN.replace("delay", "delay_ms"), {}, "column 'delay_ms' is ignored"),
        (PLAIN, {"clock.period": 0}, "the delays in links.csv have no effect"),
        ("src,dst,pdr,time\na,b,1,0\nb,a,1,9\n", {"clock.period": 0}, "no trial gets to the last"),
        (PLAIN, {"network.topology": "ring:3"}, "network.topology is not used"),
    ],
)
def test_what_has_no_effect_is_noted(content, settings, note):
    assert [note in text for text in network_of(content, **settings).notes] == [True]


def test_a_data_frame_with_a_missing_id_keeps_its_other_ids():
    frame = pd.DataFrame({"src": [0, 1, None], "dst": [1, 0, 1], "pdr": [0.5, 1, 1]})
    network = load_network(load(None, {"network.trace": frame}))
    assert links_at(network) == {"01": (0.5, 0), "10": (1, 0)}
    assert "without a src" in network.notes[0]


def test_the_grenoble_trace_has_its_published_shape(data):
    network = load_network(load(None, {"network.trace": str(data / "radio/grenoble.k7.gz")}))
    graph = network.graph
    assert (len(graph), graph.carries.sum(), len(graph.one_way), network.notes) == (50, 477, 9, [])
    losses = network.faults[0].trace.means(arc_number(*graph.arcs)[graph.carries])
    assert 1 - losses.mean() == pytest.approx(0.68, abs=0.01)
