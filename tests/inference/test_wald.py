import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats.exceptions import InferenceWarning
from tests.models.samples import SPLINE, model, sample

ROWS, VALUES = np.array([[0.0, 1, 1, 0, 0], [0, 1, 0, 0, 0]]), np.array([1.0, 0.4])
TEXT = "x1 + x2 = 1, x1 = 0.4"


@pytest.fixture(scope="module")
def results():
    return model(sample()).fit(cov_type="HC0")


def distance(results):
    spread = ROWS @ results.cov_params().to_numpy() @ ROWS.T
    return ROWS @ results.params - VALUES, spread


@pytest.mark.parametrize("hypothesis", [TEXT, TEXT.split(","), (ROWS, VALUES)])
def test_t_test(results, hypothesis):
    gap, spread = distance(results)
    z, test = gap / np.sqrt(np.diag(spread)), results.t_test(hypothesis)
    assert_allclose(test.tvalue, z)
    assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(z)))
    assert_allclose(test.summary_frame()["coef"], gap + VALUES)
    student = results.t_test(hypothesis, use_t=True)
    assert_allclose(student.pvalue, 2 * stats.t.sf(abs(z), 235))


def test_joint_tests(results):
    gap, spread = distance(results)
    chi2 = gap @ np.linalg.solve(spread, gap)
    wald, f = results.wald_test(TEXT), results.f_test(TEXT)
    assert_allclose([wald.statistic, wald.pvalue], [chi2, stats.chi2.sf(chi2, 2)])
    assert_allclose([f.fvalue, f.pvalue], [chi2 / 2, stats.f.sf(chi2 / 2, 2, 235)])
    doubled = results.wald_test(TEXT, cov_p=2 * results.cov_params())
    assert_allclose(doubled.statistic, chi2 / 2)


def test_a_repeated_hypothesis_counts_once(results):
    once, twice = (
        results.wald_test("x1 = 0.4"),
        results.wald_test("x1 = 0.4, 2 * x1 = 0.8"),
    )
    assert_allclose([twice.statistic, twice.pvalue], [once.statistic, once.pvalue])


def test_a_contradictory_hypothesis_is_refused(results):
    with pytest.raises(ValueError, match="contradict"):
        results.wald_test("x1 = 0.4, x1 = 0.5")


def test_parts_that_a_constraint_ties_have_no_joint_test():
    results = model(sample(), constraints="x1 + x2 = 1").fit()
    with pytest.warns(InferenceWarning, match="ties"):
        assert np.isnan(results.wald_test("x1 = 0, x2 = 0").pvalue)


def test_intervals_of_variances_are_on_the_log_scale(results):
    limits, z = results.conf_int(0.1), stats.norm.ppf([0.05, 0.95])
    params, errors = results.params, results.bse
    assert_allclose(limits.loc["x1"], params["x1"] + z * errors["x1"])
    for name in ("eta", "gamma"):
        assert_allclose(
            np.log(limits.loc[name]),
            np.log(params[name]) + z * errors[name] / params[name],
        )
    assert results.pvalues.isna().tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("method", ["t_test", "wald_test", "f_test"])
@pytest.mark.parametrize("hypothesis", ["eta = 0", "eta + gamma = 0", "x1 + x2 = 0.9"])
def test_an_invalid_test_has_no_pvalue(method, hypothesis):
    results = model(sample(), constraints="x1 + x2 = 1").fit()
    with pytest.warns(InferenceWarning, match="not valid"):
        test = getattr(results, method)(hypothesis)
    assert np.isnan(test.pvalue)
    assert "nan" in str(test)
    if method == "f_test":
        assert np.isnan(test.fvalue)


def test_a_fit_that_did_not_converge_has_no_pvalues():
    with pytest.warns(ConvergenceWarning):
        results = model(sample()).fit(maxiter=1)
    assert results.pvalues.isna().all()
    with pytest.warns(InferenceWarning, match="not at a maximum"):
        assert np.isnan(results.t_test("x1 = 0").pvalue)


def test_terms_are_tested_whole():
    results = model(sample(), SPLINE + " + C(g)").fit()
    table = results.wald_test_terms(extra_constraints=[("half", "x2 = 0.5")]).table
    joint = results.wald_test("C(g)[T.b] = 0, C(g)[T.c] = 0")
    assert_allclose(table.loc["C(g)"], [joint.statistic, joint.pvalue, 2])
    assert_allclose(table.loc["half", "pvalue"], results.t_test("x2 = 0.5").pvalue)
    assert table.filter(like="bs_shape", axis=0)["pvalue"].isna().tolist() == [True]


def test_parts_of_the_covariance(results):
    whole = results.cov_params()
    assert_allclose(results.cov_params(ROWS), distance(results)[1])
    assert_allclose(
        results.cov_params(column=["x1", "eta"]), whole.iloc[[1, 3], [1, 3]]
    )
    assert_allclose(results.cov_params(scale=2), 2 * whole)


def test_an_unknown_name_is_refused(results):
    with pytest.raises(ValueError, match="x3"):
        results.t_test("x3 = 0")


@pytest.mark.parametrize(
    "cols",
    [[2, 1], ["x2", "x1"], ("x2", -4), np.array([2, 1]), slice(2, 0, -1)],
    ids=str,
)
def test_intervals_of_some_parameters(cols):
    results = model(sample()).fit()
    assert results.conf_int(0.1, cols).equals(results.conf_int(0.1).iloc[[2, 1]])
    assert results.conf_int(cols="eta").index.tolist() == ["eta"]
    assert results.conf_int(cols=results.params > 2).index.tolist() == ["Intercept"]
    for bad in ("x3", [5], [0.5], [True]):
        with pytest.raises(ValueError, match="not the name or position"):
            results.conf_int(cols=bad)
