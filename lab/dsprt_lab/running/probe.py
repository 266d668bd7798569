"""Read one node's source as a run would, slot by slot."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from dsprt.common.plurals import counted
from dsprt.inputs.plugins import Plugins
from dsprt.inputs.scenario import Scenario
from dsprt.pipeline.sensing.conversion import MISSING, WILD, Converter, Sensing
from dsprt.pipeline.sensing.sampler import SyntheticSource, sample_keys
from dsprt_lab.results.wording import significant
from dsprt_node.sources import DeviceSource, Replay

_DEFAULT_PERIOD_S = 0.1
_FIRST_READING_S = 1.0
"""If the first reading has arrived after this long, it is shown without waiting a whole period."""


class ProbeSlot(NamedTuple):
    """What the source gave in one slot."""

    time_s: float
    reading: float
    """NaN if the slot had none."""
    llr: float | None
    is_wild: bool
    problems: list[str]


@dataclass
class ProbeTotals:
    period_s: float
    slots: int = 0
    readings: int = 0
    usable: int = 0
    wild: int = 0
    llr_sum: float = 0.0
    failures: Counter[str] = field(default_factory=Counter)

    def add(self, slot: ProbeSlot) -> None:
        self.slots += 1
        self.readings += not math.isnan(slot.reading)
        self.usable += slot.llr is not None
        self.wild += slot.is_wild
        self.llr_sum += slot.llr or 0.0

    def lines(self) -> Iterator[str]:
        rate = self.readings / (self.slots * self.period_s) if self.slots else 0
        readings, slots = counted(self.readings, "reading"), counted(self.slots, "slot")
        yield f"{readings} in {slots}: {significant(rate, 3)} a second."
        mean = f" Mean LLR: {self.llr_sum / self.usable:.4g}." if self.usable else ""
        yield f"{counted(self.slots - self.usable, 'missing sample')}.{mean}"
        if self.wild:
            wild = counted(self.wild, "wild reading")
            yield f"{wild}, far from both hypotheses. Check the model."
        for why, times in dict(self.failures).items():
            yield f"{counted(times, 'failure')}: {why}"


def period_of(scenario: Scenario) -> float:
    return float(scenario.clock.period) or _DEFAULT_PERIOD_S


def probe(
    scenario: Scenario,
    name: str,
    source: DeviceSource | Replay | None,
    period_s: float,
    limit_s: float,
) -> Iterator[ProbeSlot]:
    """A device is read in real time, and a recording or a synthetic source at once."""
    sensor = scenario.sensor(name)
    plugins = Plugins.named_by(scenario, [name])
    model_period_s = period_s if sensor.source.is_real else scenario.row_period_s
    converter = Converter(
        Sensing(plugins.hypotheses(sensor.model, model_period_s), valid=sensor.source.valid)
    )
    synthetic = None
    if not source:
        drawn_from = plugins.drawn_from(sensor.model, model_period_s, sensor.source.params)
        synthetic = SyntheticSource(drawn_from, sample_keys(scenario.seed, [0], [1])[0])
    started_s = time.monotonic()
    rows = source.survey().rows if isinstance(source, Replay) else math.inf
    first_s = min(period_s, limit_s, _FIRST_READING_S)
    if isinstance(source, DeviceSource):
        time.sleep(first_s)
        first_s = first_s if source.readings else min(period_s, limit_s)
    for slot in count(1):
        time_s = first_s + (slot - 1) * period_s
        if slot > rows or round(time_s - limit_s, 6) > 0:
            return
        if isinstance(source, DeviceSource):
            time.sleep(max(0.0, started_s + time_s - time.monotonic()))
        if source:
            reading = source.reading(slot)
            problems = source.take_problems()
            recorded = source.time_of(slot)
            converter.move_to(slot, time=time.time() if recorded is None else recorded)
        elif synthetic:
            reading = synthetic.draw(slot, int(slot >= scenario.h1_from)).item()
            problems = []
        llr, kind = converter.one(reading)
        yield ProbeSlot(time_s, reading, None if kind == MISSING else llr, kind == WILD, problems)
