import csv
import signal
import sys
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import distributed
import pytest

import dsprt
from dsprt_lab.sweeping.folder import SweepFolder
from dsprt_lab.sweeping.grid import grid
from support import cli

GRID = ["--trials", 3000, "--set", "faults.0.kind=loss", "--vary", "scheme=sd,tree"]
GRID += ["--vary", "topology=ring:6,2,line:5", "--vary", "faults.0.rate=0,0.2,0.4"]


def table(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))


def has_a_point(folder):
    return lambda: any(Path(folder, "points").glob("*.json"))


@pytest.mark.slow
def test_a_sweep_resumes_and_each_row_is_its_own_simulation():
    sweep = cli.start("sweep", *GRID, "--out", "grid")
    cli.wait_for(has_a_point("grid"))
    sweep.send_signal(signal.SIGINT)
    sweep.finish(130)
    first = Path("grid/points/00001.json").stat().st_mtime_ns
    assert 0 < len(table("grid")) < 12
    assert "another" in cli.dsprt("sweep", *GRID, "--seed", 1, "--out", "grid", status=2).stderr
    cli.dsprt("sweep", *GRID, "--out", "grid")
    assert Path("grid/points/00001.json").stat().st_mtime_ns == first
    assert Path("grid/sweep.png").read_bytes().startswith(b"\x89PNG")
    rows = table("grid")
    assert [*rows[-1].values()][:3] == ["tree", "line:5", "0.4"]
    settings = {"trials": 3000, "test.scheme": "tree", "network.topology": "line:5"}
    alone = dsprt.simulate({"faults": [{"kind": "loss", "rate": 0.4}]}, settings)
    ends = [float(rows[-1][f"mean_stopping_time{end}"]) for end in ("", "_low", "_high")]
    assert (len(rows), ends) == (12, [alone.mean_stopping_time, *alone.mean_stopping_time_ci])


@pytest.mark.parametrize(
    ("name", "content"),
    [("points/00001.json", text) for text in (b"", b"\0" * 99, b'{"status": "comp', b"{}", b"\xff")]
    + [("unfinished", b"")],
)
def test_a_point_whose_file_is_damaged_is_worked_out_again(name, content):
    points = grid(None, {"trials": 5}, {"scheme": ["sd", "local", "tree"]})
    result = dsprt.simulate(points[0].scenario).to_dict()
    with closing(SweepFolder(Path("grid"), points, False, {})) as folder:
        folder.save(0, result)
        folder.save(1, result)
    Path("grid", name).write_bytes(content)
    with closing(SweepFolder(Path("grid"), points, False, {})) as folder:
        assert list(folder.results) == ([] if name == "unfinished" else [1])


@pytest.mark.slow
def test_a_live_sweep_equals_a_simulated_one():
    flags = ["--topology", "line:2", "--trials", 5, "--vary", "scheme=sd,local"]
    live, simulated = (cli.result_of("sweep", *flags, *more)["points"] for more in (["--live"], []))
    for ours, theirs in zip(live, simulated, strict=True):
        assert ours.items() > theirs.items()
        assert len(cli.records(ours["out"])) == 10


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers_although_a_worker_is_killed():
    host, dask = cli.own_host(), [sys.executable, "-m"]
    flags = ["--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"]
    cli.Background([*dask, "distributed.cli.dask_scheduler", *flags])
    worker = [
        *dask,
        "distributed.cli.dask_worker",
        f"tcp://{host}:8786",
        *flags,
        "--no-nanny",
        "--nthreads",
        1,
    ]
    workers = [cli.Background(worker) for _ in range(2)]
    with distributed.Client(f"tcp://{host}:8786", timeout=cli.PATIENCE_S) as client:
        client.wait_for_workers(2, cli.PATIENCE_S)
        sweep = cli.start("sweep", *GRID, "--scheduler", f"tcp://{host}:8786", "--out", "cluster")
        cli.wait_for(lambda: all(client.processing().values()), "both workers to be busy")
        workers[0].kill()
    sweep.finish()
    cli.dsprt("sweep", *GRID, "--out", "local")
    assert table("cluster") == table("local")


def svg_texts(folder):
    return [text.text for text in ElementTree.parse(f"{folder}/sweep.svg").iterfind(".//{*}text")]


@pytest.mark.slow
def test_delays_lie_on_a_numeric_axis_and_zero_errors_are_upper_bounds():
    flags = ["--scheme", "sd", "--set", "clock.period=20ms", "--set", "faults.0.kind=delay"]
    vary = ["--vary", "faults.0.time=0ms,10ms,0.04,100ms"]
    cli.dsprt("sweep", *flags, *vary, "--beta", 1e-6, "--out", "delay")
    texts = svg_texts("delay")
    assert texts[:7] == ["0", "20", "40", "60", "80", "100", "message delay (ms)"]
    assert {"error rate", "target", "no errors: upper bound", "10⁻⁶", "10⁻²"} < set(texts)
    pdf = Path("delay/sweep.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf


@pytest.mark.slow
def test_a_warning_names_its_points_and_undecided_nodes_get_a_panel():
    flags = ["--scheme", "sd", "--vary", "test.max_slots=5,1000", "--vary", "topology=ring:4"]
    said = cli.dsprt("sweep", *flags, "--out", "short")
    assert "concerns (test.max_slots = 5, topology = ring:4)." in said.stdout + said.stderr
    assert "test.max_slots = 1000," not in said.stdout + said.stderr
    assert "share of nodes undecided" in svg_texts("short")


def test_a_point_that_cannot_run_is_named():
    said = cli.dsprt("sweep", "--set", "test.tolerate=1", "--vary", "scheme=sd,tree", status=2)
    assert "At scheme = tree: " in said.stderr


def test_a_run_length_without_false_alarms_is_a_lower_bound():
    flags = ["--scheme", "sd", "--set", "test.rule=cusum", "--set", "test.change_at=50"]
    said = cli.dsprt("sweep", *flags, "--vary", "test.arl=10,1e9", "--out", "cusum").stdout
    short, long = table("cusum")
    assert (
        float(short["run_length_low"])
        < float(short["run_length"])
        < float(short["run_length_high"])
    )
    assert (long["run_length"], float(long["run_length_low"])) == ("", 100 * 49 / 4)
    assert "over 1,225" in said
    assert "no alarms: lower bound" in svg_texts("cusum")


def test_no_target_is_drawn_where_two_apply():
    flags = ["--scheme", "sd", "--set", "test.change_at=5000", "--alpha", 0.1, "--beta", 1e-6]
    cli.dsprt("sweep", *flags, "--vary", "q=1", "--out", "mixed")
    assert "target" not in svg_texts("mixed")
