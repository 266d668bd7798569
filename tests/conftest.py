import os
import sys
from collections import Counter

import pytest
from hypothesis import settings

from support import cli

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of many processes compiles dsprt anew.
sys.dont_write_bytecode = False  # Or each worker compiles every test anew.


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    cli.end_background_processes()


@pytest.fixture
def data():
    """Published data, which is not in the repository: see docs/contributing/development.md."""
    folder = cli.ROOT / os.environ.get("DSPRT_DATA", "../shared/data")
    if not folder.is_dir():
        pytest.skip("the published data sets are absent: set DSPRT_DATA to their folder")
    return folder.resolve()


@pytest.hookimpl(tryfirst=True)  # The marks must be there before -m selects by them.
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if mark := item.get_closest_marker("mostly_slow"):
            if cases[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            cases[item.function] += 1
        # A slow test takes minutes on a busy machine, so it gets longer before it counts as hung.
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.timeout(1500))
