"""The three kinds of failure that are not bugs: the user's, a peer's, and the run's."""

from collections.abc import Iterable
from typing import Final

EXIT_FINISHED: Final = 0
EXIT_FAILED: Final = 1
EXIT_BAD_INPUT: Final = 2
EXIT_INTERRUPTED: Final = 130


class InputError(ValueError):
    """A scenario, file or flag is wrong. The message names it, and the mend."""


class PluginError(InputError):
    """A user's own scheme or model is missing, or has failed. The message names it."""


class ProtocolError(ValueError):
    """A peer sent something that the wire protocol does not allow."""


class RunError(RuntimeError):
    """The input was good, but the work could not be finished."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, and cut a long list short.

    >>> listing("abcde", most=3)
    'a, b, c and 2 more'
    """
    texts = [str(name) for name in names]
    rest = len(texts) - most
    return ", ".join(texts[:most]) + (f" and {rest} more" if rest > 0 else "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    from difflib import get_close_matches  # A node without an error stays light.

    by_folded = {name.casefold(): name for name in known}
    near = get_close_matches(word.casefold()[:100], by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"Choose from: {listing(by_folded.values(), most=24)}."


def capitalised(text: str) -> str:
    """For the start of a sentence. Unlike str.capitalize, it leaves a node's id as it is.

    >>> capitalised("node NE-1")
    'Node NE-1'
    """
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """Text from a file or a peer, with nothing left in it that a terminal would obey.

    >>> print(printable("a\\x1b[2Jb"))
    a\\x1b[2Jb
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
