"""The correction for trimming whole entities that have an effect."""

import io
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import sfmastats
from sfmastats.estimation import estimate
from sfmastats.likelihood.assemble import log_likelihoods, scores, totals
from sfmastats.solvers.trimming.correction import in_windows
from tests.models.test_entity_effects import MODELS, model, simulate

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")


def windowed(data, share=0.2, **options):
    """Return the sample in the windows of its untrimmed fit, and that fit."""
    results = model(data, **options).fit()
    problem = results.model.specification.problem
    point = problem.inward(results._estimates.point)
    fitted, theta = problem.at(point)
    fits = log_likelihoods(fitted.sample, theta)
    fits /= np.maximum(fitted.sample.structure.dimensions, 1)
    keep = 1.0 * (fits > np.quantile(fits, share))
    return in_windows(problem, keep, point).sample.at(point)


@pytest.mark.parametrize(
    "options",
    [
        {**MODELS["four"], "eta_formula": "z", "se": "se"},
        {**MODELS["fixed"], "inefficiency": "exponential", "cost": True},
    ],
    ids=["four", "fixed"],
)
def test_derivatives_of_the_correction_and_of_the_chance(options):
    data = simulate(24, 4, lasting=0.3).drop([1, 2, 3, 6])
    data["y"] *= -1 if options.get("cost") else 1
    sample, theta = windowed(data, **options)
    if sample.structure.free_levels:  # the anchor's Hessian is exact only at a maximum
        sample = replace(sample, structure=replace(sample.structure, anchor_unit=None))
    tail = replace(sample, structure=sample.structure.cut_tails()[0])
    for each in (sample, tail):
        found, slope = totals(each, theta), partial(approx_fprime, theta, centered=True)
        at = partial(totals, each)
        assert_allclose(found.gradient, slope(lambda t, f=at: f(t).value), atol=1e-4)
        assert_allclose(found.hessian, slope(lambda t, f=at: f(t).gradient), 1e-4, 1e-3)
        assert_allclose(each.weights @ scores(each, theta), found.gradient, atol=1e-8)
    assert_allclose(found.value, log_likelihoods(tail, theta) @ tail.weights)


@pytest.mark.parametrize("kind", ["random", "fixed"])
def test_without_inefficiency_the_chance_of_a_cut_is_a_chi_squares(kind):
    sample, theta = windowed(simulate(1500, 4), inefficiency=None, **MODELS[kind])
    tail = replace(sample, structure=sample.structure.cut_tails()[0])
    law, wider = stats.chi2(sample.structure.dimensions[0]), theta.copy()
    wider[2:] += np.log(1.3)
    here, there = (
        np.average(log_likelihoods(tail, t), weights=tail.weights)
        for t in (theta, wider)
    )
    # The simulation's error is about 0.004; the sample's own share errs by 0.01.
    assert_allclose(here, 0.2, atol=0.03)
    assert_allclose(there, law.sf(law.isf(here) / 1.3), atol=0.012)


@pytest.mark.parametrize("kind", MODELS)
def test_with_inefficiency_the_kept_entities_scores_are_centred_again(kind):
    sample, theta = windowed(simulate(500, 4, lasting=0.3), **MODELS[kind])

    def z_scores(sample):
        own = scores(sample, theta)[sample.weights > 0, 2:]
        return own.sum(axis=0) / np.linalg.norm(own, axis=0)

    assert np.abs(z_scores(replace(sample, windows=None))).max() > 4
    assert np.abs(z_scores(sample)).max() < 2


def test_the_order_and_the_units_of_the_data_do_not_matter():
    data = simulate(30, 4)
    other = data.assign(id=-data.id, t=-data.t, y=1000 * data.y)[::-1]
    found = []
    for each in (data, other):
        sample, theta = windowed(each, effects="random")
        plain = totals(replace(sample, windows=None), theta)
        found.append(totals(sample, theta).value - plain.value)
    assert_allclose(*found, rtol=1e-5)


@cache
def trimmed(kind):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimate, "Search", partial(estimate.Search, starts=1))
        return model(simulate(50, 5), se=0.15, **MODELS[kind]).fit(trim=0.1)


@pytest.mark.parametrize(
    "kind", ["fixed", pytest.param("random", marks=pytest.mark.slow)]
)
def test_a_trimmed_fit_is_corrected_checked_and_saved(kind):
    results = trimmed(kind)
    assert results.eta > 1.05 * results.raw.eta
    assert "raw trimmed" not in str(results.summary())
    assert results.check().to_frame().shape[0] > 3
    results.save(file := io.BytesIO())
    assert sfmastats.load(io.BytesIO(file.getvalue())).bse.equals(results.bse)


def test_effects_that_vanish_leave_the_entities_whole():
    data = simulate(40, 4)
    data["y"] -= 0.8 * (data.y - 0.5 * np.log(data.x)).groupby(data.id).transform(
        "mean"
    )
    results = model(data, effects="random", inefficiency=None).fit(trim=0.1)
    assert results.params["gamma_entity"] == 0
    assert results.gamma > 1.05 * results.raw.gamma
