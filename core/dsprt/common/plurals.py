"""Words that agree with a count."""

from collections.abc import Sequence

from dsprt.errors import listing


def agreeing(count: float, singular: str, plural: str = "") -> str:
    """The words that go with this count. By default, the plural adds an s."""
    if count == 1:
        return singular
    return plural or f"{singular}s"


def counted(count: int, singular: str, plural: str = "") -> str:
    """A count with its noun.

    >>> counted(1, "slot"), counted(1200, "slot"), counted(0, "stretch", "stretches")
    ('1 slot', '1,200 slots', '0 stretches')
    """
    return f"{count:,} {agreeing(count, singular, plural)}"


def named(noun: str, names: Sequence[str], most: int = 12) -> str:
    """Names after their noun.

    >>> named("node", ["hall"]), named("node", ["hall", "attic"])
    ('node hall', 'nodes hall, attic')
    """
    return f"{agreeing(len(names), noun)} {listing(names, most)}"
