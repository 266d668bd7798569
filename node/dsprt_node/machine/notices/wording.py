"""A change of state in words for a phone."""

from collections.abc import Iterator, Sequence

from dsprt.errors import listing
from dsprt.inputs.scenario.durations import time_span
from dsprt.outputs.health.normal_range import rounded
from dsprt.outputs.wire.reports import Report, Subject
from dsprt_node.machine.notices.changes import Change
from dsprt_node.machine.notices.situation import Reason, Situation

_MOST_NAMED = 5
"""A message names so many sensors and counts the rest, to fit on a phone."""
_MOST_IN_TITLE = 3
_HUB_TROUBLES = {
    "coordinator": "The hub does not answer, and the nodes go on without it.",
    "sink": "The hub's sink is away, so there is no page, and nothing is stored.",
    "store": "The hub cannot write to its disk, so nothing is stored.",
}
_ALONE = "The hub does not answer, so node {} watches only its own sensor."
_SENSOR_TROUBLES = {
    "failing": "cannot be read",
    "stale": "is stale: its file is no longer written",
    "frozen": "is frozen at one value",
    "out of range": "is out of range",
}


_SIGNS = {
    "jump": ", but it has jumped there",
    "neighbours": ", but that does not fit its neighbours' readings",
    "slow": ", but it has been unusual for some time",
}


def title(change: Change) -> str:
    told = change.told
    at = f" at {listing(told.joined or told.sensors, _MOST_IN_TITLE)}" if told.sensors else ""
    if told.state == "cleared" and change.reason == "silent":
        return f"dsprt: lost sight of the incident{at}"
    if told.state == "cleared" and change.reason == "outweighed":
        return f"dsprt: readings are still unusual{at}"
    if told.state == "cleared" and change.reason == "learned":
        return f"dsprt: the change{at} is now taken for normal"
    titles = {
        "raised": f"incident{at}" if told.joined or not told.sensors else f"incident goes on{at}",
        "spread": f"incident has spread to {listing(told.joined, _MOST_IN_TITLE)}",
        "cleared": f"incident cleared{at}",
        "trouble": "the monitor is in trouble",
    }
    return f"dsprt: {titles.get(told.state, 'all is well')}"


def text(change: Change) -> str:
    told, now = change.told, change.situation
    if told.state == "well":
        return " ".join(["All is well.", *_watched(now)])
    # Trouble that has not been told yet gets a message of its own, so that its end is told too.
    lasting = [subject for subject in now.troubles(told.troubles) if subject in told.troubles]
    troubles = list(trouble_sentences(now, lasting))
    if told.state == "trouble":
        lasts = "goes on" if now.in_incident else "is not known to be over"
        incident = [f"The incident{_at(told.sensors)} {lasts}."] if told.in_incident else []
        return " ".join([*troubles, *incident])
    if told.state == "cleared":
        missed = []
        if change.missed:
            missed = ["An incident came and went before it could be told."]
            missed += _findings(change.missed, told.sensors, "read")
        return " ".join([*missed, cleared_text(now, told.sensors, change.reason), *troubles])
    if told.state == "spread":
        opening = "The incident has spread."
    elif told.joined or not told.sensors:
        opening = "An incident has begun."
    else:
        opening = "The incident goes on."
    return " ".join([opening, *_findings(now, told.joined or told.sensors, "reads"), *troubles])


def raised_text(now: Situation, sensors: Sequence[str]) -> str:
    return " ".join(["An incident has begun.", *_findings(now, sensors, "reads")])


def cleared_text(now: Situation, sensors: Sequence[str], reason: Reason) -> str:
    if reason == "silent":
        unseen = now.unseen(sensors)
        return (
            f"The incident is cleared only because no new readings come from {_sensors(unseen)}. "
            "The event may be going on."
        )
    if reason == "outweighed":
        unusual = [name for name in sensors if now.reports[name].is_unusual]
        opening = "The incident is cleared only because the other sensors outweigh it."
        return " ".join([opening, *_findings(now, unusual, "still reads")])
    if reason == "learned":
        opening = "The incident is cleared only because the monitor now takes this for normal."
        return " ".join([opening, *_new_normals(now.taken_for_normal(sensors))])
    opening = "The incident is over."
    if reason == "restart":
        opening = "The incident from before the restart is over."
    sentences = [opening]
    for report in now.reports_of(sensors[:_MOST_NAMED]):
        if report.reading is not None:
            normal = _range(report, ". Its normal range is")
            sentences.append(
                f"{_name(report)} now reads {_reading(report.reading, report)}{normal}."
            )
    return " ".join(sentences)


def _new_normals(reports: Sequence[Report]) -> Iterator[str]:
    for report in reports[:_MOST_NAMED]:
        if report.reading is not None and report.was_normal is not None:
            now, before = (_reading(value, report) for value in (report.reading, report.was_normal))
            yield f"{_name(report)} now reads {now}, and read about {before} before."


