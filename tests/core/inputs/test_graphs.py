"""Graphs as people have them."""

import json
from pathlib import Path

import networkx as nx
import pytest

from dsprt import InputError
from dsprt.inputs.graphs.loading import load_graph
from dsprt.inputs.scenario.schema import Network

LINKS = [("a", "b"), ("b", "c"), ("c", "d"), ("b", "d")]
KITE = nx.Graph(LINKS)
NODE_LINK = {
    "nodes": [{"id": n} for n in "abcd"],
    "links": [{"source": s, "target": t} for s, t in LINKS],
}
SAVED = {
    "edge list": "# a comment\na b\nb c\n\nc d  # another\nb d\n",
    "header and weights": "source,target,weight\na,b,1.5\nb,c,2\nc,d,1\nb,d,0.5\n",
    "semicolons": "from;to\r\na;b\r\nb;c\r\nc;d\r\nb;d\r\n",
    "networkx": "\n".join(nx.generate_edgelist(KITE)),
    "graphml": "\n".join(nx.generate_graphml(KITE)),
    "gml": "\n".join(nx.generate_gml(KITE)),
    "dot": 'graph g { node [shape=box]; a -- b -- "c"; subgraph s { c -- d }; b -- d }',
    "node-link": json.dumps(NODE_LINK),
    "netjson": json.dumps({"type": "NetworkGraph", "protocol": "olsr"} | NODE_LINK),
    "matrix": ",a,b,c,d\na,0,1,0,0\nb,1,0,1,1\nc,0,1,0,1\nd,0,1,1,0\n",
}


def read(text, radius=None):
    Path("graph.txt").write_text(text)
    graph, notes = load_graph(Network(topology="graph.txt", radius=radius))
    return graph.ids, {graph.ids[one] + graph.ids[other] for one, other in graph.edges}, notes


@pytest.mark.parametrize("form", SAVED)
def test_each_form_is_the_same_graph(form):
    assert read(SAVED[form])[:2] == (list("abcd"), {"ab", "bc", "cd", "bd"})


def test_a_bare_matrix_and_positions():
    assert read("0 1 0\n1 0 1\n0 1 0\n")[1] == {"01", "12"}
    assert read("id x y\na 0 0\nb 3 4\nc 3 9\n", radius=5)[1] == {"ab", "bc"}


def test_parallel_links_and_self_loops_are_tidied_with_a_note():
    _, links, notes = read("a b\nb a\nb b\nb c\n")
    assert links == {"ab", "bc"}
    assert notes == ["graph.txt: dropped 1 self-loop.", "graph.txt: merged 1 parallel link."]


@pytest.mark.parametrize(
    "text", ["", "Source,Target,Weight\n", "<graphml><graph>", "graph [ node [", "{", "digraph {"]
)
def test_a_broken_file_is_named(text):
    with pytest.raises(InputError, match=r"graph\.txt"):
        read(text)


@pytest.mark.parametrize(
    ("topology", "nodes", "links"),
    [
        ("ring:12,2", 12, 24),
        ("ring:4,9", 4, 6),
        ("line:1", 1, 0),
        ("star:5", 5, 4),
        ("grid:2,3", 6, 7),
    ],
)
def test_generators(topology, nodes, links):
    graph, _ = load_graph(Network(topology=topology))
    assert (graph.ids, len(graph.edges)) == ([*map(str, range(nodes))], links)


@pytest.mark.parametrize("n", [1, 2, 3, 6, 7])
def test_generated_graphs_and_their_hops_are_those_of_networkx(n):
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(n, 3), ordering="sorted")
    rings = {f"ring:{n},{m}": nx.circulant_graph(n, range(1, m + 1)) for m in (1, 3)}
    others = {f"line:{n}": nx.path_graph(n), f"star:{n}": nx.star_graph(n - 1)}
    for name, theirs in (
        rings | others | {f"complete:{n}": nx.complete_graph(n), f"grid:{n},3": grid}
    ).items():
        ours, notes = load_graph(Network(topology=name))
        assert set(ours.edges) == {(min(e), max(e)) for e in theirs.edges if e[0] != e[1]}
        assert (ours.hops == nx.floyd_warshall_numpy(theirs, sorted(theirs))).all()
        assert notes == []


