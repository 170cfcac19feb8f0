"""Tasks give the same results on each of joblib's backends."""

import joblib
import pytest

from sfmastats.parallel import parallel_map


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_a_closure_runs_on_any_backend(backend):
    offset = 3
    with joblib.parallel_config(backend):
        found = parallel_map(lambda item: item + offset, range(250), n_jobs=2)
    assert found == list(range(3, 253))
