"""Join the records of sensors' troubles into spells, and put them into words."""

from collections import Counter
from collections.abc import Iterable, Sequence

from dsprt.common.plurals import counted
from dsprt.outputs.results.summary import SensorTrouble, Summary
from dsprt.outputs.wire.records import HealthChange, Trouble

_SPELLS_LISTED = 1000
"""A summary lists the latest so many, so that a long run's stays small."""
_WARNINGS_SHOWN = 12
"""So many troubles get a warning each. The rest share one."""
_MEANINGS: dict[Trouble, str] = {
    "silent": "silent",
    "frozen": "frozen at one value",
    "out of range": "out of range",
    "at odds": "at odds with the other sensors",
}
_WHEN_WELL: dict[Trouble, str] = {
    "silent": "gives readings",
    "frozen": "gives readings that vary",
    "out of range": "is within range",
    "at odds": "agrees with the other sensors",
}
"""They do not say "again", since a restarted process also logs them for a sensor that was well."""


def spells(changes: Iterable[HealthChange], ids: Sequence[str]) -> list[SensorTrouble]:
    """`changes` are in the order of their rows. One that changes nothing is from a restart."""
    found: list[SensorTrouble] = []
    ongoing: dict[tuple[int, str], SensorTrouble] = {}
    for change in changes:
        key = change.node, change.trouble
        if change.began and key not in ongoing:
            ongoing[key] = SensorTrouble(
                ids[change.node], change.trouble, change.row, change.clock_s
            )
            found.append(ongoing[key])
        elif not change.began and key in ongoing:
            spell = ongoing.pop(key)
            spell.until_slot, spell.until_s = change.row, change.clock_s
    return found


def add_troubles(summary: Summary, changes: Iterable[HealthChange]) -> None:
    """It lists the latest spells, and every one that still lasts."""
    found = spells(changes, [node.id for node in summary.by_node])
    older = found[:-_SPELLS_LISTED]
    recent = found[-_SPELLS_LISTED:]
    summary.sensor_troubles = [spell for spell in older if spell.until_slot is None] + recent
    counts = Counter((spell.id, spell.trouble) for spell in found)
    latest = {(spell.id, spell.trouble): spell for spell in found}
    ordered = sorted(latest, key=lambda key: latest[key].until_slot is not None)
    for key in ordered[:_WARNINGS_SHOWN]:
        warning = describe(latest[key])
        if counts[key] > 1:
            warning += f" That happened {counted(counts[key] - 1, 'time')} before."
        summary.warnings.append(warning)
    more = {name for name, _ in ordered[_WARNINGS_SHOWN:]}
    if more:
        sensors = counted(len(more), "sensor")
        summary.warnings.append(f"The JSON's sensor_troubles has more, on {sensors}.")


def describe(spell: SensorTrouble) -> str:
    """In words.

    >>> describe(SensorTrouble("3", "silent", 51, 10.0))
    'The sensor of node 3 has been silent since slot 51 (10.0 s after the run began).'
    """
    who = f"The sensor of node {spell.id}"
    what = _MEANINGS[spell.trouble]
    since = _when(spell.since_slot, spell.since_s)
    if spell.until_slot is None:
        return f"{who} has been {what} since {since}."
    until = _when(spell.until_slot, spell.until_s)
    return f"{who} was {what} from {since}, and recovered in {until}."


def log_line(change: HealthChange, name: str) -> str:
    """The start or the end of a trouble, in words.

    >>> log_line(HealthChange(102, 0, "silent", False, None), "amps")
    'The sensor of node amps gives readings, as of slot 102.'
    """
    who = f"The sensor of node {name}"
    when = _when(change.row, change.clock_s)
    if change.began:
        return f"{who} has been {_MEANINGS[change.trouble]} since {when}."
    return f"{who} {_WHEN_WELL[change.trouble]}, as of {when}."


def _when(slot: int, clock_s: float | None) -> str:
    if clock_s is None:
        return f"slot {slot:,}"
    return f"slot {slot:,} ({clock_s:,.1f} s after the run began)"
