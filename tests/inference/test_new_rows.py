import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import integrate, stats

from sfmastats import SFMA, PanelSFMA, StoNED
from sfmastats.exceptions import InferenceWarning, InputError
from tests.models.samples import SPLINE, model, sample

pytestmark = pytest.mark.filterwarnings("error::sfmastats.exceptions.InferenceWarning")
DATA, PANEL = sample(), sample(panel=True)


def fit(data, **options):
    return model(data, **{"outcome_scale": "log", **options}).fit()


def without_rows(results):
    bare = copy.copy(results)
    bare.remove_data()
    return pickle.loads(pickle.dumps(bare))


@pytest.fixture(scope="module")
def decaying():
    return fit(PANEL, panel=True, decay=True, se="se", random_effect=True)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {"formula": SPLINE, "se": "2 * se"}),
        (DATA, {"se": DATA["se"].to_numpy(), "outcome_scale": "level"}),
        (DATA, {"se": 0.2, "eta_formula": "z + C(g)", "inefficiency": "exponential"}),
        (DATA, {"gamma_formula": "x1", "weights": DATA["w"] + 1}),
        (DATA, {"inefficiency": "gamma", "outcome_scale": "logit"}),
        (sample(cost=True), {"cost": True}),
        (PANEL, {"panel": True, "eta_formula": "z"}),
        (PANEL, {"panel": True, "decay": True, "se": "2 * se"}),
    ],
    ids=range(8),
)
def test_the_fitted_rows_reproduce_their_scores(data, options):
    results = fit(data, **options)
    warnings.filterwarnings(
        "ignore", "The shape of the law"
    )  # the gamma's, on few rows
    frame, mode = results.efficiency_frame(), results.inefficiency("mode")
    for scorer in (results, without_rows(results)):
        assert_frame_equal(scorer.efficiency_frame(new=data[::-1]), frame[::-1])
        assert_series_equal(scorer.inefficiency("mode", new=data), mode)


def expected_inefficiency(results, rows, at):
    shrink = np.exp(-results.params["decay"] * (rows.year - PANEL.year.max()))
    v = np.linspace(0, 5, 20_001)
    errors = (rows.y - results.predict(rows)).to_numpy() + np.outer(v, shrink)
    density = stats.norm.pdf(errors, 0, np.sqrt(rows.se**2 + results.gamma)).prod(
        axis=1
    )
    density *= stats.halfnorm(scale=results.eta**0.5).pdf(v)
    return shrink[at] * integrate.simpson(v * density) / integrate.simpson(density)


def test_an_entity_is_scored_with_its_fitted_rows(decaying):
    later = PANEL.loc[["r1"]].assign(year=2010, y=2.0).set_axis(["later"])
    stranger = later.assign(firm="new")
    history = pd.concat([PANEL[PANEL.firm == "f1"], later])
    for new, known in ((later, history), (stranger, stranger)):
        right = expected_inefficiency(decaying, known, "later")
        assert_allclose(decaying.inefficiency(new=new), right, 1e-7)
    year = PANEL[PANEL.year == 2002]
    frame = decaying.efficiency_frame(new=year)
    assert_series_equal(frame["efficiency"], decaying.efficiency()[year.index])
    assert sorted(frame["rank"]) == list(range(1, len(year) + 1))
    with pytest.warns(InferenceWarning, match="new rows alone"):
        alone = without_rows(decaying).inefficiency(new=later)
    assert_allclose(alone, decaying.inefficiency(new=stranger))


def test_without_times_a_fitted_row_still_counts_once():
    results = PanelSFMA.from_formula("y ~ x1 + x2", PANEL, entity=PANEL["firm"]).fit()
    assert_series_equal(results.inefficiency(new=PANEL[:9]), results.inefficiency()[:9])


def test_a_multiindex_names_entity_and_time():
    data = PANEL.set_index(["firm", "year"]).rename_axis([None, None])
    results = PanelSFMA.from_formula("y ~ x1 + x2", data, decay=True).fit()
    assert_series_equal(results.inefficiency(new=data[:9]), results.inefficiency()[:9])


