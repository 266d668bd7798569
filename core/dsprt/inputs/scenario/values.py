"""The types and ranges of a scenario's values.

A description completes the sentence "it must be ...", and is what the user reads on a mistake.
"""

from typing import Annotated, Any, Literal

from msgspec import Meta

from dsprt import limits
from dsprt.inputs.scenario.durations import TEN_YEARS_S
from dsprt.pipeline.models.any_change import MAX_CAP
from dsprt.pipeline.models.autoregression import MAX_ORDER
from dsprt.pipeline.models.laws import Number, Positive


def whole(least: int, most: int) -> Meta:
    return Meta(
        ge=least, le=most, description=f"a whole number from {least} to the limit, {most:,}"
    )


Slot = Annotated[int, whole(1, limits.MAX_SLOTS)]
ErrorRate = Annotated[float, Meta(gt=0, lt=1, description="a number strictly between 0 and 1")]
Span = Annotated[tuple[Slot, Slot], Meta(description="[first, last], counting from 1")]
Range = Annotated[tuple[Number, Number], Meta(description="[low, high], such as [-40, 85]")]
Limits = Annotated[
    tuple[Number, Number], Meta(description="[low, high], such as [2, 8] or [-inf, 8]")
]
Name = Annotated[str | int, Meta(description="a name or a number")]
Names = Annotated[
    str | int | Annotated[list[str | int], Meta(min_length=1)],
    Meta(description="a name or a number, or a list of them"),
]
Moment = Annotated[
    Annotated[float, Meta(ge=-2e11, le=2e11)] | str,
    Meta(description='a time in quotes, such as "2025-03-04 10:00", or a number of seconds'),
]
Labels = Annotated[
    str | int | list[str | int],
    Meta(description='a word or a whole number, or a list of them, such as ["idle", "off"]'),
]
Text = Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*$", description="text in quotes")]
Unit = Annotated[
    str,
    Meta(pattern=r"\A[^\x00-\x1f\x7f]{1,20}\Z", description='up to 20 characters, such as "°C"'),
]
Duration = Annotated[
    Annotated[float, Meta(ge=0, le=limits.DAY_S)] | str,
    Meta(description='a duration such as "20ms" or "2s", or a number of seconds, up to a day'),
]
LongDuration = Annotated[
    Annotated[float, Meta(ge=0, le=TEN_YEARS_S)] | str,
    Meta(description='a duration such as "15min" or "2d", or a number of seconds'),
]
SlotsOrDuration = Annotated[Slot, Meta(description='a number of slots, or a duration such as "2h"')]
"""`load` turns a duration into slots."""
RunLength = Annotated[
    float, Meta(ge=2, le=1e12, description='from 2 to 1e12 slots, or a duration such as "30d"')
]
Parameters = Annotated[dict[str, Any], Meta(description="a table, such as { mean = 0.5 }")]
Command = Annotated[
    list[Annotated[str, Meta(pattern=r"^[^\x00]*$")]],
    Meta(min_length=1, description='a program and its arguments, such as ["./read", "--fast"]'),
]
Addresses = Annotated[
    list[Text],
    Meta(
        max_length=limits.MAX_ADDRESSES,
        description=f'a list of up to {limits.MAX_ADDRESSES} addresses, such as ["ntfy://host/topic"]',
    ),
]
Coefficients = Annotated[
    list[Number],
    Meta(max_length=MAX_ORDER, description=f"a list of up to {MAX_ORDER} numbers, such as [0.8]"),
]
Distance = Annotated[float, Meta(ge=0, le=1e30, description="a number from 0 to 1e30")]
Megabytes = Annotated[float, Meta(ge=0.25, le=1e9, description="a number from 0.25 to 1e9")]
Cap = Annotated[float, Meta(ge=1, le=MAX_CAP, description=f"a number from 1 to {MAX_CAP:g}")]
Threshold = Positive | Annotated[list[Positive], Meta(min_length=1, max_length=limits.MAX_NODES)]
Thresholds = Annotated[
    Literal["auto", "paper", "calibrated"] | tuple[Threshold, Threshold],
    Meta(
        description='"auto", "paper", "calibrated", or two positive numbers [a, b], '
        "each of which may be a list with one for each node"
    ),
]
WEIGHT_METHODS = ("best-constant", "metropolis", "min-variance")
Weights = Annotated[
    Text | list[list[Number]],
    Meta(description='"best-constant", "metropolis", "min-variance", a file, or a list of rows'),
]
