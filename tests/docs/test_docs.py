"""What the docs say is so."""

import re
from pathlib import Path

import msgspec
import pytest

from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load, schema
from dsprt.inputs.scenario.writing import as_table, toml_text
from dsprt.outputs.results.summary import Summary
from dsprt.outputs.wire import control
from support import cli
from support.manual import DOCS, blocks, save_files, shell

PAGES = [cli.ROOT / "README.md", *sorted(cli.ROOT.glob("docs/**/*.md"))]
SCENARIOS = sorted(cli.ROOT.glob("topologies/*.toml"))


@pytest.mark.slow
def test_the_fits_give_the_figures_on_their_page(data):
    Path("pump.csv").symlink_to(data / "pump" / "11.csv")
    Path("Occupancy_Estimation.csv").symlink_to(data / "recordings" / "Occupancy_Estimation.csv")
    said = shell(*blocks(DOCS / "reference/fitting.md", "sh"))
    assert all(part in said for part in ("0.0034", "Stopping time: 8.29", "3 has been at odds"))
    for part in ("vouch for 120 slots", "3,300 normal rows", "1 of 1 seen", "False alarms: 0"):
        assert part in said
    assert "Volume Flow" in Path("replay/report.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_load(page):
    for name, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = name or page.name
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", of).lower().replace(" ", "-") for of in headings
            ]
    save_files(page)
    for example in blocks(page, "toml"):
        Path("example.toml").write_text(example)
        assert prepare(load("example.toml"), read_recordings=False)


def test_every_key_is_documented():
    words = set(
        re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", "".join(map(Path.read_text, PAGES)))))
    )
    kinds = [Summary, *schema.Section.__subclasses__(), *control.Message.__subclasses__()]
    assert {field.name for kind in kinds for field in msgspec.structs.fields(kind)} - words == set()


@pytest.mark.parametrize("file", SCENARIOS, ids=lambda file: file.name)
def test_the_ready_scenarios_load(file):
    assert file.read_text().startswith("# ")
    assert len(prepare(load(file), read_recordings=False).graph) >= 7


def test_init_writes_the_defaults_and_overwrites_nothing():
    cli.dsprt("init", "first.toml")
    assert load("first.toml").model.build() == load().model.build()
    assert msgspec.structs.replace(load("first.toml"), model=load().model) == load()
    assert "exists" in cli.dsprt("init", "first.toml", status=2).stderr


def test_a_scenario_written_back_loads_to_the_same():
    relay = {"family": "histogram", "h0": {"edges": [], "p": [1]}, "h1": {"p": [1]}}
    nodes = {
        "1": {"source": {"kind": "synthetic"}, "model": relay},
        "2": {"source": {"missing": []}, "action": {"on": "both"}},
    }
    source = {"kind": "replay", "path": "data.csv", "missing": [0]}
    scenario = load({"source": source, "action": {"on": "h1"}, "nodes": nodes})
    Path("again.toml").write_text(toml_text(as_table(scenario)))
    assert load("again.toml") == load(scenario) == scenario
