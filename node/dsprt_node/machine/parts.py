"""What a node keeps from one trial to the next."""

from dataclasses import dataclass

from dsprt.schemes import SchemeDefinition
from dsprt.wire.control import Assignment
from dsprt_node.machine.clock import RunClock
from dsprt_node.machine.exchange import Exchange
from dsprt_node.machine.journal import Recorder
from dsprt_node.machine.outputs import DecisionNotice
from dsprt_node.machine.samples import LlrStream


@dataclass(frozen=True)
class TrialContext:
    name: str
    assignment: Assignment
    scheme: SchemeDefinition
    samples: LlrStream
    exchange: Exchange
    recorder: Recorder
    clock: RunClock
    decisions: list[DecisionNotice]
