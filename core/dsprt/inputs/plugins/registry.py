"""From the names in a scenario to schemes and models, built in or plugged in."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from dsprt.errors import PluginError
from dsprt.inputs.scenario import ModelSpec, Scenario
from dsprt.pipeline.learning.pace import pace_of
from dsprt.pipeline.models import FAMILIES, Hypotheses, Model
from dsprt.pipeline.models.learned import LEARNED, Learned
from dsprt.pipeline.schemes import SCHEMES, Scheme, SchemeDefinition

if TYPE_CHECKING:
    from dsprt.inputs.plugins.loading import Plugin


class Plugins:
    """Those that one process has loaded. A name from the wire can only choose among them."""

    def __init__(self, loaded: Iterable["Plugin"] = ()) -> None:
        self._loaded = {plugin.name: plugin for plugin in loaded}

    @classmethod
    def named_by(cls, scenario: Scenario, ids: Iterable[str]) -> Self:
        """Load the scenario's scheme, and the families of these nodes. Raises PluginError."""
        schemes = {scenario.test.scheme} - SCHEMES.keys()
        models = (scenario.sensor(name).model for name in ids)
        families = {model.family for model in models if model.is_plugin}
        if not (schemes or families):
            return cls()
        from dsprt.inputs.plugins.loading import (  # A node without any stays light.
            Role,
            load_plugin,
        )

        methods = ("add", "message", "receive", "statistic")
        roles = (
            (schemes, Role("test.scheme", Scheme, methods, "dsprt.schemes", tuple(SCHEMES))),
            (families, Role("model.family", Model, ("llr",), "dsprt.models", (*FAMILIES, LEARNED))),
        )
        folder = Path(scenario.plugin_folder) if scenario.plugin_folder else None
        return cls(
            load_plugin(name, role, folder) for names, role in roles for name in sorted(names)
        )

    @property
    def digests(self) -> dict[str, str]:
        return {name: plugin.digest for name, plugin in self._loaded.items()}

    @property
    def files(self) -> list[Path]:
        """Those beside the scenario, which another host needs copies of."""
        return list(dict.fromkeys(plugin.file for plugin in self._loaded.values() if plugin.file))

    def scheme(self, name: str, params: Mapping[str, Any]) -> SchemeDefinition:
        """A built-in scheme ignores `params`, so that one scenario can compare both kinds."""
        if name in SCHEMES:
            return SCHEMES[name]
        from dsprt.inputs.plugins.scheme import plugin_scheme

        return plugin_scheme(self._get(name), params)

    def hypotheses(
        self, spec: ModelSpec, period_s: float, changes: dict[str, Any] | None = None
    ) -> Hypotheses:
        """`changes` replace parameters of both hypotheses, as source.params does."""
        if spec.learn:
            return Learned(pace_of(spec.learn, period_s), spec.learned or None, spec.weight)
        if spec.family in FAMILIES:
            return spec.build(changes)
        from dsprt.inputs.plugins.model import PluginHypotheses

        h0, h1 = (parameters | (changes or {}) for parameters in (spec.h0, spec.h1))
        return PluginHypotheses.of(self._get(spec.family), h0, h1, spec.weight, period_s)

    def drawn_from(self, spec: ModelSpec, period_s: float, changes: dict[str, Any]) -> Hypotheses:
        """What a synthetic source draws from. Raises PluginError."""
        hypotheses = self.hypotheses(spec.as_drawn(), period_s, changes)
        if not hypotheses.has_law:
            raise PluginError(
                f"Plug-in {spec.family} lacks the method draw, which a synthetic source needs. Add "
                'it, or give a real source, such as source.kind = "replay".'
            )
        return hypotheses

    def _get(self, name: str) -> "Plugin":
        if name not in self._loaded:
            raise PluginError(
                f"The run uses {name}, which this process does not know. Give it a scenario that "
                "names that plug-in, or upgrade dsprt here."
            )
        return self._loaded[name]
