"""What a network will do, worked out before it is wired."""

import math
from typing import Any

import numpy as np
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from dsprt.common import progress
from dsprt.common.arrays import Floats
from dsprt.common.parallel import in_order
from dsprt.common.streams import CHECKING
from dsprt.errors import InputError, PluginError
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.preparation import prepare
from dsprt.experiment.worst_cases import worst_cases
from dsprt.inputs.graphs.weight_matrix import weights_for
from dsprt.network.faults.fault import has_corruption
from dsprt.network.weights import mixing_matrix, sigma2
from dsprt.outputs.results.intervals import Interval
from dsprt.outputs.results.summary import Output
from dsprt.outputs.wire.evidence import frame_bytes
from dsprt.pipeline.rules import H0, H1
from dsprt.pipeline.schemes import SCHEMES
from dsprt.planning.thresholds.choice import Thresholds, choose_thresholds, worst_case_obstacle
from dsprt.planning.thresholds.cut_off import rates_of_decisions
from dsprt.planning.thresholds.paper import log_c_alpha
from dsprt.planning.thresholds.run_length import FAR_BEYOND, RunLengths
from dsprt.planning.thresholds.symmetry import has_mirrored_trials
from dsprt.simulation.node_by_node import NodeByNode
from dsprt.simulation.prediction import THOROUGH, centralized, stopping_times, usual_times

_LONG_TRIALS = 3
"""Some trials are expected to last so many times their asymptote."""
_TYPICAL_LLR = 0.1
"""What each node adds while a plug-in's messages are measured."""


class NodeDesign(Output):
    id: str
    a: float | None
    b: float | None
    alpha: float | None = None
    beta: float | None = None
    t0: float | None = None
    t1: float | None = None
    t0_asymptotic: float | None = None
    t1_asymptotic: float | None = None
    log_c_alpha: float | UnsetType | None = UNSET
    log_c_beta: float | UnsetType | None = UNSET
    t0_worst: float | UnsetType | None = UNSET
    t1_worst: float | UnsetType | None = UNSET
    alpha_ci: Interval | None = None
    beta_ci: Interval | None = None


class SchemeDesign(Output):
    """One scheme in a line: the worst node's error rates, and the mean stopping times."""

    scheme: str
    thresholds: str
    alpha: float | None
    beta: float | None
    t0: float | None
    t1: float | None
    links: int
    bytes_per_link: int
    t0_worst: float | UnsetType | None = UNSET
    t1_worst: float | UnsetType | None = UNSET


class Design(Output):
    """The keys are described in docs/reference/commands-and-outputs.md."""

    edges: int
    diameter: int
    sigma2: float
    rule: str
    chosen: SchemeDesign
    optimum: SchemeDesign | None
    alternatives: list[SchemeDesign]
    nodes: list[NodeDesign]
    warnings: list[str]
    without_tolerance: SchemeDesign | UnsetType = UNSET


def design_of(experiment: Experiment, compare: bool) -> Design:
    graph, test = experiment.graph, experiment.scenario.test
    thresholds = choose_thresholds(experiment)
    warnings = experiment.notes + thresholds.notes
    nodes = _nodes(experiment, thresholds, warnings)
    if experiment.movement:
        warnings.append(
            "The links, the diameter, sigma2 and the asymptotes are those of every pair that can "
            "meet. The other figures are means over networks."
        )
    weighted = experiment.wiring.links if experiment.scheme.uses_weights else graph
    unweighted = experiment.on_residuals().unweighted()
    if experiment.scheme.is_consensus and experiment.has_laws and unweighted.laws:
        for_alphas = _finite(log_c_alpha(unweighted))
        for_betas = _finite(log_c_alpha(unweighted.mirrored()))
        for node, for_alpha, for_beta in zip(nodes, for_alphas, for_betas, strict=True):
            node.log_c_alpha, node.log_c_beta = for_alpha, for_beta
    optimum, alternatives = _other_lines(experiment, compare, warnings)
    return Design(
        edges=len(graph.edges),
        diameter=int(graph.hops.max()),
        sigma2=sigma2(mixing_matrix(weighted, *weights_for(weighted, test))),
        rule=test.rule,
        chosen=_in_a_line(experiment, thresholds, nodes),
        optimum=optimum,
        alternatives=alternatives,
        nodes=nodes,
        warnings=list(dict.fromkeys(warnings)),
        without_tolerance=_line_for(experiment.without_tolerance()) if test.tolerate else UNSET,
    )


