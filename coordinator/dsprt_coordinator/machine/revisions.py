"""Check that a node has what the run needs. An older node silently ignores unknown keys."""

from collections.abc import Iterator, Sequence

from msgspec import UNSET

from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario import Scenario, Sensor
from dsprt.outputs.wire.control import (
    INCIDENTS_REVISION,
    PLUGINS_REVISION,
    REPORTS_REVISION,
    SAFEGUARDS_REVISION,
    SENSOR_FAULTS_REVISION,
    Hello,
)


def beyond_revision(plan: Plan, hello: Hello) -> str:
    """The scenario key, if any, that this node would get wrong."""
    return next(_keys_beyond_revision(plan, hello), "")


def _keys_beyond_revision(plan: Plan, hello: Hello) -> Iterator[str]:
    scenario, revision = plan.scenario, hello.revision
    if revision < REPORTS_REVISION:
        yield from _keys_added_with_reports(scenario, hello)
    if revision < INCIDENTS_REVISION:
        yield from _keys_added_with_incidents(scenario, hello)
    if revision < SENSOR_FAULTS_REVISION:
        if scenario.test.tolerate:
            yield "test.tolerate"
        if any(fault.alters_readings for fault in plan.faults):
            yield "sensor faults"
    if hello.role == "sink":
        return
    if revision < SAFEGUARDS_REVISION and scenario.sensor(hello.id).source.valid:
        yield "source.valid"
    if revision < PLUGINS_REVISION:
        if plan.skews:
            yield "test.weights that are not symmetric"
        for name in _plugins_of(plan, hello):
            yield f"plug-in {name}"


def _keys_added_with_reports(scenario: Scenario, hello: Hello) -> Iterator[str]:
    """A node takes its source and its action from its own file, and the sink is sent all."""
    is_sink = hello.role == "sink"
    network = scenario.network
    for key in ("trace", "directed", "speed"):
        if getattr(network, key) is not UNSET and (is_sink or getattr(network, key) is not False):
            yield f"network.{key}"
    if any(fault.kind == "corrupt" for fault in scenario.faults):
        yield "corrupt messages"
    for sensor in _sensors_sent(scenario, hello):
        if sensor.model.limits:
            yield "model.limits"
        if sensor.model.is_learned:
            yield 'model.family = "learned"'
    if not is_sink:
        return
    if any(isinstance(side, list) for side in scenario.test.thresholds):
        yield "test.thresholds for each node"
    for sensor in scenario.sensors:
        keys = ("max_age", "time", "time_format", "timezone", "start", "end", "unit")
        yield from (f"source.{key}" for key in keys if getattr(sensor.source, key) is not None)
        if scenario.clock.unpaced_period:
            yield "source.paced beside times or a plug-in model"
        if sensor.action.on == "status":
            yield 'action.on = "status"'


def _keys_added_with_incidents(scenario: Scenario, hello: Hello) -> Iterator[str]:
    for sensor in _sensors_sent(scenario, hello):
        keys = ("change", "ar", "wander", "cap")
        yield from (f"model.{key}" for key in keys if getattr(sensor.model, key) is not UNSET)
        if hello.role != "sink":
            continue
        is_new = {
            'action.on = "incident"': sensor.action.on == "incident",
            "action.discovery": sensor.action.discovery is not None,
            "ca_file": sensor.action.ca_file or sensor.source.ca_file,
            "test.hold": scenario.test.hold,
            "max_store_mb": scenario.max_store_mb,
        }
        yield from (key for key, is_used in is_new.items() if is_used)


def _sensors_sent(scenario: Scenario, hello: Hello) -> Sequence[Sensor]:
    """A node is sent only its own model, but the sink is sent the whole scenario."""
    return scenario.sensors if hello.role == "sink" else [scenario.sensor(hello.id)]


def plugin_problem(plan: Plan, hello: Hello) -> str:
    """What is wrong with the plug-ins that this node has loaded, if anything."""
    for name in _plugins_of(plan, hello):
        if name not in hello.plugins:
            return (
                f"The run uses plug-in {name}, which node {hello.id} has not loaded. A node runs "
                "only code that its own scenario names, so give it the scenario and the plug-in."
            )
        if hello.plugins[name] != plan.plugins[name]:
            return (
                f"Plug-in {name} differs between the coordinator and node {hello.id}. Give both "
                "the same version."
            )
    return ""


def _plugins_of(plan: Plan, hello: Hello) -> list[str]:
    names = plan.scenario.test.scheme, plan.scenario.sensor(hello.id).model.family
    return [name for name in names if name in plan.plugins]


def missing_safeguard(plan: Plan, hello: Hello) -> str:
    """The safeguard, if any, that this older node lacks and that this run may need."""
    if hello.revision >= SAFEGUARDS_REVISION:
        return ""
    if plan.lone_weights and plan.faults:
        return "keep ca's error rates under faults"
    if hello.source != "synthetic":
        return "bound wild readings"
    return ""
