import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sfmastats import StoNED, compare_efficiencies
from sfmastats.exceptions import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")


def world(n, inputs, cost):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1, (n, inputs))
    frontier = x.sum(axis=1) ** (1.3 if cost else 0.7)
    error = rng.normal(0, 0.1, n) + (1 if cost else -1) * abs(rng.normal(0, 0.4, n))
    return x, frontier * np.exp(error), frontier


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("inputs", [1, 2])
def test_agrees_with_a_general_solver(cost, inputs):
    n = 12
    x, y, _ = world(n, inputs, cost)
    x[-1] = x[0]
    res = StoNED(y, x, cost=cost, error="multiplicative").fit()

    def afriat(z):
        heights, slopes = z[:n], z[n:].reshape(x.shape)
        rises = np.einsum("ik,ijk->ij", slopes, x - x[:, None])
        return (-1 if cost else 1) * (heights[:, None] + rises - heights).ravel()

    start = np.r_[1 + x.sum(axis=1), np.ones(x.size)]
    matrix = np.column_stack([afriat(z) for z in np.eye(len(start))])
    truth = minimize(
        lambda z: (np.log(y / z[:n]) ** 2).sum(),
        start,
        jac=lambda z: np.r_[2 * np.log(z[:n] / y) / z[:n], np.zeros(x.size)],
        method="SLSQP",
        bounds=[(1e-3, None)] * n + [(0, None)] * x.size,
        constraints={
            "type": "ineq",
            "fun": lambda z: matrix @ z + 1e-10,
            "jac": lambda _: matrix,
        },
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert res.ssr == pytest.approx(truth.fun, rel=1e-6)
    shift = np.exp((-1 if cost else 1) * res.mean_inefficiency)
    assert_allclose(res.predict(), truth.x[:n] * shift, rtol=1e-4)
    scaled = StoNED(y * 1e7, x / 1e5, cost=cost, error="multiplicative").fit()
    assert_allclose(scaled.efficiency(), res.efficiency(), rtol=1e-5)


@pytest.mark.parametrize("cost", [False, True])
def test_recovers_the_truth_and_scores_new_rows(cost):
    x, y, frontier = world(5000, 1, cost)
    data = pd.DataFrame({"x": x[:, 0], "y": y})
    model = StoNED.from_formula("y ~ x", data, cost=cost)
    res = model.update(error="multiplicative").fit("qle")
    assert (res.eta**0.5, res.gamma**0.5) == pytest.approx((0.4, 0.1), abs=0.02)
    assert np.median(np.abs(np.log(res.predict() / frontier))) < 0.02
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.efficiency(new=data), res.efficiency())
    assert_allclose(
        compare_efficiencies([res]).efficiencies["StoNED"], res.efficiency()
    )
    assert not (res.predict({"x": [-1e3, 0, 1e6]}) <= 0).any()
    assert "multiplicative" in str(loaded.summary())
    with pytest.raises(InputError, match="zero or negative in row 0"):
        res.efficiency(new={"x": [1], "y": [0]})


def test_a_perfect_fit_has_no_inefficiency():
    x = np.arange(1.0, 30)
    res = StoNED(np.sqrt(x), x, error="multiplicative").fit()
    assert res.ssr == res.eta == res.gamma == 0


def test_a_negative_frontier_warns_with_advice_that_works(shared_data):
    model = StoNED.from_formula(
        "cost ~ output", shared_data("electricity.csv"), cost=True
    )
    with pytest.warns(DataWarning, match='negative in 52 .*error="multiplicative"'):
        res = model.fit()
    with pytest.raises(InputError, match='error="multiplicative"'):
        res.efficiency("level")
    assert (model.update(error="multiplicative").fit().predict() > 0).all()


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("np.log(y) ~ x", "multiplicative", "takes the log itself"),
        ("I(y - 1) ~ x", "multiplicative", "zero or negative in row 0"),
        ("y ~ x", "mult", "Did you mean 'multiplicative'"),
    ],
)
def test_refusals(formula, error, message):
    with pytest.raises(InputError, match=message):
        StoNED.from_formula(formula, {"x": [1, 2, 3], "y": [1, 3, 4]}, error=error)
