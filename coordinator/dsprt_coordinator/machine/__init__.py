"""The coordinator as a state machine: frames and the time go in, and frames come out."""

from dsprt_coordinator.machine.coordinator import Coordinator
from dsprt_coordinator.machine.members import Origin

__all__ = ["Coordinator", "Origin"]
