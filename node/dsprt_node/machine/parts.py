"""What a node keeps from one trial to the next."""

from dataclasses import dataclass

from dsprt.schemes import SchemeDefinition
from dsprt.wire.control import Assignment
from dsprt_node.machine.clock import RunClock
from dsprt_node.machine.exchange import Exchange
from dsprt_node.machine.journal import Journal
from dsprt_node.machine.outputs import Verdict
from dsprt_node.machine.samples import Samples


@dataclass(frozen=True)
class Parts:
    name: str
    assignment: Assignment
    scheme: SchemeDefinition
    samples: Samples
    exchange: Exchange
    journal: Journal
    clock: RunClock
    verdicts: list[Verdict]
