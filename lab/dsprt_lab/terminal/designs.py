"""A design."""

from dsprt.planning.design import Design, NodeDesign, SchemeDesign
from dsprt.scenario import Scenario
from dsprt.scenario.schema import WEIGHT_METHODS
from dsprt_lab.results.wording import DASH, headline, method, number, rate
from dsprt_lab.terminal.console import print_table, say, warn


def show_design(design: Design, scenario: Scenario) -> None:
    is_cusum = design.rule == "cusum"
    figures = ["run length", "delay"] if is_cusum else ["alpha", "beta", "slots h0", "slots h1"]
    weights = scenario.test.weights if scenario.test.weights in WEIGHT_METHODS else "your own"
    say(headline(scenario, len(design.nodes)), "bold")
    say(
        f"{design.edges:,} links, diameter {design.diameter}, sigma2 = {design.sigma2:.4f} with "
        f"{weights} weights. Thresholds: {method(design.chosen.thresholds)}."
    )
    rows = [
        [node.id, number(node.a), number(node.b), *_figures(node, is_cusum), _asymptotes(node)]
        for node in design.nodes
    ]
    print_table(["node", "a", "b", *figures, "asymptotes"], rows)
    lines = [
        [
            line.scheme + " *" * (line is design.chosen),
            method(line.thresholds),
            *_figures(line, is_cusum),
            f"{line.links:,}",
            f"{line.bytes_per_link:,}",
        ]
        for line in sorted([design.chosen, *design.alternatives], key=lambda line: line.t1 or 0)
    ]
    if optimum := design.optimum:
        lines.insert(0, ["optimum", optimum.thresholds, *_figures(optimum, is_cusum), DASH, DASH])
    print_table(["scheme", "thresholds", *figures, "links", "bytes"], lines)
    say("A node raises an alarm at b." if is_cusum else "A node says h1 at b, and h0 at -a.")
    say("Asymptotes are the paper's formula for the slots, which leaves the overshoot out.")
    say("* is this scenario's. The optimum is a fusion centre. Rates are the worst node's.")
    say("Bytes are what one link carries in one slot, both ways together.")
    warn(design.warnings)


def _figures(of: NodeDesign | SchemeDesign, is_cusum: bool) -> list[str]:
    times = [number(of.t0), number(of.t1)]
    return times if is_cusum else [rate(of.alpha), rate(of.beta), *times]


def _asymptotes(node: NodeDesign) -> str:
    return f"{number(node.t0_asymptotic, 1)}, {number(node.t1_asymptotic, 1)}"
