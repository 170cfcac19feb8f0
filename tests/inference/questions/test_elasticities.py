import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from sfmastats import SFMA
from sfmastats.exceptions import InputError, SFMAWarning
from tests.models.samples import derivative, model, sample


def levels(cost=False):
    data = sample(cost=cost)
    shares = special.expit(data.y - 3)
    return data.assign(k=np.exp(data.x2), q=np.exp(data.y), p=shares)


@pytest.mark.parametrize(
    ("formula", "undo"),
    [
        ("np.log(q) ~ translog(x1, k) + z", np.exp),
        ("np.log10(q) ~ center(np.log(x1 / k)) + np.log2(k):g", lambda f: 10**f),
        ("logit(p) ~ bs_shape(x1, df=4, incr) + np.log(k) + z", special.expit),
        ("y ~ te_shape(x1, k, incr, df=4)", lambda f: f),
    ],
)
def test_elasticities_match_differences_of_the_frontier(formula, undo):
    data = levels()
    scale = {"outcome_scale": "level"} if formula.startswith("y") else {}
    results = model(data, formula, se=0.05, random_effect=True, **scale).fit()
    found = results.elasticities()
    assert found.columns.tolist() == ["x1", "k", "returns_to_scale"]

    def log_frontier(logs):
        moved = data.assign(x1=data.x1 * np.exp(logs[0]), k=data.k * np.exp(logs[1]))
        return np.log(undo(results.predict(moved)))

    expected = derivative(log_frontier, [0, 0], 1e-6)
    # A surface has a kink at the edge of the data.
    ranks = data[["x1", "k"]].rank()
    inside = ((ranks > 1) & (ranks < len(data))).all(axis=1)
    expected = np.c_[expected, expected.sum(axis=1)]
    assert_allclose(found[inside], expected[inside], atol=1e-5)
    assert_allclose(results.elasticities(data[3:6]), found[3:6], atol=1e-12)


def test_cobb_douglas_means_are_its_coefficients():
    fitted = model(levels(), "np.log(q) ~ np.log(x1) + np.log(k)")
    results = fitted.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    table = results.average_elasticities(alpha=0.1)
    test = results.t_test("np.log(x1), np.log(k), np.log(x1) + np.log(k)")
    expected = np.c_[test.effect, test.sd, test.conf_int(0.1), np.zeros(3)]
    assert_allclose(table, expected, 1e-6)


def test_means_count_weights_and_kept_rows():
    data = levels()
    results = model(data, "np.log(q) ~ translog(x1, k)", weights="w").fit(trim=0.03)
    weights, by_row = data.w * ~results.trimmed, results.elasticities()
    expected = np.average(by_row, axis=0, weights=weights)
    assert_allclose(results.average_elasticities()["elasticity"], expected)


def test_returns_to_scale_of_a_cost_frontier_need_outputs():
    results = model(levels(True), "np.log(q) ~ np.log(x1) + np.log(k)", cost=True).fit()
    assert results.elasticities().columns.tolist() == ["x1", "k"]
    found = results.average_elasticities(outputs="x1").loc["returns_to_scale"]
    slope, error = results.params["np.log(x1)"], results.bse["np.log(x1)"]
    assert_allclose(
        found[["elasticity", "std_err"]], [1 / slope, error / slope**2], 1e-6
    )


def test_dairy_farms_have_their_known_returns(shared_data):
    formula = "np.log(milk) ~ translog(cows, land, labor, feed)"
    results = SFMA.from_formula(formula, shared_data("dairyspain.csv")).fit()
    table = results.average_elasticities()
    found = table.loc["returns_to_scale", ["elasticity", "std_err"]]
    assert_allclose(found, [1.096, 0.012], atol=5e-4)
    assert_allclose(table["share_negative"], (results.elasticities() < 0).mean())


@pytest.mark.parametrize(
    ("formula", "inputs", "message"),
    [
        ("y ~ np.log(x1) + x2", None, "scale of y is unknown"),
        ("np.log(q * k) ~ np.log(x1 / k)", None, "k also stands on the left"),
        ("np.log(q / k) ~ np.log(x1)", None, "k is left out, but it divides"),
        ("np.log(q) ~ np.log(x1) + lnk", None, "lnk is left out"),
        ("np.log(q) ~ np.log(x1) + lnk", "lnk", "lnk is taken as a level"),
    ],
)
def test_doubtful_readings_warn(formula, inputs, message):
    results = model(levels().assign(lnk=lambda d: d.x2), formula).fit()
    with pytest.warns(SFMAWarning, match=message):
        results.elasticities(inputs=inputs)


def test_bad_questions_are_refused():
    results = model(levels(), "I(y - 3) ~ x1 + x2", outcome_scale="level").fit()
    for options, message in (
        ({}, "No variable enters"),
        ({"inputs": ["x1", "x3"]}, "inputs has 'x3'"),
        ({"inputs": "x1", "outputs": "x2"}, "for a cost frontier"),
        ({"inputs": "x1"}, "not positive in"),
    ):
        with pytest.raises(InputError, match=message):
            results.average_elasticities(**options)
    with pytest.warns(SFMAWarning, match="not positive in"):
        found = results.elasticities(inputs="x1")
    assert found["x1"].isna().equals(results.fittedvalues <= 0)
