"""What a node's machine asks its shell to do."""

from dataclasses import dataclass, field
from typing import NamedTuple


class DecisionNotice(NamedTuple):
    """A decision or an alarm, on which the node may act."""

    node: str
    decision: str
    trial: int
    slot: int
    statistic: float


@dataclass(slots=True)
class Outputs:
    """The shell empties these lists after each step."""

    to_neighbours: list[tuple[int, bytes]] = field(default_factory=list)
    to_coordinator: list[bytes] = field(default_factory=list)
    to_sink: list[bytes] = field(default_factory=list)
    decisions: list[DecisionNotice] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
