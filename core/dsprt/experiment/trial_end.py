"""When a trial and a run end. The live network and the simulator follow the same rules."""

from dsprt.inputs.scenario import Scenario
from dsprt.limits import ENDLESS

MAX_SLOTS = "max_slots"
END_OF_RECORDING = "end of recording"
DOWN = "down"
ABSENT = "absent"
INTERRUPTED = "interrupted"
LOST = "lost"
"""The reasons for which a node is undecided."""


def slot_limit(scenario: Scenario, rows: int | None, offset: int) -> tuple[int, str]:
    """The last slot of a trial that starts after `offset` rows, and why it is the last."""
    most = ENDLESS if scenario.is_monitor else scenario.test.max_slots
    if rows is not None and rows - offset <= most:
        return rows - offset, END_OF_RECORDING
    return most, MAX_SLOTS


def has_trial(scenario: Scenario, rows: int | None, trial: int, offset: int) -> bool:
    """Whether the run goes on to this trial."""
    wanted = 1 if scenario.is_monitor else scenario.trials or ENDLESS
    return trial <= wanted and (rows is None or offset < rows)
