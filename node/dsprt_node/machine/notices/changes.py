"""Find the message that is due: the difference between the situation and what was last told."""

from typing import Literal, NamedTuple

from msgspec.structs import replace

from dsprt.outputs.wire.reports import Told
from dsprt_node.machine.notices.situation import Reason, Situation

TROUBLE_S = 5.0
"""Trouble, or its end, is told once it has lasted this long. A quick restart wakes nobody."""
_LONGEST_STEP_S = 1.0
"""After a longer gap this process was suspended, and its reports are merely old."""


class Change(NamedTuple):
    told: Told
    """What will have been told, once the message is delivered."""
    situation: Situation
    reason: Reason = ""
    missed: Situation | None = None
    """How things stood during an incident that is over, and was never told."""


class ChangeFinder:
    def __init__(self, tells_status: bool) -> None:
        """Unless it `tells_status`, it finds only "raised" and "cleared"."""
        self._tells_status = tells_status
        self.is_in_doubt = False
        """A message may have been delivered since the last one that is known to have been."""
        self._missed: Situation | None = None
        self._has_lapsed = False
        """The incident that was told has ended here, but its sensors are out of reach."""
        self._told: Told | None = None
        self._differing_s = 0.0
        self._then_s = 0.0
        self._changed: set[str] = set()
        self._returned: set[str] = set()
        """The incident's sensors that have shown a change, and those that have since gone back."""

    def follow(self, told: Told, now: Situation, now_s: float) -> None:
        """Call this several times a second, and before `find`."""
        if told != self._told:
            self._on_told(told)
        step_s = min(now_s - self._then_s, _LONGEST_STEP_S)
        self._then_s = now_s
        differs = told.state == "unknown" or now.troubles(told.troubles) != told.troubles
        self._differing_s += step_s if differs else -step_s
        self._differing_s = min(max(self._differing_s, 0.0), TROUBLE_S)
        if not (told.in_incident and now.is_out_of_reach(told.sensors)):
            self._has_lapsed = False
        elif not now.in_incident:
            self._has_lapsed = True
        is_untold = now.in_incident and (self._has_lapsed or not told.in_incident)
        if is_untold and (now.named_sensors() or not self._missed):
            self._missed = now
        for report in now.reports_of(told.sensors):
            if report.is_changed:
                self._changed.add(report.id)
            elif report.is_settled and report.id in self._changed:
                self._returned.add(report.id)

    def _on_told(self, told: Told) -> None:
        self._told = told
        self.is_in_doubt = False
        if told.state in ("trouble", "well"):
            self._differing_s = 0.0
        else:
            self._missed = None
            self._has_lapsed = False
            self._returned &= {name for name in told.sensors if name not in told.joined}
            self._changed &= set(told.sensors)

    def find(self, now: Situation) -> Change | None:
        told = self._told
        assert told
        return self._of_incident(told, now) or self._of_troubles(told, now)

    def _of_incident(self, told: Told, now: Situation) -> Change | None:
        if now.in_incident and (told.is_inherited or self._has_lapsed or not told.in_incident):
            return self._raised(told, now, "raised", now.named_sensors(), [])
        if now.in_incident:
            named = set(told.sensors) - self._returned
            joined = [name for name in now.changed_sensors() if name not in named]
            if joined and self._tells_status:
                return self._raised(told, now, "spread", joined, told.sensors)
            return None
        if told.in_incident and now.can_tell_end_of(told.sensors):
            return self._cleared(told, now, told.sensors)
        if self._missed:
            return self._cleared(told, now, self._missed.named_sensors())._replace(
                missed=self._missed
            )
        return None

    def _raised(
        self,
        told: Told,
        now: Situation,
        state: Literal["raised", "spread"],
        joined: list[str],
        earlier: list[str],
    ) -> Change:
        sensors = list(dict.fromkeys([*joined, *earlier]))
        new = replace(told, state=state, in_incident=True, is_inherited=False)
        return Change(replace(new, sensors=sensors, joined=joined), now)

    def _cleared(self, told: Told, now: Situation, sensors: list[str]) -> Change:
        new = Told(state="cleared", sensors=sensors, troubles=told.troubles)
        return Change(new, now, now.reason(sensors, told.is_inherited))

    def _of_troubles(self, told: Told, now: Situation) -> Change | None:
        if not (self.is_in_doubt or (self._tells_status and self._differing_s >= TROUBLE_S)):
            return None
        troubles = now.troubles(told.troubles) if self._tells_status else []
        new = replace(told, troubles=troubles, joined=[])
        if troubles:
            return Change(replace(new, state="trouble"), now)
        if now.in_incident:
            return Change(replace(new, state="raised"), now)  # "Well" would be untrue.
        if told.in_incident:
            return None
        if self._tells_status:
            return Change(Told(state="well"), now)
        return self._cleared(told, now, [])
