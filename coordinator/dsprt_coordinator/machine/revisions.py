"""What nodes of an earlier release cannot do. They ignore the keys that they do not know."""

from dsprt.experiment.plan import Plan
from dsprt.wire.control import Hello


def beyond_revision(plan: Plan, hello: Hello) -> str:
    """The scenario key, if any, that this node would get wrong."""
    if hello.revision < 1 and plan.scenario.sensor(hello.id).source.valid:
        return "source.valid"
    return ""


def missing_safeguard(plan: Plan, hello: Hello) -> str:
    """What the node does not do, if it can take part but this run may come to need that."""
    if hello.revision < 1 and plan.lone_weights and plan.faults:
        return "keep ca's error rates under faults"
    if hello.revision < 1 and hello.source != "synthetic":
        return "bound wild readings"
    return ""
