from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

from sfmastats.likelihood import sample as sample_module
from sfmastats.likelihood.assemble import log_likelihoods, scores, totals
from sfmastats.likelihood.law import DECAY, ETA, FRONTIER, GAMMA, MU
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.reml import reml_terms
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.likelihood.structures.shared_inefficiency import SharedInefficiency


def draw(name, panel=False, formulas=False, sign=1.0):
    rng = np.random.default_rng(0)
    structure = (
        SharedInefficiency(np.array([1, 4, 2, 5, 3, 1, 4]))
        if panel
        else IndependentRows()
    )
    rows, units = 20, 7 if panel else 20
    law = LAWS[name]
    designs = {FRONTIER: rng.normal(size=(rows, 2))}
    for key in (ETA, GAMMA, MU):
        if key == GAMMA or key in law.parameters:
            count = rows if key == GAMMA else units
            designs[key] = rng.normal(size=(count, 2)) if formulas else None
    if panel and name:
        designs[DECAY] = rng.uniform(size=(rows, 1))
    known, weights = rng.uniform(0, 0.3, rows), rng.uniform(0.5, 2, units)
    sample = Sample(
        rng.normal(size=rows), designs, law, known, sign, weights, structure
    )
    return sample, rng.normal(scale=0.4, size=sample.n_params)


def jacobian(function, theta):
    return approx_fprime(theta, function, epsilon=1e-5, centered=True)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("formulas", [False, True])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_derivatives_match_finite_differences(name, panel, formulas, sign):
    sample, theta = draw(name, panel, formulas, sign)
    value, gradient, hessian = totals(sample, theta)
    by_unit = jacobian(lambda t: log_likelihoods(sample, t), theta)
    assert_allclose(value, log_likelihoods(sample, theta) @ sample.weights)
    assert_allclose(scores(sample, theta), by_unit, rtol=1e-6, atol=1e-8)
    assert_allclose(gradient, sample.weights @ by_unit, rtol=1e-6, atol=1e-7)
    numerical = jacobian(lambda t: totals(sample, t).gradient, theta)
    assert_allclose(hessian, numerical, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("panel", [False, True])
def test_blocks_change_nothing(panel, monkeypatch):
    sample, theta = draw("truncated-normal", panel, formulas=True)
    whole = totals(sample, theta, weigh=np.exp)
    monkeypatch.setattr(sample_module, "BLOCK_ROWS", 6)
    assert len(sample.blocks()) > 1
    for cut, expected in zip(totals(sample, theta, np.exp), whole, strict=True):
        assert_allclose(cut, expected)


def test_an_entity_integrates_over_one_inefficiency():
    sample, theta = draw("truncated-normal", panel=True)
    at, sd = sample.predictors(theta), np.exp(theta[2] / 2)
    v = np.linspace(0, 12, 20001)
    prior = stats.truncnorm.pdf(v, -at.mu / sd, np.inf, at.mu, sd)
    noise = at.resid[:, None] + at.of[DECAY][:, None] * v
    rows = stats.norm.logpdf(noise, scale=np.sqrt(at.noise)[:, None])
    joint = np.exp(np.add.reduceat(rows, sample.structure.first_rows)) * prior
    expected = np.log(integrate.simpson(joint, x=v))
    assert_allclose(log_likelihoods(sample, theta), expected, atol=1e-9)


def test_entities_of_one_row_are_a_cross_section():
    sample, theta = draw("half-normal")
    panel = replace(sample, structure=SharedInefficiency(np.ones(20, dtype=int)))
    for ours, expected in zip(totals(panel, theta), totals(sample, theta), strict=True):
        assert_allclose(ours, expected)


@pytest.mark.parametrize("formulas", [False, True])
def test_reml_terms_match_finite_differences(formulas):
    sample, theta = draw(None, formulas=formulas)
    _, gradient, hessian = reml_terms(sample, theta)
    numerical = jacobian(lambda t: reml_terms(sample, t).value, theta)
    assert_allclose(gradient, numerical, atol=1e-8)
    numerical = jacobian(lambda t: reml_terms(sample, t).gradient, theta)
    assert_allclose(hessian, numerical, atol=1e-8)
