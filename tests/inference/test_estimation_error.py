import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit

from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.inference import score_table
from tests.models.samples import model, sample

DATA = sample(80)


def test_intervals_match_a_plain_simulation():
    results = model(DATA, "y ~ x1 + x2 - 1 + C(g)", se=0.2, outcome_scale="logit").fit()
    frame = results.efficiency_frame(0.2, estimation_error=True)
    rng, size = np.random.default_rng(1), 6000
    draws = rng.multivariate_normal(results.params, results.cov_params(), size)
    f = draws[:, :-1] @ results.model.exog.T
    eta = results.eta * np.exp(draws[:, -1:] / results.eta - 1)
    mean, sd = (f - DATA.y.to_numpy()) * eta / (eta + 0.04), (1 / eta + 25) ** -0.5
    v = stats.truncnorm.rvs(-mean / sd, np.inf, mean, sd, random_state=rng)
    ratio = expit(f - v) / expit(f)
    ranks = stats.rankdata(-ratio, axis=1)
    for name, values in {"inefficiency": v, "efficiency": ratio, "rank": ranks}.items():
        low, high = frame[[f"{name}_lower", f"{name}_upper"]].to_numpy().T
        assert_allclose(((low <= values) & (values <= high)).mean(), 0.805, atol=0.025)
    known = results.efficiency_frame(0.2)
    assert_frame_equal(frame[known.columns[::3]], known[known.columns[::3]])
    widths = [f.inefficiency_upper - f.inefficiency_lower for f in (frame, known)]
    assert (widths[0] >= widths[1]).all()
    assert widths[0].mean() > 1.05 * widths[1].mean()


def test_batches_do_not_change_the_result(monkeypatch):
    results = model(DATA, se=0.2, outcome_scale="level").fit()
    whole = results.efficiency_frame(estimation_error=True)
    monkeypatch.setattr(score_table, "_BATCH_CELLS", 1)
    assert_frame_equal(results.efficiency_frame(estimation_error=True), whole)
    assert_frame_equal(results.efficiency_frame(estimation_error=True, new=DATA), whole)


def test_entities_share_their_interval_of_ranks():
    data = sample(panel=True)
    results = model(data, panel=True, outcome_scale="log").fit()
    frame = results.efficiency_frame(estimation_error=True)
    assert (frame.groupby(data.firm).nunique() == 1).all(axis=None)
    assert frame["rank"].between(frame.rank_lower, frame.rank_upper).all()
    assert (frame.rank_lower.min(), frame.rank_upper.max()) == (1, data.firm.nunique())


def test_the_intervals_follow_cov_type():
    data = sample(300)
    data["y"] += 0.25 * np.random.default_rng(0).normal(size=12)[data.region]
    fitted, widths = model(data, se=0.25, outcome_scale="log"), []
    for options in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}):
        frame = fitted.fit(**options).efficiency_frame(estimation_error=True)
        widths.append((frame.inefficiency_upper - frame.inefficiency_lower).mean())
    assert widths[1] > 1.01 * widths[0]


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SkewWarning")
def test_without_inefficiency_any_rank_is_possible():
    results = model(sample(cost=True), outcome_scale="log").fit()
    with pytest.warns(InferenceWarning, match="eta on the boundary"):
        frame = results.efficiency_frame(estimation_error=True)
    assert (frame.rank_lower == 1).all()
    assert frame.rank_upper.min() > 0.9 * len(frame)
    with pytest.raises(InputError, match="alpha must be 0.001 or more"):
        results.efficiency_frame(1e-9, estimation_error=True)
