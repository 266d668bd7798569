"""From an experiment to its plan, and back."""

import math

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.llr_bound import llr_bound
from dsprt.experiment.plan import Plan, Tracing
from dsprt.planning.thresholds.choice import choose_thresholds
from dsprt.simulation.hold import hold_slots


def make_plan(experiment: Experiment, tracing: Tracing) -> Plan:
    """Choose the thresholds, which may take a calibration. Raises InputError."""
    thresholds = choose_thresholds(experiment)
    wiring = experiment.with_thresholds(thresholds.a, thresholds.b).wiring
    return Plan(
        scenario=experiment.scenario.without_secrets(),
        graph=experiment.graph,
        links=experiment.wiring.links,
        weights=experiment.wiring.weights.tolist(),
        method=thresholds.method,
        a=[a if math.isfinite(a) else None for a in thresholds.a.tolist()],
        b=thresholds.b.tolist(),
        faults=experiment.faults,
        rows=experiment.rows,
        tracing=tracing,
        notes=experiment.notes + thresholds.notes,
        llr_bound=llr_bound(experiment, thresholds.a, thresholds.b),
        lone_weights=[] if wiring.lone_weights is None else wiring.lone_weights.tolist(),
        seeding_rounds=wiring.seeding_rounds,
        stale_slots=wiring.stale_slots,
        skews=[] if wiring.skews is None else wiring.skews.tolist(),
        plugins=experiment.plugins.digests,
        plugin_facts=None if experiment.scheme.accelerator else experiment.scheme.facts,
        hold=hold_slots(experiment, thresholds.b),
    )


def thresholds_of(plan: Plan) -> tuple[Floats, Floats]:
    return np.array([a or math.inf for a in plan.a]), np.array(plan.b)
