import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA
from sfmastats.exceptions import SFMAWarning
from sfmastats.simulate import paper

FORMULA = "y ~ bs_shape(x, df=6, incr, concave)"


@pytest.fixture
def data():
    data = paper(1, 0)
    return data.assign(w=np.floor(5 * data["x"] ** 2 + np.arange(len(data)) % 2))


def test_weights_equal_repeated_rows_knots_included(data):
    weighted = SFMA.from_formula(FORMULA, data, se="se", weights="w").fit()
    rows = data.loc[data.index.repeat(data["w"].astype(int))]
    repeated = SFMA.from_formula(FORMULA, rows, se="se").fit()
    assert_allclose(weighted.llf, repeated.llf, rtol=1e-10)
    assert_allclose(weighted.params, repeated.params, atol=1e-7)


@pytest.mark.parametrize("factor", [0.37, 1e9])
def test_any_weights_put_knots_at_their_quantiles(data, factor):
    model = SFMA.from_formula(FORMULA, data, se="se", weights=factor * data["w"])
    knots = model.inputs.designs["frontier"].factors[0].spline.breaks[1:-1]
    below = [np.average(data["x"] <= knot, weights=data["w"]) for knot in knots]
    assert_allclose(below, [0.25, 0.5, 0.75], atol=data["w"].max() / data["w"].sum())


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=6)",
        "cr(x, df=4, constraints='center')",
        "center(x) + I(center(x) ** 2)",
        "standardize(x)",
        "I((x - x.mean()) / np.median(x))",
        "bs_shape(x, knots=np.quantile(x, [0.3, 0.6]))",
        "translog(center(x) + 9)",
    ],
)
@pytest.mark.parametrize("least", [0, 1])
def test_whatever_a_term_learns_counts_the_weights(term, least):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 9, 80), "y": rng.normal(size=80)})
    data["w"] = np.where(data.x > 7, least, np.where(data.x < 3, 5, 1))
    repeated = data.loc[data.index.repeat(data.w)]
    found, expected = (
        SFMA.from_formula(f"y ~ {term}", rows, inefficiency=None, **options).fit()
        for rows, options in ((data, {"weights": "w"}), (repeated, {}))
    )
    np.testing.assert_allclose(found.predict(repeated), expected.fittedvalues, 1e-6)
    if least or not term.startswith("bs("):  # patsy's bs must reach every row
        np.testing.assert_allclose(found.params, expected.params, 1e-6)


@pytest.mark.parametrize("term", ["x.rank()", "x.groupby(w).transform('mean')"])
def test_a_term_that_cannot_count_the_weights_says_so(term, data):
    with pytest.warns(SFMAWarning, match="ignores their weights"):
        SFMA.from_formula(f"y ~ {term}", data.assign(w=1 + data.index % 3), weights="w")
