"""The integral over an entity's effect, against slow and independent computations."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from sfmastats.likelihood.assemble import log_likelihoods, scores, totals
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.reml import expected_information, reml_terms
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structures.effects.structure import (
    FixedEffects,
    RandomEffects,
)

SIZES = np.array([4, 1, 6, 2])
KINDS = {
    "random": ("gamma_entity",),
    "four": ("gamma_entity", "eta_entity"),
    "persistent": ("eta_entity",),
    "fixed": (),
}
GAMMA_ENTITY, ETA_ENTITY = 0.3, 0.8


def panel(kind, noise, law="half-normal"):
    """A sample with eta = 1, unequal known errors and a frontier of zero."""
    rng, rows = np.random.default_rng(3), SIZES.sum()
    se = noise * rng.uniform(0.3, 3, rows)
    y = np.repeat(-rng.uniform(0, 1.5, len(SIZES)), SIZES)
    y += se * rng.normal(size=rows) - np.abs(rng.normal(size=rows))
    designs = {
        "frontier": np.ones((rows, 1)),
        "eta": None,
        **dict.fromkeys(KINDS[kind]),
    }
    structure = (FixedEffects if kind == "fixed" else RandomEffects)(SIZES)
    sample = Sample(y, designs, LAWS[law], se**2, structure=structure)
    logs = {"gamma_entity": np.log(GAMMA_ENTITY), "eta_entity": np.log(ETA_ENTITY)}
    return sample, np.array([logs.get(key, 0.0) for key in designs])


def skew_normal(r, noise, eta):
    total = noise + eta
    below = special.ndtr(-r * np.sqrt(eta / (noise * total)))
    return np.sqrt(2 / (np.pi * total)) * np.exp(-r * r / (2 * total)) * below


def prior(kind, a):
    if kind == "four":
        return skew_normal(a, GAMMA_ENTITY, ETA_ENTITY)
    if kind == "persistent":
        return np.sqrt(2 / (np.pi * ETA_ENTITY)) * np.exp(-a * a / (2 * ETA_ENTITY))
    if kind == "random":
        return np.exp(-a * a / (2 * GAMMA_ENTITY)) / np.sqrt(2 * np.pi * GAMMA_ENTITY)
    return 1.0


def integral(kind, y, noise, times=lambda a: 1.0, marks=()):
    top = 0.0 if kind == "persistent" else 50.0
    points = np.r_[(y + np.sqrt(noise) * np.c_[[-6, 0, 6]]).ravel(), marks]
    return integrate.quad(
        lambda a: times(a) * prior(kind, a) * skew_normal(y - a, noise, 1.0).prod(),
        -50,
        top,
        points=points[(points > -50) & (points < top)],
        epsabs=1e-20,
        epsrel=1e-10,
        limit=300,
    )[0]


@pytest.mark.parametrize("noise", [2.0, 0.3, 0.01, 1e-4])
@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_the_integral(kind, noise):
    sample, theta = panel(kind, noise)
    entities = [sample.subset(slice(i, i + 1)) for i in range(len(SIZES))]
    expected = np.log([integral(kind, one.y, one.known) for one in entities])
    expected += np.log(SIZES) * (kind == "fixed")
    assert_allclose(log_likelihoods(sample, theta), expected, atol=2e-9)


def rich_panel(kind, law, sign):
    """A weighted sample with a design for everything that can have one."""
    sample, _ = panel(kind, 0.2, law)
    rng, rows = np.random.default_rng(4), SIZES.sum()
    keys = ("frontier", *LAWS[law].parameters[:1], "gamma", *LAWS[law].parameters[1:])
    designs = {key: np.c_[np.ones(rows), rng.normal(size=rows)] for key in keys}
    designs |= dict.fromkeys(KINDS[kind])
    if "eta_entity" in designs:
        designs["eta_entity"] = np.c_[np.ones(len(SIZES)), rng.normal(size=len(SIZES))]
    sample = replace(sample, designs=designs, sign=sign, weights=np.r_[1.0, 2, 0.5, 3])
    return sample, rng.normal(-0.3, 0.3, sample.n_params)


def differences(function, theta, step=1e-5):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + m) - function(theta - m) for m in moves]) / (
        2 * step
    )


@pytest.mark.parametrize(
    ("law", "sign"),
    [("half-normal", 1), ("exponential", -1), ("truncated-normal", 1), (None, 1)],
)
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_differences(kind, law, sign):
    sample, theta = rich_panel(kind, law, sign)
    at = totals(sample, theta)
    slopes = differences(lambda t: log_likelihoods(sample, t), theta)
    assert_allclose(scores(sample, theta), slopes.T, atol=1e-6)
    assert_allclose(at.gradient, slopes @ sample.weights, atol=1e-6)
    bends = differences(lambda t: totals(sample, t).gradient, theta)
    assert_allclose(at.hessian, bends, atol=1e-6)


def test_the_anchor_of_the_mean_effect_has_its_gradient():
    sample, theta = rich_panel("fixed", "half-normal", -1)
    sample = replace(sample, structure=FixedEffects(SIZES, anchor_unit=0.05))
    slopes = differences(lambda t: totals(sample, t).value, theta)
    assert_allclose(totals(sample, theta).gradient, slopes, atol=1e-6)


def test_three_level_reml_and_information_match_dense_matrices():
    sample, theta = rich_panel("random", None, 1)
    sample, x = replace(sample, weights=None), sample.x
    owners = np.repeat(np.arange(len(SIZES)), SIZES)

    def covariance(t):
        at = sample.predictors(t)
        return np.diag(at.noise) + at.of["gamma_entity"] * (owners[:, None] == owners)

    def correction(t):
        information = x.T @ np.linalg.solve(covariance(t), x)
        return np.log(
            2 * np.pi * np.sqrt(np.linalg.det(x.T @ x) / np.linalg.det(information))
        )

    found = reml_terms(sample, theta)
    assert_allclose(found.value, correction(theta))
    assert_allclose(found.gradient, differences(correction, theta), atol=1e-7)
    bends = differences(lambda t: reml_terms(sample, t).gradient, theta)
    assert_allclose(found.hessian, bends, atol=1e-7)
    inverse, slopes = np.linalg.inv(covariance(theta)), differences(covariance, theta)
    left = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    for reml, matrix in ((False, inverse), (True, left)):
        expected = np.einsum("iab,jba->ij", matrix @ slopes, matrix @ slopes) / 2
        expected[:2, :2] = x.T @ inverse @ x
        assert_allclose(expected_information(sample, theta, reml), expected, atol=1e-7)


def cut_normal(r, noise, eta):
    """The mean and deviation before the cut, of half-normal inefficiency given r."""
    return -r * eta / (noise + eta), np.sqrt(noise * eta / (noise + eta))


def below(limit, mean, spread):
    above = special.log_ndtr((mean - np.maximum(limit, 0)) / spread)
    return 1 - np.exp(above - special.log_ndtr(mean / spread))


def chance(kind, part, limit, r, noise, a):
    """P(v <= limit) given the effect."""
    own, lasting = (
        cut_normal(r - a, noise, 1.0),
        cut_normal(a, GAMMA_ENTITY, ETA_ENTITY),
    )
    if part == "transient":
        return below(limit, *own)
    if kind == "persistent":
        return below(limit + a, *own) if part == "overall" else float(-a <= limit)
    if part == "persistent":
        return below(limit, *lasting)
    edges = np.linspace(0, limit, 1500)
    middles = (edges[1:] + edges[:-1]) / 2
    return np.diff(below(edges, *own)) @ below(limit - middles, *lasting)


@pytest.mark.parametrize("noise", [0.5, 0.01])
@pytest.mark.parametrize(
    ("kind", "part"),
    [
        ("fixed", "transient"),
        ("four", "persistent"),
        ("four", "overall"),
        ("persistent", "persistent"),
        ("persistent", "overall"),
    ],
)
def test_quantiles_have_their_probabilities(kind, part, noise):
    sample, theta = panel(kind, noise)
    law = sample.structure.part_conditional(sample, sample.predictors(theta), part)
    y, known = sample.y[:4], sample.known[:4]
    for probability, row in ((0.025, y.argmax()), (0.975, y.argmin())):
        limit = law.quantile(probability)[row]
        found = integral(
            kind,
            y,
            known,
            lambda a, v=limit, t=row: chance(kind, part, v, y[t], known[t], a),
            [-limit, *(y[row] + limit + np.sqrt(known[row]) * np.arange(-8, 9, 4))],
        )
        assert_allclose(found / integral(kind, y, known), probability, atol=3e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_means_draws_and_expectations_agree(kind):
    sample, theta = panel(kind, 0.2)
    copies = 1000
    many = sample.subset(np.tile(np.arange(len(SIZES)), copies))
    law, tiled = (
        s.structure.conditional(s, s.predictors(theta)) for s in (sample, many)
    )
    draws = tiled.draw(np.random.default_rng(0)).reshape(copies, -1)
    errors = (draws.mean(axis=0) - law.mean()) / stats.sem(draws)
    assert np.abs(errors).max() < 4
    assert abs((draws < law.quantile(0.2)).mean() - 0.2) < 0.025
    assert_allclose(law.expect(lambda v, rows: np.exp(-v)), law.efficiency(), rtol=2e-5)
    doubled = law.for_rows(np.array([2, 2, 0]), 2.0)
    assert_allclose(doubled.mean(), 2 * law.mean()[[2, 2, 0]])
    assert_allclose(doubled.quantile(0.9), 2 * law.quantile(0.9)[[2, 2, 0]], rtol=1e-5)


def test_the_mode_is_the_most_likely_set_of_parts():
    sample, theta = panel("four", 0.3)
    y, known, at = sample.y[:4], sample.known[:4], sample.predictors(theta)

    def misfit(unknowns):
        effect, lasting, own = unknowns[0], unknowns[1], unknowns[2:]
        noise = y - effect + lasting + own
        levels = effect**2 / GAMMA_ENTITY + lasting**2 / ETA_ENTITY
        return levels + own @ own + (noise**2 / known).sum()

    bounds = [(None, None), *[(0, None)] * 5]
    best = optimize.minimize(misfit, np.ones(6), bounds=bounds, tol=1e-14).x
    for part, expected in (("persistent", best[1]), ("transient", best[2:])):
        law = sample.structure.part_conditional(sample, at, part)
        assert_allclose(law.mode()[:4], expected, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_rows_tail_is_given_the_other_kept_rows(kind):
    sample, theta = panel(kind, 0.1)
    kept = np.arange(len(sample.y)) != 3
    structure = replace(sample.structure, informing=kept)
    found = structure.shares_below(sample, sample.predictors(theta), np.array([0, 3]))
    y, known = sample.y, sample.known
    for share, row, others in zip(found, (0, 3), ([1, 2], [0, 1, 2]), strict=True):
        z, shape = np.sqrt(1 + known[row]), known[row] ** -0.5

        def cdf(a, r=y[row], z=z, shape=shape):
            return special.ndtr((r - a) / z) + 2 * special.owens_t((r - a) / z, shape)

        given = (kind, y[others], known[others])
        assert_allclose(
            share, integral(*given, cdf, [y[row]]) / integral(*given), atol=1e-5
        )
