import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from sfmastats import DEA, datasets
from sfmastats.exceptions import InputError

CONVEX = ["crs", "vrs", "nirs", "ndrs"]
every_rts = pytest.mark.parametrize("rts", [*CONVEX, "fdh"])
both_sides = pytest.mark.parametrize("orientation", ["input", "output"])
RICE = datasets.rice.load_pandas().data.query("year == 8")


def tied(n=14, seed=0):
    """Small whole numbers, with zeros, ties and a copy."""
    rng = np.random.default_rng(seed)
    x, y = (rng.integers(0, 5, (n, k)).astype(float) for k in (3, 2))
    x[~x.any(axis=1), 0] = y[~y.any(axis=1), 0] = 2
    x[-1], y[-1] = x[0], y[0]
    return x, y


def least(cost, rows, limit, rts, extra=0, equal=None):
    """Minimise over `extra` variables and then the weights, by a full program."""
    count = len(cost) - extra
    total = np.r_[np.zeros(extra), np.ones(count)][None]
    if rts in ("nirs", "vrs", "fdh"):
        rows, limit = np.vstack([rows, total]), np.r_[limit, 1]
    if rts in ("ndrs", "vrs", "fdh"):
        rows, limit = np.vstack([rows, -total]), np.r_[limit, -1]
    whole = total[0] * (rts == "fdh")
    return linprog(cost, rows, limit, *(equal or ()), integrality=whole).fun


@every_rts
@both_sides
def test_prices_against_full_programs(rts, orientation):
    x, y = tied()
    side = x if orientation == "input" else y
    prices = np.random.default_rng(1).lognormal(size=side.shape)
    table = (
        DEA(y, x, rts=rts, orientation=orientation).fit().economic_efficiency(prices)
    )
    for i, price in enumerate(prices):
        if orientation == "input":
            truth = least(x @ price, -y.T, -y[i], rts) / (x[i] @ price)
        else:
            truth = y[i] @ price / -least(-y @ price, x.T, x[i], rts)
        assert table["overall"][i] == pytest.approx(truth, abs=1e-6)
    assert (table <= 1).all(axis=None)
    assert_allclose(table["technical"] * table["allocative"], table["overall"])


@every_rts
@pytest.mark.parametrize("direction", ["both", "mean"])
def test_directions_against_full_programs(rts, direction):
    x, y = tied()
    found = DEA(y, x, rts=rts).fit().directional_distance(direction)
    points, cost = np.hstack([x, -y]), np.r_[-1, np.zeros(len(x))]
    for i, point in enumerate(points):
        step = np.abs(points.mean(axis=0) if direction == "mean" else point)
        truth = -least(cost, np.c_[step, points.T], point, rts, 1)
        assert found[i] == pytest.approx(truth, abs=1e-5 if rts == "fdh" else 1e-8)


@every_rts
def test_one_sided_directions_are_radial(rts):
    model = DEA(*tied()[::-1], rts=rts)
    res, saving = model.fit(), model.update(orientation="input").fit()
    assert_allclose(1 + res.directional_distance("outputs"), 1 / res.efficiency())
    assert_allclose(1 - res.directional_distance("inputs"), saving.efficiency())


@pytest.mark.parametrize("rts", CONVEX)
@pytest.mark.parametrize("direction", ["both", "inputs", "mean"])
def test_undesirable_outputs_against_full_programs(rts, direction):
    x, y = tied(10, seed=3)
    found = DEA(y, x, rts=rts).fit().directional_distance(direction, "y2")
    active = np.hstack([x, -y[:, :1], y[:, 1:]])
    columns = np.vstack([active, active * [1, 1, 1, 0, 0]]).T
    cost = np.r_[-1, np.zeros(2 * len(x))]
    for i, point in enumerate(active):
        step = np.abs(active.mean(axis=0) if direction == "mean" else point)
        step[3:] *= direction != "inputs"
        rows = np.c_[step, columns]
        truth = -least(cost, rows[:4], point[:4], rts, 1, (rows[4:], point[4:]))
        assert found[i] == pytest.approx(truth, abs=1e-8)


