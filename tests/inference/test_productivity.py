"""The sources of productivity growth, against formulas worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import InferenceWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")

RICE = datasets.rice.load_pandas().data.sample(frac=0.9, random_state=0)
RICE = RICE.assign(la=np.log(RICE.area), ll=np.log(RICE.labor))
RICE["t"] = RICE.year - RICE.year.min() + 1
LOGS = "np.log(area) + np.log(labor)"


def fit(terms, left="np.log(prod)", data=RICE, **options):
    options = {"entity": "farm", "time": "year", **options}
    return PanelSFMA.from_formula(f"{left} ~ {terms}", data, **options).fit()


def change(values):
    """The change since each farm's previous row, for the rows that have one."""
    ordered = values[RICE.sort_values("year").index]
    return ordered.groupby(RICE.farm).diff()[RICE.index].dropna()


@pytest.mark.parametrize("options", [{}, {"decay": True}, {"effects": "fixed"}])
def test_cobb_douglas_with_a_trend(options):
    results = fit(f"{LOGS} + t", **options)
    found, slopes = results.productivity_change(), results.params.filter(like="np.log")
    assert list(found) == ["technical", "efficiency", "scale", "total"]
    assert found.index.equals(change(RICE.t).index)
    assert_allclose(found.technical, results.params["t"] * change(RICE.t))
    assert_allclose(found.efficiency, -change(results.inefficiency()), atol=1e-12)
    growth = change(RICE[["la", "ll"]].dot(slopes.to_numpy()))
    assert_allclose(found.scale, (1 - 1 / slopes.sum()) * growth, atol=1e-9)
    assert_allclose(found.total, found.iloc[:, :3].sum(axis=1))


def test_technology_that_depends_on_an_input_is_averaged_over_both_rows():
    results = fit("t * np.log(area)")
    middle = (RICE.la - change(RICE.la) / 2)[change(RICE.la).index]
    rate = results.params["t"] + results.params["t:np.log(area)"] * middle
    assert_allclose(results.productivity_change().technical, rate * change(RICE.t))


def test_time_is_found_in_dummies_and_logs_but_a_shared_price_is_no_technology():
    dummies = fit(f"{LOGS} + C(t)")
    levels = np.r_[0, dummies.params.filter(like="C(t)")]
    shift = change(RICE.t.map(lambda t: levels[t - 1]))
    assert_allclose(dummies.productivity_change().technical, shift, atol=1e-12)
    data = RICE.assign(rain=2 + np.sin(RICE.t))
    results = fit(f"{LOGS} + np.log(t) + np.log(rain)", data=data)
    shift = results.params["np.log(t)"] * change(np.log(RICE.t))
    assert_allclose(results.productivity_change().technical, shift)
    named = results.productivity_change(trend=["t", "rain"]).technical
    assert_allclose(
        named - shift, results.params["np.log(rain)"] * change(np.log(data.rain))
    )


def test_the_way_that_logs_and_dates_are_written_changes_nothing():
    expected = fit(f"{LOGS} + t").productivity_change()
    tens = fit(f"{LOGS} + t", "np.log10(prod)").productivity_change()
    assert_allclose(tens, expected, atol=1e-6)
    months = np.array(["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"])
    data = RICE.assign(year=[f"{month} 2019" for month in months[RICE.t - 1]])
    columns = fit("la + ll + t", data=data)
    found = columns.productivity_change(inputs=["la", "ll"], in_logs=True)
    assert_allclose(found, expected, atol=1e-6)
    with pytest.warns(InferenceWarning, match="scale is NaN"):
        assert columns.productivity_change().scale.isna().all()
    with pytest.raises(InputError, match="in_logs=True"):
        columns.productivity_change(inputs="la")


def test_falling_costs_are_growth():
    results = fit("np.log(prod) + t", "np.log(labor)", cost=True, effects="random")
    found = results.productivity_change(outputs="prod")
    assert_allclose(found.technical, -results.params["t"] * change(RICE.t))
    gain = (1 - results.params["np.log(prod)"]) * change(np.log(RICE["prod"]))
    assert_allclose(found.scale, gain, atol=1e-9)
    with pytest.warns(InferenceWarning, match="outputs="):
        results.productivity_change()


def test_an_outcome_in_levels_grows_in_logs():
    results = fit("area + t", "I(prod + 5)", outcome_scale="level", decay=True)
    found = results.productivity_change(inputs="area")
    assert_allclose(found.efficiency, change(np.log(results.efficiency())), atol=1e-12)


def test_a_cross_section_has_no_growth():
    with pytest.raises(InputError, match="needs PanelSFMA"):
        SFMA.from_formula(f"np.log(prod) ~ {LOGS}", RICE).fit().productivity_change()
