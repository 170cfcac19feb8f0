"""A panel's time, in whatever form it comes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import PanelSFMA
from sfmastats.estimation.periods import periods_before_last, unit_of_time
from sfmastats.exceptions import DataWarning, InputError

STEPS = np.array([0, 1, 2, 3, 5, 6])
MONTHS = pd.period_range("2019-09", periods=7, freq="M")[STEPS]
QUARTERS = pd.period_range("2019Q3", periods=7, freq="Q")[STEPS]


def dates(frequency, start="2019-10-20", **options):
    return pd.date_range(start, periods=7, freq=frequency, **options)[STEPS]


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        (2000 + STEPS, "unit of time"),
        (pd.Categorical(2000 + STEPS), "unit of time"),
        (dates("YE"), "year"),
        (dates("YS-JUL").date, "year"),
        (dates("QE"), "quarter"),
        (dates("MS"), "month"),
        (dates("ME", tz="America/New_York"), "month"),
        (dates("BME"), "month"),
        (dates("W", tz="Europe/Paris"), "week"),
        (dates("D", "2019-10-25", tz="Europe/Paris"), "day"),
        (dates("h", "2019-10-27", tz="Europe/Paris"), "hour"),
        (pd.to_timedelta(STEPS, "D"), "day"),
        (MONTHS, "month"),
        (MONTHS.astype(object), "month"),
        (QUARTERS, "quarter"),
        (pd.Categorical(MONTHS.astype(str)), "month"),
        *((MONTHS.strftime(f), "month") for f in ("%Y-%m", "%Ym%m", "%m/%Y", "%b %Y")),
        *((QUARTERS.strftime(f), "quarter") for f in ("%Yq%q", "%Y-Q%q", "Q%q %Y")),
        (dates("ME").astype(str), "month"),
        (dates("W", "2019-12-10").strftime("%G-W%V"), "week"),
        ([str(2000 + step) for step in STEPS], "year"),
        ([f"{2005 + step}-{6 + step:02}" for step in STEPS], "year"),
    ],
)
def test_each_form_counts_the_same_periods(time, unit):
    time = pd.Series(time)
    assert unit_of_time(time) == unit
    assert_allclose(periods_before_last(time, time.index), 6 - STEPS, atol=1e-9)
    # New rows are measured in the fit's unit, and from the fit's last period.
    assert_allclose(periods_before_last(time[5:], time.index[5:], time[:5]), -1)


def test_five_year_periods_say_that_they_are_counted_in_years():
    time = pd.Series(pd.period_range("1990", periods=4, freq="5Y"))
    assert periods_before_last(time, time.index).tolist() == [15, 10, 5, 0]
    assert unit_of_time(time) == "year, and the periods are 5 of those apart"


@pytest.mark.parametrize("texts", [["01/02/2019", "01/03/2019"], ["early", "late"]])
def test_text_without_one_reading_is_refused(texts):
    with pytest.raises(InputError, match=r"pd\.to_datetime\(\.\.\., format="):
        periods_before_last(pd.Series(texts), pd.RangeIndex(2))


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    firm, step = np.divmod(np.arange(180), 6)
    t, x = STEPS[step], rng.normal(size=180)
    loss = np.abs(rng.normal(0, 0.5, 30))[firm] * np.exp(0.1 * (6 - t))
    y = np.exp(x - loss + rng.normal(0, 0.1, 180))
    month = MONTHS[step]
    columns = {"firm": firm, "t": t, "x": x, "y": y, "date": month.to_timestamp()}
    return pd.DataFrame(columns).assign(packed=month.strftime("%Y%m").astype(int))


def model(data, **options):
    return PanelSFMA.from_formula("np.log(y) ~ x", data, **options)


def test_dates_give_the_fit_of_numbers_and_the_summary_names_the_unit(panel):
    res, expected = (
        model(panel, entity="firm", time=time, decay=True).fit()
        for time in ("date", "t")
    )
    assert_allclose(res.params, expected.params)
    early = panel[panel.t < 3]
    assert_allclose(res.efficiency(new=early), res.efficiency()[early.index])
    assert "decay is a rate per unit of t." in str(expected.summary())
    res.remove_data()
    assert "decay is a rate per month." in str(
        pickle.loads(pickle.dumps(res)).summary()
    )


def test_dates_packed_into_numbers_warn(panel):
    with pytest.warns(DataWarning, match='format="%Y%m"'):
        model(panel, entity="firm", time="packed", decay=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [["date", "firm"], [None, None]])
@pytest.mark.parametrize(
    "form",
    [
        lambda date: date,
        lambda date: date.dt.date,
        lambda date: date.dt.to_period("M"),
        lambda date: date.dt.strftime("%Y-%m"),
        lambda date: date.dt.month + 2000,
    ],
)
def test_time_before_the_entity_in_an_index_warns(panel, form, names):
    data = panel.assign(date=form(panel.date)).set_index(["date", "firm"])
    data = data.rename_axis(names)
    with pytest.warns(DataWarning, match="swaplevel"):
        model(data)
    with pytest.warns(DataWarning, match="swaplevel"):
        PanelSFMA(np.log(data.y), data[["x"]])
    model(data.swaplevel())
