"""`homogeneous=`: scaling the prices scales the cost, at any point."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, PanelSFMA
from sfmastats.exceptions import InputError, SFMAWarning

PRICES = ["wl", "wk", "wf"]
LOGS = "np.log(y) + np.log(wl) + np.log(wk) + np.log(wf)"


def utilities(seed, rows=200):
    rng = np.random.default_rng(seed)
    levels = np.exp(rng.normal(size=(rows, 4)) * 0.4) * [1e6, 20, 0.1, 2]
    data = pd.DataFrame(levels, columns=["y", *PRICES])
    error = rng.normal(0, 0.05, rows) + np.abs(rng.normal(0, 0.2, rows))
    cost = data.y**0.9 * data.wl**0.3 * data.wk**0.2 * data.wf**0.5 * np.exp(error)
    firm, year = np.divmod(np.arange(rows), 5)
    data = data.assign(cost=cost, firm=firm, year=year + 2000, g=firm % 3)
    return data.join(np.log(data[["cost", "y", *PRICES]]).add_prefix("ln"))


DATA = utilities(0)


def fit(formula, names=PRICES, **options):
    model = SFMA.from_formula(formula, DATA, cost=True, homogeneous=names, **options)
    return model.fit()


@pytest.mark.grid
@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("formula", "to_cost", "restrictions"),
    [
        (f"np.log(cost) ~ {LOGS}", np.exp, 1),
        (f"np.log10(cost) ~ {LOGS}", lambda f: 10**f, 1),
        ("np.log2(cost) ~ translog(y, wl, wk, wf)", np.exp2, 5),
        ("np.log(cost) ~ translog(y, wl, wk, wf) * C(g)", np.exp, 15),
        ("np.log(cost) ~ translog(y, wl / wf, wk / wf) + np.log(wf)", np.exp, 1),
        (
            "np.log(cost) ~ bs_shape(np.log(wl / wf), incr) + np.log(wk) + np.log(y)",
            np.exp,
            1,
        ),
        (f"np.log(cost) ~ {LOGS} + bs_shape(wl / wf, penalty='auto')", np.exp, None),
        ("cost ~ y:(wl + wk + wf + np.sqrt(wl * wk) + np.sqrt(wl * wf))", np.abs, 1),
    ],
)
def test_scaling_prices_scales_cost(formula, to_cost, restrictions):
    res, new = fit(formula), utilities(1, 30)
    for factor in (0.01, 1.3, 50):
        dearer = new.assign(**{name: factor * new[name] for name in PRICES})
        ratio = to_cost(res.predict(dearer)) / to_cost(res.predict(new))
        assert_allclose(ratio, factor, rtol=1e-7)
    if restrictions:
        free = len(res.params) - restrictions
        assert_allclose(res.aic, 2 * free - 2 * res.llf)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("np.log(cost) ~ translog(y, wl, wk, wf)", {}),
        ("np.log(cost / wf) ~ translog(y, wl, wk, wf)", {}),
        ("I(np.log(cost) - np.log(wk)) ~ translog(y, wl, wk, wf)", {}),
        ("np.log(cost / wf) ~ translog(y, wl / wf, wk / wf)", {}),
        ("lncost ~ translog(y, wl, wk, wf)", {"outcome_scale": "log"}),
        (
            "np.log(cost) ~ translog(y, wl, wk, wf)",
            {"constraints": "log(wl) + log(wk) + log(wf) = 1"},
        ),
    ],
)
def test_it_equals_dividing_by_one_price(formula, options):
    res = fit(formula, **options)
    divided = fit("np.log(cost / wf) ~ translog(y, wl / wf, wk / wf)", None)
    assert_allclose([res.llf, res.aic], [divided.llf, divided.aic], atol=1e-6)
    assert res.df_resid == divided.df_resid
    assert_allclose(res.bse["log(y)"], divided.bse["log(y)"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
def test_patsys_spline_of_a_ratio():
    spline = "bs(np.log(wl) - np.log(wf), df=4)"
    res = fit(f"np.log(cost) ~ {spline} + np.log(wk) + np.log(wf) + np.log(y)")
    assert_allclose(sum(res.slope(f"np.log({name})") for name in PRICES), 1, atol=1e-7)


def test_the_equalities_are_exact_beside_a_raw_trend():
    formula = f"np.log(cost) ~ ({LOGS}) * (year + I(year**2))"
    model = SFMA.from_formula(formula, DATA, cost=True, homogeneous=PRICES)
    found = model.specification.homogeneity
    assert sorted(found.values) == [0, 0, 1]
    assert np.sort(found.rows).tolist() == [[0] * 12 + [1] * 3] * 3


def test_columns_that_hold_logs():
    names = [f"np.exp(ln{name})" for name in PRICES]
    res = fit("lncost ~ lny + lnwl + lnwk + lnwf", names, outcome_scale="log")
    assert_allclose(res.llf, fit(f"np.log(cost) ~ {LOGS}").llf)


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
def test_a_panel_and_its_saved_summary():
    res = PanelSFMA.from_formula(
        f"np.log(cost) ~ {LOGS}", DATA, entity="firm", cost=True, homogeneous=PRICES
    ).fit()
    assert_allclose(res.params.iloc[2:5].sum(), 1)
    res.remove_data()
    text = " ".join(str(pickle.loads(pickle.dumps(res)).summary()).split())
    assert "homogeneous of degree one in wl, wk, wf" in text


def test_a_term_that_must_vanish_is_named():
    with pytest.warns(SFMAWarning, match="forces wl to zero"):
        assert fit(f"np.log(cost) ~ {LOGS} + wl").params["wl"] == 0


@pytest.mark.parametrize(
    ("formula", "names", "message"),
    [
        ("np.log(cost) ~ y + wl + wk + wf", PRICES, "must enter in logs"),
        ("np.log(cost) ~ np.log(wl / wf) + np.log(wk / wf)", PRICES, "only as ratios"),
        (f"lncost ~ {LOGS}", PRICES, 'outcome_scale="log"'),
        ("lncost ~ lny + lnwl", ["lnwl"], r"unless it loses lny.*np.exp\(lnwl\)"),
        ("np.log(cost) ~ lnwl + lnwk", ["lnwl", "lnwk"], "lnwk is negative"),
        (f"np.sqrt(cost) ~ {LOGS}", PRICES, "in levels or in logs"),
        (f"np.log1p(cost) ~ {LOGS}", PRICES, "in levels or in logs"),
        (f"np.log(cost * wl) ~ {LOGS}", PRICES, "other than as a divisor"),
        ("np.log(cost) ~ bs(np.log(wl), df=4)", ["wl"], "at other values of wl"),
        (f"np.log(cost) ~ {LOGS}", ["wl", "wkk"], "Did you mean 'wk'"),
        (f"np.log(cost) ~ {LOGS}", ["wl", "wl"], "twice"),
        (f"np.log(cost) ~ {LOGS}", True, "a list of columns"),
    ],
)
def test_what_cannot_be_homogeneous_is_refused(formula, names, message):
    with pytest.raises(InputError, match=message):
        fit(formula, names)


def test_arrays_are_pointed_to_constraints():
    with pytest.raises(InputError, match="needs from_formula"):
        SFMA(DATA.cost, DATA[PRICES], homogeneous=PRICES)
