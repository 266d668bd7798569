"""Time contenders in turn, and compare their medians."""

import statistics
import time
from collections.abc import Callable


def in_turn(rounds: int, **contenders: Callable[[], float | None]) -> dict[str, float]:
    """Each one's median. They take turns, so that the machine's moods fall on all alike."""
    results = [{name: run() for name, run in contenders.items()} for _ in range(rounds)]
    medians = {}
    for name in contenders:
        if None in (values := [result[name] for result in results]):
            print(f"  {name:<12} skipped: it is not installed, or may not run here")
        else:
            medians[name] = statistics.median(values)
            print(f"  {name:<12} {medians[name]:10.4g}   ({min(values):.4g} to {max(values):.4g})")
    return medians


def ratio(medians: dict[str, float], one: str, other: str, target: str = "") -> None:
    if one in medians and other in medians:
        aim = f"   (target: {target})" if target else ""
        print(f"  {one} / {other} = {medians[one] / medians[other]:.2f}{aim}")


def timed(work: Callable[[], object]) -> float:
    began_s = time.perf_counter()
    work()
    return time.perf_counter() - began_s