@every_rts
def test_slacks_based_score_is_the_least_ratio(rts):
    x, y = tied()
    y += 1
    res, points = DEA(y, x, rts=rts).fit(), np.hstack([x, -y])
    for orientation, sides in ((None, 1), ("input", np.array([1, 1, 1, 0, 0]))):
        scores = res.slacks_based_efficiency(orientation)
        for score, point in zip(scores, points, strict=True):
            # At the least ratio, the numerator less that many denominators is 0.
            weights = sides * np.r_[np.full(3, 1 / 3), np.full(2, score / 2)]
            worth = np.divide(weights, abs(point), np.zeros(5), where=point != 0)
            gain = point @ worth - least(points @ worth, points.T, point, rts)
            assert 1 - score - gain == pytest.approx(0, abs=1e-6)


@every_rts
@pytest.mark.parametrize("formula", ["prod ~ area", "prod ~ area + labor"])
def test_super_efficiency_is_a_fit_without_the_row(rts, formula):
    res = DEA.from_formula(formula, RICE, rts=rts).fit()
    scores = res.super_efficiency()
    for label in res.efficiency().nlargest(3).index:
        others = DEA.from_formula(formula, RICE.drop(label), rts=rts).fit()
        assert_allclose(scores[[label]], others.efficiency(RICE.loc[[label]]))


@pytest.mark.parametrize("rts", ["crs", "vrs"])
def test_units_and_order_do_not_matter(rts):
    def measures(data):
        formula = "prod + other ~ area + labor"
        res = DEA.from_formula(formula, data, rts=rts, orientation="input").fit()
        found = [
            res.economic_efficiency(["areap", "laborp"]),
            res.super_efficiency(),
            res.directional_distance("mean", "npk"),
            res.slacks_based_efficiency(),
        ]
        return pd.concat(found, axis=1).sort_index()

    data = RICE.head(20)
    units = {"area": 1e9, "areap": 1e-9, "prod": 1e-8, "npk": 1e7}
    scaled = data.assign(**{k: data[k] * unit for k, unit in units.items()})
    assert_allclose(measures(scaled[::-1]), measures(data), atol=1e-9)


def test_prices_in_every_form():
    data = RICE.assign(prod=RICE["prod"].mask(RICE["farm"] == 2))
    res = DEA.from_formula("prod ~ area + labor", data, orientation="input").fit()
    expected = res.economic_efficiency(["areap", "laborp"])
    frame = data[["areap", "laborp"]]
    for prices in (
        {"labor": "laborp", "area": "areap"},
        frame[::-1],
        frame.to_numpy(),
        frame.set_axis(["area", "labor"], axis=1)[["labor", "area"]],
        [data["areap"] / data["laborp"], 1],
    ):
        assert_allclose(res.economic_efficiency(prices), expected)
    revenue = res.model.update(orientation="output").fit()
    assert (revenue.economic_efficiency("price")["allocative"] == 1).all()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("economic_efficiency", [["areap"]], "for each input: area, labor. It has 1"),
        ("economic_efficiency", [{"area": 1, "labour": 1}], "It has area, labour"),
        ("economic_efficiency", [["areap", "laborpp"]], "laborp"),
        ("economic_efficiency", [["areap", "gap"]], "labor, gap, is missing in row"),
        ("economic_efficiency", [[1, 0]], "labor is zero or negative"),
        ("economic_efficiency", [[1, np.inf]], "price of labor"),
        ("economic_efficiency", [[1, [1, 2]]], "length must match"),
        ("directional_distance", ["output"], "Did you mean 'outputs'"),
        ("directional_distance", ["outputs"], "all that would move is zero in row"),
        ("directional_distance", ["both", "area"], "area is an input"),
        ("directional_distance", ["both", "prod"], "One must be desirable"),
        ("directional_distance", ["both", "gap"], "gap is missing"),
        ("directional_distance", ["both", "below"], "below is negative"),
        ("slacks_based_efficiency", [], "an output is zero in row"),
    ],
)
def test_refusals(method, arguments, message):
    other = RICE["farm"] != 3
    data = RICE.assign(
        gap=RICE["npk"].where(other), prod=RICE["prod"] * other, below=-1
    )
    res = DEA.from_formula("prod ~ area + labor", data, orientation="input").fit()
    with pytest.raises(InputError, match=message):
        getattr(res, method)(*arguments)
