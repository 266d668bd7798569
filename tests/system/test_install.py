"""dsprt as others get it. These tests need a package index."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from support import cli


def do(*command, **options):
    return subprocess.run(
        [*map(str, command)], check=True, stdout=subprocess.PIPE, **options
    ).stdout


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_plain_install_outside_the_checkout_runs(origin):
    do(sys.executable, "-m", "venv", "venv")
    package = f"git+{cli.ROOT.as_uri()}"
    if origin == "wheel":
        do("venv/bin/pip", "wheel", "--no-deps", cli.ROOT)
        [package] = Path().glob("*.whl")
    do("venv/bin/pip", "install", package)
    summary = json.loads(do("venv/bin/dsprt", "run", "--json"))
    assert (summary["status"], summary["decisions"]["h1"]) == ("complete", 1200)
    assert b"[network]" in do("venv/bin/dsprt", "init")
    report = subprocess.run(["venv/bin/dsprt", "report", "runs"], capture_output=True, text=True)
    assert report.returncode == 2
    do("sh", "-c", report.stderr.partition("Install it with: ")[2])
    do("venv/bin/dsprt", "report", *Path("runs").iterdir())
    assert list(Path("runs").glob("*/report.html"))


@pytest.mark.arm
@pytest.mark.timeout(1800)
def test_an_aarch64_node_joins_an_x86_network_and_decides_the_same():
    qemu, tree = cli.tool("qemu-aarch64-static"), Path("arm64").absolute()
    mirror = do("apt-get", "indextargets", "--format", "$(REPO_URI)", "Release: bookworm").split()[
        0
    ]
    options = ["--foreign", "--arch=arm64", "--variant=minbase", "--include=python3,libstdc++6"]
    do(cli.tool("debootstrap", root=True), *options, "bookworm", tree, mirror.decode())
    for package in tree.glob("var/cache/apt/archives/*.deb"):
        do(
            "tar",
            "-x",
            "--keep-directory-symlink",
            "-C",
            tree,
            input=do("dpkg-deb", "--fsys-tarfile", package),
        )
    platforms = [f"--platform=manylinux{v}_aarch64" for v in ("2014", "_2_26", "_2_27", "_2_28")]
    wheels = [*platforms, "--python-version=3.11", "--only-binary=:all:", "--target", "site"]
    do(sys.executable, "-m", "pip", "wheel", "--no-deps", cli.ROOT)
    do(sys.executable, "-m", "pip", "install", *wheels, *Path().glob("*.whl"))
    python = ["env", "PYTHONPATH=site", qemu, "-L", tree, tree / "usr/bin/python3.11"]
    assert do(*python, "-c", "import platform; print(platform.machine())") == b"aarch64\n"

    host, flags = cli.own_host(), ["--trials", 30, "--set", "clock.patience=20s"]
    cli.dsprt("keys")
    run = cli.start(
        "run", *flags, "--keys", "keys", "--remote", 3, "--listen", host, "--out", "live"
    )
    do(*python, "-m", "dsprt_lab", "node", "--id", 3, "--coordinator", host, "--keys", "keys")
    run.finish()
    cli.dsprt("simulate", *flags, "--out", "simulated")
    assert cli.records("live") == cli.records("simulated")
