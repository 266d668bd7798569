"""Checks that span several keys of a scenario, but need no graph."""

import msgspec

from dsprt.common.plurals import counted
from dsprt.errors import suggestion
from dsprt.inputs.scenario.durations import seconds
from dsprt.inputs.scenario.schema import (
    ActionSpec,
    FaultSpec,
    ModelSpec,
    Network,
    Scenario,
    Sensor,
    SourceSpec,
)
from dsprt.inputs.scenario.topology_names import parts_of
from dsprt.inputs.scenario.validation import BadKeyError, Key, bad_value, checked
from dsprt.limits import MAX_FAULTS
from dsprt.network.faults.fault import FAULT_KEYS
from dsprt.pipeline.learning.pace import LEAST_LEARN_SLOTS, pace_of
from dsprt.pipeline.learning.saving import check_state
from dsprt.pipeline.models import FAMILIES
from dsprt.pipeline.models.autoregression import growth
from dsprt.pipeline.models.histogram import Histogram
from dsprt.pipeline.models.learned import LEARNED
from dsprt.pipeline.sensing.limits import NO_LIMIT

MIN_PERIOD_S = 1e-3
MIN_PATIENCE_S = 0.1
_LEAST_DIVERGENCE = 1e-14
_MAX_GROWTH = 1 + 1e-5
"""A random walk has a growth of 1, which the search for roots finds only roughly."""

_MAKE_A_MONITOR = 'Set trials = 0 and test.rule = "cusum".'

TIME_FORMATS = ("day-first", "month-first", "excel", "ns", "us", "ms", "s", "min", "h")

SOURCE_PLUGINS = "dsprt.sources"
"""The entry point group through which packages add kinds of source."""

_ANY_DEVICE = ("scale", "offset", "interval", "missing", "skip_repeats", "max_age")
_TEXT_DEVICE = ("column", "delimiter", "decimal", "json", *_ANY_DEVICE)
_TABLE = ("column", "label", "rows", "missing", "sensor_column", "sensor", "delimiter", "decimal")
_TIMES = ("time", "time_format", "timezone", "start", "end")
_SOURCE_KEYS = {  # What each kind needs, and what else it takes.
    "synthetic": ((), ("params",)),
    "replay": (("path",), (*_TABLE, "header", "encoding", "label_h0", "max_age", *_TIMES)),
    "file": (("path",), _TEXT_DEVICE),
    "iio": ((), ("device", "channel", "path", *_ANY_DEVICE)),
    "w1": ((), ("device", "path", *_ANY_DEVICE)),
    "serial": (("path",), ("baud", *_TEXT_DEVICE)),
    "mqtt": (("broker", "topic"), ("username", "password_file", "ca_file", *_TEXT_DEVICE)),
    "command": (("command",), ("path", *_TEXT_DEVICE)),
    "python": (("call",), ("path", "params", *_ANY_DEVICE)),
}
_PLUGIN_KEYS = ((), ("params", *_ANY_DEVICE))


