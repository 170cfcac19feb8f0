"""Scores and tests in panels with entity effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import stats

from sfmastats.exceptions import InferenceWarning, InputError
from tests.models.samples import model


def panel():
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    lasting = rng.normal(0, 0.2, 60) - np.abs(rng.normal(0, 0.7, 60))
    passing = rng.normal(0, 0.15, 300) - np.abs(rng.normal(0, 0.5, 300))
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["x1", "x2"])
    y = data.x1 + data.x2 + lasting[firm] + passing
    return data.assign(firm=firm, year=np.arange(300) % 5, y=y).iloc[
        rng.permutation(300)
    ]


DATA = panel()


def fit(data=DATA, fit=None, **options):
    return model(data, panel=True, outcome_scale="log", **options).fit(**(fit or {}))


@pytest.fixture(scope="module")
def four():
    return fit(effects="random", persistent=True)


def test_the_parts_add_up_in_new_rows_too(four):
    year, parts = DATA[DATA.year == 4], {}
    for part in ("overall", "transient", "persistent"):
        parts[part] = four.inefficiency(new=year, part=part)
        assert_series_equal(parts[part], four.inefficiency(part=part)[year.index])
    assert_allclose(parts["overall"], parts["transient"] + parts["persistent"])
    assert four.efficiency_frame(part="persistent")["rank"].max() == 60
    assert four.efficiency_frame(part="transient")["rank"].max() == 300


@pytest.mark.slow
def test_the_laws_own_draws_and_means_agree_with_its_quantiles(four):
    rows = DATA[DATA.firm < 2]
    frame = four.efficiency_frame(0.5, "logit", rows, estimation_error=True)
    known = four.efficiency_frame(0.5, "logit", rows)
    assert_allclose(frame.iloc[:, :6], known.iloc[:, :6], atol=0.15)
    assert frame.efficiency.between(
        known.efficiency_lower, known.efficiency_upper
    ).all()


def test_each_part_is_tested_against_the_model_without_it(four):
    random = fit(effects="random")
    for full, part, restricted, weights in [
        (four, "persistent", random, [0.5]),
        (four, "overall", fit(effects="random", inefficiency=None), [0.5, 0.25]),
        (random, "effects", model(DATA).fit(), [0.5]),
        (
            fit(effects="fixed"),
            "transient",
            fit(effects="fixed", inefficiency=None),
            [0.5],
        ),
    ]:
        statistic = 2 * (full.llf - restricted.llf)
        pvalue = weights @ stats.chi2.sf(statistic, 1 + np.arange(len(weights)))
        for test in (full.lr_test(part=part), full.lr_test(restricted)):
            assert_allclose([test.statistic, test.pvalue], [statistic, pvalue], 1e-5)
    assert four.lr_test(fit()).df == 2  # Pitt and Lee's model
    with pytest.raises(InputError, match="not nested"):
        random.lr_test(fit())
    with pytest.raises(InputError, match="same fixed effects"):
        fit(effects="fixed").vuong_test(random)
    with pytest.raises(InputError, match="is transient"):
        random.lr_test(part="persistent")


def test_a_trimmed_row_does_not_move_its_entitys_scores():
    data = DATA.assign(y=DATA.y + 8 * (DATA.index == 7))
    trimmed = fit(data, {"trim": "auto", "trim_by": "row"}, effects="random")
    assert trimmed.trimmed_report().index.tolist() == [7]
    scores, clean = trimmed.efficiency(), fit(data.drop(7), effects="random")
    assert_allclose(scores.drop(7), clean.efficiency(), 1e-5)
    for rows in (data, data.loc[[6]], data.loc[[7]]):
        assert_series_equal(trimmed.efficiency(new=rows), scores[rows.index])
    with pytest.warns(InferenceWarning, match="kept rows"):
        assert_allclose(trimmed.lr_test().statistic, clean.lr_test().statistic, 1e-5)
