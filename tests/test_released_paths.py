"""The import paths that a released manual names."""

import importlib
import subprocess
import sys

import pytest

from sfmastats._released_paths import MOVED

RELEASED = {
    "results.sfma": "SFMAResults",
    "results.prediction": "Prediction",
    "results.bootstrap": "BootstrapResults",
    "results.hypothesis_tests": "FrontierTest Heterogeneity",
    "results.choices": "DfSelection TrimSensitivity",
    "results.tables": "Summary Summary2",
    "results.dea": "DEAResults",
    "results.stoned": "StoNEDResults",
    "results.compare": "EfficiencyComparison",
    "results.saving": "restore load FORMAT_VERSION",
    "likelihood.law": "ETA FRONTIER GAMMA MU Law Moments Terms",
    "likelihood.laws": "LAWS",
    "likelihood.convolution": "A B conditional log_density terms",
    "likelihood.normal_tail": "CutNormal",
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_documented_name_imports(path):
    module = importlib.import_module(f"sfmastats.{path}")
    assert set(RELEASED[path].split()) <= set(dir(module))


@pytest.mark.parametrize("path", MOVED)
def test_an_old_path_gives_the_same_module(path):
    old = importlib.import_module(f"sfmastats.{path}")
    assert old is importlib.import_module(f"sfmastats.{MOVED[path]}")
    assert old.__spec__.name == f"sfmastats.{MOVED[path]}"


def test_every_form_of_import_works_in_a_fresh_process():
    script = """
from sfmastats.likelihood import convolution
import sfmastats.results.prediction
print(convolution.A, sfmastats.results.prediction.Prediction.__name__)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["a", "Prediction"]