def check_scenario(scenario: Scenario) -> None:
    """Raise BadKeyError for the first key that contradicts another."""
    _check_network(scenario.network)
    _check_model(scenario.model, ("model",), complete=not scenario.nodes)
    _check_source(scenario.source, ("source",), complete=not scenario.nodes)
    for node, sensor in scenario.nodes.items():
        check_sensor(sensor, ("nodes", node))
    if not scenario.nodes:
        check_sensor(scenario.sensor(""), ())
    if scenario.test.rule != "cusum" and scenario.watches_any_change:
        problem = 'model.change = "any" has no h1 to decide for. Set test.rule = "cusum".'
        raise bad_value(("test", "rule"), scenario.test.rule, problem)
    if not scenario.is_monitor and scenario.learns:
        problem = f"it is only for a monitor. {_MAKE_A_MONITOR}"
        raise bad_value(("model", "family"), LEARNED, problem)
    _check_learned(scenario.model, ("model",), scenario)
    for node, sensor in scenario.nodes.items():
        _check_learned(sensor.model, ("nodes", node, "model"), scenario)
    if not scenario.is_monitor and any(sensor.model.limits for sensor in scenario.sensors):
        raise BadKeyError(("model", "limits"), f" is only for a monitor. {_MAKE_A_MONITOR}")
    period_s, patience_s = seconds(scenario.clock.period), seconds(scenario.clock.patience)
    if 0 < period_s < MIN_PERIOD_S:
        raise bad_value(("clock", "period"), period_s, 'it must be 0 or at least "1ms".')
    if patience_s < MIN_PATIENCE_S:
        raise bad_value(("clock", "patience"), patience_s, 'it must be at least "100ms".')
    if len(scenario.faults) > MAX_FAULTS:
        raise BadKeyError(("faults",), f" has more entries than the limit, {MAX_FAULTS}.")
    for number, fault in enumerate(scenario.faults):
        _check_fault(fault, ("faults", str(number)), paced=period_s > 0)


def _check_network(network: Network) -> None:
    if network.radius and (network.trace or network.directed):
        other = "network.trace" if network.trace else "network.directed"
        raise BadKeyError(("network", "radius"), f" cannot go with {other}. Remove one.")
    is_geometric = not network.file and parts_of(str(network.topology))[0] == "geometric"
    if network.speed is not msgspec.UNSET and (network.directed or not is_geometric):
        problem = (
            ' needs a topology such as "geometric:30,0.3", and neither network.trace nor '
            "network.directed."
        )
        raise BadKeyError(("network", "speed"), problem)


def check_sensor(sensor: Sensor, at: Key) -> None:
    model, source = sensor.model, sensor.source
    _check_model(model, (*at, "model"), complete=True)
    _check_source(source, (*at, "source"), complete=True)
    _check_action(sensor.action, (*at, "action"))
    if model.limits and source.valid:
        _check_limits_can_be_passed(model.limits, source.valid, (*at, "model", "limits"))
    if source.kind != "synthetic":
        return
    if model.family == "llr":
        problem = 'it has no law to draw from. Give a real source, such as source.kind = "replay".'
        raise bad_value((*at, "model", "family"), "llr", problem)
    model = model.as_drawn()
    if model.is_plugin:
        return
    drawn = {**msgspec.structs.asdict(model.law(1)), **source.params}
    checked(drawn, FAMILIES[model.family], (*at, "source", "params"))


def _check_limits_can_be_passed(
    limits: tuple[float, float], valid: tuple[float, float], key: Key
) -> None:
    if -NO_LIMIT < limits[0] <= valid[0] or valid[1] <= limits[1] < NO_LIMIT:
        problem = (
            "a reading past it would be outside source.valid, and count as missing. Widen "
            "source.valid, or write inf or -inf for a side without a limit."
        )
        raise bad_value(key, limits, problem)


def _check_model(spec: ModelSpec, at: Key, complete: bool) -> None:
    """The shared table need not be complete when nodes have tables of their own."""
    if spec.limits and spec.limits[0] >= spec.limits[1]:
        raise bad_value((*at, "limits"), spec.limits, "the low end must be below the high end.")
    if complete:
        _check_model_keys(spec, at)
    if complete and spec.is_learned:
        for hypothesis, name in enumerate(("h0", "h1")):
            checked(spec.as_drawn().parameters(hypothesis), FAMILIES["gaussian"], (*at, name))
    if not (complete and spec.family in FAMILIES):
        return  # A plug-in checks its own parameters, in the processes that load it.
    family = FAMILIES[spec.family]
    h0 = checked(spec.parameters(0), family, (*at, "h0"))
    h1 = checked(spec.parameters(1), family, (*at, "h1"))
    for name in family.shared:
        if getattr(h0, name) != getattr(h1, name):
            raise BadKeyError((*at, "h1", name), " differs from h0's. Give it in h0 alone.")
    only_relays = isinstance(h0, Histogram) and not h0.edges
    may_be_equal = only_relays or spec.family == "llr" or spec.change
    if not may_be_equal and h0.divergence(h1) < _LEAST_DIVERGENCE:
        problem = " equals h0, or nearly: no test can tell them apart. Make a parameter differ."
        raise BadKeyError((*at, "h1"), problem)


