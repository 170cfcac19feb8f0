"""The summary says when a band is not to be trusted, and only then."""

import numpy as np
import pandas as pd
import pytest

from sfmastats import SFMA

TOGETHER, NO_GAP, MISFIT = "run together", "with no gap", "misfit the law"


def draw(seed=0, shared=0.0):
    """Return 100 countries by 12 years, with 2% of the rows far above."""
    rng = np.random.default_rng(seed)
    country, year = np.divmod(np.arange(1200), 12)
    lasting, passing = rng.normal(size=100)[country], rng.normal(size=1200)
    shortfall = 0.5 * np.abs(shared**0.5 * lasting + (1 - shared) ** 0.5 * passing)
    x, error = rng.uniform(size=1200), rng.normal(0, 0.1, 1200) - shortfall
    error[rng.choice(1200, 24, replace=False)] = rng.uniform(1.5, 3, 24)
    return pd.DataFrame({"x": x, "y": x + error, "country": country, "year": year})


def summary(data, trim=0.05, **options):
    fit = SFMA.from_formula("y ~ x", data, se=0.1).fit(trim=trim, **options)
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", ["year", "x", "y"])
def test_data_that_follow_the_model_get_no_note(seed, order):
    text = summary(draw(seed).sort_values(order))
    assert not any(words in text for words in (TOGETHER, NO_GAP, MISFIT, "cluster"))


@pytest.mark.parametrize("order", [["country", "year"], ["year", "country"]])
def test_rows_that_run_together_are_noted(order):
    data = draw(shared=0.9).sort_values(order)
    text = summary(data)
    assert TOGETHER in text and 'cov_type="bootstrap", cov_kwds={"groups"' in text
    assert 'cov_type="cluster"' in summary(data[data.y < data.x + 1], trim=0)
    groups = {"groups": "country"}
    assert TOGETHER not in summary(data, cov_type="cluster", cov_kwds=groups)


def test_trimmed_rows_without_a_gap_are_noted():
    data = draw()
    rows = data.sample(75, random_state=0).index
    data.loc[rows, "y"] = data.x[rows] + np.linspace(0, 0.6, 75)
    text = summary(data)
    assert NO_GAP in text and "cluster" not in text
    refits = {"reps": 5, "progress": False}
    assert NO_GAP not in summary(data, cov_type="bootstrap", cov_kwds=refits)


def test_a_humped_inefficiency_is_noted():
    rng = np.random.default_rng(0)
    data = draw().assign(y=lambda d: d.x - rng.gamma(8, 0.15, 1200))
    data.loc[::20, "y"] = data.x[::20]
    assert MISFIT in summary(data, trim=0)
