"""The command line of a chaos test: FIRST and COUNT."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial


def failure_of(check, seed):
    try:
        check(seed)
    except Exception as error:
        return f"seed {seed}: {type(error).__name__} {str(error)[:100]}"
    return None


def check_seeds(check):
    first, count = map(int, sys.argv[1:])
    if count == 1:
        check(first, show=True)
    with ProcessPoolExecutor() as pool:
        found = pool.map(partial(failure_of, check), range(first, first + count), chunksize=20)
        failures = [*filter(None, found)]
    print(*failures, f"{count - len(failures)} passed, {len(failures)} failed", sep="\n")
    sys.exit(bool(failures))