def test_a_small_world_is_the_same_under_any_networkx():
    graph, _ = load_graph(Network(topology="small-world:10,1"))
    ring = {(node, node + 1) for node in range(9)} | {(0, 9)}
    assert set(graph.edges) == ring | {(0, 4), (0, 7)}


def test_published_graphs(data):
    for name, size in (("Abilene.graphml", (11, 14)), ("Garr201201.gml", (61, 75))):
        graph, _ = load_graph(Network(topology=str(data / "topologies" / name)))
        assert (len(graph), len(graph.edges)) == size
    with pytest.raises(InputError, match=r"2 parts: 14 nodes \(.*\), 1 node \("):
        load_graph(Network(topology=str(data / "topologies" / "Eunetworks.graphml")))


def test_doubtful_ids_get_a_note():
    assert "hall is spelt in several ways" in read("hall lab\nlab HALL\n")[2][0]
    Path("old.txt").write_bytes("K\u00fcche lab\n".encode("cp1252"))
    graph, [note] = load_graph(Network(topology="old.txt"))
    assert (graph.ids[0], "Windows-1252" in note) == ("K\u00fcche", True)


DOT = [
    ("graph { a, b, c [shape=box]; a -- b; b -- c }", "a b c", "ab bc"),
    ("graph { a -- b, c }", "a b c", "ab ac"),
    ("graph -1 { -1 -- -2.5 -- .5 }", "-1 -2.5 .5", "-1-2.5 -2.5.5"),
    ('graph "x" + "y" { "a" + "b" -- c; "a\\\nb" -- d }', "ab c d", "abc abd"),
    ("graph g // a comment\n{ a -- b [w=-1; x=2][y=3] # another\n}", "a b", "ab"),
    ("STRICT Graph { NODE [label=<<b>x -- y</b>>] <a>:p:n -- b:s; a -- c }", "a b c", "ab ac"),
    ("graph { subgraph s { a b } c -- subgraph s { d } }", "a b c d", "ac bc cd"),
    ('graph { label="}"; { a b } -- { c /* -- e */ d } }', "a b c d", "ac ad bc bd"),
    ('graph { °C -- "node" -- "q\\"" }', '°C node q"', '°Cnode nodeq"'),
]


@pytest.mark.parametrize(("text", "ids", "links"), DOT)
def test_dot_is_read_as_graphviz_reads_it(text, ids, links):
    assert read(text) == (ids.split(), set(links.split()), [])


def test_dot_ids_with_dots_need_no_quotes_and_a_second_graph_gets_a_note():
    ids, _, [note] = read("graph { 10.0.0.1 -- 2b }\ngraph { x -- y }")
    assert ids == ["10.0.0.1", "2b"]
    assert "after the first graph is ignored, from line 2" in note


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("graph {\n a -- b\n hall-1 -- hall-2 }", "line 3 has '-'.* in quotes"),
        ("graph {\n a -- b\n", "ends on line 2"),
        ('graph {\n a -- "b }', "line 2 has '\"'"),
        ("graph { {NODES} -- {NODES} }", "far more links"),
    ],
)
def test_a_mistake_in_dot_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        read(text.replace("NODES", " ".join(map(str, range(1500)))))


def directed_forms(arcs):
    graph = nx.DiGraph(arcs)
    matrix = nx.to_numpy_array(graph, dtype=int)
    links = [{"source": one, "target": other} for one, other in arcs]
    return {
        "dot": "digraph { " + "; ".join(map("->".join, arcs)) + " }",
        "graphml": "\n".join(nx.generate_graphml(graph)),
        "gml": "\n".join(nx.generate_gml(graph)),
        "json": json.dumps({"directed": True, "nodes": list(graph), "links": links}),
        "arrows": "\n".join(map(" -> ".join, arcs)),
        "matrix": ",a,b,c\n"
        + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in zip(graph, matrix, strict=True)),
    }


