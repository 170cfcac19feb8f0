import pickle
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from sfmastats import StoNED
from sfmastats.exceptions import BoundaryWarning, DataWarning, InputError, SkewWarning
from sfmastats.stoned import model
from sfmastats.stoned.cnls import fit_cnls

pytestmark = pytest.mark.filterwarnings("error::sfmastats.exceptions.SFMAWarning")
both_methods = pytest.mark.parametrize("method", ["moments", "qle"])


def draw(n=2000):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(1, 9, (2, n))
    y = 3 + np.log(x) + rng.normal(0, 0.2, n) - np.abs(rng.normal(0, 0.5, n))
    return pd.DataFrame({"x": x, "z": z, "y": y})


@both_methods
def test_recovers_the_truth(method):
    data = draw(50_000)
    res = StoNED.from_formula("y ~ x", data).fit(method)
    assert_allclose([res.eta, res.gamma], [0.25, 0.04], atol=0.01)
    assert_allclose(res.predict({"x": [2, 5, 8]}), 3 + np.log([2, 5, 8]), atol=0.03)
    assert_allclose(res.predict(data), res.fittedvalues)
    assert_allclose(res.resid.mean(), -res.mean_inefficiency)
    assert_allclose(res.ssr, res.resid.var(ddof=0) * res.nobs)


def test_scores_are_conditional_means():
    res = StoNED.from_formula("y ~ x", draw()).fit()
    v = np.linspace(0, 6, 20_001)
    noise = stats.norm.pdf(res.resid.to_numpy()[:5, None] + v, scale=res.gamma**0.5)
    density = noise * stats.norm.pdf(v, scale=res.eta**0.5)
    density /= integrate.simpson(density, x=v)[:, None]
    mean = integrate.simpson(density * v, x=v)
    assert_allclose(res.inefficiency()[:5], mean)
    assert_allclose(res.inefficiency("mode")[:5], v[density.argmax(axis=1)], atol=3e-4)
    assert_allclose(
        res.efficiency("log")[:5], integrate.simpson(density / np.exp(v), x=v)
    )
    assert_allclose(res.efficiency("level")[:5], 1 - mean / res.fittedvalues[:5])


@both_methods
def test_cost_mirrors_production(method):
    data = draw()
    production = StoNED(data["y"], data["x"]).fit(method)
    cost = StoNED(20 - data["y"], -data["x"], cost=True).fit(method)
    assert_allclose(cost.fittedvalues, 20 - production.fittedvalues)
    assert_allclose(cost.efficiency("log"), production.efficiency("log"), rtol=1e-6)
    ratio = cost.fittedvalues / (cost.fittedvalues + cost.inefficiency())
    assert_allclose(cost.efficiency("level"), ratio)


def test_with_method_equals_a_new_fit():
    model = StoNED.from_formula("y ~ x", draw())
    other = model.fit().with_method("qle")
    assert other.method == "qle"
    assert_array_equal(other.efficiency("log"), model.fit("qle").efficiency("log"))


@both_methods
def test_wrong_skew(method):
    data = draw().eval("y = 2 * (3 + log(x)) - y")
    with pytest.warns(SkewWarning, match="cost=True") as caught:
        res = StoNED.from_formula("y ~ x", data).fit(method)
    assert caught[0].filename == __file__
    assert res.eta == 0
    assert (res.inefficiency() == 0).all()
    assert (res.efficiency("log") == 1).all()
    assert "wrong sign" in str(res.summary())


def test_excess_skew_leaves_no_noise():
    data = draw()
    data.loc[:9, "y"] -= 5
    with pytest.warns(BoundaryWarning, match="gamma is on its boundary"):
        res = StoNED.from_formula("y ~ x", data).fit()
    assert res.gamma == 0
    assert_allclose(res.inefficiency(), (-res.resid).clip(lower=0), atol=1e-12)
    assert_allclose(res.efficiency("log"), np.exp(-res.inefficiency()))


def test_perfect_fit():
    with pytest.warns(BoundaryWarning, match="passes through every row"):
        res = StoNED([1, 3, 4], [1, 2, 3]).fit()
    assert res.efficiency("log").tolist() == [1, 1, 1]


def test_a_ridge_is_reported(monkeypatch):
    def with_ridge(*args, **kwargs):
        return replace(fit_cnls(*args, **kwargs), ridge=1e-10)

    monkeypatch.setattr(model, "fit_cnls", with_ridge)
    with pytest.warns(DataWarning, match="ridge of 1e-10"):
        res = StoNED.from_formula("y ~ x", draw()).fit()
    assert "ridge" in str(res.summary())


def test_missing_rows_and_a_repeated_index():
    data = draw()
    messy = data.astype("Float64").set_axis(list("ab") * 1000)
    messy.iloc[0, 0] = messy.iloc[3, 2] = messy.iloc[5, 1] = pd.NA
    res = StoNED.from_formula("y ~ x", messy).fit()
    clean = data.drop([0, 3]).to_numpy()
    assert_array_equal(
        res.efficiency("log"), StoNED(clean[:, 2], clean[:, 0]).fit().efficiency("log")
    )
    assert res.efficiency("log").index.equals(messy.index.delete([0, 3]))
    assert "Rows dropped (missing):,2" in res.summary().as_csv()
    assert res.predict(messy[:2]).isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y + z ~ x", {}, "one outcome"),
        ("y ~ x + C(z > 4)", {}, "category"),
        ("y ~ bs_shape(x, incr)", {}, "Write x alone"),
        ("y ~ x + I(0 * z)", {}, r"I\(0 \* z\) is constant"),
        ("y ~ x", {"se": "z"}, "'se' is not an option"),
        ("y ~ x", {"cost": "False"}, "True or False"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(InputError, match=message):
        StoNED.from_formula(formula, draw(50), **options)


def test_refusals_of_fit():
    model = StoNED.from_formula("y ~ x + z", draw(200_000))
    with pytest.raises(InputError, match="'trim' is not an option"):
        model.fit(trim=0.1)
    with pytest.raises(InputError, match="Did you mean 'qle'"):
        model.fit("QLE")
    with pytest.raises(InputError, match="at most 5,000 distinct rows"):
        model.fit()


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@pytest.mark.parametrize("formula", ["y ~ x", "np.log(y) ~ x + np.log(z)"])
def test_saved_with_and_without_rows(formula, tmp_path):
    data = draw(80)
    res = StoNED.from_formula(formula, data, outcome_scale="log").fit("qle")
    res.save(tmp_path / "fit", remove_data=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole, bare = pickle.loads(pickle.dumps(res)), sm.load(tmp_path / "fit")
    assert_array_equal(whole.efficiency("log"), res.efficiency("log"))
    assert_array_equal(bare.predict(data), res.predict(data))
    assert str(bare.summary()) == str(whole.summary()) == str(res.summary())
    assert not bare._curve.resid.size
    for call in (bare.efficiency, bare.inefficiency, bare.predict, bare.plot_frontier):
        with pytest.raises(InputError, match="remove_data"):
            call()
    plt.close(whole.plot_frontier())
