"""A fit says when its rows do not settle a free shape."""

import io
import warnings

import numpy as np
import pytest
from scipy import stats

import sfmastats
from sfmastats import SFMA
from sfmastats.exceptions import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
SAYS = "shape of the law of inefficiency is not identified"


def fit(rows, law, scale=1.0, se=None):
    rng = np.random.default_rng(0)
    v = stats.gamma(2, scale=0.28).rvs(rows, random_state=rng)
    y = 1 + rng.normal(0, 0.2, rows) - v
    return SFMA(scale * y, se=se, inefficiency=law, outcome_scale="log").fit()


def says(results):
    return SAYS in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(("scale", "se"), [(1, None), (1, 0.2), (1e-3, 2e-4)])
def test_a_few_rows_do_not_settle_it(scale, se):
    results = fit(200 if se else 400, "gamma", scale, se)
    assert says(results)
    with pytest.warns(InferenceWarning, match=SAYS):
        results.efficiency_frame()
    results.save(file := io.BytesIO(), remove_data=True)
    assert says(sfmastats.load(io.BytesIO(file.getvalue())))


@pytest.mark.parametrize(("rows", "law"), [(400, "rayleigh"), (12_000, "weibull")])
def test_a_fixed_shape_or_many_rows_need_no_word(rows, law):
    results = fit(rows, law)
    assert not says(results)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results.efficiency_frame()
