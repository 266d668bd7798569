"""From a scenario's [network] to a simple, connected graph."""

import unicodedata
from collections import Counter
from pathlib import Path

from dsprt.errors import InputError, listing
from dsprt.graphs import Graph
from dsprt.graphs.generators import GENERATORS, check_size, generate
from dsprt.graphs.raw_graph import MalformedError, RawGraph
from dsprt.graphs.tables import read_table
from dsprt.limits import MAX_EDGES, MAX_GRAPH_BYTES, MAX_NAME_CHARS
from dsprt.scenario.schema import Network
from dsprt.text.encodings import is_legacy, read_text


def load_graph(network: Network) -> tuple[Graph, list[str]]:
    """The graph, and notes on whatever was tidied. Raises InputError."""
    topology, where = network.topology, str(network.file or network.name)
    if network.file:
        try:
            raw = _read(network.file, network.radius)
        except MalformedError as error:
            raise InputError(f"{where}: {error}.") from None
    elif network.radius is not None:
        raise InputError(f"network.radius needs a file of positions, but the topology is {where}.")
    elif isinstance(topology, str):
        raw = generate(topology)
    else:
        where, nodes = "network.topology", [str(node) for node in topology.nodes]
        pairs = [(str(one), str(other)) for one, other in topology.links]
        raw = RawGraph(nodes, arcs=pairs) if topology.directed else RawGraph(nodes, pairs)
    graph = _simplified(raw, where)
    _check_connected(graph, where, "Raise network.radius" if network.radius else "Add links")
    return graph, [f"{Path(where).name}: {note}." for note in raw.notes]


def _read(path: Path, radius: float | None) -> RawGraph:
    if not path.suffix and not path.exists():
        forms = ", ".join(generator.usage.split(" or ")[0] for generator in GENERATORS.values())
        raise InputError(f"network.topology: {path} is no file, nor one of {forms}.")
    text = read_text(path, MAX_GRAPH_BYTES)
    if text.count("\n") > 10 * MAX_EDGES:
        raise MalformedError(f"it has far more lines than the limit of {MAX_EDGES:,} links")
    from dsprt.graphs.formats import read_structured  # It imports networkx, which is slow.

    structured = read_structured(text)
    if structured and radius is not None:
        raise MalformedError("it lists its own links, so leave network.radius out")
    raw = structured or read_table(text, radius)
    if is_legacy(path):
        raw.notes.append("read as Windows-1252; if ids look garbled, save it as UTF-8")
    return raw


def _simplified(raw: RawGraph, where: str) -> Graph:
    raw.unify_spellings()
    given = [*raw.links, *raw.arcs]
    ids = list(dict.fromkeys([*raw.nodes, *(end for link in given for end in link)]))
    if not ids:
        raise InputError(f"{where} holds no nodes.")
    index = {name: node for node, name in enumerate(ids)}
    pairs = [(index[one], index[other]) for one, other in given if one != other]
    edges = sorted({(min(pair), max(pair)) for pair in pairs})
    check_size(where, len(ids), len(edges))
    for name in ids:
        if not (0 < len(name) <= MAX_NAME_CHARS and name.replace("\xa0", " ").isprintable()):
            raise InputError(
                f"{where}: the node id {name[:40]!r} must be 1 to {MAX_NAME_CHARS} printable "
                "characters."
            )
    if loops := len(given) - len(pairs):
        raw.notes.append(f"dropped {loops} self-loop(s)")
    arcs = dict.fromkeys((one, other) for one, other in raw.arcs if one != other)
    opposite_pairs = sum(arc[::-1] in arcs for arc in arcs) // 2
    if parallel := len(pairs) - opposite_pairs - len(edges):
        raw.notes.append(f"merged {parallel} parallel link(s)")
    ways = {*arcs, *raw.links, *(link[::-1] for link in raw.links)}
    if one_way := [f"{one} -> {other}" for one, other in arcs if (other, one) not in ways]:
        examples = listing(one_way, most=3)
        raw.notes.append(
            f"{len(one_way):,} link(s) are given in one direction only ({examples}), "
            "but links carry messages both ways, whatever their direction"
        )
    spellings = Counter(unicodedata.normalize("NFKC", name).casefold().strip(". ") for name in ids)
    if duplicates := [name for name, count in spellings.items() if count > 1]:
        raw.notes.append(
            f"{listing(duplicates)} is spelt in several ways, and each is its own node"
        )
    return Graph(ids, edges)


def _check_connected(graph: Graph, where: str, advice: str) -> None:
    if len(parts := graph.parts()) > 1:
        described = [
            f"{len(part)} node{'s' * (len(part) > 1)} "
            f"({listing((graph.ids[node] for node in part), most=15)})"
            for part in parts
        ]
        raise InputError(
            f"{where} is disconnected. It has {len(parts)} parts: {listing(described, most=6)}. "
            f"{advice} to join them, or keep one part."
        )