def _check_learned(spec: ModelSpec, at: Key, scenario: Scenario) -> None:
    if not (spec.learned and spec.learn):
        return
    if spec.learned.block != pace_of(spec.learn, scenario.row_period_s).block:
        problem = " is for another clock.period or model.learn. Fit again, or remove it."
        raise BadKeyError((*at, "learned"), problem)
    try:
        check_state(spec.learned)
    except ValueError as error:
        raise BadKeyError((*at, "learned"), f" is damaged: {error}. Fit again.") from None


def _check_model_keys(spec: ModelSpec, at: Key) -> None:
    if spec.change and not takes_any_change(spec.family):
        problem = f"family {spec.family} has no built-in law whose changes could be looked for."
        raise bad_value((*at, "change"), spec.change, problem)
    for name in ("ar", "wander"):
        if getattr(spec, name) and spec.family != "gaussian":
            raise BadKeyError((*at, name), f" is for the gaussian family, not for {spec.family}.")
    for name in ("wander", "cap"):
        if getattr(spec, name) and not spec.change:
            raise BadKeyError((*at, name), ' is only for model.change = "any".')
    for name in ("learn", "learned"):
        if getattr(spec, name) and not spec.is_learned:
            raise BadKeyError((*at, name), f' is only for model.family = "{LEARNED}".')
    if spec.is_learned and not spec.learn:
        problem = (
            ' is missing: give a number of slots, or clock.period and a duration such as "7d".'
        )
        raise BadKeyError((*at, "learn"), problem)
    if spec.learn and spec.learn < LEAST_LEARN_SLOTS:
        slots = counted(spec.learn, "slot")
        problem = f" comes to {slots}, but it must be at least {LEAST_LEARN_SLOTS}."
        raise BadKeyError((*at, "learn"), problem)
    if spec.ar and growth(tuple(spec.ar)) > _MAX_GROWTH:
        problem = "such readings would grow without limit. The latest reading's weight comes first."
        raise bad_value((*at, "ar"), spec.ar, problem)


def runs_a_program(source: SourceSpec) -> bool:
    """Whether the user's own code takes the readings."""
    return source.kind in ("command", "python") or source.kind not in _SOURCE_KEYS


def takes_any_change(family: object) -> bool:
    return isinstance(family, str) and family in FAMILIES and family != "llr"


