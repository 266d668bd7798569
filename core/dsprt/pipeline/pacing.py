"""The timetable of a paced trial, in seconds from the start of its first slot."""

EXCHANGE_SHARE = 0.9
"""The share of a slot that its sub-rounds may use. The rest is for deciding, and waking on time."""
_MOST_LATENCY_S = 0.004
_MOST_LATENCY_SHARE = 0.25
"""A live message is expected within this time, or within this share of a slot if that is less."""


def start_s(period_s: float, slot: int) -> float:
    return (slot - 1) * period_s


def latency_s(period_s: float) -> float:
    """The most that a live message is expected to take, without any injected delay."""
    return min(_MOST_LATENCY_S, _MOST_LATENCY_SHARE * period_s)


def deadline_s(period_s: float, q: int, slot: int, sub_round: int) -> float:
    """When a node stops waiting for a sub-round's messages.

    >>> [round(deadline_s(0.02, 2, 1, m), 6) for m in (1, 2)]
    [0.009, 0.018]
    """
    return start_s(period_s, slot) + period_s * EXCHANGE_SHARE * sub_round / q
