"""Identifiers, times and numbers, as files deliver them."""

import io
import pickle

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
NAMES = "f" + RICE.farm.astype(str)
NINTH = np.arange(len(RICE)) % 9 == 0
DATES = pd.to_datetime((1989 + RICE.year).astype(str))
QUARTER, YEAR = (RICE.year - 1) % 4 + 1, 2019 + (RICE.year - 1) // 4


def panel(decay=False, **columns):
    data = RICE.assign(**columns)
    return PanelSFMA.from_formula(F, data, entity="farm", time="year", decay=decay)


@pytest.mark.parametrize(
    ("blank", "dtype"), [("", object), (" ", "string"), ("", "category")]
)
def test_a_blank_identifier_is_missing(blank, dtype):
    ids = NAMES.mask(NINTH, blank).astype(dtype)
    results = panel(farm=ids).fit()
    assert (results.nobs, round(results.llf, 2)) == (305, -89.70)
    assert (
        results.efficiency(new=RICE.assign(farm=ids)).isna().tolist() == NINTH.tolist()
    )
    assert len(PanelSFMA(RICE["prod"], RICE.area, ids).endog) == 305
    assert len(PanelSFMA.from_formula(F, RICE, entity=ids).endog) == 305
    clustered = SFMA.from_formula(F, RICE).fit(
        cov_type="cluster", cov_kwds={"groups": ids}
    )
    assert clustered.nobs == 305


@pytest.mark.parametrize("mark", ["\x1a", "\u200b", "\ufeff", "."])
def test_labels_that_differ_unseen_are_told(mark):
    ids = NAMES.mask(NINTH, NAMES + mark)
    with pytest.warns(DataWarning, match="count as two"):
        panel(farm=ids)
    with pytest.warns(DataWarning, match="count as two"):
        SFMA.from_formula(f"{F} + g", RICE.assign(g=ids.where(RICE.farm < 3, "other")))
    with pytest.warns(DataWarning, match="count as two"):
        SFMA.from_formula(F, RICE).fit(cov_type="cluster", cov_kwds={"groups": ids})
    results = panel(farm=NAMES).fit()
    with pytest.warns(DataWarning, match="count as two"):
        results.efficiency(new=RICE.assign(farm=NAMES + mark))


def test_a_blank_category_is_told():
    with pytest.warns(DataWarning, match="blank label"):
        SFMA.from_formula(f"{F} + g", RICE.assign(g=np.where(NINTH, "", "a")))


@pytest.mark.parametrize(
    "time",
    [
        10 * YEAR + QUARTER,
        YEAR + QUARTER / 10,
        100 * YEAR + 48 + QUARTER,
        10 * (2015 + (RICE.year - 1) // 2) + (RICE.year - 1) % 2 + 1,
        (DATES - pd.Timestamp("1899-12-30")).dt.days,
        (DATES - pd.Timestamp("1960")).dt.days,
    ],
)
def test_dates_in_disguise_are_told(time):
    with pytest.warns(DataWarning, match="look like dates"):
        panel(True, year=time)


@pytest.mark.parametrize(
    "time", [YEAR + (QUARTER - 1) / 4, 1989 + RICE.year, RICE.year]
)
def test_plain_times_are_quiet(time):
    assert len(panel(True, year=time).endog) == 344


@pytest.mark.parametrize("form", ["15/03/%Y", "15.3.%Y", "03/15/%Y", "31-12-%Y 00:00"])
def test_text_dates_with_one_reading_are_read(form):
    results = panel(True, year=DATES.dt.strftime(form)).fit()
    assert_allclose(results.params["decay"], 0.0589, atol=5e-5)


def test_text_dates_with_two_readings_are_refused_unless_the_fit_tells():
    with pytest.raises(InputError, match="one reading"):
        panel(True, year=DATES.dt.strftime("01/03/%Y"))
    days = pd.Timestamp("1990-03-08") + pd.to_timedelta(RICE.year, "D")
    data = RICE.assign(year=days.dt.strftime("%d/%m/%Y"))
    results, first = panel(True, year=data.year).fit(), RICE.year == 1
    assert_allclose(results.efficiency(new=data[first]), results.efficiency()[first])


UTC = DATES.dt.tz_localize("UTC")


@pytest.mark.grid
@pytest.mark.parametrize("decay", [False, True])
@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (UTC, DATES),
        (DATES, UTC),
        (UTC, UTC.dt.tz_convert("America/New_York")),
        (DATES.dt.strftime("%Y-%m-%d"), DATES.dt.strftime("%Y/%m/%d")),
    ],
)
def test_a_row_is_known_again_in_any_zone_or_form(decay, fitted, new):
    results = panel(decay, year=fitted).fit()
    assert_allclose(results.efficiency(new=RICE.assign(year=new)), results.efficiency())
    # Beside a time that the fit lacks.
    moved = (RICE.year == 8) & (RICE.farm == 43)
    later = pd.to_datetime(new) + pd.Timedelta(days=365)
    later = later if new.dtype.kind == "M" else later.dt.strftime("%Y/%m/%d")
    found = results.efficiency(new=RICE.assign(year=new.mask(moved, later)))
    assert_allclose(found[RICE.farm < 43], results.efficiency()[RICE.farm < 43])


def test_a_value_label_on_a_count_is_told():
    RICE[["prod", "edyrs"]].to_stata(
        file := io.BytesIO(), value_labels={"edyrs": {6: "primary"}}
    )
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(DataWarning, match="convert_categoricals=False"):
        SFMA.from_formula("prod ~ edyrs", data)
    SFMA.from_formula("prod ~ C(edyrs)", data)


def test_single_precision_hides_no_collinearity():
    levels = RICE.assign(ratio=RICE.labor / RICE.area)[["area", "labor", "ratio"]]
    logs = np.log(levels).astype(np.float32)
    for terms, data in (
        ("area + labor + ratio", logs),
        ("area + labor + ratio", logs.astype(float)),
        ("np.log(area) + np.log(labor) + np.log(ratio)", levels.astype(np.float32)),
    ):
        with pytest.raises(InputError, match="collinear"):
            SFMA.from_formula(f"y ~ {terms}", data.assign(y=RICE["prod"]))
    with pytest.raises(InputError, match="collinear"):
        SFMA(RICE["prod"], logs.to_numpy())
    data = logs.assign(y=RICE["prod"], t=(1989.1 + RICE.year).astype(np.float32))
    SFMA.from_formula("y ~ area + t + I(t**2) + I(t**3)", data)


def test_load_refuses_a_pickle_that_holds_no_fit():
    for other in (RICE, {"a": 1}):
        with pytest.raises(InputError, match="is not a saved fit"):
            sfmastats.load(io.BytesIO(pickle.dumps(other)))
    fits = {"a": SFMA.from_formula(F, RICE).fit()}
    assert sfmastats.load(io.BytesIO(pickle.dumps(fits)))["a"].llf == fits["a"].llf
