"""From a scenario's [network] to a simple, connected graph."""

import unicodedata
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
from msgspec import UNSET

from dsprt.common.plurals import counted, named
from dsprt.errors import InputError, listing
from dsprt.inputs.graphs.generators import USAGES, check_size, generate, geometric_of
from dsprt.inputs.graphs.raw_graph import MalformedError, RawGraph
from dsprt.inputs.graphs.tables import read_table
from dsprt.inputs.graphs.trace_file import read_trace
from dsprt.inputs.scenario.schema import Network
from dsprt.inputs.text.encodings import is_legacy, read_text
from dsprt.limits import MAX_EDGES, MAX_GRAPH_BYTES, MAX_MOVING_NODES, MAX_NAME_CHARS
from dsprt.network import Graph
from dsprt.network.graph import ARC_BASE, arc_number, hops_from


def load_graph(network: Network) -> tuple[Graph, list[str]]:
    """Every link that can ever exist, and notes on whatever was tidied. Raises InputError."""
    topology, where = network.topology, str(network.file or network.name)
    if network.trace:
        return _measured(network)
    if network.speed is not UNSET:
        return _every_pair(str(topology)), []
    if network.file:
        try:
            raw = _read(network.file, network.radius)
        except MalformedError as error:
            raise InputError(f"{where}: {error}.") from None
    elif network.radius is not None:
        raise InputError(f"network.radius needs a file of positions, but the topology is {where}.")
    elif isinstance(topology, str):
        raw = generate(topology, bool(network.directed))
    else:
        where, nodes = "network.topology", [str(node) for node in topology.nodes]
        pairs = [(str(one), str(other)) for one, other in topology.links]
        raw = RawGraph(nodes, arcs=pairs) if topology.directed else RawGraph(nodes, pairs)
    advice = "Raise network.radius" if network.radius else "Add links"
    return _checked(raw, where, bool(network.directed), advice)


def _every_pair(topology: str) -> Graph:
    size = geometric_of(topology).size
    if size > MAX_MOVING_NODES:
        raise InputError(
            f"{topology} has {size:,} nodes, above the limit of {MAX_MOVING_NODES} with "
            "network.speed."
        )
    return Graph([*map(str, range(size))], list(combinations(range(size), 2)))


def _measured(network: Network) -> tuple[Graph, list[str]]:
    rows = read_trace(Path(str(network.trace)))
    works = rows.shares > 0
    pairs = np.unique(arc_number(rows.senders[works], rows.receivers[works]))
    ends = zip(*np.divmod(pairs, ARC_BASE), strict=True)
    raw = RawGraph(rows.ids, arcs=[(rows.ids[one], rows.ids[other]) for one, other in ends])
    graph, notes = _checked(raw, str(network.trace), True, "Add rows with a pdr above 0")
    if network.topology != Network().topology:
        notes.append("network.trace gives the graph, so network.topology is not used.")
    return graph, notes + rows.notes


def _checked(raw: RawGraph, where: str, directed: bool, advice: str) -> tuple[Graph, list[str]]:
    """With the notes. `advice` says how to connect it. Raises InputError."""
    if directed:
        _give_directions(raw, where)
    graph = _simplified(raw, where, directed)
    _check_connected(graph, where, advice)
    if graph.one_way:
        _check_all_reach_all(graph, where, advice)
    return graph, [f"{Path(where).name}: {note}." for note in raw.notes]


def _give_directions(raw: RawGraph, where: str) -> None:
    if raw.arcs and raw.links:
        links_have = counted(len(raw.links), "link has", "links have")
        raw.notes.append(f"{links_have} no one direction, and will work both ways")
    elif not raw.keeps_order:
        raise InputError(f"{where} is undirected. For network.directed, save a directed graph.")
    elif raw.links:
        raw.arcs, raw.links = raw.links, []


def _read(path: Path, radius: float | None) -> RawGraph:
    if not path.suffix and not path.exists():
        forms = ", ".join(usage.split(" or ")[0] for usage in USAGES.values())
        raise InputError(f"network.topology: {path} is no file, nor one of {forms}.")
    text = read_text(path, MAX_GRAPH_BYTES)
    if text.count("\n") > 10 * MAX_EDGES:
        raise MalformedError(f"it has far more lines than the limit of {MAX_EDGES:,} links")
    from dsprt.inputs.graphs.formats import read_structured  # It imports networkx, which is slow.

    structured = read_structured(text)
    if structured and radius is not None:
        raise MalformedError("it lists its own links, so leave network.radius out")
    raw = structured or read_table(text, radius)
    if is_legacy(path):
        raw.notes.append("read as Windows-1252; if ids look garbled, save it as UTF-8")
    return raw


def _simplified(raw: RawGraph, where: str, directed: bool) -> Graph:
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
    loops = len(given) - len(pairs)
    if loops:
        raw.notes.append(f"dropped {counted(loops, 'self-loop')}")
    arcs = dict.fromkeys((one, other) for one, other in raw.arcs if one != other)
    opposite_pairs = sum(arc[::-1] in arcs for arc in arcs) // 2
    parallel = len(pairs) - opposite_pairs - len(edges)
    if parallel:
        raw.notes.append(f"merged {counted(parallel, 'parallel link')}")
    ways = {*arcs, *raw.links, *(link[::-1] for link in raw.links)}
    one_way = [(one, other) for one, other in arcs if (other, one) not in ways]
    if one_way and not directed:
        examples = listing([f"{one} -> {other}" for one, other in one_way], most=3)
        links_are = counted(len(one_way), "link is", "links are")
        raw.notes.append(
            f"{links_are} given in one direction only ({examples}), "
            "but links carry messages both ways, unless network.directed is true"
        )
    spellings = Counter(unicodedata.normalize("NFKC", name).casefold().strip(". ") for name in ids)
    duplicates = [name for name, count in spellings.items() if count > 1]
    if duplicates:
        raw.notes.append(
            f"{listing(duplicates)} is spelt in several ways, and each is its own node"
        )
    kept = sorted((index[one], index[other]) for one, other in one_way) if directed else []
    return Graph(ids, edges, kept, raw.points if len(raw.points) == len(ids) else [])


def _check_connected(graph: Graph, where: str, advice: str) -> None:
    parts = graph.parts()
    if len(parts) > 1:
        described = [
            f"{len(part)} {'nodes' if len(part) > 1 else 'node'} "
            f"({listing((graph.ids[node] for node in part), most=15)})"
            for part in parts
        ]
        raise InputError(
            f"{where} is disconnected. It has {len(parts)} parts: {listing(described, most=6)}. "
            f"{advice} to join them, or keep one part."
        )


def _check_all_reach_all(graph: Graph, where: str, advice: str) -> None:
    for next_nodes, what in ((graph.sends_to, "hear from"), (graph.hears, "get a message to")):
        reached = hops_from(0, next_nodes)
        others = [name for node, name in enumerate(graph.ids) if node not in reached]
        if others:
            raise InputError(
                f"{where}: {named('node', others, most=15)} cannot {what} node {graph.ids[0]}, "
                f"by any path. {advice}, so that each node can reach every other."
            )
