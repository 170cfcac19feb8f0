import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sfmastats.exceptions import InputError
from tests.models.samples import SPLINE, model, sample


@pytest.fixture(scope="module")
def shares():
    data = sample().assign(p=lambda d: special.expit(d.y - 3))
    return model(data, SPLINE.replace("y ~", "logit(p) ~") + " + g").fit()


def test_a_log_line_gives_fiellers_interval():
    data = sample().assign(y=lambda d: np.exp(d.y))
    results = model(data, "np.log(y) ~ np.log(x1) + x2").fit()
    found = results.required("x1", 45, at={"x2": 0.1}, alpha=0.1).loc[45]
    b, v = results.params.to_numpy()[:3], results.cov_params().to_numpy()[:3, :3]
    held, z = np.array([1, 0, 0.1]), stats.norm.ppf(0.95)
    gap = held @ b - np.log(45)
    square = [b[1] ** 2, 2 * gap * b[1], gap**2]
    limits = np.roots(
        square - z**2 * np.array([v[1, 1], 2 * held @ v[1], held @ v @ held])
    )
    assert_allclose(np.log(found), [-gap / b[1], *np.sort(limits)], 1e-8)


def test_targets_are_in_the_outcomes_units_and_invert_the_band(shares):
    data, targets = sample(), [0.6, 0.7, 0.75]
    found = shares.required("x1", targets)
    assert found.index.tolist() == targets
    held = {"x2": data.x2.median(), "g": data.g.mode()[0]}
    ends = {"required": "mean", "lower": "mean_ci_upper", "upper": "mean_ci_lower"}
    for column, curve in ends.items():
        band = shares.get_prediction({"x1": found[column].to_numpy(), **held})
        assert_allclose(band.summary_frame(original_scale=True)[curve], targets, 1e-8)


def test_the_search_keeps_to_the_datas_range(shares):
    found = shares.required("x1", [0.01, 0.99])
    assert_allclose(found, [[sample().x1.min()] * 3, [np.inf] * 3])


def test_each_row_of_at_gets_its_answers(shares):
    rows = sample().query("abs(x2) < 0.2")[:2]
    found = shares.required("x1", [0.65, 0.7], at=rows)
    for label, row in rows.iterrows():
        assert_allclose(found.loc[label], shares.required("x1", [0.65, 0.7], at=row))


def test_a_falling_cost_frontier_mirrors_a_rising_one():
    data = sample()
    rising = model(data, SPLINE, se="2 * se").fit().required("x1", 3.9)
    formula = "I(-y) ~ bs_shape(x1, df=4, decr, convex) + x2"
    falling = model(data, formula, se="2 * se", cost=True).fit().required("x1", -3.9)
    assert_allclose(falling, rising, 1e-5)


def test_a_step_is_found_at_its_left_end():
    formula = "y ~ bs_shape(x1, knots=[2, 3], degree=0, incr) + x2"
    results = model(sample(), formula, se="2 * se").fit()
    height = results.predict({"x1": [2.5], "x2": 0})[0]
    found = results.required("x1", [height - 0.01, height], at={"x2": 0})
    assert_allclose(found["required"], 2, 1e-8)


def test_a_curve_that_turns_is_refused():
    data = sample().assign(y=lambda d: d.y - (d.x1 - 2) ** 2)
    with pytest.raises(InputError, match=r"not monotone in x1: it turns near 2\."):
        model(data, "y ~ x1 + I(x1**2) + x2").fit().required("x1", 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x", 0.6), "not a numeric variable"),
        (("g", 0.6), "not a numeric variable"),
        (("x1", 80), "strictly between 0 and 1"),
        (("x1", [0.6, np.nan]), "finite number"),
        (("x1", 0.6, {"x22": 1}), "Did you mean 'x2'"),
        (("x1", 0.6, {"x1": 1}), "other variables"),
        (("x1", 0.6, pd.Series({"x2": np.nan})), "missing values"),
        (("x1", 0.6, {"g": "d"}), "not among its levels"),
        (("x1", 0.6, None, 5), "alpha must"),
    ],
)
def test_bad_questions_are_refused(shares, arguments, message):
    with pytest.raises(InputError, match=message):
        shares.required(*arguments)
