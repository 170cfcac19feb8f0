"""`te_shape`: a surface keeps its shapes everywhere, and finds a known frontier."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, PanelSFMA, load, te_shape
from sfmastats.exceptions import InputError, SFMAWarning
from tests.splines.test_shaped_fits import SHAPES, SIGNS

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")

TERM = "te_shape(x, z, incr, concave)"
WIDE = np.linspace(-2, 3, 76)


def harmonic(x, z):
    return 4 / (0.5 / x + 0.5 / z)


def sample(rows=600, frontier=harmonic, seed=0):
    rng = np.random.default_rng(seed)
    x, z, w = rng.uniform(0.1, 1, (3, rows))
    error = rng.normal(0, 0.1, rows) - np.abs(rng.normal(0, 0.4, rows))
    columns = {"x": x, "z": z, "w": w, "truth": frontier(x, z)}
    return pd.DataFrame({**columns, "y": frontier(x, z) + error})


def fit(data, terms=TERM, trim=0.0, **options):
    results = SFMA.from_formula(f"y ~ {terms}", data, se=0.1, **options).fit(trim=trim)
    assert results.converged
    return results


def error(results, data):
    return np.mean((results.predict(data) - data["truth"]) ** 2)


def assert_shapes(results, along_x, along_z):
    x, z = np.meshgrid(WIDE, WIDE, indexing="ij")
    heights = results.predict({"x": x.ravel(), "z": z.ravel()}).to_numpy()
    for axis, shape in enumerate((along_x, along_z)):
        for order, sign in map(SIGNS.get, shape):
            assert (sign * np.diff(heights.reshape(x.shape), order, axis)).min() > -1e-8


@pytest.fixture(scope="module")
def surface():
    return fit(sample())


def test_it_finds_what_a_sum_of_curves_cannot(surface):
    data = sample()
    curves = fit(data, "bs_shape(x, incr, concave) + bs_shape(z, incr, concave)")
    assert error(surface, data) < 0.002 < 0.02 < error(curves, data)
    assert surface.aic < curves.aic


@pytest.mark.parametrize(
    ("along_x", "along_z"),
    list(zip(SHAPES, [(), *SHAPES[:0:-1]], strict=True)),
    ids=str,
)
def test_shapes_hold_beyond_the_data_when_the_data_disagree(along_x, along_z):
    data = sample(250, lambda x, z: np.sin(7 * x) * np.cos(6 * z))
    shape = {"x": along_x, "z": along_z}
    assert_shapes(fit(data, f"te_shape(x, z, df=5, shape={shape})"), along_x, along_z)


def test_the_order_and_the_units_of_the_inputs_do_not_matter(surface):
    data = sample()
    swapped = fit(data.assign(x=1e4 * data["z"], z=data["x"] / 50 - 3))
    assert_allclose(swapped.fittedvalues, surface.fittedvalues, atol=1e-3)
    assert_allclose(swapped.edf, surface.edf, atol=0.05)


def test_without_a_penalty_it_is_the_product_of_patsy_splines():
    data = sample()
    margins = [f"bs({name}, df=5, include_intercept=True)" for name in "xz"]
    products = fit(data, "0 + " + ":".join(margins))
    ours = fit(data, "te_shape(x, z, df=5, penalty=None)")
    assert_allclose(ours.llf, products.llf, atol=1e-6)
    assert_allclose(ours.aic, products.aic, atol=1e-3)


def test_elasticities_equal_finite_differences(surface):
    at = pd.DataFrame({"x": [0.3, 0.7, 1.4], "z": [0.6, 0.2, 0.5]})
    results = fit(sample(), outcome_scale="level")
    for name, found in results.elasticities(at)[["x", "z"]].items():
        up, down = (
            np.log(surface.predict(at.assign(**{name: at[name] * np.exp(step)})))
            for step in (1e-5, -1e-5)
        )
        assert_allclose(found, (up - down) / 2e-5, atol=1e-6)


@pytest.mark.slow
def test_it_takes_trimming_bounds_other_terms_and_saving(tmp_path):
    data = sample()
    data.loc[:11, "y"] += 3
    results = fit(data, f"{TERM} + w", trim=0.05, frontier_bounds=(0, 3.8))
    assert results.trimmed[:12].all() and results.raw is not results
    assert results.fittedvalues.max() < 3.8 + 1e-8 and error(results, data) < 0.004
    results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    bands = [each.get_prediction(data[:5]).conf_int() for each in (loaded, results)]
    assert_allclose(*bands)


def test_a_panel_takes_it():
    data, firm = sample(), np.arange(600) // 6
    data["y"] += np.random.default_rng(1).normal(0, 0.2, 100)[firm]
    model = PanelSFMA.from_formula(f"y ~ {TERM}", data, entity=firm, effects="random")
    results = model.fit()
    assert results.converged and error(results, data) < 0.01
    assert_shapes(results, *[("incr", "concave")] * 2)


def test_the_plot_is_blank_where_there_are_no_rows():
    data = sample().query("x + z < 1.2")
    results = fit(data)
    axes = results.plot_surface("x", "z").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "z")
    filled = axes.collections[0]
    for point, shown in (((0.4, 0.4), True), ((0.9, 0.9), False)):
        bands = [path.contains_point(point) for path in filled.get_paths()]
        assert any(bands) == shown
        if shown:
            low, high = filled.levels[bands.index(True) :][:2]
            assert low <= results.predict({"x": [0.4], "z": [0.4]}).iloc[0] <= high
    with pytest.raises(InputError, match="two different inputs"):
        results.plot_surface("x", "x")


def test_other_packages_get_the_columns_and_a_warning():
    with pytest.warns(SFMAWarning, match="do not carry"):
        columns = patsy.dmatrix("0 + te_shape(x, z, df=4)", sample())
    assert columns.shape == (600, 15) and te_shape.__name__ == "te_shape"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("te_shape(x, x)", "identical"),
        ("te_shape(x, np.log(x))", "functions of the same variable"),
        ("te_shape(x, z, w)", "two inputs"),
        ("te_shape(x, incr)", "two inputs"),
        ("te_shape(x, np.round(z))", "distinct values"),
        ("te_shape(x, z, df=30)", "limit is 500"),
        ("te_shape(x, z, penalty=-2)", "can't be negative"),
        ("te_shape(x, z, shape={'w': ('incr',)})", "keys of shape"),
    ],
)
def test_bad_input_is_named(terms, message):
    with pytest.raises(InputError, match=message):
        fit(sample(), terms)
