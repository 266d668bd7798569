"""The scenario: one TOML file that describes a whole experiment."""

from dsprt.inputs.scenario.loading import ScenarioLike, load
from dsprt.inputs.scenario.schema import ActionSpec, ModelSpec, Scenario, Sensor, SourceSpec

__all__ = ["ActionSpec", "ModelSpec", "Scenario", "ScenarioLike", "Sensor", "SourceSpec", "load"]