@pytest.mark.parametrize("form", ["dot", "graphml", "gml", "json", "arrows", "matrix"])
def test_a_link_that_is_given_one_way_only_gets_a_note(form):
    _, links, [note] = read(directed_forms(["ab", "ba", "bc"])[form])
    assert links == {"ab", "bc"}
    assert "1 link is given in one direction only (b -> c)" in note
    assert read(directed_forms(["ab", "ba", "bc", "cb"])[form])[1:] == ({"ab", "bc"}, [])


@pytest.mark.parametrize(
    "text",
    [
        "digraph { a -> b [dir=both]; b -> c }",
        "digraph { { edge [dir=none] a -> b } c -> b [dir=back] }",
        "graph { a -- b; b -- c [dir=forward] }",
        "a <-> b  # a -> b\nb -> c\n",
        "Source,Target,Type\na,b,Undirected\nb,c,Directed\n",
        '<graphml><graph edgedefault="undirected"><edge source="a" target="b"/>'
        '<edge source="b" target="c" directed="true"/></graph></graphml>',
    ],
)
def test_a_single_link_may_have_a_direction(text):
    _, links, notes = read(text)
    assert links == {"ab", "bc"}
    assert "1 link is given in one direction only (b -> c)" in notes[-1]


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0 0\n0 0 1 1\n0 0 0 1\n0 0 0 0\n",
        "0 1 0 0\n0 1 1\n0 1\n0\n",
        "0\n1 0\n0 1 0\n0 1 1 0\n",
        "0,,,\n2.5,0,,\n0,3,0,\n0,1,1,0\n",
        ",a,b,c,d\na,,,,\nb,1,,,\nc,,1,,\nd,,1,1,\n",
        "id,a,b,c,d\na,,1,,\nb,,,1,1\nc,,,,1\nd,,,,\n",
        "a b c d\na 0 1 0 0\nb 0 1 1\nc 0 1\nd 0\n",
        "a b c d\na\nb 1\nc 0 1\nd 0 1 1\n",
    ],
)
def test_a_triangle_of_a_matrix_is_the_same_graph_with_a_note(text):
    ids, links, notes = read(text)
    letters = str.maketrans("0123", "abcd")
    assert len(ids) == 4
    assert {link.translate(letters) for link in links} == {"ab", "bc", "cd", "bd"}
    assert "4 links are given in one direction only" in notes[-1]


def test_small_or_triangular_files_are_told_apart():
    assert read("0 2 0\n0 0 3\n0 0 0\n")[1] == {"01", "12"}
    assert read(",a,b\na,0,2\nb,0,0\n")[1] == {"ab"}
    assert read("0 1 2\n1 2\n2\n")[1:] == ({"01", "02", "12"}, [])
    with pytest.raises(InputError, match="whole square"):
        read("1\n0 1\n0 1 1\n")


def test_decimal_commas_between_spaces_do_not_part_cells():
    assert read("a b 0,5\nb c 1,5\n")[:2] == (list("abc"), {"ab", "bc"})
    assert read("a 0,0 0,0\nb 0,3 0,4\nc 0,3 0,9\n", radius=0.6)[1] == {"ab", "bc"}
    assert read("room 1,2\nroom 3,2\n")[0] == ["room 1", "2", "room 3"]


def test_an_untidy_matrix_is_never_taken_for_an_edge_list():
    line = (list("abc"), {"ab", "bc"}, [])
    assert read(",C,A,B\na,0,0,1\nb,1,1,0\nc,0,0,1\n") == line
    assert read(",a,b,c\na,-,1,0\nb,1,-,1\nc,0,1,-\n") == line
    with pytest.raises(InputError, match="'NA' in the row of node 'b'"):
        read(",a,b,c\na,0,1,0\nb,1,0,NA\nc,0,1,0\n")
    with pytest.raises(InputError, match="'NA' in the row of node '3'"):
        read("0 1 0 0\n1 0 1 0\n0 1 0 1\n0 NA 1 0\n")
