"""An id is one node, whether its accents are composed or decomposed."""

from pathlib import Path

import numpy as np
import pytest

import dsprt
from dsprt.experiment.preparation import prepare
from dsprt.inputs.recordings.cursor import rows_of
from dsprt.inputs.replay import replayed
from dsprt.inputs.scenario import load
from dsprt.outputs.wire.parties import node_holder
from dsprt_lab.fitting.fit import FitRequest, fit
from dsprt_transport.keys import Keyring, make_keys
from support import cli

COMPOSED, DECOMPOSED = "K\u00fcche", "Ku\u0308che"
both_ways = pytest.mark.parametrize(
    ("one", "other"), [(COMPOSED, DECOMPOSED), (DECOMPOSED, COMPOSED)]
)


def network(text):
    Path("graph.txt").write_text(text, encoding="utf-8")
    return {"topology": "graph.txt"}


@pytest.mark.parametrize(
    "form",
    [
        "ONE a\nOTHER b\n",
        "graph { ONE -- a; OTHER -- b }",
        ",ONE,a,b\nOTHER,0,1,1\na,1,0,0\nb,1,0,0\n",
        '{"nodes": ["ONE", "a", "b"], "links": [["OTHER", "a"], ["OTHER", "b"]]}',
        '<graphml><graph><node id="ONE"/><edge source="ONE" target="a"/>'
        '<edge source="OTHER" target="b"/></graph></graphml>',
    ],
)
@both_ways
def test_a_graph_with_both_spellings_has_one_node(form, one, other):
    found = prepare(load({"network": network(form.replace("ONE", one).replace("OTHER", other))}))
    assert (found.graph.ids, found.graph.edges) == ([COMPOSED, "a", "b"], [(0, 1), (0, 2)])
    assert found.notes == []


@both_ways
def test_tables_settings_and_faults_find_the_node_as_the_graph_spells_it(one, other):
    def experiment(name, setting):
        faults = [{"kind": "cut", "links": [[name, "a"]]}, {"kind": "crash", "nodes": [name]}]
        nodes = {name: {"model": {"weight": 0.5, "h1": {"mean": 2}}}}
        tables = {"network": network(f"{one} a\n"), "nodes": nodes, "faults": faults}
        return prepare(load(tables, {f"nodes.{setting}.model.weight": 0.25}))

    found = experiment(other, one)
    assert found.graph.ids == [one, "a"]
    assert found.scenario == experiment(one, one).scenario
    assert found.models[0].weight == 0.25


def test_two_tables_of_one_node_are_joined_unless_they_disagree():
    nodes = {COMPOSED: {"model": {"weight": 0.5}}, DECOMPOSED: {"model": {"h1": {"mean": 2}}}}
    [sensor] = load({"nodes": nodes}).nodes.values()
    assert (sensor.model.weight, sensor.model.h1) == (0.5, {"mean": 2})
    nodes[DECOMPOSED]["model"]["weight"] = 0.25
    with pytest.raises(dsprt.InputError, match=r"model\.weight is set twice"):
        load({"nodes": nodes})


@both_ways
def test_recordings_are_found_by_file_name_and_by_column(one, other):
    Path(f"{other}.csv").write_text(f"a,{other}\n1,2.5\n", encoding="utf-8")
    scenario = load({"source": {"kind": "replay", "path": "{node}.csv"}})
    [(recording, _)] = replayed(scenario, [one])
    assert next(rows_of(recording)).readings == [2.5]
    Path(f"{other}.csv").write_text(f"{one},{other}\n1,2.5\n", encoding="utf-8")
    with pytest.raises(dsprt.InputError, match="2 columns are named"):
        replayed(scenario, [one])


def test_fit_counts_a_sensor_once_and_keeps_its_settings():
    values = np.random.default_rng(1).normal(size=200)
    for file, names in (("h0.csv", (COMPOSED, DECOMPOSED)), ("h1.csv", (DECOMPOSED, COMPOSED))):
        rows = (f"{names[n % 2]},{x + 3 * (file == 'h1.csv'):.3f}\n" for n, x in enumerate(values))
        Path(file).write_text("id,x\n" + "".join(rows), encoding="utf-8")
    network(COMPOSED)
    settings = {"source.sensor_column": "id", "network.topology": "graph.txt"}
    settings[f"nodes.{DECOMPOSED}.model.weight"] = 0.5
    found = fit(FitRequest(Path("h0.csv"), [], settings, h1=Path("h1.csv")))
    assert "200 rows of h0 in 1 spell, and on 200 rows of h1" in " ".join(found.findings)
    assert found.scenario["nodes"][COMPOSED]["model"]["weight"] == 0.5


@pytest.mark.slow
@both_ways
def test_a_remote_node_joins_with_the_other_spelling_and_keys_of_the_first_release(one, other):
    Path("data.csv").write_text("x\n" + "5.0\n" * 20)
    nodes = {one: {"source": {"kind": "replay", "path": "data.csv", "column": "x"}}}
    file = cli.scenario(network=network(f"{one} a\n"), nodes=nodes, trials=2, test={"scheme": "sd"})
    make_keys(Path("keys"), ["coordinator", "sink", "node a", f"node {DECOMPOSED}"])
    assert "Made 0 keys" in cli.dsprt("keys", file).stdout
    address, keys = f"{cli.own_host()}:7600", ("--keys", "keys")
    run = cli.start("run", file, "--json", "--remote", other, "--listen", address, *keys)
    cli.dsprt("node", file, "--id", other, "--coordinator", address, *keys)
    result = run.result()
    assert [node["id"] for node in result["by_node"]] == [one, "a"]
    assert (result["decisions"]["h1"], result["warnings"]) == (4, [])
    assert " 5 " in cli.dsprt("probe", file, "--id", other, "--count", 1).stdout


@both_ways
def test_deploy_places_the_node_with_its_key_and_its_recording(one, other):
    Path(f"{other}.csv").write_text("1.5\n")
    source = {"kind": "replay", "path": "{node}.csv"}
    file = cli.scenario(network=network(f"{one} a\n"), nodes={other: {"source": source}})
    make_keys(Path("keys"), ["coordinator", "sink", "node a", f"node {DECOMPOSED}"])
    flags = ["--out", "hosts", "--coordinator", "hub", "--host", f"{other}=pi", "--keys", "keys"]
    cli.dsprt("deploy", "systemd", file, *flags)
    assert load("hosts/pi/scenario.toml").nodes[one].source.path.endswith(f"0-{other}.csv")
    assert Keyring(Path("hosts/pi/keys"), node_holder(one)).secret
    assert f"{other}.csv" in cli.dsprt("deploy", "compose", file).stdout
