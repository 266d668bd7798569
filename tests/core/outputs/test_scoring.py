"""Scores and counts, against a tally made record by record."""

import tomllib
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats

from dsprt.inputs.scenario import load
from dsprt.network import Graph
from dsprt.network.faults.fault import Fault
from dsprt.outputs.results.counts import add_counts
from dsprt.outputs.results.intervals import Ratio
from dsprt.outputs.results.scoring import Scorer
from dsprt.outputs.results.truth import LabelChange, Truth
from dsprt.outputs.wire.records import Counters, LinkCounters, WildReading
from dsprt.pipeline.rules import H0, H1, UNDECIDED, UNKNOWN
from dsprt.pipeline.schemes import SCHEMES

IDS = ["a", "b", "c"]
REPLAY = {"kind": "replay", "path": "data.csv", "label": "state"}
MAX_SLOTS = 6


def since(labels, row):
    """The first row of the stretch that this one is in."""
    while row and labels[row - 1] == labels[row]:
        row -= 1
    return row


def check_truth(truth, labels):
    """`labels` has the hypothesis of each row, from row 0, which comes before the data."""
    rows = np.arange(len(labels))
    values, starts = truth.at(rows)
    assert values.tolist() == labels
    assert starts.tolist() == [since(labels, row) for row in rows]
    assert truth.h0_until(rows).tolist() == np.cumsum(np.array(labels) == H0).tolist()
    spans = list(combinations_with_replacement(rows, 2))
    expected = [labels[i] if len(set(labels[i : j + 1])) == 1 else UNKNOWN for i, j in spans]
    assert truth.throughout(*np.array(spans).T).tolist() == expected


@pytest.mark.parametrize(
    ("settings", "labels"),
    [
        ({"truth": "h0"}, [H0] * 5),
        ({"truth": "h1"}, [H1] * 5),
        ({"test.change_at": 4}, [H0, H0, H0, H1, H1]),
        ({"source": tomllib.loads('kind = "synthetic"')}, [H1] * 5),
        ({"source": {"kind": "w1"}}, [UNKNOWN] * 5),
        ({"source": REPLAY}, [UNKNOWN] * 5),
        ({"nodes.b.source": REPLAY}, [UNKNOWN] * 5),
    ],
)
def test_the_truth_without_labels(settings, labels):
    check_truth(Truth(load(None, settings), IDS), [UNKNOWN, *labels])


@pytest.mark.parametrize(
    ("source", "is_shared"),
    [({}, True), ({"path": "{node}.csv"}, False), ({"sensor_column": "mote"}, False)],
)
def test_h1_holds_where_any_table_says_so(source, is_shared):
    rng, truth = np.random.default_rng(1), Truth(load({"source": REPLAY | source}), IDS)
    latest, labels = {}, [UNKNOWN] * 300
    for row in range(300, 340):
        for node in np.flatnonzero(rng.random(3) < 0.5):
            label = int(rng.choice([H0, H1, UNKNOWN], p=[0.4, 0.2, 0.4]))
            latest[0 if is_shared else node] = label
            truth.add(LabelChange(node, row, label))
        labels.append(next((h for h in (H1, H0) if h in latest.values()), UNKNOWN))
    rows = np.arange(len(labels))
    assert truth.at(rows)[0].tolist() == labels
    assert truth.at(rows)[1][299:].tolist() == [since(labels, row) for row in rows[299:]]
    assert truth.h0_until(rows).tolist() == np.cumsum(np.array(labels) == H0).tolist()


def labelled_scorer(rule, labels, trials=100):
    test = {"rule": rule, "max_slots": MAX_SLOTS}
    scorer = Scorer(load({"trials": trials, "test": test, "source": REPLAY}), IDS)
    for row, label in enumerate(labels[1:], 1):
        scorer.truth.add(LabelChange(0, row, label))
    return scorer


def random_run(rule):
    """A scorer that has seen 60 trials; the labels; each (trial, node, decision, slot, offset)."""
    rng = np.random.default_rng(2)
    decisions = rng.choice([H0, H1, UNDECIDED] if rule == "sprt" else [H1, H1, UNDECIDED], (3, 60))
    slots = rng.integers(1, MAX_SLOTS + 1, (3, 60))
    decisions[:, 7], slots[:, 7] = UNDECIDED, 0
    lengths = [max(1, *trial) for trial in slots.T]
    offsets = np.cumsum([0, *lengths[:-1]])
    labels = [UNKNOWN, *np.repeat([H0, H1, H0, UNKNOWN, H1] * 12, rng.integers(5, 16, 60)).tolist()]
    scorer = labelled_scorer(rule, labels)
    for part in (slice(59), slice(59, 60)):
        scorer.add_trials(decisions[:, part], slots[:, part], offsets[part])
    assert (scorer.trials, scorer.slots, scorer.longest) == (60, sum(lengths), max(lengths))
    records = [(t, k, decisions[k, t], slots[k, t], offsets[t]) for k, t in np.ndindex(3, 60)]
    return scorer, labels, records