def trouble_sentences(now: Situation, troubles: Sequence[Subject]) -> Iterator[str]:
    absent = [name for kind, name in troubles if kind == "node"]
    failed = [name for kind, name in troubles if kind == "sensor"]
    if absent or failed:
        yield from _blindness(now, {*absent, *failed})
    if ("hub", now.hub) in troubles:
        is_alone = now.hub == "coordinator" and len(now.ids) == 1
        yield _ALONE.format(now.ids[0]) if is_alone else _HUB_TROUBLES[now.hub]
    if absent:
        nodes, do = ("Nodes", "do") if len(absent) > 1 else ("Node", "does")
        yield f"{nodes} {listing(absent, _MOST_NAMED)} {do} not answer."
    for name in failed[:_MOST_NAMED]:
        report = now.reports[name]
        yield f"{_name(report)} {_SENSOR_TROUBLES.get(report.trouble, 'gives no readings')}."
    if len(failed) > _MOST_NAMED:
        yield f"{len(failed) - _MOST_NAMED} more sensors are in trouble."
    outweighed = [name for kind, name in troubles if kind == "outweighed"]
    if outweighed:
        findings = " ".join(_findings(now, outweighed, "reads"))
        yield f"{findings} That raises no incident, since the other sensors outweigh it."


def _blindness(now: Situation, lost: set[str]) -> Iterator[str]:
    working = [report for report in now.reports.values() if report.id not in lost]
    if not working:
        cause = "No sensor works"
    elif not any(report.is_real for report in working):
        cause = "No real sensor works"
    elif len(working) <= 2 * now.tolerate:
        cause = f"Too few sensors work for test.tolerate = {now.tolerate}"
    else:
        return
    is_sure = not now.is_out_of_reach(now.ids)
    yield f"{cause}, so the site {'is not' if is_sure else 'may not be'} watched."


def _watched(now: Situation) -> Iterator[str]:
    reports = list(now.reports.values())
    learning = [report for report in reports if report.learning_s]
    if learning:
        left = time_span(max(report.learning_s for report in learning))
        yield (
            f"Until {_sensors([report.id for report in learning])} "
            f"{'have' if len(learning) > 1 else 'has'} learned what is normal, in about {left}, "
            "only limits can raise an incident there."
        )
    count = len(reports) - len(learning)
    if count:
        yield f"{count} sensors are watched." if count > 1 else "One sensor is watched."
    names = [
        report.id for report in reports if not (report.is_reading or report.reading is not None)
    ]
    if names:
        yield f"No reading has come yet from {_sensors(names)}."
    names = [report.id for report in reports if not report.is_real]
    if names:
        yield f"The readings of {_sensors(names)} are not real."


def _findings(now: Situation, sensors: Sequence[str], verb: str) -> Iterator[str]:
    for name in sensors[:_MOST_NAMED]:
        report = now.reports.get(name)
        if report and report.evidence > 0 and report.unusual is not None:
            reading = _reading(report.unusual, report)
            direction = _direction(report, report.unusual)
            sign = _SIGNS.get(report.view, "") if " within " in direction else ""
            yield f"{_name(report)} {verb} {reading}{direction}{sign}."
        else:  # Its node is of an older release, or its report is still on the way.
            yield f"Sensor {name} shows a change."
    if len(sensors) > _MOST_NAMED:
        yield f"{len(sensors) - _MOST_NAMED} more sensors show a change."


def _direction(report: Report, reading: float) -> str:
    limits = report.breached
    if limits and not limits[0] <= reading <= limits[1]:
        side, limit = ("above", limits[1]) if reading > limits[1] else ("below", limits[0])
        return f", {side} its limit of {limit:.12g}{_unit(report)}"
    if report.normal:
        low, high = report.normal
        if low <= reading <= high:
            side = "high within" if reading > (low + high) / 2 else "low within"
        else:
            side = "above" if reading > high else "below"
        return _range(report, f", {side} its normal range of")
    if report.usual is None or report.usual == reading:
        return ""
    return f", {'up' if reading > report.usual else 'down'} from {_reading(report.usual, report)}"


def _range(report: Report, opening: str) -> str:
    if not report.normal:
        return ""
    low, high = (_number(end, report) for end in report.normal)
    return f"{opening} {low} to {high}{_unit(report)}"


def _reading(value: float, report: Report) -> str:
    number = f"{value:.6g}" if report.breached else _number(value, report)
    return number + _unit(report)


def _unit(report: Report) -> str:
    return f" {report.unit}" if report.unit else ""


def _number(value: float, report: Report) -> str:
    width = report.normal[1] - report.normal[0] if report.normal else 0.0
    if width <= 0:
        return f"{value:.6g}"
    return rounded(value, width)


def _name(report: Report) -> str:
    label = f" ({report.label})" if report.label not in ("", report.id) else ""
    return f"{'Sensor' if report.is_real else 'Simulated sensor'} {report.id}{label}"


def _sensors(names: Sequence[str]) -> str:
    return f"sensor{'s' if len(names) > 1 else ''} {listing(names, _MOST_NAMED)}"


def _at(sensors: Sequence[str]) -> str:
    return f" at {_sensors(sensors)}" if sensors else ""
