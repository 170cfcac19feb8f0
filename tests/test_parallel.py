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


def test_a_log_gets_one_line_and_a_terminal_a_bar(capsys, monkeypatch):
    def shown():
        parallel_map(abs, range(250), progress=True, label="Refits")
        return capsys.readouterr().err

    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    (line,) = shown().splitlines()
    assert line.startswith("Refits") and "250/250" in line
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "\r" in shown()
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not shown()
