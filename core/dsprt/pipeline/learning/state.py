"""What one sensor has learned, as a scenario, a node's disk and a run's store keep it."""

from typing import Annotated

from msgspec import Meta, Struct

MAX_NEIGHBOURS = 12
"""More would predict no better from a few days of readings, and would cost their cube."""
_MAX_NUMBERS = (MAX_NEIGHBOURS + 1) ** 2

Numbers = Annotated[
    list[Annotated[float, Meta(ge=-1e250, le=1e250)]], Meta(max_length=_MAX_NUMBERS)
]


class LearnedState(Struct, frozen=True, forbid_unknown_fields=True):
    block: Annotated[int, Meta(ge=1)]
    """In slots. The rest means nothing at another pace."""
    neighbours: Annotated[list[str], Meta(max_length=MAX_NEIGHBOURS)]
    numbers: dict[str, Numbers]
    """The learner's arrays by name, each made flat. One that is left out starts afresh."""
