"""Graph files with a grammar: GraphML, GML, DOT, node-link JSON and NetJSON."""

import json
import re
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from dsprt.inputs.graphs.dot import is_dot, read_dot
from dsprt.inputs.graphs.raw_graph import MalformedError, RawGraph
from dsprt.inputs.text.spelling import composed

_COMMENTS = re.compile(r"/\*.*?\*/|^\s*(//|#).*?$", re.DOTALL | re.MULTILINE)


def read_structured(text: str) -> RawGraph | None:
    """Read a file by its content, whatever it is called. None if it is none of these formats."""
    start = _COMMENTS.sub("", text[:20_000]).lstrip()
    for name, recognises, reader in _FORMATS:
        if recognises(start):
            try:
                return reader(text)
            except MalformedError:
                raise
            except Exception as error:  # The parsers raise nearly anything on a damaged file.
                detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
                raise MalformedError(f"it is not valid {name}: {detail[:200]}") from None
    return None


def _from_networkx(graph: Any) -> RawGraph:
    nodes, pairs = [str(node) for node in graph], [(str(u), str(v)) for u, v in graph.edges()]
    if graph.is_directed():
        return RawGraph(nodes, arcs=pairs)
    return RawGraph(nodes, pairs, keeps_order=False)


def _graphml(text: str) -> RawGraph:
    """Read GraphML.

    networkx refuses a mixture of directed and undirected links. So it is given the text without
    directions, and they are then read from the XML separately.
    """
    without_directions = re.sub(r"""\s(edgedefault|directed)\s*=\s*["']\w*["']""", " ", text)
    with warnings.catch_warnings(action="ignore"):
        raw = _from_networkx(nx.parse_graphml(without_directions.strip(), force_multigraph=True))
    graph = ElementTree.fromstring(text.strip()).findall("{*}graph")[0]
    by_default = "true" if graph.get("edgedefault") == "directed" else "false"
    known, raw.links = {frozenset(link) for link in raw.links}, []
    raw.keeps_order = True
    for edge in graph.iterfind(".//{*}edge"):
        # networkx leaves out most nested graphs, and so must this.
        ends = edge.get("source", ""), edge.get("target", "")
        if frozenset(ends) in known:
            is_arc = edge.get("directed", by_default) in ("true", "1")
            (raw.arcs if is_arc else raw.links).append(ends)
    return raw


def _gml(text: str) -> RawGraph:
    """Nodes go by their labels if these tell them apart, as networkx writes them."""
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    graph = nx.parse_gml(text, label="id")
    labels = {node: str(data["label"]) for node, data in graph.nodes(data=True) if "label" in data}
    if len(set(labels.values())) == len(graph):
        graph = nx.relabel_nodes(graph, labels)
    return _from_networkx(graph)


def _json(text: str) -> RawGraph:
    data = json.loads(text)
    if isinstance(data, list):
        data = {"links": data}
    data = data["collection"][0] if "collection" in data else data
    nodes = [_json_name(node, index) for index, node in enumerate(data.get("nodes", []))]
    entries = data["edges"] if "edges" in data else data["links"]
    pairs = [(e["source"], e["target"]) if isinstance(e, dict) else e for e in entries]
    if any(len(pair) != 2 for pair in pairs):
        raise MalformedError("each link must have a source and a target")
    known = set(map(composed, nodes))
    if nodes and any(composed(str(end)) not in known for pair in pairs for end in pair):
        # D3 links nodes by their position in the list.
        positions = range(len(nodes))
        unmatched = [end for pair in pairs for end in pair if end not in positions]
        if unmatched:
            unknown = (end for end in unmatched if composed(str(end)) not in known)
            example = next(unknown, unmatched[0])
            raise MalformedError(f"a link names {example!r}, which is not among the nodes")
        pairs = [(nodes[one], nodes[other]) for one, other in pairs]
    raw = RawGraph(nodes)
    for entry, (one, other) in zip(entries, pairs, strict=True):
        own = entry if isinstance(entry, dict) else {}
        is_arc = own.get("directed", data.get("directed")) in (True, "true")
        (raw.arcs if is_arc else raw.links).append((str(one), str(other)))
    return raw


def _json_name(node: Any, index: int) -> str:
    return str(node.get("id", node.get("name", index)) if isinstance(node, dict) else node)


_FORMATS: list[tuple[str, Callable[[str], object], Callable[[str], RawGraph]]] = [
    ("GraphML", re.compile(r"\A<").search, _graphml),
    ("JSON", re.compile(r"\A(\{|\[\s*[\[{])").search, _json),
    ("DOT", is_dot, read_dot),
    ("GML", re.compile(r"(^|\n)\s*graph\s*\[", re.IGNORECASE).search, _gml),
]
