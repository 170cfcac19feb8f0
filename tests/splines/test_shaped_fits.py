"""Shapes, bounds, priors and constraints hold in fitted frontiers."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sfmastats import SFMA
from sfmastats.exceptions import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")

SHAPES = [
    tuple(filter(None, flags))
    for flags in product([None, "incr", "decr"], [None, "concave", "convex"])
][1:]
SIGNS = {"incr": (1, 1), "decr": (1, -1), "convex": (2, 1), "concave": (2, -1)}
GRID = np.linspace(-5, 15, 10_000)


def sample(seed=0, curve=np.sin):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(1, 10, (2, 150))
    y = curve(x) + rng.normal(0, 0.1, 150) - np.abs(rng.normal(0, 0.2, 150))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": np.resize(list("abc"), 150)})


def fit(terms, data, **options):
    res = SFMA.from_formula(f"y ~ {terms}", data, se=0.1, **options).fit()
    assert res.converged
    return res


def assert_shape(values, shape):
    for order, sign in map(SIGNS.get, shape):
        # Over 100 steps too, where a slight wrong bend rises above the rounding.
        for stride in (1, 100):
            steps = np.diff(np.asarray(values)[::stride], order)
            assert (sign * steps).min() > -1e-9


@pytest.mark.parametrize("shape", SHAPES, ids="-".join)
@settings(max_examples=12)
@given(
    degree=st.integers(1, 4),
    layout=st.sampled_from(
        [
            "df=4",
            "df=9",
            "df=6, spacing='uniform'",
            "knots=[2, 2.5, 6, 9]",
            "df=5, lower_bound=3, upper_bound=8",
            "df=5, lower_bound=0.5, upper_bound=10.5",
        ]
    ),
    tails=st.sampled_from([None, "left", "right", "both"]),
    seed=st.integers(0, 999),
    waves=st.floats(-2, 2),
)
def test_a_shape_holds_beyond_the_data(shape, degree, layout, tails, seed, waves):
    arguments = f"{layout}, degree={degree}, linear_tails={tails!r}, {', '.join(shape)}"
    res = fit(f"bs_shape(x, {arguments})", sample(seed, lambda x: np.sin(waves * x)))
    assert_shape(res.predict({"x": GRID}), shape)


@pytest.mark.parametrize("shape", SHAPES, ids="-".join)
def test_a_curve_that_has_the_shape_is_left_alone(shape):
    slope = 30 * (("incr" in shape) - ("decr" in shape))
    bend = ("convex" in shape) - ("concave" in shape)
    data = sample(curve=lambda x: slope * x + bend * (x - 5) ** 2)
    shaped = fit(f"bs_shape(x, df=5, shape={shape})", data)
    assert not shaped.active_constraints
    assert shaped.llf == pytest.approx(fit("bs(x, df=5)", data).llf, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ("degree=0, df=4", ("decr",)),
        ("knots=[4, 4, 4, 7]", ("concave",)),
        ("df=6, include_intercept=True", ("decr", "convex")),
    ],
)
def test_steps_kinks_and_a_basis_with_its_own_intercept(arguments, shape):
    intercept = int("include_intercept" not in arguments)
    terms = f"{intercept} + bs_shape(x, {arguments}, shape={shape})"
    res = fit(terms, sample(curve=lambda x: np.sin(x / 2)))
    assert_shape(res.predict({"x": GRID}), shape)
    assert np.ptp(res.fittedvalues) > 0.01


def test_each_of_several_splines_has_its_shape():
    data = sample(curve=np.log).eval("y = y + (z - 5) ** 2 / 20 + sin(3 * z) / 5")
    res = fit("bs_shape(x, incr, concave) + g + bs_shape(z, convex)", data)
    assert_shape(res.predict({"x": GRID, "z": 3, "g": "b"}), ("incr", "concave"))
    assert_shape(res.predict({"x": 3, "z": GRID, "g": "b"}), ("convex",))


@pytest.mark.parametrize(
    "terms", ["C(g) + {}:C(g)", "{} * g", "C(g, Sum) * {}", "0 + g + g:{}"]
)
def test_each_group_has_its_own_curve(terms):
    data = sample(curve=lambda x: np.resize([1, -1, 2], 150) * np.log(x))
    spline, fixed = "bs_shape(x, knots=[5], lower_bound=1, upper_bound=10, incr)", None
    res = fit(terms.format(spline), data, inefficiency=fixed, random_effect=False)
    for group, rows in data.groupby("g"):
        alone = fit(spline, rows, inefficiency=fixed, random_effect=False)
        curve = res.predict({"x": GRID, "g": group})
        assert_shape(curve, ("incr",))
        assert_allclose(curve, alone.predict({"x": GRID}), atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "x",
        "bs_shape(x, incr)",
        "bs_shape(x, df=8)",
        "bs_shape(x, concave)",
        "bs_shape(x, degree=1)",
        "bs_shape(x, degree=0)",
        "bs_shape(x, knots=[4, 4, 4])",
        "bs_shape(x, linear_tails='both')",
        "bs_shape(x, lower_bound=3, upper_bound=7)",
        "g + bs_shape(x, df=4):g",
        "bs_shape(x, incr) + z",
        "bs_shape(x, df=4) + bs_shape(z, df=3, decr)",
    ],
)
def test_frontier_bounds_hold_over_the_range_and_are_reached(terms):
    data = sample(curve=lambda x: 2 * np.sin(x / 2.5 - 1.2))
    res = fit(terms, data, frontier_bounds=(0, 1), inefficiency=None)
    x = np.linspace(data.x.min(), data.x.max(), 2000)
    corners = product([data.z.min(), data.z.max()], "abc")
    values = np.array([res.predict({"x": x, "z": z, "g": g}) for z, g in corners])
    assert values.min() > -1e-9
    assert 1 - 1e-3 < values.max() < 1 + 1e-9


@pytest.mark.parametrize("bounds", [(-9, 9), (None, 9), (-9, np.inf)])
def test_wide_bounds_change_nothing(bounds):
    bounded = fit("bs_shape(x)", sample(), frontier_bounds=bounds)
    assert bounded.llf == pytest.approx(fit("bs_shape(x)", sample()).llf, abs=1e-7)


@pytest.mark.parametrize("terms", ["{}", "g * {}"])
@pytest.mark.parametrize("tails", [None, "both"])
def test_tight_priors_set_the_tails_slopes(terms, tails):
    priors = {"left_slope(x)": (0.7, 1e-6), "right_slope( x )": (-0.2, 1e-6)}
    spline = f"bs_shape(x, linear_tails={tails!r})"
    res = fit(terms.format(spline), sample(), priors=priors)
    new = {"x": [0, 11, 0, 11], "g": list("aacc")}
    assert_allclose(res.slope("x", new), [0.7, -0.2] * 2, atol=1e-6)


def test_a_prior_gives_the_posterior_mode():
    data, options = sample(), {"inefficiency": None, "random_effect": False}
    res = fit("0 + x", data, priors={"x": (1, 0.002)}, **options)
    expected = (data.x @ data.y / 0.01 + 1 / 4e-6) / (data.x @ data.x / 0.01 + 1 / 4e-6)
    assert res.params["x"] == pytest.approx(expected, rel=1e-9)


def test_a_tail_is_named_as_its_variable_is_written():
    priors = {"right_slope(x / x.max())": (2, 1e-6)}
    res = fit("bs_shape(x / x.max())", sample(), priors=priors)
    assert res.slope("x", {"x": [20]})[0] == pytest.approx(2 / sample().x.max())


def test_constraints_combine_with_a_shape():
    spline = "bs_shape(x, df=4, incr)"
    text = f"{spline}[3] = 1, Intercept <= -0.5"
    res = fit(spline, sample(curve=np.log), constraints=text)
    assert_allclose(res.params[["Intercept", f"{spline}[3]"]], [-0.5, 1])
    assert_shape(res.predict({"x": GRID}), ("incr",))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"left_slope(z)": (0, 1)}}, r"Did you mean 'left_slope\(x\)'"),
        ({"priors": {"Intercept": (0, 0)}}, "use constraints"),
        ({"priors": {"Intercept": 1}}, r"\(mean, sd\)"),
        ({"frontier_bounds": (1, 0)}, "low < high"),
        ({"frontier_bounds": (0, np.nan)}, "low < high"),
        ({"frontier_bounds": 1}, r"\(low, high\)"),
        ({"frontier_bounds": (0, 1), "constraints": "Intercept = 2"}, "contradict"),
        ({"constraints": "bs_shape(x, incr)[0] <= -1"}, "contradict"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        fit("bs_shape(x, incr)", sample(), **options)
