"""How network.topology names a generator."""

import re


def is_generated(topology: str) -> bool:
    """Whether a topology names a generator, as `ring:12,2` does, and not a file."""
    return re.fullmatch(r"\s*[A-Za-z][A-Za-z-]+\s*:[^/\\]*", topology) is not None


def parts_of(topology: str) -> tuple[str, str]:
    """A generator's name, and its arguments."""
    name, _, arguments = topology.partition(":")
    return name.strip().lower(), arguments.strip()