def _nodes(experiment: Experiment, thresholds: Thresholds, warnings: list[str]) -> list[NodeDesign]:
    columns = {"a": thresholds.a, "b": thresholds.b}
    if experiment.has_laws:
        columns |= _predictions(experiment, thresholds.a, thresholds.b, warnings)
    else:
        warnings.append("A model has no law to draw from, so rates and delays cannot be predicted.")
    values: dict[str, list[Any]] = {
        name: _intervals(column) if name.endswith("_ci") else _finite(column)
        for name, column in columns.items()
    }
    return [
        NodeDesign(id=name, **{key: column[node] for key, column in values.items()})
        for node, name in enumerate(experiment.graph.ids)
    ]


def _predictions(
    experiment: Experiment, a: Floats, b: Floats, warnings: list[str]
) -> dict[str, Floats]:
    test = experiment.scenario.test
    declared = experiment.with_effective_faults()
    if test.rule == "cusum" and not experiment.has_only_loss:
        declared = experiment.with_loss_only()
        warnings.append("These figures allow for loss, but for no other fault: simulate those.")
    warnings += _left_out(experiment)
    columns = {
        "t1": stopping_times(declared, (a, b), H1, THOROUGH),
        "t1_asymptotic": usual_times(declared, b, H1),
    }
    if experiment.scenario.watches_any_change and np.isnan(columns["t1"]).all():
        warnings.append("For a delay, give some nodes a model.h1 that differs clearly from h0.")
        return {"t0": _run_lengths(declared.with_thresholds(a, b), b, warnings)}
    is_long = columns["t1_asymptotic"].max() > test.max_slots / _LONG_TRIALS
    if is_long and not experiment.scenario.is_monitor:
        warnings.append(f"Some trials will be undecided at test.max_slots = {test.max_slots:,}.")
    if np.isnan(columns["t1"]).all():
        warnings.append(
            "The trials would take too long to simulate here, so the error rates and stopping "
            "times are left out. Only the asymptotes are given."
        )
        return columns | {"t0_asymptotic": usual_times(declared, a, H0)}
    obstacle = worst_case_obstacle(declared)
    if obstacle:
        warnings.append(f"{obstacle} Only the delay with healthy sensors is given.")
        return columns
    if test.tolerate:
        columns |= _worst_times(declared, a, b, warnings)
    if test.rule == "cusum":
        return columns | {"t0": _run_lengths(declared.with_thresholds(a, b), b, warnings)}
    mirrored = has_mirrored_trials(experiment, a, b)
    estimates = rates_of_decisions(declared.on_residuals(), a, b)
    warnings += estimates.warnings()
    if np.isnan(estimates.rates).all():
        warnings.append("The error rates are left out: they are too rare, or too costly to find.")
    return columns | {
        "beta": estimates.rates[0],
        "alpha": estimates.rates[1],
        "beta_ci": estimates.intervals()[:, 0],
        "alpha_ci": estimates.intervals()[:, 1],
        "t0": columns["t1"] if mirrored else stopping_times(declared, (a, b), H0, THOROUGH),
        "t0_asymptotic": usual_times(declared, a, H0),
    }


def _left_out(experiment: Experiment) -> list[str]:
    """Warnings about what no prediction allows for."""
    warnings = []
    if any(fault.alters_readings for fault in experiment.faults):
        warnings.append("These figures leave out the planned sensor faults: simulate those.")
    if has_corruption(experiment.faults):
        warnings.append("These figures leave out the corrupt messages: simulate those.")
    if any(model.weight < 1 for model in experiment.models):
        warnings.append(
            "These figures are for independent readings, but model.weight says that yours are "
            "not. To see the real error rates, replay a labelled recording with `dsprt simulate`."
        )
    return warnings


def _run_lengths(experiment: Experiment, b: Floats, warnings: list[str]) -> Floats:
    lengths = RunLengths(experiment, experiment.scenario.test.arl, CHECKING)
    t0 = np.array([lengths.run_length(node, height) for node, height in enumerate(b)])
    reach = min(lengths.reach(node) for node in range(len(b)))
    if t0.max() > FAR_BEYOND * reach:
        warnings.append(f"Run lengths above {reach:,.0f} slots are extrapolated.")
    return t0


