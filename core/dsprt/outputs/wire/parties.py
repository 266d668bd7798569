"""The names under which processes hold their keys, and a test for loopback addresses."""

from dsprt.inputs.text.spelling import composed

COORDINATOR, SINK = "coordinator", "sink"


def node_holder(name: str) -> str:
    return f"node {composed(name)}"


def is_loopback(address: str) -> bool:
    """For a numeric host, with or without a port."""
    return address.startswith("127.")
