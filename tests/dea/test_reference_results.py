"""Results of R's Benchmarking, deaR, rDEA and truncreg; each case names its source."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import DEA, datasets

CASES = json.loads((Path(__file__).parents[1] / "reference/dea.json").read_text())
SLOW = ("boot_rice_", "boot_charnes", "sw07_alg2_rice", "sbm_rice")


def cases(*kinds):
    chosen = [
        pytest.param(case, marks=[pytest.mark.slow] * case["id"].startswith(SLOW))
        for case in CASES
        if case["kind"] in kinds
    ]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["id"])


@pytest.fixture
def fit(case, shared_data):
    is_rice = case["data"] == "rice.csv"
    data = datasets.rice.load_pandas().data if is_rice else shared_data(case["data"])
    data = data.query(case["subset"]) if "subset" in case else data
    panel = {name: case[name] for name in ("entity", "time") if name in case}
    return DEA.from_formula(case["formula"], data, **case["options"], **panel).fit()


def assert_matches(values, expected, first=1e-6, mean=1e-6):
    assert_allclose(values.iloc[:10], np.array(expected["first10"], float), 0, first)
    assert values.mean() == pytest.approx(expected["mean"], abs=mean)


@cases("dea_cost", "dea_revenue")
def test_prices(case, fit):
    table, expected = fit.economic_efficiency(case["prices"]), case["results"]
    assert_matches(table["overall"], expected[case["kind"][4:] + "_efficiency"])
    for name in ("technical", "allocative"):
        assert_matches(table[name], expected[name])


@cases("dea_super")
def test_super_efficiency(case, fit):
    scores, expected = fit.super_efficiency(), case["results"]
    assert_matches(scores, expected["super_efficiency"])
    assert np.flatnonzero(scores.isna()).tolist() == expected["infeasible_rows_0based"]
    assert (scores > 1).sum() == expected["above_one"]


@cases("dea_directional", "dea_directional_undesirable")
def test_directional_distance(case, fit):
    direction = case.get("direction", "outputs").replace("own", "both")
    distance = fit.directional_distance(direction, case.get("undesirable"))
    assert_matches(distance, case["results"]["beta"])


@cases("dea_sbm")
def test_slacks_based_efficiency(case, fit):
    scores = fit.slacks_based_efficiency(case["options"].get("orientation"))
    assert_matches(scores, case["results"]["efficiency"])
    assert (scores == 1).sum() == case["results"]["efficient"]


@cases("dea_malmquist")
def test_malmquist(case, fit):
    ratios = np.exp(fit.productivity_change())
    assert len(ratios) == case["pairs"]
    theirs = ["technical_change", "pure_change", "scale_change", "malmquist"]
    for ours, name in zip(ratios, theirs, strict=True):
        assert_matches(ratios[ours], case["results"][name])


@cases("dea_bootstrap")
def test_smoothed_bootstrap(case, fit):
    boot, expected = fit.bootstrap(method="smoothed", progress=False), case["results"]
    assert boot.bandwidth == pytest.approx(expected["bandwidth"], rel=1e-5)
    frame = boot.efficiency_frame()
    for name, gap in expected["seed_difference"].items():
        ours = frame["efficiency_" + name.removeprefix("bias_")]
        assert_matches(ours, expected["seed1"][name], 2 * gap["max"], 1.5 * gap["rms"])


def assert_limits_match(stage, expected):
    """Two seeds of 2,000 replicates differ by about 3% of an interval's width."""
    theirs = pd.DataFrame({0: expected["ci_lower"], 1: expected["ci_upper"]})
    gaps = (stage.conf_int() - theirs).div(theirs[1] - theirs[0], axis=0)
    assert (gaps.abs() < 0.1).all(axis=None)


@cases("dea_second_stage_1")
def test_algorithm_1(case, fit):
    stage = fit.second_stage(" + ".join(case["z"]), algorithm=1, progress=False)
    expected = case["results"]
    assert stage.params.to_dict() == pytest.approx(expected["params"], abs=1e-7)
    assert stage.llf == pytest.approx(expected["llf"], abs=1e-7)
    assert stage.nobs == expected["rows_used"]
    assert_limits_match(stage, case["bootstrap_limits"]["seed1"])


@cases("dea_second_stage_2")
def test_algorithm_2(case, fit):
    stage = fit.second_stage(" + ".join(case["z"]), progress=False)
    expected, gap = case["results"]["seed1"], case["results"]["seed_difference"]
    assert ((stage.params - pd.Series(expected["params"])).abs() < stage.bse / 4).all()
    assert_matches(
        stage.scores, expected["bias_corrected"], *gap["bias_corrected"].values()
    )
    assert_limits_match(stage, expected)
