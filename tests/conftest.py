import os
import time
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cells = Counter()
    for item in (item for item in items if item.get_closest_marker("grid")):
        if cells[item.path, item.originalname] % 4:
            item.add_marker(pytest.mark.slow)
        cells[item.path, item.originalname] += 1


def pytest_runtest_setup(item):
    deadline = float(os.environ.get("SLOW_TESTS_UNTIL", "inf"))
    if time.time() > deadline and item.get_closest_marker("slow"):
        pytest.skip("CI is out of time on this machine; `make test-slow` runs them all")


@pytest.fixture(scope="session")
def shared_data():
    """Read a real data set that can't be bundled, or skip the test."""

    def read(name):
        path = SHARED / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not bundled; it belongs in ../shared/data")
        return pd.read_csv(path)

    return read
