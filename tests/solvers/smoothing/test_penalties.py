"""Roughness penalties: their algebra, the choice of weights, and what they join."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sfmastats import SFMA, PanelSFMA, compare_fits, load
from sfmastats.exceptions import InputError
from tests.splines.test_shaped_fits import GRID, assert_shape

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")

TERM = "bs_shape(x, incr, concave, penalty='auto')"
INSIDE = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})
NORMAL = {"se": 0.2, "inefficiency": None, "random_effect": False}


def curve(x):
    return 3 + np.log(x + 0.2)


def sample(rows=400, seed=0, frontier=curve, shortfall=0.4):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, rows))
    error = rng.normal(0, 0.2, rows) - np.abs(rng.normal(0, shortfall, rows))
    columns = {"x": x, "z": z, "y": frontier(x) + error, "firm": np.arange(rows) // 5}
    return pd.DataFrame({**columns, "g": np.resize(["a", "b"], rows)})


def fit(data, terms=TERM, fit=None, **options):
    model = SFMA.from_formula(f"y ~ {terms}", data, **{"se": 0.2, **options})
    results = model.fit(**(fit or {}))
    assert results.converged
    return results


def error(results, frontier=curve):
    return np.mean((results.predict(INSIDE) - frontier(INSIDE["x"])) ** 2)


def penalty_matrix(results, data):
    rows = results.model.specification.penalties[0].rows
    quartiles = np.quantile(data["y"], [0.25, 0.75], method="averaged_inverted_cdf")
    return rows.T @ rows / np.ptp(quartiles) ** 2


@pytest.fixture(scope="module")
def plain():
    return fit(sample())


@pytest.mark.parametrize("weight", [0.0, 0.3, 40.0])
def test_a_normal_fit_is_ridge_regression_and_edf_is_its_trace(weight):
    data = sample(shortfall=0)
    results = fit(data, f"bs_shape(x, df=12, penalty={weight})", **NORMAL)
    x = results.model.exog / 0.2
    inverse = np.linalg.inv(x.T @ x + weight * penalty_matrix(results, data))
    assert_allclose(results.params, inverse @ x.T @ data["y"] / 0.2, atol=1e-6)
    edf = np.trace(x @ inverse @ x.T)
    assert_allclose(results.edf, edf - 1, atol=1e-5)
    llf = stats.norm.logpdf(data["y"], results.fittedvalues, 0.2).sum()
    assert_allclose(results.llf, llf)
    assert_allclose(results.aic, 2 * edf - 2 * llf)
    assert_allclose(results.bic, np.log(400) * edf - 2 * llf)


def test_the_chosen_weight_maximises_the_exact_marginal_posterior():
    data = sample(150, frontier=lambda x: np.sin(6 * x), shortfall=0)
    results = fit(data, "bs_shape(x, df=12, penalty='auto')", **NORMAL)
    x, y = results.model.exog, data["y"].to_numpy()
    values, vectors = np.linalg.eigh(penalty_matrix(results, data))
    lines, wiggles = x @ vectors[:, :2], x @ vectors[:, 2:] / np.sqrt(values[2:])
    contrasts = np.linalg.svd(lines)[0][:, 2:].T
    prior = contrasts @ wiggles @ wiggles.T @ contrasts.T

    def loss(log_weight):
        signal = prior / np.exp(log_weight)
        covariance = signal + 0.04 * np.eye(len(prior))
        share = np.linalg.solve(covariance, signal)
        jeffreys = np.log(np.trace(share @ share)) / 2
        return (
            -stats.multivariate_normal.logpdf(contrasts @ y, cov=covariance) - jeffreys
        )

    best = optimize.minimize_scalar(loss, bounds=(-8, 12), method="bounded").x
    assert_allclose(np.log(results.penalties), best, atol=0.02)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_a_heavy_penalty_leaves_a_straight_line(degree):
    data = sample()
    results = fit(data, f"bs_shape(x, degree={degree}, penalty=1e30)")
    assert_allclose(results.fittedvalues, fit(data, "x").fittedvalues, atol=1e-3)
    assert_allclose(results.edf, 1, atol=1e-2)


def test_the_reported_weight_gives_the_same_fit_again(plain):
    weight = float(plain.penalties.iloc[0])
    again = fit(sample(), f"bs_shape(x, incr, concave, penalty={weight})")
    assert_allclose(again.fittedvalues, plain.fittedvalues, atol=1e-6)
    assert_allclose(again.edf, plain.edf, atol=1e-4)


def test_the_choice_ignores_the_units_of_x_and_y(plain):
    data = sample()
    moved = fit(data.assign(x=1e5 * data.x - 7, y=1e-3 * data.y + 2), se=2e-4)
    assert_allclose(moved.penalties, plain.penalties, rtol=1e-3)
    assert_allclose(1e3 * (moved.fittedvalues - 2), plain.fittedvalues, atol=1e-4)


def test_a_cost_frontier_mirrors_the_production_one(plain):
    data = sample().eval("y = -y")
    cost = fit(data, "bs_shape(x, decr, convex, penalty='auto')", cost=True)
    assert_allclose(cost.fittedvalues, -plain.fittedvalues, atol=1e-5)
    assert_allclose(cost.edf, plain.edf, atol=1e-3)


def test_weights_act_as_repeated_rows():
    data = sample(150).assign(w=np.resize([1, 3, 0, 2], 150))
    weighted = fit(data, weights="w")
    repeated = fit(data.loc[data.index.repeat(data["w"])])
    assert_allclose(weighted.predict(INSIDE), repeated.predict(INSIDE), atol=1e-4)
    assert_allclose(weighted.edf, repeated.edf, atol=0.02)


def test_each_term_gets_its_own_weight():
    data = sample(1000, frontier=lambda x: np.sin(9 * x)).eval("y = y + z")
    results = fit(data, "bs_shape(x, penalty='auto') + bs_shape(z, penalty='auto') + g")
    wavy, straight = results.edf
    assert wavy > 7 and straight < 3
    assert results.penalties.iloc[1] > 100 * results.penalties.iloc[0]


def test_each_group_gets_a_curve_of_the_shape():
    data = sample(800)
    data["y"] += (data["g"] == "b") * data["x"]
    results = fit(data, f"g + {TERM}:g")
    for group, slope in (("a", 0), ("b", 1)):
        assert_shape(results.predict({"x": GRID, "g": group}), ("incr", "concave"))
        found = results.predict(INSIDE.assign(g=group)) - slope * INSIDE["x"]
        assert_allclose(found, curve(INSIDE["x"]), atol=0.15)


@pytest.mark.parametrize("trim", [0.05, "auto"])
def test_trimmed_outliers_do_not_drive_the_choice(trim):
    data = sample(1000)
    term, wild = "bs_shape(x, penalty='auto')", data["x"].between(0.5, 0.53)
    wild &= np.arange(1000) % 2 == 0
    clean = fit(data[~wild], term)
    data.loc[wild, "y"] += 4
    results = fit(data, term, {"trim": trim})
    assert results.trimmed[wild].all()
    assert abs(results.edf.iloc[0] - clean.edf.iloc[0]) < 1
    assert error(results) < 0.002 < error(fit(data, term))


@pytest.mark.grid
@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({"inefficiency": "exponential"}, {}),
        ({"inefficiency": "truncated-normal"}, {}),
        ({"inefficiency": "weibull"}, {}),
        ({"se": None}, {"trim": 0.05}),
        ({"eta_formula": "z"}, {"cov_type": "HC0"}),
        ({}, {"method": "block"}),
        ({}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 30, "progress": False}}),
    ],
    ids=str,
)
def test_it_joins_the_other_options_and_is_saved(options, how, tmp_path):
    results = fit(sample(), fit=how, **options)
    assert_shape(results.predict({"x": GRID}), ("incr", "concave"))
    assert np.ptp(results.predict(INSIDE) - curve(INSIDE["x"])) < 0.15
    band = results.get_prediction(INSIDE).conf_int()
    assert (np.diff(band, axis=0) > -1e-8).all() and (np.ptp(band, axis=1) > 0).all()
    results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert loaded.edf.equals(results.edf) and loaded.penalties.equals(results.penalties)
    assert_allclose(loaded.get_prediction(INSIDE).conf_int(), band)


def test_bounds_hold():
    results = fit(sample(), frontier_bounds=(1.5, 3))
    assert_allclose(results.fittedvalues.agg(["min", "max"]), [1.5, 3], atol=1e-6)


@pytest.mark.parametrize("effects", [None, "random", "fixed"])
def test_panels_take_it(effects):
    data, rng = sample(600, shortfall=0.4 * bool(effects)), np.random.default_rng(1)
    lasting = rng.normal(0, 0.3, 120)[data["firm"]]
    data["y"] += lasting if effects else -np.abs(lasting)
    model = PanelSFMA.from_formula(f"y ~ {TERM}", data, entity="firm", effects=effects)
    results = model.fit()
    assert results.converged and 2 < results.edf.iloc[0] < 9
    assert np.ptp(results.predict(INSIDE) - curve(INSIDE["x"])) < 0.15


def test_tables_give_a_smooth_term_one_line(plain):
    for table in (plain.summary(), compare_fits([plain])):
        lines = [line for line in str(table).splitlines() if "bs_shape(" in line]
        shown = [line for line in lines if "~" not in line]
        assert len(shown) == 1
        assert any(f"{plain.edf.iloc[0]:.{d}f}" in shown[0] for d in (1, 2))


def test_a_fit_without_a_penalty_has_no_smooth_terms():
    results = fit(sample(), "bs_shape(x, df=4)")
    assert results.edf.empty and results.penalties.empty


@pytest.mark.parametrize("key", ["eta", "gamma"])
def test_a_variance_formula_keeps_its_shape(key):
    rng, data = np.random.default_rng(2), sample(1500, shortfall=0.0)
    falling = 0.8 * np.exp(-4 * np.minimum(data["z"], 0.4))
    sizes = (falling, 0) if key == "eta" else (0.5, falling)
    data["y"] += sizes[1] * rng.normal(size=1500)
    data["y"] -= sizes[0] * np.abs(rng.normal(size=1500))
    basis = np.asarray(fit(data, "bs_shape(z, df=8)").model.exog)[data["z"].argsort()]
    free, shaped = (
        fit(data, "np.log(x + 0.2)", **{f"{key}_formula": f"bs_shape(z, df=8{flag})"})
        for flag in ("", ", decr")
    )
    logs = [basis @ each.params.filter(like=f"log_{key}") for each in (free, shaped)]
    assert np.diff(logs[0]).max() > 1e-4 and np.diff(logs[1]).max() < 1e-8
    assert free.llf - 6 < shaped.llf < free.llf
    ends = data["z"].quantile([0.1, 0.9]).to_numpy()
    truth = 0.64 * np.exp(-8 * np.minimum(ends, 0.4))
    assert_allclose(np.exp(logs[1][[150, 1350]]), truth, rtol=0.3, atol=0.03)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("bs_shape(x, penalty=-1)", {}, "can't be negative"),
        ("bs_shape(x, penalty='reml')", {}, "not a weight"),
        ("bs_shape(x, penalty=True)", {}, "not a weight"),
        ("bs_shape(np.round(x), penalty='auto')", {}, "distinct values"),
        ("bs_shape(x, df=501, penalty='auto')", {}, "limit is 500"),
        ("bs_shape(x, knots=[.5, .5], penalty=1)", {}, "distinct knots"),
    ],
)
def test_bad_input_is_named(terms, options, message):
    with pytest.raises(InputError, match=message):
        fit(sample(), terms, **options)
