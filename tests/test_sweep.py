import csv
import signal
import sys
from pathlib import Path

import distributed

import dsprt
from support import cli

GRID = ["--trials", 3000, "--set", "faults.0.kind=loss", "--vary", "scheme=sd,tree"]
GRID += ["--vary", "topology=ring:6,2,line:5", "--vary", "faults.0.rate=0,0.2,0.4"]


def table(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))


def has_a_point(folder):
    return lambda: any(Path(folder, "points").glob("*.json"))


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


def test_a_live_sweep_equals_a_simulated_one():
    flags = ["--topology", "line:2", "--trials", 5, "--vary", "scheme=sd,local"]
    live, simulated = (cli.result_of("sweep", *flags, *more)["points"] for more in (["--live"], []))
    for ours, theirs in zip(live, simulated, strict=True):
        assert ours.items() > theirs.items()
        assert len(cli.records(ours["out"])) == 10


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
