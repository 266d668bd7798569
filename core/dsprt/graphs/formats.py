"""Graph files with a grammar: GraphML, GML, DOT, node-link JSON and NetJSON."""

import contextlib
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import networkx as nx

from dsprt.graphs.sketch import MalformedError, Sketch

_MAX_DOT_CHARS = 2**18
_COMMENTS = re.compile(r"/\*.*?\*/|^\s*(//|#).*?$", re.DOTALL | re.MULTILINE)


def read_structured(text: str) -> Sketch | None:
    """Read a file by its content, whatever it is called. None if it is none of these formats."""
    start = _COMMENTS.sub("", text[:20_000]).lstrip()
    for name, pattern, reader in _FORMATS:
        if re.search(pattern, start, re.IGNORECASE):
            try:
                return reader(text)
            except MalformedError:
                raise
            except Exception as error:  # The parsers raise nearly anything on a damaged file.
                detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
                raise MalformedError(f"it is not valid {name}: {detail[:200]}") from None
    return None


def from_networkx(graph: Any) -> Sketch:
    sketch = Sketch([str(node) for node in graph], [(str(u), str(v)) for u, v in graph.edges()])
    if graph.is_directed():
        sketch.notes.append("links carry messages both ways, whatever their direction")
    return sketch


def _graphml(text: str) -> Sketch:
    with warnings.catch_warnings(action="ignore"):
        return from_networkx(nx.parse_graphml(text.strip(), force_multigraph=True))


def _gml(text: str) -> Sketch:
    """Nodes go by their labels if these tell them apart, as networkx writes them."""
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    graph = nx.parse_gml(text, label="id")
    labels = {node: str(data["label"]) for node, data in graph.nodes(data=True) if "label" in data}
    if len(set(labels.values())) == len(graph):
        graph = nx.relabel_nodes(graph, labels)
    return from_networkx(graph)


def _json(text: str) -> Sketch:
    data = json.loads(text)
    if isinstance(data, list):
        data = {"links": data}
    data = data["collection"][0] if "collection" in data else data
    nodes = [_json_name(node, index) for index, node in enumerate(data.get("nodes", []))]
    entries = data["edges"] if "edges" in data else data["links"]
    pairs = [(e["source"], e["target"]) if isinstance(e, dict) else e for e in entries]
    if any(len(pair) != 2 for pair in pairs):
        raise MalformedError("each link must have a source and a target")
    known = set(nodes)
    if nodes and any(str(end) not in known for pair in pairs for end in pair):
        # D3 links nodes by their position in the list.
        positions = range(len(nodes))
        if strangers := [end for pair in pairs for end in pair if end not in positions]:
            stranger = next((end for end in strangers if str(end) not in known), strangers[0])
            raise MalformedError(f"a link names {stranger!r}, which is not among the nodes")
        pairs = [(nodes[one], nodes[other]) for one, other in pairs]
    return Sketch(nodes, [(str(one), str(other)) for one, other in pairs])


def _json_name(node: Any, index: int) -> str:
    return str(node.get("id", node.get("name", index)) if isinstance(node, dict) else node)


def _dot(text: str) -> Sketch:
    import pydot

    if len(text) > _MAX_DOT_CHARS:
        raise MalformedError(f"it is above the limit for DOT, {_MAX_DOT_CHARS:,} characters")
    with contextlib.redirect_stdout(io.StringIO()) as complaint:  # pydot prints its errors.
        graphs = pydot.graph_from_dot_data(text)
    if not graphs:
        raise ValueError(complaint.getvalue().strip().splitlines()[-1])
    sketch = Sketch()
    sketch.nodes = list(_dot_nodes(graphs[0].obj_dict, sketch))
    return sketch


def _dot_nodes(item: Any, sketch: Sketch) -> Iterator[str]:
    """The nodes of a statement, in order. Its edges go into the sketch."""
    if isinstance(item, str | int | float):
        quoted = re.match(r'"((?:[^"\\]|\\.)*)"', str(item))
        yield quoted[1].replace('\\"', '"') if quoted else str(item).partition(":")[0]
    elif item["type"] == "node":
        if item["name"] not in ("node", "edge", "graph"):
            yield from _dot_nodes(item["name"], sketch)
    elif item["type"] == "edge":
        one, other = (list(_dot_nodes(end, sketch)) for end in item["points"])
        sketch.links += product(one, other)
        yield from one + other
    else:
        parts = (item[kind].values() for kind in ("nodes", "edges", "subgraphs"))
        statements = [statement for part in parts for group in part for statement in group]
        for statement in sorted(statements, key=lambda statement: statement.get("sequence", 0)):
            yield from _dot_nodes(statement, sketch)


_FORMATS: list[tuple[str, str, Callable[[str], Sketch]]] = [
    ("GraphML", r"\A<", _graphml),
    ("JSON", r"\A(\{|\[\s*[\[{])", _json),
    ("DOT", r'\A(strict\s+)?(di)?graph\b\s*("[^"]*"|\w*)\s*\{', _dot),
    ("GML", r"(^|\n)\s*graph\s*\[", _gml),
]