def test_missing_values_give_nan():
    results = fit(DATA, se="2 * se", eta_formula="z")
    new = DATA[:6].set_axis(list("aabbcc"))
    for row, column in enumerate(["y", "x1", "se", "z"]):
        new.iloc[row, new.columns.get_loc(column)] = np.nan
    frame = results.efficiency_frame(new=new)
    assert frame.index.equals(new.index)
    assert frame[:4].isna().all(axis=None)
    assert_allclose(frame["efficiency"][4:], results.efficiency()[4:6])
    assert sorted(frame["rank"][4:]) == [1, 2]
    assert results.efficiency_frame(new=new[:4]).isna().all(axis=None)
    assert results.efficiency(new=new[:0]).empty
    one = DATA.iloc[5]
    for new in (one, one.to_dict()):
        assert_allclose(results.efficiency(new=new), results.efficiency().iloc[5])


def test_arrays_and_se_given_anew():
    y, x, se = DATA.y.to_numpy(), sm.add_constant(DATA.x2.to_numpy()), 4 * DATA.se
    results = SFMA(y, x, se=se.to_numpy()).fit()
    assert_allclose(
        results.inefficiency(new=(y, x), se=se.to_numpy()), results.inefficiency()
    )
    with pytest.raises(InputError, match="need their se"):
        results.inefficiency(new=(y, x))
    varying = SFMA(y, x, exog_eta=x).fit()
    with pytest.raises(InputError, match="lack the columns"):
        varying.inefficiency(new=(y, x))
    varying = SFMA(DATA.y, DATA[["x1", "x2"]], exog_eta=sm.add_constant(DATA.z)).fit()
    for new in (DATA.assign(const=1), (DATA.y, DATA.assign(const=1))):
        assert_series_equal(varying.inefficiency(new=new), varying.inefficiency())
    results = fit(DATA, se=se)  # a Series named se, which is not the column se
    assert_allclose(results.efficiency(new=DATA, se="4 * se"), results.efficiency())
    for unknown in (results, fit(DATA, se="se / se.max() / 3")):
        with pytest.raises(InputError, match="does not tell how to make se"):
            unknown.efficiency(new=DATA[:5])


def test_stoned_scores_new_rows():
    data = DATA.assign(y=DATA.y - DATA.x2 / 2)
    results = StoNED.from_formula("y ~ x1", data, outcome_scale="level").fit()
    new = data.assign(y=data.y.mask(data.g == "a"), x1=data.x1.mask(data.g == "b"))
    for method in ("efficiency", "inefficiency"):
        found = getattr(without_rows(results), method)(new=new)
        assert_series_equal(found, getattr(results, method)().where(data.g == "c"))


def test_rows_of_weight_zero_take_no_rank():
    frame = fit(DATA, weights="w").efficiency_frame(estimation_error=True)
    counted = frame[DATA.w > 0]
    assert sorted(counted["rank"]) == list(range(1, len(counted) + 1))
    assert counted["rank_upper"].max() == len(counted)


def test_bad_rows_and_parts_are_refused(decaying):
    cross, rows = fit(DATA), PANEL[:4]
    for message, call in {
        "'y'": lambda: cross.efficiency(new=DATA.drop(columns="y")),
        "Give new rows as new=": lambda: cross.efficiency(DATA),
        "holds the outcome too": lambda: cross.efficiency(new=np.ones((3, 3))),
        "model has none": lambda: cross.efficiency(new=DATA, se=0.1),
        "Give new too": lambda: decaying.efficiency(se=0.1),
        "se is negative": lambda: decaying.efficiency(new=rows, se=-1),
        "need their entity": lambda: decaying.efficiency(new=rows.drop(columns="firm")),
        "holds numbers": lambda: decaying.efficiency(new=rows.assign(firm=range(4))),
        "is repeated": lambda: decaying.efficiency(new=rows.iloc[[0, 0]]),
        "cross-section": lambda: cross.efficiency(part="persistent"),
        "is persistent": lambda: decaying.inefficiency(part="transient"),
        "Did you mean 'overall'": lambda: cross.efficiency_frame(part="overal"),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
