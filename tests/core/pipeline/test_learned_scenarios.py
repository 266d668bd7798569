"""What a scenario with the learned model gets by default, is warned of, and is refused."""

import numpy as np
import pytest

import dsprt
from dsprt.inputs.scenario import load
from support.learning import DAY, replayed, rooms, save, scenario, starts


def test_a_list_of_sensors_is_a_whole_monitor():
    nodes = {name: {"source": {"kind": "w1"}} for name in "abc"}
    found = load({"model": {"family": "learned"}, "nodes": nodes})
    assert (found.is_monitor, found.test.scheme, found.clock.period) == (True, "sd", 10)
    assert (found.sensor("a").model.learn, found.test.arl) == (7 * 8640, 30 * 8640)
    assert found.network.topology.links == [("a", "b"), ("a", "c"), ("b", "c")]
    assert load(found) == found


STATE = {"block": DAY, "neighbours": [], "numbers": {}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trials": 5}, "only for a monitor"),
        ({"model.learn": "1h"}, "comes to 6 slot"),
        ({"model.learn": "7 weeks"}, "up to ten years"),
        ({"clock.period": 0}, "a duration needs clock.period"),
        ({"model.family": "gaussian"}, 'only for model.family = "learned"'),
        ({"model": {"family": "learnt"}}, "learned"),
        ({"model.ar": [0.5]}, "is for the gaussian family"),
        ({"test.scheme": "ca"}, "has no law to work out thresholds"),
        ({"model.learned": STATE | {"block": 5}}, "for another clock.period"),
        ({"model.learned": STATE | {"numbers": {"mean": [1, 2]}}}, "is damaged"),
        ({"model.learned": STATE | {"numbers": {"resolution": [0]}}}, "is damaged"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(dsprt.InputError, match=message):
        replayed(rooms(1), settings)


def test_a_recording_that_ends_while_it_learns_says_so_and_counts_no_run_length():
    save(np.column_stack((rooms(2, size=1), np.zeros(2 * DAY))))
    found = dsprt.simulate(scenario(1), {"source.label": "1"})
    assert "will do nothing but learn" in " ".join(found.warnings)
    assert found.cusum.slots_under_h0 == 0


def test_a_fixed_model_that_could_drown_the_learned_ones_is_named():
    readings = rooms(9)
    readings[:, 2], readings[8 * DAY :, 0] = 7, 40

    def beside(**model):
        return replayed(readings, {"nodes.2.model": {"family": "gaussian", **model}})

    with pytest.raises(dsprt.InputError, match="node 2 would outweigh any event"):
        beside(h0={"mean": 7, "sd": 0.1}, h1={"mean": 8, "sd": 0.1})
    weak, unknown = beside(h0={"mean": 7}, h1={"mean": 8}), beside(h0={"mean": 7}, change="any")
    assert starts(weak)[0] == starts(unknown)[0] == 8 * DAY + 2
    assert "may outweigh" in str(weak.warnings)
    assert "outweigh" not in str(unknown.warnings)
