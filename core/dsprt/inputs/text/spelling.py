"""Unicode writes é as one character, or as e and an accent. In a node's id, both are the same.

Ids keep the spelling that the graph gives them, so that digests and stored runs do not change.
"""

import os
import unicodedata
from collections.abc import Collection, Iterable


def composed(name: str) -> str:
    """The form in which ids are compared."""
    return unicodedata.normalize("NFC", name)


def spelt_as(name: str, known: Collection[str]) -> str:
    """The name as it is written among the known ones, or unchanged if it is not there."""
    if name in known:
        return name
    wanted = composed(name)
    return next((other for other in known if composed(other) == wanted), name)


def one_spelling(names: Iterable[str]) -> dict[str, str]:
    """Map each name to the spelling to use for it.

    That is the name itself, unless it occurs in several Unicode forms, which all map to NFC.
    """
    spellings: dict[str, list[str]] = {}
    for name in set(names):
        spellings.setdefault(composed(name), []).append(name)
    return {
        name: usual if len(written) > 1 else name
        for usual, written in spellings.items()
        for name in written
    }


def node_path(path: str, name: str) -> str:
    """The path with the node's id for {node}, in a spelling that exists if any does."""
    spellings = (name, composed(name), unicodedata.normalize("NFD", name))
    paths = [path.replace("{node}", spelling) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])
