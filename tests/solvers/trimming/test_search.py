import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats import SFMA, datasets
from sfmastats.simulate import paper
from sfmastats.solvers.trimming import search
from sfmastats.solvers.trimming.rule import TrimRule, trim_count

FORMULA = "y ~ bs_shape(x, df=8, incr, concave)"


def clear_outliers(data):
    return data["outlier"] & (data["y"] - data["frontier"] > 5 * data["se"])


@pytest.mark.parametrize(
    ("share", "units", "count"),
    [(0.05, 5460, 273), (0.125, 210, 26), (0.05, 10, 1), (0.04, 10, 0), (0.29, 50, 15)],
)
def test_the_count_rounds_half_up(share, units, count):
    assert trim_count(share, units) == count


@pytest.mark.parametrize("method", ["newton", "block"])
@pytest.mark.parametrize("seed", range(4))
def test_simulation_4_does_as_well_as_the_true_inliers(seed, method):
    data = paper(4, seed)
    model = SFMA.from_formula(FORMULA, data, se="se")
    res = model.fit(trim=0.125, method=method)
    assert res.converged and res.trimmed.sum() == 26
    assert res.trimmed[clear_outliers(data)].all()
    knots = model.inputs.designs["frontier"].factors[0].spline.breaks
    inner, low, high = knots[1:-1], knots[0], knots[-1]
    same = (
        "y ~ bs_shape(x, knots=inner, lower_bound=low, upper_bound=high, incr, concave)"
    )
    names = {"inner": inner, "low": low, "high": high}
    clean = SFMA.from_formula(same, data[~data["outlier"]], se="se", eval_env=names)
    assert res.llf >= clean.fit().llf - 1e-6
    fit = model.loglikeobs(res.params)
    assert fit[res.trimmed].max() <= fit[~res.trimmed].min()


@pytest.mark.parametrize("seed", range(5))
def test_least_trimmed_squares_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(rng.normal(size=14))
    y = x @ [1, 2] + rng.standard_t(2, 14)
    subsets = map(list, itertools.combinations(range(14), 11))
    best = min(subsets, key=lambda rows: np.linalg.lstsq(x[rows], y[rows], None)[1][0])
    res = SFMA(y, x, inefficiency=None).fit(trim=0.2)
    assert_array_equal(np.flatnonzero(~res.trimmed), best)
    assert_allclose(res.llf, sm.OLS(y[best], x[best]).fit().llf)


def test_a_search_on_subsamples_finds_the_outliers(monkeypatch):
    data = paper(4, 0)
    data = data.loc[data.index.repeat(8)].reset_index(drop=True)
    data["y"] += np.random.default_rng(0).normal(scale=0.01, size=len(data))
    monkeypatch.setattr(search, "_SEARCH_ROWS", 1000)
    res = SFMA.from_formula(FORMULA, data, se="se").fit(trim=0.125)
    assert res.converged and res.trimmed.sum() == 210
    assert res.trimmed[clear_outliers(data)].all()


def test_trimming_is_reproducible_and_leaves_the_global_state():
    model = SFMA.from_formula(FORMULA, paper(4, 1), se="se")
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert_array_equal(model.fit(trim=0.1).params, model.fit(trim=0.1).params)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_automatic_trimming_finds_outliers_and_spares_the_rest(number):
    good_cut = 0
    for seed in range(4):
        data = paper(number, seed)
        trimmed = SFMA.from_formula(FORMULA, data, se="se").fit(trim="auto").trimmed
        assert trimmed[clear_outliers(data)].all()
        good_cut += trimmed[~data["outlier"]].sum()
    assert good_cut / 4 <= 0.5


@pytest.mark.grid
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ bs_shape(x, df=4, incr) + z"])
@pytest.mark.parametrize("column", ["y", "z"])
@pytest.mark.parametrize("wrong", [-9999, 1e6, 1e9])
@pytest.mark.parametrize("trim", [0.01, "auto"])
def test_a_gross_error_leaves_no_trace(formula, column, wrong, trim):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(300, 2)), columns=["x", "z"])
    shortfall = 0.3 * np.abs(rng.normal(size=300))
    data["y"] = data["x"] + 2 * data["z"] + 0.1 * rng.normal(size=300) - shortfall
    data.loc[:2, column] = wrong * np.array([1, 1.1, 1.3])
    weights = (data.index > 2) * 1.0
    formula = formula.replace("df=4", "knots=[0.5], lower_bound=0, upper_bound=1")
    clean = SFMA.from_formula(formula, data[weights > 0]).fit()
    res = SFMA.from_formula(formula, data).fit(trim=trim)
    assert res.converged
    assert_array_equal(np.flatnonzero(res.trimmed), [0, 1, 2])
    assert_allclose(res.raw.params, clean.params, atol=1e-5)
    assert_allclose(res.raw.bse, clean.bse, rtol=1e-3)
    assert res.raw.active_constraints == clean.active_constraints
    assert (np.abs(res.params - clean.params) < clean.bse).all()


def test_the_trimmed_objective_has_its_gradient_when_units_differ_in_mass():
    data = paper(4, 0).assign(w=np.arange(210) % 5 + 1)
    problem = SFMA.from_formula("y ~ x", data, weights="w").specification.problem
    rule, theta = TrimRule(problem, 26), np.array([-0.3, 0.1, -1.0, -1.5])
    numerical = approx_fprime(theta, lambda t: rule(t).value, 1e-7, centered=True)
    assert_allclose(rule(theta).gradient, numerical, rtol=1e-5)


def test_automatic_trimming_does_not_make_a_wall_of_a_small_sample():
    firms = datasets.front41.load_pandas().data
    formula = "np.log(output) ~ np.log(capital) + np.log(labour)"
    res = SFMA.from_formula(formula, firms).fit(trim="auto")
    assert not res.trimmed.any()
    assert_allclose(res.llf, -17.027225, atol=1e-6)


def test_a_search_that_maxiter_cuts_short_has_not_converged():
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        res = SFMA.from_formula(FORMULA, paper(4, 0), se="se").fit(
            trim=0.125, maxiter=1
        )
    assert not res.converged