def by_trial(pairs):
    """The sum and the number of each trial's values, from pairs of a trial and a value."""
    trials, values = np.array(pairs).T
    counts = np.bincount(trials)
    return np.bincount(trials, values)[counts > 0], counts[counts > 0]


def check_mean(mean, interval, pairs):
    totals, counts = by_trial(pairs)
    expected = totals.sum() / counts.sum()
    error = stats.sem(totals - expected * counts) / counts.mean()
    assert mean == pytest.approx(expected)
    assert interval == pytest.approx(stats.t.interval(0.95, len(counts) - 1, mean, error), 1e-4)


def check_rate(rate, interval, pairs):
    """test_intervals.py checks `Ratio`. Here it must have been given the right trials."""
    ratio = Ratio()
    ratio.add(*by_trial(pairs))
    assert 0 < rate == pytest.approx(np.mean([wrong for _, wrong in pairs]))
    assert interval == pytest.approx(ratio.rate_interval())


@pytest.mark.parametrize("rule", ["sprt", "cusum"])
def test_decisions_and_stopping_times_are_tallied(rule):
    scorer, _, records = random_run(rule)
    found = scorer.summary("degraded", ["Given."])
    assert (found.status, found.nodes, found.trials) == ("degraded", 3, 60)
    for entry, nodes in [(found, range(3)), *((node, [k]) for k, node in enumerate(found.by_node))]:
        own = [(decision, slot) for _, node, decision, slot, _ in records if node in nodes]
        counts = [sum(decision == code for decision, _ in own) for code in (H0, H1, UNDECIDED)]
        assert entry.decisions == dict(zip(["h0", "h1", "undecided"], counts, strict=True))
        stops = [slot for decision, slot in own if decision != UNDECIDED]
        assert entry.mean_stopping_time == pytest.approx(np.mean(stops))
    stops = [(trial, slot) for trial, _, decision, slot, _ in records if decision != UNDECIDED]
    check_mean(found.mean_stopping_time, found.mean_stopping_time_ci, stops)
    cut_off = sum(record[2:4] == (UNDECIDED, MAX_SLOTS) for record in records)
    given, own, *missed_events = found.warnings
    assert len(missed_events) == bool(found.events and found.events.missed)
    assert given == "Given."
    assert own.startswith(f"{cut_off} records reached test.max_slots = 6 ")
    assert ("cusum" in found.to_dict()) == (rule == "cusum")


def test_a_trial_is_scored_only_if_one_hypothesis_holds_throughout():
    scorer, labels, records = random_run("sprt")
    found, scored = scorer.summary("complete", []), []
    for trial, node, decision, _, offset in records:
        length = max(record[3] for record in records if record[0] == trial)
        held = set(labels[offset + 1 : offset + length + 1])
        if decision != UNDECIDED and held in ({H0}, {H1}):
            scored.append((trial, node, min(held), decision not in held))
    assert found.scored_trials == len({trial for trial, *_ in scored})
    errors = [sum(wrong for _, node, _, wrong in scored if node == k) for k in range(3)]
    assert [node.errors for node in found.by_node] == errors
    for key, truths in [("error", (H0, H1)), ("false_alarm", (H0,)), ("miss", (H1,))]:
        pairs = [(trial, wrong) for trial, _, truth, wrong in scored if truth in truths]
        check_rate(getattr(found, f"{key}_rate"), getattr(found, f"{key}_rate_ci"), pairs)


def test_a_cusum_s_alarm_is_scored_by_the_row_in_which_it_falls():
    scorer, labels, records = random_run("cusum")
    found = scorer.summary("complete", [])
    at_risk, scored, delays = 0, [], []
    errors = [0, 0, 0]
    for trial, node, decision, slot, offset in records:
        at_risk += labels[offset + 1 : offset + slot + 1].count(H0)
        row = offset + slot
        truth = labels[row] if decision == H1 else UNKNOWN
        if truth != UNKNOWN:
            scored.append((trial, truth == H0))
            errors[node] += truth == H0
            delays += [(trial, min(slot, row - since(labels, row) + 1))] * (truth == H1)
    cusum, false_alarms = found.cusum, len(scored) - len(delays)
    assert (cusum.false_alarms, cusum.detections) == (false_alarms, len(delays))
    assert [node.errors for node in found.by_node] == errors
    assert cusum.slots_under_h0 == at_risk
    assert cusum.mean_slots_between_false_alarms == pytest.approx(at_risk / false_alarms)
    check_mean(cusum.mean_detection_delay, cusum.mean_detection_delay_ci, delays)
    check_rate(found.error_rate, found.error_rate_ci, scored)


