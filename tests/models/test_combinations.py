import pickle
from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sfmastats import compare_fits
from sfmastats.estimation import estimate
from tests.models.samples import LAWS, LINEAR, SPLINE, model, sample

COV_TYPES = ["nonrobust", "opg", "HC0", "cluster"]
PLOTS = ["plot_frontier", "plot_efficiency", "plot_diagnostics"]

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")


@pytest.fixture(autouse=True)
def few_starts(monkeypatch):
    """Shorten the search, as these outliers are plain to see."""
    monkeypatch.setattr(estimate, "Search", partial(estimate.Search, starts=4))


def cells():
    """Yield the grid. The quarter that is not slow has every triple of options."""
    for law, *switches in product(LAWS, *[(False, True)] * 5):
        cost, se, spline, trim, panel = switches
        is_quick = (cost ^ se ^ trim) + 2 * (cost ^ spline ^ panel) == LAWS.index(law)
        yield pytest.param(law, *switches, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("law", "cost", "se", "spline", "trim", "panel"), [*cells()])
def test_everything_combines(law, cost, se, spline, trim, panel):
    # The covariance types and the plots take turns, so each meets every option.
    turn = LAWS.index(law) + cost + 2 * se + spline + 2 * trim + panel
    data = sample(160, panel=panel, cost=cost)
    if trim:
        data.loc[data.firm == "f2", "y"] += -5 if cost else 5
    options = {"inefficiency": law, "cost": cost, "se": "2 * se" if se else None}
    cov_type = COV_TYPES[turn % 4]
    results = model(data, SPLINE if spline else LINEAR, panel, **options).fit(
        trim=0.02 * trim,
        cov_type=cov_type,
        cov_kwds={"groups": "firm"} if cov_type == "cluster" else None,
    )
    assert results.mle_retvals["status"] in ("converged", "drifting")
    assert (results.trimmed == (data.firm == "f2") & trim).all()

    kept = results.trimmed.groupby(data.firm if panel else data.index, sort=False).any()
    assert_allclose(
        results.model.loglikeobs(results.raw.params)[~kept].sum(), results.llf, 1e-6
    )
    band, scores = results.get_prediction().summary_frame(), results.efficiency_frame()
    assert band["mean"].between(band["mean_ci_lower"], band["mean_ci_upper"]).all()
    assert scores.index.equals(data.index)
    assert scores["efficiency"].between(0, 1, "right").all()
    assert (scores["efficiency_lower"] <= scores["efficiency_upper"]).all()
    if spline:
        assert results.slope("x1").min() > -1e-9

    ratio = results.lr_test()
    assert ratio.df == 1 + (law == "truncated-normal")
    assert 0 <= ratio.pvalue <= 1
    assert 0 <= results.skew_test().pvalue <= 1
    assert law in compare_fits([results]).as_html()
    figure = getattr(results, PLOTS[turn % 3])()
    assert all(ax.has_data() for ax in figure.axes)
    plt.close(figure)

    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.summary().as_latex() == results.summary().as_latex()
    assert loaded.efficiency_frame().equals(scores)
    try:
        refits = loaded.bootstrap(2, progress=False)
    except ValueError as error:  # in a small resample, mu often runs off
        assert law == "truncated-normal"
        assert "no interior maximum" in str(error)
    else:
        assert np.isfinite(refits.get_prediction().conf_int()).all()
