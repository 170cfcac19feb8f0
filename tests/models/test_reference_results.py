"""Results of R's frontier, sfaR and metafor, and of an independent implementation."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sfmastats
from sfmastats.exceptions import BoundaryWarning, NoMaximumWarning

REFERENCE = Path(__file__).parents[1] / "reference"


def cases(name, keep=lambda case: True):
    found = [c for c in json.loads((REFERENCE / name).read_text()) if keep(c)]
    return pytest.mark.parametrize("case", found, ids=[c["id"] for c in found])


@pytest.fixture
def model_for(shared_data):
    def make(case):
        name = case["data"].removesuffix(".csv")
        if name in ("bcg", "front41", "rice"):
            data = getattr(sfmastats.datasets, name).load_pandas().data
        else:
            data = shared_data(case["data"])
        if "drop_rows_where" in case:
            data = data[~data.eval(case["drop_rows_where"])]
        options = case.get("options") or {
            key: case[key] for key in ("se", "random_effect") if key in case
        }
        model = getattr(sfmastats, case.get("model", "SFMA"))
        return model.from_formula(case["formula"], data, **options)

    return make


def assert_named(ours, expected, **tolerance):
    assert set(ours.index) == set(expected)
    assert_allclose(ours[list(expected)], list(expected.values()), **tolerance)


@cases("r.json", lambda case: "params" in case)
def test_estimates_match_r(case, model_for):
    model = model_for(case)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = model.fit(**case.get("fit", {}))
    assert res.converged
    assert res.nobs == case["nobs"]
    assert_allclose(res.llf, case["llf"], rtol=0, atol=1e-6)
    if "mean_efficiency" in case:
        assert_allclose(res.efficiency().mean(), case["mean_efficiency"], atol=1e-5)
        assert_allclose(res.efficiency()[:5], case["efficiency_first5"], atol=1e-5)
        assert_allclose(res.inefficiency()[:5], case["inefficiency_first5"], atol=1e-5)
    if "marginal_effects_first5" in case:
        expected = pd.DataFrame(case["marginal_effects_first5"])
        assert list(res.marginal_effects()) == list(expected)
        assert_allclose(res.marginal_effects()[:5], expected, atol=1e-5)
    if "Q" in case:
        found = res.heterogeneity()
        expected = [case["Q"], case["Q_pvalue"], case["I2_percent"]]
        assert_allclose([found.Q, found.pvalue, found.I2], expected, rtol=1e-5)
        effects = res.random_effects()[:5]
        assert_allclose(effects, case["random_effects_first5"], atol=1e-6)
    if case.get("flat"):
        return
    assert_named(res.params, case["params"], rtol=0, atol=1e-4)
    assert_named(res.bse, case["bse"], rtol=1e-3)
    if "bse_opg" in case:
        assert_named(model.fit(cov_type="opg").bse, case["bse_opg"], rtol=1e-3)


@pytest.mark.grid
@cases("r.json", lambda case: "params" in case)
def test_the_block_solver_matches_r(case, model_for):
    res = model_for(case).fit(method="block", **case.get("fit", {}))
    assert res.converged
    assert_allclose(res.llf, case["llf"], rtol=0, atol=1e-6)


@cases("r.json", lambda case: "no_interior_maximum" in case)
def test_a_missing_maximum_is_named(case, model_for):
    with pytest.warns(NoMaximumWarning, match="mu runs to minus infinity.*exponential"):
        res = model_for(case).fit()
    assert not res.converged
    assert case["llf_reached"] <= res.llf <= case["llf_supremum"]
    assert res.mle_retvals["iterations"] < 40
    assert "no interior maximum" in res.summary().as_text()


@cases("r.json", lambda case: "lr_test" in case)
def test_likelihood_ratios_match_r(case, model_for):
    test = model_for(case).fit().lr_test()
    assert_allclose(test.statistic, case["lr_test"]["statistic"], atol=1e-6)
    assert_allclose(test.pvalue, case["lr_test"]["pvalue"], rtol=1e-5)


@cases("sfma.json")
def test_the_papers_real_data(case, model_for):
    model = model_for(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        res = model.fit(trim=case["trim"])
        block = None if case["trim"] else model.fit(method="block")
    assert res.converged
    assert (len(res.resid), res.nobs) == (case["rows"], case["kept"])
    assert res.llf > case["peer_llf"]
    kept = ~res.trimmed.to_numpy()
    assert_allclose(model.loglikeobs(res.raw.params)[kept].sum(), res.llf, rtol=1e-11)
    if block is None:
        assert res.llf >= case["llf"] - 5
        return
    assert block.converged
    assert_allclose([res.llf, block.llf], case["llf"], rtol=0, atol=1e-3)
    assert_allclose([res.eta, res.gamma], [case["eta"], case["gamma"]], atol=1e-5)
    assert_allclose(np.mean(res.resid > 0), case["share_above"], atol=1e-3)
