"""Who holds a key, and whether a host is this one."""

from dsprt.text.spelling import composed

COORDINATOR, SINK = "coordinator", "sink"


def node_holder(name: str) -> str:
    return f"node {composed(name)}"


def is_loopback(address: str) -> bool:
    """For a numeric host, with or without a port."""
    return address.startswith("127.")
