import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from sfmastats import DEA, datasets
from sfmastats.dea import scoring
from sfmastats.exceptions import InputError

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/r.json").read_text())
SEVERAL = "Energy + Length ~ OPEX + CAPEX"
every_rts = pytest.mark.parametrize("rts", ["crs", "vrs", "nirs", "ndrs", "fdh"])


@pytest.fixture
def shops():
    """The frontier joins a, b and c; d is inside it, and e wastes input."""
    columns = {"x": [2, 4, 8, 6, 10], "y": [1, 4, 6, 2.5, 6]}
    return pd.DataFrame(columns, list("abcde"))


@pytest.fixture
def firms():
    return datasets.electricity_firms.load_pandas().data.head(30)


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE if c["model"] == "DEA"], ids=lambda c: c["id"]
)
def test_agrees_with_r(case, shared_data):
    data = shared_data(case["data"])
    res = DEA.from_formula(case["formula"], data, **case["options"]).fit()
    assert_allclose(res.efficiency(), case["efficiency"], rtol=0, atol=1e-7)


def test_worked_example(shops):
    res = DEA.from_formula("y ~ x", shops).fit()
    assert res.model.exog_names == ["x"]
    assert res.efficiency().to_dict() == {"a": 1, "b": 1, "c": 1, "d": 0.5, "e": 1}
    assert_allclose(res.fittedvalues, [1, 4, 6, 5, 6])
    assert_allclose(res.resid, [0, 0, 0, -2.5, 0])
    assert_allclose(res.slacks(), [[0, 0]] * 4 + [[2, 0]])
    assert_allclose(res.targets().loc[["d", "e"], ["x", "y"]], [[6, 5], [8, 6]])
    assert res.peers().loc["d"].to_numpy().tolist() == [["b", 0.5, 1], ["c", 0.5, 2]]
    assert_allclose(res.scale_efficiency(), [0.5, 1, 0.75, 5 / 6, 0.6])
    kinds = ["increasing", "constant", *["decreasing"] * 3]
    assert res.returns_to_scale().tolist() == kinds


def test_input_orientation_has_the_same_frontier(shops):
    res = DEA.from_formula("y ~ x", shops, orientation="input").fit()
    assert_allclose(res.efficiency(), [1, 1, 1, 0.5, 0.8])
    assert_allclose(res.fittedvalues, [1, 4, 6, 5, 6])
    assert_allclose(res.least_input(), [2, 4, 8, 3, 8])
    assert_allclose(res.least_input({"y": [5, 7]}), [6, np.nan])


def test_new_points(shops):
    res = DEA.from_formula("y ~ x", shops).fit()
    new = pd.DataFrame({"x": [1, 3, np.nan, 99], "y": [1, 5, 1, 3]}, list("wxyz"))
    expected = pd.Series([np.nan, 2.5, np.nan, 6], new.index, name="frontier")
    assert_series_equal(res.predict(new[["x"]]), expected)
    assert_allclose(res.efficiency(new), [np.nan, 2, np.nan, 0.5])
    assert res.predict({"x": [np.nan]}).isna().all()
    with pytest.raises(InputError, match="x is negative in rows 'w', 'x', 'z'"):
        res.predict(-new)
    with pytest.raises(InputError, match="no column 'y'"):
        res.efficiency(new[["x"]])


@every_rts
@pytest.mark.parametrize("orientation", ["input", "output"])
def test_targets_are_the_peers_sums_and_the_move_plus_slacks(firms, rts, orientation):
    res = DEA.from_formula(SEVERAL, firms, rts=rts, orientation=orientation).fit()
    targets, peers, slacks = res.targets(), res.peers(), res.slacks()
    parts = firms.loc[peers["peer"], targets.columns].set_axis(peers.index)
    assert_allclose(parts.mul(peers["weight"], axis=0).groupby(level=0).sum(), targets)
    x, y, score = res.model.exog, res.model.endog, res.efficiency().to_numpy()[:, None]
    moved = np.hstack([x * score, y] if orientation == "input" else [x, y / score])
    assert_allclose(moved + slacks * [-1, -1, 1, 1], targets, rtol=1e-7)
    assert_allclose(res.efficiency(targets), 1, atol=1e-7)


def test_arrays_and_formulas_agree(firms):
    y, x = firms[["Energy", "Length"]].to_numpy(), firms[["OPEX", "CAPEX"]].to_numpy()
    res = DEA(y, x, rts="crs").fit()
    for formula in (SEVERAL, SEVERAL + " - 1"):
        other = DEA.from_formula(formula, firms, rts="crs").fit()
        assert_array_equal(res.efficiency(), other.efficiency())
    assert list(res.slacks()) == ["x1", "x2", "y1", "y2"]
    assert_allclose(res.efficiency((y[:3] / 2, x[:3])), res.efficiency()[:3] / 2)
    with pytest.raises(InputError, match="endog, exog"):
        res.efficiency(x)
    with pytest.raises(InputError, match="3 rows, and endog 2"):
        res.efficiency((y[:2], x[:3]))


def test_missing_rows_subset_and_the_callers_names(firms):
    def thousands(values):
        return values / 1000

    messy = firms.astype("Float64").set_axis(list("abc") * 10)
    messy.iloc[0, 0] = messy.iloc[4, 3] = pd.NA
    formula, chosen = "Energy ~ thousands(OPEX)", np.arange(30) < 25
    res = DEA.from_formula(formula, messy, chosen).fit()
    clean = DEA.from_formula("Energy ~ OPEX", firms[:25].drop([0, 4])).fit()
    assert_allclose(res.efficiency(), clean.efficiency())
    assert res.efficiency().index.equals(messy.index[:25].delete([0, 4]))
    assert ["Rows dropped (missing):", "2"] in res.summary2().tables[0][
        [2, 3]
    ].to_numpy().tolist()
    with pytest.raises(InputError, match="missing in row"):
        DEA.from_formula(formula, messy, missing="raise")


