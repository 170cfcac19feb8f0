"""`lag` and `diff`, against a merge on the previous period."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sfmastats
from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::sfmastats.exceptions.DataWarning")

F = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
RICE = datasets.rice.load_pandas().data.sort_values(["farm", "year"])
RICE["size"] = np.where(RICE.labor > 100, "large", "small")
GAPPY = RICE[(RICE.year != 4) | (RICE.farm % 2 == 1)]
SHUFFLED = GAPPY.sample(frac=1, random_state=0)


def before(name, k=1, data=SHUFFLED):
    earlier = data[["farm", "year", name]].assign(year=data.year + k)
    return data[["farm", "year"]].merge(earlier, how="left")[name].set_axis(data.index)


BY_HAND = SHUFFLED.assign(
    npk1=before("npk"),
    npk2=before("npk", 2),
    size1=before("size"),
    prod1=before("prod"),
)


def panel(formula, data=SHUFFLED, **options):
    options = {"entity": "farm", "time": "year", **options}
    return PanelSFMA.from_formula(formula, data, **options)


def saved(results, **options):
    results.save(file := io.BytesIO(), **options)
    return sfmastats.load(io.BytesIO(file.getvalue()))


@pytest.mark.grid
@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("lag(np.log(npk))", "np.log(npk1)"),
        ("np.log(lag(npk, k=2))", "np.log(npk2)"),
        ("lag(lag(npk))", "npk2"),
        ("diff(np.log(npk), 2)", "np.log(npk / npk2)"),
        ("diff(diff(npk))", "I(npk - 2 * npk1 + npk2)"),
        ("bs_shape(lag(npk), df=4, incr)", "bs_shape(npk1, df=4, incr)"),
        ("lag(size):age", "size1:age"),
        ("lag(npk).fillna(0)", "npk1.fillna(0)"),
        ("lag(npk - npk.mean())", f"I(npk1 - {SHUFFLED.npk.mean()})"),
    ],
)
def test_lags_in_fits_and_on_new_rows(term, plain):
    results = panel(f"np.log(prod) ~ np.log(area) + {term}").fit()
    expected = panel(f"np.log(prod) ~ np.log(area) + {plain}", BY_HAND).fit()
    assert results.fittedvalues.index.equals(expected.fittedvalues.index)
    assert_allclose(results.params, expected.params, 1e-6)
    whole, last = expected.predict(BY_HAND), SHUFFLED.year == 8
    assert_allclose(saved(results).predict(SHUFFLED[last]), whole[last], 1e-6)
    assert_allclose(saved(results, remove_data=True).predict(SHUFFLED), whole, 1e-6)
    scores = results.efficiency(new=SHUFFLED[last])
    assert_allclose(scores, expected.efficiency()[scores.index], 1e-6)


@pytest.mark.parametrize(
    "time",
    [
        1950 + 5 * SHUFFLED.year,
        (2019 + SHUFFLED.year / 12).round(3),
        pd.to_datetime((1989 + SHUFFLED.year).astype(str) + "-12-31"),
        SHUFFLED.year.map(lambda t: f"{2019 + t // 4}Q{t % 4 + 1}"),
        pd.Categorical.from_codes(SHUFFLED.year - 1, list("hgfedcba"), ordered=True),
    ],
)
def test_a_period_is_the_least_step_of_time(time):
    formula, data = f"{F} + lag(np.log(npk))", SHUFFLED.assign(year=time)
    models = [
        panel(formula, data),
        panel(formula, data.set_index(["farm", "year"]), entity=None, time=None),
    ]
    for model in models:
        assert len(model.endog) == 259
        assert_allclose(model.exog[:, -1], np.log(BY_HAND.npk1.dropna()))


def test_new_rows_come_before_the_data_and_a_lag_may_be_given():
    results = panel(f"{F} + lag(npk)").fit()
    new = RICE[(RICE.farm == 1) & (RICE.year > 6)].assign(year=[8, 9], npk=[10, 20])
    lags = [RICE.npk[(RICE.farm == 1) & (RICE.year == 7)].item(), 10]
    given = new[["area", "labor", "npk"]].assign(**{"lag(npk)": lags})
    assert_allclose(results.predict(new), results.predict(given))
    with pytest.raises(InputError, match="Or give the lag itself"):
        results.predict(new.drop(columns="year"))


def test_a_subset_and_an_update_see_the_rows_that_are_not_fitted():
    late = SHUFFLED.year > 5
    model = panel(f"{F} + lag(npk)", subset=late)
    assert_allclose(model.exog[:, -1], BY_HAND.npk1[late])
    more = saved(model.fit()).model.update("~ . + lag(labor, 3)")
    expected = panel(f"{F} + lag(npk) + lag(labor, 3)", subset=late)
    assert_allclose(more.exog, expected.exog)
    assert_allclose(
        more.fit().predict(SHUFFLED[late]), expected.fit().predict(SHUFFLED[late])
    )


def test_questions_hold_a_lag_still():
    results = panel(f"{F} + lag(np.log(npk)) + lag(np.log(prod))").fit()
    found = results.elasticities()
    assert list(found) == ["area", "labor", "npk", "lag(npk)", "returns_to_scale"]
    assert_allclose(found.iloc[0, :4], results.params.iloc[1:5])
    for term in ("lag(np.log(npk))", "np.log(lag(npk))"):
        assert_allclose(results.slope(term), results.params["lag(np.log(npk))"])
    assert np.isfinite(results.required("area", 6)).all(axis=None)
    assert results.productivity_change().notna().all(axis=None)
    assert results.plot_frontier().axes


@pytest.mark.parametrize(
    ("term", "data", "rows"),
    [
        ("np.log(npk).groupby(farm).shift()", GAPPY, 280),
        ("npk.groupby(farm).diff()", RICE[::-1], 301),
        ("npk.shift()", RICE, 343),
    ],
)
def test_a_shift_across_a_gap_is_told_of_lag(term, data, rows):
    with pytest.warns(DataWarning, match=r"lag\(\)"):
        assert len(panel(f"{F} + {term}", data).endog) == rows


def test_a_shift_is_checked_without_a_panel_and_is_quiet_when_right():
    formula = f"{F} + np.log(npk).groupby(farm).shift()"
    with pytest.warns(DataWarning, match=r"lag\(\)"):
        SFMA.from_formula(formula, GAPPY)
    assert len(panel(formula, RICE).endog) == 301


def test_what_a_lag_needs_is_named():
    for make, message in (
        (
            lambda: SFMA.from_formula(f"{F} + lag(npk)", RICE),
            "needs a model with entity",
        ),
        (lambda: panel(f"{F} + lag(npk, 0.5)"), "whole number of periods"),
        (lambda: panel(f"{F} + diff(center(npk))"), r"center\(diff"),
        (lambda: panel(f"{F} + lag(npk)", time="year ** 2"), "periods apart"),
        (lambda: panel(f"{F} + lag(npk)", time="year // 2"), "is repeated"),
    ):
        with pytest.raises(InputError, match=message):
            make()


def test_the_callers_own_lag_keeps_its_meaning():
    model = SFMA.from_formula(f"{F} + lag(npk)", RICE, eval_env={"lag": np.sqrt})
    assert_allclose(model.exog[:, -1], np.sqrt(RICE.npk))
