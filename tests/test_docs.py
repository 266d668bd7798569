"""What the docs say is so."""

import os
import re
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from dsprt.experiment.preparation import prepare
from dsprt.results.summary import Summary
from dsprt.scenario import load, schema
from dsprt.scenario.writing import as_table, toml_text
from dsprt.wire import control
from support import cli

PAGES = [cli.ROOT / "README.md", *sorted(cli.ROOT.glob("docs/*.md"))]
SCENARIOS = sorted(cli.ROOT.glob("topologies/*.toml"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def save_python_files(page):
    """Those blocks whose first line is a comment with a file's name."""
    for code in blocks(page, "python"):
        if name := re.match(r"# (\w+\.py)\n", code):
            Path(name[1]).write_text(code)


@pytest.mark.parametrize("number", [0, 1])
def test_the_manual_s_plug_ins_pass_the_check_and_run(number):
    save_python_files(page := cli.ROOT / "docs/plugins.md")
    Path("scenario.toml").write_text(blocks(page, "toml")[number])
    cli.dsprt("check", "scenario.toml")
    found = cli.result_of("run", "scenario.toml", "--trials", 20)
    assert (found["status"], found["warnings"]) == ("complete", [])
    assert found["error_rate"] < 0.2


def run_commands_of(page):
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "".join(blocks(cli.ROOT / "docs" / page, "sh"))
    done = subprocess.run(["sh", "-ec", script], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr + done.stdout


def test_the_monitor_s_walk_through_runs(data):
    Path("pump.csv").symlink_to(data / "pump" / "11.csv")
    said = run_commands_of("monitor.md")
    for part in ("vouch for 120 slots", "3,300 normal rows", "1 of 1 seen", "False incidents: 0"):
        assert part in said
    assert Path("replay/report.html").exists()


def test_the_tutorial_runs(data):
    Path("Occupancy_Estimation.csv").symlink_to(data / "recordings" / "Occupancy_Estimation.csv")
    run_commands_of("tutorial.md")
    assert Path("alarms.csv").read_text().count(",h1,") > 100
    assert "Trajectories" in Path("watch/report.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_load(page):
    for target, anchor in re.findall(r"\]\(([^):#]+)#?([^):]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    save_python_files(page)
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
