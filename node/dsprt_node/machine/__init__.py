"""A node as a state machine: frames and the time go in; frames and the next deadline come out."""

from dsprt_node.machine.node import Node
from dsprt_node.machine.notices.announcer import Audience
from dsprt_node.machine.outputs import DecisionNotice, IncidentNotice
from dsprt_node.machine.samples import ReadingSource

__all__ = ["Audience", "DecisionNotice", "IncidentNotice", "Node", "ReadingSource"]
