"""Draw statistics against their thresholds. Where nodes' differ, each is scaled to its own."""

from collections.abc import Callable

from matplotlib.axes import Axes

from dsprt.experiment.plan import Plan
from dsprt_lab.figures.style import RED


def _differ(plan: Plan) -> bool:
    sides = plan.b, [a for a in plan.a if a]
    return any(side and max(side) > 1.02 * min(side) for side in sides)


def scaler(plan: Plan) -> Callable[[int, float], float]:
    """From a node and its statistic to the height at which that is drawn."""
    if not _differ(plan):
        return lambda node, level: level

    def scaled(node: int, level: float) -> float:
        a = plan.a[node]
        return level / (a if a and level < 0 else plan.b[node])

    return scaled


def statistic_label(plan: Plan) -> str:
    return "statistic / its threshold" if _differ(plan) else "statistic"


def draw_thresholds(axes: Axes, plan: Plan) -> None:
    scaled = scaler(plan)
    for level in (plan.b[0], -plan.a[0]) if plan.a[0] else (plan.b[0],):
        axes.axhline(scaled(0, level), color=RED, linestyle="--", linewidth=1, label="threshold")