def test_peers_on_a_multiindex(shops):
    shops.index = pd.MultiIndex.from_arrays([shops.index, [2020] * 5])
    peers = DEA.from_formula("y ~ x", shops).fit().peers()
    assert peers.loc["d", "peer"].tolist() == [("b", 2020), ("c", 2020)]


def test_outputs_for_one_unit_of_input():
    res = DEA([[1, 5], [4, 4], [2, 2]], [1, 1, 1], rts="crs").fit()
    assert_allclose(res.efficiency(), [1, 1, 0.5])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I(x - 3)", {}, r"negative inputs, and I\(x - 3\) is negative in row 'a'"),
        ("np.log(y / 2) ~ x", {}, "negative outputs.*row 'a'.*without the log"),
        ("I(y - 1) ~ x", {}, r"outputs \(I\(y - 1\)\) are all zero in row 'a'"),
        ("y ~ I(x - 2)", {"rts": "crs"}, "inputs.*all zero in row 'a'"),
        ("y ~ x + C(x > 4)", {}, "category.*subset="),
        ("y ~ bs_shape(x, df=3, incr)", {}, "Write x alone"),
        ("y ~ x + I(0 * x + 1)", {}, "constant"),
        ("y ~ 1", {}, "at least one input"),
        ("1 + y ~ x", {}, "no intercept"),
        ("y ~ x + y", {}, "both an input and an output"),
        ("y ~ x", {"se": 1}, "'se' is not an option"),
        ("y ~ x", {"rts": "VRS"}, "Did you mean 'vrs'"),
        ("y ~ x", {"orientation": "in"}, "orientation='in'"),
    ],
)
def test_refusals(shops, formula, options, message):
    with pytest.raises(InputError, match=message):
        DEA.from_formula(formula, shops, **options)


def test_refusals_of_arrays_and_methods(shops, firms):
    with pytest.raises(InputError, match="const is constant"):
        DEA(shops["y"], sm.add_constant(shops["x"]))
    with pytest.raises(InputError, match="'cost' is not an option"):
        DEA(shops["y"], shops["x"], cost=True)
    with pytest.raises(InputError, match="'trim' is not an option"):
        DEA(shops["y"], shops["x"]).fit(trim=0.1)
    with pytest.raises(InputError, match="vrs"):
        DEA(shops["y"], shops["x"], rts="fdh").fit().scale_efficiency()
    res = DEA.from_formula(SEVERAL, firms).fit()
    for call in (res.predict, res.plot_frontier, lambda: res.resid, res.least_input):
        with pytest.raises(InputError, match="With several"):
            call()
    with pytest.raises(InputError, match="scale='log'"):
        res.efficiency(scale="log")


def test_changing_a_result_leaves_the_fit_alone(shops):
    res = DEA.from_formula("y ~ x", shops).fit()
    scores, slacks = res.efficiency(), res.slacks()
    scores[:], slacks[:] = 0, 0
    assert res.efficiency().min() == 0.5
    assert res.slacks().loc["e", "x"] == 2


def test_a_loaded_fit_solves_nothing_again(firms, tmp_path, monkeypatch):
    res = DEA.from_formula(SEVERAL, firms).fit()
    peers, slacks, scale = res.peers(), res.slacks(), res.scale_efficiency()
    res.save(tmp_path / "fit")
    monkeypatch.setattr(scoring, "program", None)
    loaded = sm.load(tmp_path / "fit")
    assert_frame_equal(loaded.peers(), peers)
    assert_frame_equal(loaded.slacks(), slacks)
    assert_series_equal(loaded.scale_efficiency(), scale)
    assert str(loaded.summary()) == str(res.summary())


@every_rts
@pytest.mark.parametrize("formula", ["Energy ~ OPEX", "Energy ~ OPEX + CAPEX"])
def test_saved_with_and_without_rows(firms, formula, rts):
    res = DEA.from_formula(formula, firms, rts=rts).fit()
    assert_frame_equal(pickle.loads(pickle.dumps(res)).peers(), res.peers())
    frontier, scores, text = res.fittedvalues, res.efficiency(), str(res.summary())
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(firms), frontier)
    assert_allclose(loaded.efficiency(firms), scores)
    assert str(loaded.summary()) == text
    calls = ("efficiency", "predict", "peers", "slacks", "targets", "scale_efficiency")
    for name in calls[: 5 if rts == "fdh" else 6]:
        with pytest.raises(InputError, match="remove_data"):
            getattr(loaded, name)()


def test_plot_draws_the_frontier(shops):
    figure = DEA.from_formula("y ~ x", shops).fit().plot_frontier()
    x, y = figure.axes[0].lines[0].get_data()
    assert_allclose(y, np.interp(x, [2, 4, 8], [1, 4, 6]))
    plt.close(figure)


@every_rts
def test_many_rows_agree_with_those_on_the_frontier(rts):
    rng = np.random.default_rng(0)
    x = np.round(rng.uniform(1, 9, 40_000), 2)
    y = np.round(np.sqrt(x) * rng.uniform(0.3, 1, len(x)), 2)
    res = DEA(y, x, rts=rts).fit()
    best = pd.Series(y).groupby(x).max()
    few = DEA(best.to_numpy(), best.index.to_numpy(), rts=rts).fit()
    assert_allclose(res.efficiency(), y / few.predict(x))
