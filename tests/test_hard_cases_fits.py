"""Hard splines and hard fits, in every model that they apply to."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats import DEA, SFMA, PanelSFMA, StoNED
from sfmastats.exceptions import BoundaryWarning, DataWarning, InputError, SkewWarning

MODELS = {
    "sfma": (SFMA, {}),
    "exponential": (SFMA, {"inefficiency": "exponential"}),
    "sfma-se": (SFMA, {"se": "se"}),
    "meta": (SFMA, {"se": "se", "inefficiency": None}),
    "panel": (PanelSFMA, {"entity": "firm", "time": "year"}),
    "stoned": (StoNED, {}),
    "dea": (DEA, {}),
}
LIKELIHOOD = list(MODELS)[:5]
FRONTIERS = ["sfma", "exponential", "sfma-se", "panel"]


def over(names):
    return pytest.mark.parametrize("name", names)


def make(name, formula, data, **extra):
    model, options = MODELS[name]
    return model.from_formula(formula, data, **{**options, **extra})


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(240), 3)
    x, x1, x2 = rng.uniform(1, 10, (3, 240))
    x[:2] = 1, 10
    error = rng.normal(0, 0.15, 240) - np.abs(rng.normal(0, 0.5, 80))[firm]
    columns = {"x": x, "x1": x1, "x2": x2, "firm": firm, "year": year, "se": 0.15}
    return pd.DataFrame({"y": 3 + np.log(x) + error, "error": error, **columns})


@over(LIKELIHOOD)
def test_prediction_follows_the_tangent_beyond_the_data(name, data):
    res = make(name, "y ~ bs_shape(x, incr, concave)", data).fit()
    ends, slopes = res.predict({"x": [1, 10]}), res.slope("x", {"x": [1, 10]})
    found = res.predict(pd.DataFrame({"x": [0, 11, np.nan]}, index=list("abc")))
    assert_allclose(found, [ends[0] - slopes[0], ends[1] + slopes[1], np.nan])
    assert list(found.index) == list("abc")
    assert slopes[0] > slopes[1] > -1e-12


@over(MODELS)
def test_prediction_at_one_row_and_at_nan(name, data):
    res = make(name, "y ~ np.sqrt(x)", data).fit()
    for row in (data.loc[[7], ["x"]], data.loc[7], {"x": data.x[7]}):
        assert_allclose(res.predict(row), [res.fittedvalues[7]])
    assert_allclose(res.predict({"x": [None, 10]}), [np.nan, res.fittedvalues[1]])
    assert res.predict({"x": [np.nan]}).isna().all()


@over(LIKELIHOOD)
def test_tied_values_move_the_knots(name, data):
    data = data[:60].assign(x=np.r_[np.zeros(40), data.x[:20]])
    with pytest.warns(DataWarning, match="Tied values"):
        model = make(name, "y ~ bs_shape(x, df=6, incr)", data)
    assert np.linalg.matrix_rank(model.exog) == 7


@over(LIKELIHOOD)
def test_three_distinct_values_get_a_df_that_would_do(name, data):
    with pytest.raises(InputError, match="df=2 with degree=2 would do"):
        make(name, "y ~ bs_shape(year, df=6)", data)
    model = make(name, "y ~ bs_shape(year, df=2, degree=2)", data)
    assert np.linalg.matrix_rank(model.exog) == 3


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@over(LIKELIHOOD)
def test_falling_data_give_a_flat_increasing_curve(name, data):
    res = make(name, "y ~ bs_shape(x, df=4, incr)", data.eval("y = error - x")).fit()
    assert np.ptp(res.predict({"x": np.linspace(0, 11, 50)})) < 1e-8
    assert len(res.active_constraints) == 4
    assert res.active_constraints[0] == "x incr [0]"
    text = " ".join(str(res.summary()).split())
    assert "The shape incr binds" in text and "is held flat" in text


@over(LIKELIHOOD)
@pytest.mark.parametrize(
    ("terms", "rows", "message"),
    [
        ("x + bs_shape(x, incr)", 240, r"collinear.* x, bs_shape\(x, incr\)\[0\]"),
        ("x + x1 + x2 + I(x1 - 2 * x2)", 240, r"apart: x1, x2, I\(x1 - 2 \* x2\)\."),
        ("x + se", 240, "apart: Intercept, se"),
        ("x * x1 * x2", 6, "parameters for only 6 rows: Intercept, x, x1"),
    ],
)
def test_columns_that_cant_be_estimated_are_named(name, terms, rows, message, data):
    with pytest.raises(InputError, match=message):
        make(name, f"y ~ {terms}", data[:rows])


@over(MODELS)
@pytest.mark.parametrize(
    ("times", "plus", "x_times"), [(1e-6, 0, 1), (1e6, 0, 1), (1, 1e6, 1), (1, 0, 1e9)]
)
def test_units_change_nothing(name, times, plus, x_times, data):
    formula = "y ~ bs_shape(x, incr) + x1" if name in LIKELIHOOD else "y ~ x"
    changed = data.assign(y=data.y * times + plus, se=data.se * times)
    changed = changed.assign(x=data.x * x_times, x1=data.x1 * x_times)
    res, expected = (make(name, formula, d).fit() for d in (changed, data))
    assert_allclose((res.fittedvalues - plus) / times, expected.fittedvalues, rtol=1e-6)
    if name != "dea":
        variances = np.array([expected.eta, expected.gamma])
        assert_allclose([res.eta, res.gamma], variances * times**2, rtol=1e-5)
    if name in LIKELIHOOD:
        assert res.llf + 240 * np.log(times) == pytest.approx(expected.llf, abs=1e-5)
        assert res.bse["x1"] * x_times == pytest.approx(
            expected.bse["x1"] * times, 1e-5
        )


@over(["sfma", "exponential", "stoned"])
def test_cost_data_fitted_as_production(name, data):
    data = data.eval("y = x - error")
    with pytest.warns(SkewWarning, match="skew.*cost=True"):
        res = make(name, "y ~ x", data).fit()
    assert res.eta == 0
    if name != "stoned":
        assert res.llf == pytest.approx(smf.ols("y ~ x", data).fit().llf, abs=1e-8)


def test_cost_data_fitted_as_a_production_panel(data):
    # Entities differ whichever way they lean, so eta is not 0 here.
    with pytest.warns(SkewWarning, match="skew.*cost=True"):
        make("panel", "y ~ x", data.eval("y = x - error")).fit()


@over(FRONTIERS)
def test_cost_mirrors_production(name, data):
    cost = make(name, "I(-y) ~ np.log(x)", data, cost=True).fit()
    production = make(name, "y ~ np.log(x)", data).fit()
    assert_allclose(cost.params[:2], -production.params[:2], rtol=1e-7)
    assert_allclose(cost.efficiency(), production.efficiency(), rtol=1e-7)
    assert cost.efficiency().between(0, 1, inclusive="right").all()


def test_cost_mirrors_production_in_stoned(data):
    # Both curves increase, so the input is mirrored too.
    cost = make("stoned", "I(-y) ~ I(-x)", data, cost=True).fit()
    production = make("stoned", "y ~ x", data).fit()
    assert_allclose(cost.fittedvalues, -production.fittedvalues, rtol=1e-7)
    assert_allclose(cost.efficiency(), production.efficiency(), rtol=1e-7)


@over(["sfma", "exponential", "stoned"])
def test_a_small_sample_with_almost_no_noise(name):
    x = np.arange(1.0, 21)
    shortfall = np.resize([0, 0.1, 0, 0.02, 2, 0, 0.05], 20)
    data = pd.DataFrame({"x": x, "y": 1 + x - shortfall + 1e-7 * np.sin(x)})
    with pytest.warns(BoundaryWarning, match="gamma"):
        res = make(name, "y ~ x", data).fit()
    assert res.gamma == 0
    assert res.efficiency().between(0, 1, inclusive="right").all()
    assert "boundary" in str(res.summary())


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@over(LIKELIHOOD)
def test_constraints_that_bind(name, data):
    data = data.eval("y = -0.5 * x1 + 1.5 * x2 + error")
    text = "x1 >= 0, x2 >= 0, x1 + x2 = 1"
    res = make(name, "y ~ x1 + x2", data, constraints=text).fit()
    assert_allclose(res.params[["x1", "x2"]], [0, 1], atol=1e-10)
    for text in ("x1 >= 1, x1 <= 0", "x1 = 1, x1 = 2", "x1 >= 1, x2 >= 1, x1 + x2 = 1"):
        with pytest.raises(InputError, match="contradict"):
            make(name, "y ~ x1 + x2", data, constraints=text).fit()


@pytest.mark.parametrize(
    ("name", "method"),
    # One sweep of the block solver can finish a meta-analysis.
    [*product(LIKELIHOOD, ["newton"]), *product(FRONTIERS, ["block"])],
)
def test_only_an_unfinished_fit_warns_of_convergence(name, method, data):
    data["se"] = np.resize([0.1, 0.15, 0.4, 0.2], 240)
    model = make(name, "y ~ np.log(x)", data)
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        res = model.fit(method, maxiter=1)
    assert not res.converged
    assert "did not converge" in str(res.summary())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.fit(method).converged


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@over(FRONTIERS)
def test_a_likelihood_ratio_of_2_706_has_p_of_5_percent(name, data):
    noise = np.random.default_rng(1).normal(0, 0.1, 240)
    noise = np.r_[noise[::2], -noise[::2]]  # no skew of its own

    def test(share):
        return make(name, "y ~ 1", data.assign(y=noise + share * data.error)).fit()

    share = optimize.brentq(lambda s: test(s).lr_test().statistic - 2.706, 0, 1)
    found = test(share).lr_test()
    assert found.pvalue == pytest.approx(0.05, abs=1e-4)
    assert "mixture" in str(found)
