"""The process that runs a `python` source. It answers each line of input with one reading.

The named function is called with `source.params`. It may return a reading, and is then called for
each; or a function or an iterator that gives them. None means that there is no new reading.
"""

import json
import os
import runpy
import signal
import sys
from collections.abc import Callable, Iterator
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any


def _find(path: Path, call: str) -> Any:
    module, _, name = call.rpartition(":")
    sys.path.insert(0, str(path if path.is_dir() else path.parent))
    if module.endswith(".py") or not (module or path.is_dir()):
        names = runpy.run_path(module or str(path))
    elif module:
        names = vars(import_module(module))
    else:
        raise ValueError('write it as "module:function", or give the file as source.path')
    first, *rest = name.split(".")
    found = reduce(getattr, rest, names[first]) if first in names else None
    if not callable(found):
        raise ValueError(f"there is no function {name}")
    return found


def _attempt(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except Exception as error:
        return error


def _results(function: Callable[..., Any], params: dict[str, Any]) -> Iterator[Any]:
    while True:
        result = _attempt(lambda: function(**params))
        if isinstance(result, Iterator):
            try:
                yield from result
            except Exception as error:
                yield error
                continue
            while True:  # Starting it again would repeat its readings.
                yield "the generator has ended"
        while callable(result):
            yield _attempt(result)
        yield result


def _answer(result: Any) -> float | str:
    if isinstance(result, Exception):
        return f"{type(result).__name__}: {result}"[:300]
    try:
        return float(result)
    except (TypeError, ValueError, OverflowError):
        return "there is no new reading" if result is None else f"{result}"[:60]


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # What the user's code prints goes to the log.
    params = json.loads(sys.stdin.readline())
    function = _attempt(lambda: _find(Path(sys.argv[1]), sys.argv[2]))
    if isinstance(function, Exception):
        print(json.dumps({"mistake": _answer(function)}), file=answers)
        return
    print("null", file=answers)
    for _, result in zip(sys.stdin, _results(function, params), strict=False):
        print(json.dumps(_answer(result)), file=answers)


if __name__ == "__main__":
    main()