def test_a_monitor_detects_each_stretch_of_h1_once():
    """Rows 1 to 5 and 16 to 20 are h0, 6 to 12 and 21 to 30 are h1, and 13 to 15 have no label."""
    labels = [UNKNOWN, *[H0] * 5, *[H1] * 7, *[UNKNOWN] * 3, *[H0] * 5, *[H1] * 10]
    scorer = labelled_scorer("cusum", labels, trials=0)
    alarms = [(0, 2), (1, 6), (0, 12), (2, 14), (0, 16), (1, 20), (0, 27), (0, 28)]
    scorer.add_alarms(*np.array(alarms).T)
    scorer.add_trials(np.full((3, 1), UNDECIDED), np.full((3, 1), 30), np.zeros(1, dtype=int))
    found = scorer.summary("complete", [])
    assert found.decisions == {"h0": 0, "h1": 8, "undecided": 0}
    assert [node.errors for node in found.by_node] == [2, 1, None]
    assert [node.mean_stopping_time for node in found.by_node] == [28 / 5, 20 / 2, 14]
    assert (found.error_rate, found.warnings) == (3 / 7, [])
    assert found.cusum.to_dict() == {
        "false_alarms": 3,
        "detections": 3,
        "slots_under_h0": 30,
        "mean_slots_between_false_alarms": 10,
        "mean_detection_delay": (1 + 7 + 7) / 3,
        "mean_detection_delay_ci": None,
    }


def counted(lives=(), faults=(), scheme="sd", status="complete"):
    """The summary of a run on the line a - b - c whose longest trial took 10 slots."""
    summary = Scorer(load(), IDS).summary(status, [])
    add_counts(summary, lives, SCHEMES[scheme].facts, Graph(IDS, [(0, 1), (1, 2)]), faults, 10)
    return summary


def test_a_run_without_trials_has_nothing_to_tell():
    found = counted()
    assert (found.trials, found.scored_trials, found.warnings, found.faults) == (0, 0, [], [])
    assert (found.error_rate, found.mean_stopping_time) == (None, None)
    assert Scorer(load(), IDS).longest == 0


@pytest.mark.parametrize(("scheme", "fate"), [("sd", "used when they came"), ("ca", "discarded")])
@pytest.mark.parametrize(("late", "said"), [(1, ""), (2, ""), (3, "0.3%"), (1500, "100.0%")])
def test_late_messages_are_mentioned_above_one_in_500(scheme, fate, late, said):
    ends = [LinkCounters(1, expected=400, late=1), LinkCounters(1, expected=600, late=late - 1)]
    found = counted([Counters(0, 0, links=ends[:1]), Counters(2, 2, links=ends[1:])], [], scheme)
    text = f"{said} of the messages came too late for their slot, and were {fate}."
    assert found.warnings == [text] * bool(said)


@pytest.mark.parametrize(
    ("fault", "status", "counts", "applied", "why"),
    [
        (Fault("cut", first=3), "complete", [2, 3], 5, None),
        (Fault("cut", first=10), "complete", [2, 3], 5, None),
        (Fault("cut", first=11), "interrupted", [2, 3], 5, None),
        (Fault("cut", first=11), "complete", [2, 3], 0, ": no trial went past slot 10"),
        (Fault("pause", first=11, nodes=[1]), "failed", [1], 0, ": no trial went past slot 10"),
        (Fault("cut", first=10), "complete", [], 0, ""),
        (Fault("cut", first=3), "complete", [], 0, ""),
        (Fault("loss", rate=0), "complete", [], 0, None),
        (Fault("cut", links=[(0, 2)]), "complete", [], 0, ": it touches none of the links"),
    ],
)
def test_a_fault_is_counted_or_its_absence_explained(fault, status, counts, applied, why):
    lives = [Counters(0, 0), *(Counters(1, 1, applied={"0": count, "1": 9}) for count in counts)]
    found = counted(lives, [fault], status=status)
    [entry] = found.faults
    assert (entry.kind, entry.planned, entry.applied) == (fault.kind, True, applied)
    assert entry.links == [("a", "c")] * len(fault.links)
    assert entry.nodes == ["b"] * len(fault.nodes)
    said = [text.split("0 times")[1].split(" that")[0].rstrip(".") for text in found.warnings]
    assert said == ([] if why is None else [why])


def test_readings_are_counted_over_all_of_a_node_s_lives():
    lives = [
        Counters(1, 1, wild_readings=2, first_wild=WildReading(4, 1, 7.0), missing_samples=5),
        Counters(4, 1, wild_readings=3, first_wild=WildReading(3, 8, 99.5)),
        Counters(2, 2, missing_samples=1),
    ]
    found = counted(lives)
    assert [node.wild_readings for node in found.by_node] == [0, 5, 0]
    assert (found.wild_readings, found.missing_samples) == (5, 6)
    wild, missing = found.warnings
    assert wild.startswith("Node b has had 5 wild")
    assert "first was 99.5, in trial 3, slot 8" in wild
    assert missing.startswith("6 samples were missing")