def _check_source(spec: SourceSpec, at: Key, complete: bool) -> None:
    needed, optional = _SOURCE_KEYS.get(spec.kind, _PLUGIN_KEYS)
    optional = (*optional, "valid", "unit")
    _check_span(spec.rows, (*at, "rows"))
    if spec.valid and spec.valid[0] >= spec.valid[1]:
        raise bad_value((*at, "valid"), spec.valid, "the low end must be below the high end.")
    if spec.max_age == 0:
        raise bad_value((*at, "max_age"), spec.max_age, 'it must be above 0, such as "15min".')
    for name in ("column", "label", "sensor_column", "time"):
        given = getattr(spec, name)
        for number in given if isinstance(given, list) else [given]:
            if isinstance(number, int) and number < 1:
                raise bad_value((*at, name), number, "columns count from 1.")
    if spec.time_format and spec.time_format not in TIME_FORMATS and "%" not in spec.time_format:
        problem = f'it must be a pattern such as "%d/%m/%Y %H:%M", or {", ".join(TIME_FORMATS)}.'
        raise bad_value((*at, "time_format"), spec.time_format, problem)
    if not complete:
        return
    if spec.kind == "synthetic" and spec.path:
        problem = 'a synthetic source reads no file. Add kind = "replay" to replay it.'
        raise bad_value((*at, "path"), spec.path, problem)
    given = msgspec.to_builtins(spec).keys() - {"kind"}
    for name in needed:
        if name not in given:
            raise BadKeyError((*at, name), f" is missing: a {spec.kind} source needs it.")
    # A scenario for real sensors can be simulated by changing nothing but the kind.
    unknown = given - {*needed, *optional}
    if unknown and spec.kind != "synthetic":
        name = min(unknown)
        if spec.kind not in _SOURCE_KEYS:
            check_source_kind(spec.kind, at)
        takes = ", ".join((*needed, *optional))
        raise BadKeyError((*at, name), f" is no key of a {spec.kind} source. It takes {takes}.")
    if spec.kind not in ("replay", "synthetic") and isinstance(spec.column, str):
        raise bad_value((*at, "column"), spec.column, "a device has no header: give a number.")
    if spec.kind == "replay" and isinstance(spec.sensor_column, list) and not spec.time:
        raise BadKeyError((*at, "time"), " is missing: a list as sensor_column needs it.")
    if spec.label_h0 == []:
        raise BadKeyError((*at, "label_h0"), " is empty: list at least one, or leave the key out.")
    if spec.label_h0 is not None and spec.label is None:
        raise BadKeyError((*at, "label"), " is missing: label_h0 needs the column of labels.")
    if spec.kind == "iio" and not (spec.path or (spec.device and spec.channel)):
        problem = ' is missing: give device and channel, such as "dht11" and "temp".'
        raise BadKeyError((*at, "channel" if spec.device else "device"), problem)


def check_source_kind(kind: str, at: Key = ("source",)) -> None:
    """Only for a source that runs here: another host may have packages that this one lacks."""
    if kind not in _SOURCE_KEYS:
        from importlib.metadata import entry_points

        plugins = entry_points(group=SOURCE_PLUGINS).names
        if kind not in plugins:
            raise bad_value((*at, "kind"), kind, suggestion(kind, [*_SOURCE_KEYS, *plugins]))


def _check_action(spec: ActionSpec, at: Key) -> None:
    if bool(spec.broker) != bool(spec.topic):
        lacking = "topic" if spec.broker else "broker"
        raise BadKeyError((*at, lacking), " is missing: an MQTT action needs broker and topic.")
    for name, topic in (("topic", spec.topic), ("discovery", spec.discovery)):
        if isinstance(topic, str) and set(topic) & set("+#"):
            raise bad_value((*at, name), topic, "a topic to publish to has no wildcards.")


def _check_fault(fault: FaultSpec, at: Key, paced: bool) -> None:
    needed, optional = FAULT_KEYS[fault.kind]
    if fault.count is not None and fault.nodes is not None:
        raise BadKeyError((*at, "count"), " stands in place of nodes. Give only one of them.")
    for name, value in msgspec.structs.asdict(fault).items():
        if value is None and name in needed and (name != "nodes" or fault.count is None):
            raise BadKeyError((*at, name), f" is missing: a {fault.kind} fault needs it.")
        if value is not None and name not in ("kind", "slots", "count", *needed, *optional):
            takes = ", ".join((*needed, *optional, "count", "slots"))
            raise BadKeyError((*at, name), f" is no key of a {fault.kind} fault. It takes {takes}.")
        if value == []:
            raise BadKeyError((*at, name), " is empty: list at least one, or leave the key out.")
    _check_span(fault.slots, (*at, "slots"))
    if fault.kind == "corrupt" and fault.value is None and fault.sd is None:
        raise BadKeyError((*at, "value"), " is missing: a corrupt fault needs value, sd or both.")
    if fault.kind == "delay" and not paced:
        problem = 'it needs a paced clock. Set clock.period, for example to "20ms".'
        raise bad_value((*at, "kind"), "delay", problem)


def _check_span(span: tuple[int, int] | None, key: Key) -> None:
    if span and span[0] > span[1]:
        raise bad_value(key, span, "the first must not come after the last.")
