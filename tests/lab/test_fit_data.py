"""Two recordings that one fit reads."""

from pathlib import Path

import pytest

from dsprt.inputs.scenario import SourceSpec
from dsprt_lab.fitting.data import read_fit_data, read_like


@pytest.mark.parametrize(("step_s", "is_noted"), [(1, False), (5, True)])
def test_a_second_recording_at_another_pace_is_noted(step_s, is_noted):
    for name, step in (("first.csv", 1), ("second.csv", step_s)):
        rows = (f"2025-03-04 10:00:{step * row:02},{row % 3}.5" for row in range(12))
        Path(name).write_text("\n".join(["time,level", *rows]))
    spec = SourceSpec(kind="replay", path="first.csv")
    second = read_like(read_fit_data(spec, ["level"]), spec, Path("second.csv"))
    assert any("one pace only" in note for note in second.notes) == is_noted
