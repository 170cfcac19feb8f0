"""What holds for any data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sfmastats import DEA, SFMA, PanelSFMA, StoNED
from sfmastats.exceptions import ConvergenceWarning, InputError, SFMAWarning

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")

SPLINE = "y ~ bs_shape(x, df=4, incr, concave) + z"
PANEL = {"entity": "firm", "time": "year"}
MODELS = {
    "sfma": (SFMA, SPLINE, {}),
    "sfma-se": (SFMA, SPLINE, {"se": "se", "inefficiency": "exponential"}),
    "meta": (SFMA, SPLINE, {"se": "se", "inefficiency": None}),
    "panel": (PanelSFMA, SPLINE, {"decay": True, **PANEL}),
    "dea": (DEA, "y ~ x + z", {}),
    "stoned": (StoNED, "y ~ x + z", {}),
}
LIKELIHOOD = list(MODELS)[:4]
SEEDS = st.integers(0, 2**16)


def sample(seed):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(60), 3)
    x, z, se = rng.uniform([1, 1, 0.1], [9, 9, 0.2], (60, 3)).T
    y = 9 + np.log(x) + z / 5 + rng.normal(0, se) - rng.exponential(0.5, 20)[firm]
    return pd.DataFrame({"y": y, "x": x, "z": z, "se": se, "firm": firm, "year": year})


def make(name, data, **extra):
    model, formula, options = MODELS[name]
    return model.from_formula(formula, data, **options, **extra)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=5)
@given(
    seed=SEEDS,
    order=st.permutations(range(60)),
    powers=st.tuples(*[st.integers(-8, 8)] * 3),
    labels=st.sampled_from(
        [
            pd.Index(np.arange(60) // 9),
            pd.Index(list(map(str, range(60)))),
            pd.date_range("2000", periods=60),
            pd.MultiIndex.from_product([range(6), list("abcdefghij")]),
        ]
    ),
)
def test_order_units_and_index_change_nothing(name, seed, order, powers, labels):
    data, (y, x, z) = sample(seed), 10.0 ** np.array(powers)
    changed = data.iloc[order].set_axis(labels) * [y, x, z, y, 1, 1]
    res, expected = make(name, changed).fit(), make(name, data).fit()
    assert res.fittedvalues.index.equals(labels)
    assert_allclose(res.fittedvalues / y, expected.fittedvalues[order], rtol=1e-6)
    if name != "meta":
        scores = res.efficiency(scale="level"), expected.efficiency(scale="level")
        assert_allclose(scores[0], scores[1][order], rtol=1e-6)


@pytest.mark.grid
@pytest.mark.parametrize("name", LIKELIHOOD)
@settings(max_examples=3)
@given(seed=SEEDS, trim=st.floats(0.03, 0.2), cap=st.floats(-1, 0.3))
def test_trimming_and_constraints_hold(name, seed, trim, cap):
    data = sample(seed)
    model = make(name, data, constraints=f"z <= {cap}", frontier_bounds=(None, 12))
    res = model.fit(trim=trim)
    unit = data.firm if name == "panel" else data.index
    trimmed = res.trimmed.groupby(unit).mean()
    assert set(trimmed) == {0, 1}
    assert trimmed.sum() == np.floor(trim * len(trimmed) + 0.5)
    assert res.nobs == 60 - res.trimmed.sum() == 60 - len(res.trimmed_report())
    assert res.params["z"] <= cap
    assert res.fittedvalues.max() < 12 + 1e-9
    curve = res.predict({"x": np.linspace(0, 10, 200), "z": 1})
    assert np.diff(curve).min() > -1e-10
    assert np.diff(curve, 2).max() < 1e-10


@st.composite
def small_frames(draw):
    rng, rows = np.random.default_rng(draw(SEEDS)), draw(st.integers(1, 16))
    kinds = {
        "normal": lambda: rng.normal(size=rows),
        "positive": lambda: rng.exponential(size=rows),
        "wild": lambda: np.abs(rng.standard_cauchy(rows)) ** 3,
        "tied": lambda: rng.integers(0, 3, rows),
        "huge": lambda: rng.random(rows) * 1e12,
        "tiny": lambda: rng.random(rows) * 1e-12,
        "line": lambda: 1.0 + np.arange(rows),
        "gaps": lambda: np.where(rng.random(rows) < 0.2, np.nan, rng.random(rows)),
        "constant": lambda: np.full(rows, 3.0),
    }
    columns = {c: kinds[draw(st.sampled_from(list(kinds)))]() for c in "yxzs"}
    year, firm = np.divmod(np.arange(rows), draw(st.integers(2, 6)))
    return pd.DataFrame({**columns, "firm": firm, "year": year}).eval("se = abs(s)")


def assert_finite_or_refused(fit, has_efficiency=True):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = fit()
        except InputError:
            return
        assert str(res.summary())
        assert np.isfinite(res.fittedvalues).all()
        if has_efficiency:
            assert res.efficiency().between(0, 1).all()
        if hasattr(res, "bse"):
            assert np.isfinite([*res.params, res.llf]).all()
            assert caught or np.isfinite(res.bse[: res.model.exog.shape[1]]).all()
    for warning in caught:
        assert issubclass(warning.category, SFMAWarning | ConvergenceWarning), warning


@pytest.mark.grid
@pytest.mark.parametrize(
    "law", ["half-normal", "exponential", "truncated-normal", None]
)
@settings(max_examples=10)
@given(
    data=small_frames(),
    terms=st.sampled_from(["x", "1", "0 + x + z", "bs_shape(x, df=3, incr, concave)"]),
    noise=st.sampled_from([{}, {"se": "se"}, {"se": "se", "random_effect": True}]),
    panel=st.sampled_from([{}, {}, PANEL, {"decay": True, **PANEL}]),
    trim=st.sampled_from([0, 0, 0, 0.15, "auto"]),
)
def test_a_small_frame_is_fitted_or_refused(law, data, terms, noise, panel, trim):
    def fit():
        model = (PanelSFMA if panel else SFMA).from_formula(
            f"y ~ {terms}", data, inefficiency=law, **noise, **panel
        )
        return model.fit(trim=trim, maxiter=30)

    assert_finite_or_refused(fit, has_efficiency=law is not None)


@settings(max_examples=40)
@given(
    data=small_frames(),
    formula=st.sampled_from(["y ~ x", "y ~ x + z"]),
    rts=st.sampled_from(["vrs", "crs", "nirs", "fdh"]),
    orientation=st.sampled_from(["output", "input"]),
)
def test_a_small_frame_in_dea(data, formula, rts, orientation):
    options = {"rts": rts, "orientation": orientation}
    assert_finite_or_refused(lambda: DEA.from_formula(formula, data, **options).fit())


@settings(max_examples=40)
@given(
    data=small_frames(),
    formula=st.sampled_from(["y ~ x", "y ~ x + z"]),
    cost=st.booleans(),
    method=st.sampled_from(["moments", "qle"]),
)
def test_a_small_frame_in_stoned(data, formula, cost, method):
    assert_finite_or_refused(
        lambda: StoNED.from_formula(formula, data, cost=cost).fit(method)
    )
