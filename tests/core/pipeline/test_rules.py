"""The stopping rules, against cases worked by hand and Page's recursion."""

import numpy as np
import pytest

from dsprt.pipeline.rules import DECISIONS, H0, H1, RULES, UNDECIDED, UNKNOWN, Cusum, Sprt


def test_codes_name_their_decisions():
    assert list(enumerate(DECISIONS)) == [(H0, "h0"), (H1, "h1"), (UNDECIDED, "undecided")]
    assert UNKNOWN not in (H0, H1)


def test_wald_s_rule_stops_at_either_threshold_and_not_before():
    rule = RULES["sprt"](2.5, 3.5)
    levels = np.array([-9, -2.5, -2.5 + 1e-9, 0, 2.5, 3.5 - 1e-9, 3.5, 9])
    assert rule.stops(levels).tolist() == [True, True, False, False, False, False, True, True]


def test_a_sum_that_is_rounded_to_just_short_of_a_threshold_has_reached_it():
    total = 0.7 + 0.1
    assert total < 0.8
    assert Sprt(0.8, 0.8).stops(total)
    assert Sprt(0.8, 0.8).stops(-total)


def test_wald_s_rule_counts_what_a_node_inherits():
    assert Sprt(5.0, 5.0).level(4.0, 3.0) == 4.0


def test_cusum_does_not_take_what_a_node_inherits_for_a_rise():
    rule = RULES["cusum"](np.inf, 5.0)
    slots = [(1.0, 0.0), (41.5, 40.0), (39.0, 40.0), (42.0, 40.0), (-17.0, -20.0)]
    assert [rule.level(*slot) for slot in slots] == [1.0, 1.5, 0.0, 3.0, 4.0]


def test_cusum_follows_page_s_recursion_through_alarms_restarts_and_dropped_trials():
    rng, rule, alarms = np.random.default_rng(0), Cusum(np.inf, 2.0), 0
    statistic, page = np.zeros((2, 3, 8))
    rule.forget(1)
    for slot in range(60):
        if slot % 7 == 6:
            rule.forget(1)
            statistic[1] = page[1] = 0
        if slot == 30:
            kept = np.array([1, 4, 6])
            rule.keep(kept)
            statistic, page = statistic[:, kept], page[:, kept]
        step = rng.normal(size=page.shape)
        statistic, page = statistic + step, np.maximum(0, page + step)
        level = rule.level(statistic, 0.0)
        assert level == pytest.approx(page, abs=1e-12)
        alarmed = rule.stops(level)
        assert (alarmed == (page >= 2)).all()
        rule.rearm(alarmed)
        page[alarmed], alarms = 0, alarms + alarmed.sum()
    assert alarms > 20
