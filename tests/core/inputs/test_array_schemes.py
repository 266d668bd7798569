"""An ArrayScheme gives the statistics of a live node, however many trials run beside each other."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.simulation.setup import start_network
from support.plugins import ArrayAveraging, ArrayGossip, Averaging, Own

LINE = {"network.topology": "line:3", "model.h1.mean": 1.0, "test.thresholds": [5, 5]}
FAULTS = [
    {"kind": "loss", "rate": 0.3},
    {"kind": "delay", "time": "20ms", "jitter": "20ms", "nodes": ["1"]},
    {"kind": "crash", "nodes": ["2"], "slots": [6, 7]},
    {"kind": "pause", "nodes": ["0"], "slots": [3, 4]},
]


class Counting(ArrayAveraging):
    def add(self, llr, slot):
        self.count = getattr(self, "count", len(llr))
        super().add(llr + np.zeros(self.count), slot)


class Picking(ArrayAveraging):
    def add(self, llr, slot):
        self.places = getattr(self, "places", np.arange(len(llr)))
        super().add(llr[self.places], slot)


class Viewing(ArrayAveraging):
    def add(self, llr, slot):
        if slot == 1:
            self.both = np.zeros((2, len(llr)))
            self.first = self.both[0]
        self.first += llr
        super().add(0.1 * self.both[0], slot)


class Closing(ArrayAveraging):
    def add(self, llr, slot):
        self.first = getattr(self, "first", lambda: llr)
        super().add(llr + 0.1 * self.first(), slot)


class Tabled(ArrayAveraging):
    def add(self, llr, slot):
        self.table = getattr(self, "table", np.linspace(1, 2, 1024))
        super().add(llr * self.table[1000], slot)


@pytest.mark.parametrize("scheme", [ArrayGossip, Counting, Picking, Viewing, Closing, Tabled])
def test_trials_that_end_change_nothing_for_the_others(scheme):
    faults = {"faults": FAULTS, "clock.period": "20ms"} if scheme is ArrayGossip else {}
    fast = prepare(load(None, LINE | faults | {"test.scheme": scheme}))
    live = replace(fast, scheme=replace(fast.scheme, on_arrays=None))
    trials, watched, rng = np.arange(1024), np.array([0, 512, 1008]), np.random.default_rng(0)
    many, few = start_network(fast, 1, trials), start_network(live, 1, watched)
    for slot in range(1, 13):
        llrs, places = rng.normal(size=(3, len(trials))), np.searchsorted(trials, watched)
        expected = few.step(llrs[:, places], slot)
        assert many.step(llrs, slot)[:, places] == pytest.approx(expected, abs=1e-12)
        assert many.inherited[:, places] == pytest.approx(few.inherited, abs=1e-12)
        if slot in (2, 5, 6, 9):
            many.keep(np.arange(0, len(trials), 2))
            trials = trials[::2]


def test_the_arrays_are_narrowed_as_trials_end():
    widths = []

    class Telling(ArrayAveraging):
        def add(self, llr, slot):
            type(self).tell(len(llr))
            super().add(llr, slot)

        tell = widths.append

    dsprt.simulate(None, LINE | {"test.scheme": Telling, "trials": 4000}, workers=1)
    assert widths[-1] < 600 < 4000 <= max(widths)


def test_it_decides_and_talks_as_the_same_plain_scheme_does():
    settings = LINE | {"trials": 400, "faults": FAULTS[:1] + FAULTS[2:]}
    plain, fast = (
        dsprt.simulate(None, settings | {"test.scheme": of}) for of in (Averaging, ArrayAveraging)
    )
    assert plain == fast


@pytest.mark.parametrize(
    ("method", "result", "part"),
    [
        ("message", lambda self, j: None, "silence as NaN"),
        ("message", lambda self, j: np.zeros((2, len(self.x))), "as a tuple"),
        ("message", lambda self, j: (), "0 parts"),
        ("message", lambda self, j: (self.x,) * (j + 1), "different forms"),
        ("message", lambda self, j: self.x * np.inf, "beyond"),
        ("statistic", lambda self: self.x * np.nan, "NaN from statistic"),
        ("statistic", lambda self: self.x.astype(str), "one number for each trial"),
        ("statistic", lambda self: self.x if self.x > 0 else 0, "np.where"),
    ],
)
def test_a_mistake_is_named(method, result, part):
    scheme = type("Wrong", (ArrayAveraging,), {method: result})
    with pytest.raises(dsprt.InputError, match=f"Wrong .*{part}"):
        dsprt.simulate(None, LINE | {"test.scheme": scheme})


def test_the_check_covers_it():
    class Mixing(ArrayAveraging):
        def statistic(self):
            return super().statistic() + self.x.mean()

    class Careless(Averaging, dsprt.ArrayScheme):
        pass

    assert len(dsprt.check(None, LINE | {"test.scheme": ArrayGossip})) == 7
    for scheme, part in (
        (Mixing, "never reduce over the trials"),
        (Careless, "where nothing arrived"),
    ):
        with pytest.raises(dsprt.InputError, match=part):
            dsprt.check(None, LINE | {"test.scheme": scheme})


def traffic(scheme, **settings):
    """Of four slots on a line of three, which has four directions."""
    never = {"test.thresholds": [1e9, 1e9], "test.max_slots": 4, "trials": 2, "test.scheme": scheme}
    found = dsprt.simulate(None, LINE | never | settings).traffic
    return round(3 * found.messages), round(3 * found.bytes)


@pytest.mark.parametrize(
    "message",
    [
        0.5,
        3,
        -33,
        200,
        -200,
        300,
        70_000,
        -70_000,
        2**32 - 1,
        -(2**31) - 1,
        [1, None, 0.5],
        [1] * 16,
    ],
)
def test_a_message_counts_for_its_size_in_msgpack(message):
    parts = tuple(np.array(message, dtype=float)) if isinstance(message, list) else message
    on_arrays = type("Fixed", (Own, dsprt.ArrayScheme), {"message": lambda *_: parts})
    plain = type("Fixed", (Own,), {"message": lambda *_: message})
    assert traffic(on_arrays) == traffic(plain) == (16, 16 * len(msgspec.msgpack.encode(message)))


def test_silence_is_free():
    silent = type("Silent", (Own, dsprt.ArrayScheme), {"message": lambda *_: (np.nan, np.nan)})
    assert traffic(Own) == traffic(silent) == (0, 0)


def test_the_traffic_of_the_built_in_schemes():
    """Under sd, an end relays 1, 2, 3 and 3 totals, and the middle 1, 3, 3 and 3 to each side."""
    assert traffic("ca") == (16, 16 * 19)
    assert traffic("central", **{"test.q": 2}) == (48, 48 * 9)
    assert (
        traffic("sd") == traffic("sd", faults=[{"kind": "duplicate", "rate": 1}]) == (16, 12 * 38)
    )
    assert traffic("sd", faults=[{"kind": "cut"}]) == (16, 12 * 16)
    assert traffic("tree", faults=[{"kind": "pause", "nodes": [1], "slots": [2, 3]}]) == (
        12,
        12 * 9,
    )
