"""Graphviz's DOT language, as far as it says which nodes there are and which are linked.

pydot is not used, because it refuses much that Graphviz takes, such as negative ids and lists of
nodes. Beyond Graphviz, an id needs no quotes around dots or leading digits, as in 10.0.0.1 or 2b.
An id such as hall-1 without quotes is refused: Graphviz would read two nodes, hall and -1.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

from dsprt.inputs.graphs.raw_graph import MalformedError, RawGraph
from dsprt.limits import MAX_EDGES

_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_TOKEN = re.compile(
    r"""(?P<gap> [\s\ufeff]+ | /\*.*?\*/ | (?://|\#)[^\n]* )
      | (?P<mark> -- | -> | [{}\[\];,=:+] )
      | (?P<quoted> "(?:[^"\\]|\\.)*+" )
      | (?P<word> (?:(?<!\w)-(?=[\d.]))? (?:[\w.]|[^\s\x00-\x7f])+ )
      | (?P<html> < )
      | (?P<stray> . )""",
    re.VERBOSE | re.DOTALL,
)
_ANGLE = re.compile("[<>]")
_ESCAPES = {'\\"': '"', "\\\n": ""}


class _Token(NamedTuple):
    kind: str
    """A keyword, a mark, "id", "stray" or "end"."""
    text: str
    position: int


@dataclass
class _Scope:
    """A graph or a subgraph. A subgraph may be opened again by its name."""

    nodes: dict[str, None] = field(default_factory=dict)
    subgraphs: dict[str, "_Scope"] = field(default_factory=dict)


def is_dot(text: str) -> bool:
    """Whether the text starts as a DOT graph does."""
    kinds = ""
    for token in _tokens(text):
        kinds += f"{token.kind} "
        if token.kind not in ("strict", "graph", "digraph", "id", "+") or len(kinds) > 100:
            break
    return re.fullmatch(r"(strict )?(di)?graph (id (\+ id )*)?\{ ", kinds) is not None


def read_dot(text: str) -> RawGraph:
    """Raises MalformedError."""
    return _Reader(text).graph()


def _tokens(text: str) -> Iterator[_Token]:
    position = 0
    while match := _TOKEN.match(text, position):
        start, position, found = match.start(), match.end(), match[0]
        if match["quoted"]:
            inside = re.sub(r"(?s)\\.", lambda pair: _ESCAPES.get(pair[0], pair[0]), found[1:-1])
            yield _Token("id", inside, start)
        elif match["word"]:
            yield _Token(found.lower() if found.lower() in _KEYWORDS else "id", found, start)
        elif match["html"] and (end := _end_of_html(text, start)):
            yield _Token("id", text[start + 1 : end - 1], start)
            position = end
        elif not match["gap"]:
            yield _Token(match["mark"] or "stray", found, start)
    yield _Token("end", "", len(text.rstrip()))


def _end_of_html(text: str, start: int) -> int | None:
    depth = 0
    for angle in _ANGLE.finditer(text, start):
        depth += 1 if angle[0] == "<" else -1
        if not depth:
            return angle.end()
    return None


class _Reader:
    """One method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, _tokens(text)
        self._next = next(self._tokens)
        self._raw = RawGraph()

    def graph(self) -> RawGraph:
        self._take("strict")
        is_directed = self._take("digraph") or not self._take("graph")
        if self._next.kind == "id":
            self._id()
        whole = _Scope()
        self._statements(whole, "forward" if is_directed else "none")
        self._raw.nodes = list(whole.nodes)
        self._take(";")
        if self._next.kind != "end":
            self._raw.notes.append(f"all after the first graph is ignored, from {self._line()}")
        return self._raw

    def _statements(self, scope: _Scope, direction: str) -> None:
        """`direction` is the default of the edge attribute `dir`."""
        self._expect("{")
        while not self._take("}"):
            if self._take("edge"):
                direction = self._attributes().get("dir", direction)
            elif self._take("node") or self._take("graph"):
                self._attributes()
            elif not self._take(";"):
                self._nodes_or_links(scope, direction)

    def _nodes_or_links(self, scope: _Scope, direction: str) -> None:
        first = self._id() if self._next.kind == "id" else None
        if first is not None and self._take("="):
            self._id()
            return
        groups = [self._group(scope, direction, first)]
        while self._take("--") or self._take("->"):
            groups.append(self._group(scope, direction))
        direction = self._attributes().get("dir", direction)
        raw = self._raw
        for tails, heads in pairwise(groups):
            if len(raw.links) + len(raw.arcs) + len(tails) * len(heads) > 10 * MAX_EDGES:
                raise MalformedError(f"it has far more links than the limit of {MAX_EDGES:,}")
            if direction in ("both", "none"):
                raw.links += product(tails, heads)
            else:
                raw.arcs += product(heads, tails) if direction == "back" else product(tails, heads)

    def _group(self, scope: _Scope, direction: str, first: str | None = None) -> dict[str, None]:
        """One end of a link: a list of nodes, or a subgraph. Its `first` id may have been read."""
        if first is None and self._next.kind in ("subgraph", "{"):
            inner = _Scope()
            if self._take("subgraph") and self._next.kind == "id":
                inner = scope.subgraphs.setdefault(self._id(), inner)
            self._statements(inner, direction)
            nodes = inner.nodes
        else:
            nodes = {self._node(first): None}
            while self._take(","):
                nodes[self._node()] = None
        scope.nodes |= nodes
        return nodes

    def _node(self, name: str | None = None) -> str:
        name = self._id_or_keyword() if name is None else name
        while self._take(":"):  # A port only says where on the node a link is drawn.
            self._id()
        return name

    def _attributes(self) -> dict[str, str]:
        found = {}
        while self._take("["):
            while not self._take("]"):
                name = self._id_or_keyword()
                found[name] = self._id_or_keyword() if self._take("=") else ""
                if not self._take(","):
                    self._take(";")
        return found

    def _id_or_keyword(self) -> str:
        """For places where a keyword could mean nothing but an id."""
        return self._expect(self._next.kind) if self._next.kind in _KEYWORDS else self._id()

    def _id(self) -> str:
        text = self._expect("id")
        while self._take("+"):
            text += self._expect("id")
        return text

    def _take(self, kind: str) -> bool:
        is_next = self._next.kind == kind
        if is_next:
            self._next = next(self._tokens)
        return is_next

    def _expect(self, kind: str) -> str:
        token = self._next
        if self._take(kind):
            return token.text
        if token.kind == "end":
            raise MalformedError(f"it is not valid DOT: it ends on {self._line()}, before its }}")
        found = f"it is not valid DOT: {self._line()} has {token.text[:40]!r}"
        if kind != "id":
            raise MalformedError(f"{found} where {kind!r} should be")
        raise MalformedError(
            f"{found} where an id should be. Put an id in quotes if it holds signs"
        )

    def _line(self) -> str:
        number = self._text.count("\n", 0, self._next.position) + 1
        return f"line {number}"