def _worst_times(
    experiment: Experiment, a: Floats, b: Floats, warnings: list[str]
) -> dict[str, Floats]:
    """With the tolerated sensors stuck on the wrong side."""

    def longest(truth: int) -> Floats:
        cases = worst_cases(experiment, 1 - truth)
        times = [stopping_times(case, (a, b), truth, THOROUGH) for case in cases]
        by_node: Floats = np.max(times, axis=0)
        return by_node

    if experiment.scenario.test.rule == "sprt":
        return {"t0_worst": longest(H0), "t1_worst": longest(H1)}
    lengths = [_run_lengths(case, b, warnings) for case in worst_cases(experiment, H1)]
    return {"t0_worst": np.min(lengths, axis=0), "t1_worst": longest(H1)}


def _in_a_line(
    experiment: Experiment, thresholds: Thresholds, nodes: list[NodeDesign]
) -> SchemeDesign:
    table = np.array([(node.alpha, node.beta, node.t0, node.t1) for node in nodes], dtype=float)
    known = np.ma.masked_invalid(table)  # A node that a fault keeps from deciding has no figures.
    alpha, beta = _finite(known[:, :2].max(axis=0).filled(np.nan))
    t0, t1 = _finite(known[:, 2:].mean(axis=0).filled(np.nan))
    test = experiment.scenario.test
    links = len(experiment.wiring.links.edges)
    directions = int(experiment.wiring.links.carries.sum())
    one_way = frame_bytes(_typical_message(experiment)) * test.q
    line = SchemeDesign(
        scheme=test.scheme,
        thresholds=thresholds.method,
        alpha=alpha,
        beta=beta,
        t0=t0,
        t1=t1,
        links=links,
        bytes_per_link=round(one_way * directions / max(1, links)),
    )
    if nodes[0].t1_worst is not UNSET:
        worst = np.array([(node.t0_worst, node.t1_worst) for node in nodes], dtype=float)
        line.t0_worst, line.t1_worst = _finite(np.ma.masked_invalid(worst).mean(0).filled(np.nan))
    return line


def _typical_message(experiment: Experiment) -> object:
    """For a plug-in, the longest message of a few slots in which every LLR is alike."""
    if experiment.scheme.typical_message:
        return experiment.scheme.typical_message(len(experiment.graph))
    network = NodeByNode(experiment.scheme, experiment.wiring, 0, np.ones(1, dtype=np.int64))
    llrs = np.full((len(experiment.graph), 1), _TYPICAL_LLR)
    for slot in range(1, int(experiment.graph.hops.max()) + 2):
        network.add(llrs, slot, np.ones(len(llrs), dtype=bool))
        payloads = network.payloads()
        network.absorb(payloads, experiment.wiring.links.carries[:, None])
        network.end_sub_round()
    return max(payloads[0].ravel(), key=frame_bytes, default=None)


def _line_for(experiment: Experiment) -> SchemeDesign:
    thresholds = choose_thresholds(experiment)
    return _in_a_line(experiment, thresholds, _nodes(experiment, thresholds, []))


def _optimum(experiment: Experiment) -> SchemeDesign | None:
    try:
        return _line_for(centralized(experiment))
    except PluginError:
        raise
    except InputError:  # There is no law, or the targets lie beyond what can be calibrated.
        return None


def _other_lines(
    experiment: Experiment, compare: bool, warnings: list[str]
) -> tuple[SchemeDesign | None, list[SchemeDesign]]:
    """The optimum and, to `compare`, the other schemes."""
    scenario = experiment.scenario
    names = [name for name in SCHEMES if compare and name != scenario.test.scheme]

    def line(name: str | None) -> SchemeDesign | str | None:
        """None names the optimum. A scheme that cannot serve gives a warning."""
        if name is None:
            return _optimum(experiment)
        other = replace(scenario, test=replace(scenario.test, scheme=name))
        try:
            return _line_for(prepare(other, read_recordings=False))
        except InputError as error:
            return f"Scheme {name} is left out. {error}"

    tasks = [None, *names]
    lines: list[SchemeDesign | str | None] = []
    # A plug-in's work forks processes of its own, which is not safe from a thread.
    for found in map(line, tasks) if experiment.plugins.digests else in_order(line, tasks):
        lines.append(found)
        progress.report("Comparing schemes", len(lines), len(tasks))
    warnings += [found for found in lines if isinstance(found, str)]
    optimum = lines[0] if isinstance(lines[0], SchemeDesign) else None
    return optimum, [found for found in lines[1:] if isinstance(found, SchemeDesign)]


def _finite(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _intervals(ends: Floats) -> list[Interval | None]:
    return [(low, high) if low > 0 else None for low, high in ends.T.tolist()]
