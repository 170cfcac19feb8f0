"""Whether the noise has heavy tails."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from sfmastats.inference.checks.covariates import unexplained
from sfmastats.inference.checks.outcome import Outcome, Untestable, cure_code
from sfmastats.inference.checks.subject import Peak, Rival, Subject, climb_to_peak
from sfmastats.inference.uncertainty.clusters import count_clusters
from sfmastats.likelihood.assemble import log_likelihoods, scores
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.likelihood.window import windowed_terms
from sfmastats.solvers.problem import Problem, feasible_or_origin
from sfmastats.typing import Array

# A row of t noise costs as much as thirty of normal noise, so they are thinned to this.
_ENOUGH_ROWS = 350
# A gain in log-likelihood that is not worth valuing.
_SLIGHT = 0.5
_HEAVIEST = 0.5  # as 1 / df
_CURE = {"noise": "t"}
_FAULT = "The noise has heavier tails than the normal law."
_SOUND = "No heavy tail shows in the noise."


def check_tails(subject: Subject) -> Outcome:
    """Try Student's t, of which normal noise is the limit."""
    specification = subject.specification
    if specification.settings.noise == "t":
        raise Untestable("the noise is Student's t already")
    if specification.entities:
        raise Untestable("a panel has no t noise to compare with")
    null, climb = subject.null, None
    at = null.problem.sample.predictors(null.theta)
    # Where all rows share their variances, a table makes the refit cheap.
    if not null.is_wall and any(np.ptp(each) for each in (at.noise, at.eta, at.mu)):
        if null.problem.sample.windows is not None:
            return _by_score(subject)
        if np.count_nonzero(subject.weights) > 2 * _ENOUGH_ROWS:
            climb = partial(_climb_thinned, null)
    rival = Rival(_CURE, _FAULT, one_sided=True, climb=climb)
    return subject.judge("tails", [rival], _SOUND)


def _score(null: Peak) -> Array:
    """Return each row's derivative in 1 / df at zero, within any window."""
    sample = null.problem.sample
    at = sample.predictors(null.theta)
    arguments = (at.law, at.resid, at.noise, at.eta, at.mu, True)
    _, first, second = windowed_terms(*arguments, None)
    slope, bend = first[GAMMA], second[GAMMA, GAMMA]
    score = bend + slope**2 + slope
    if sample.windows is not None:
        _, first, second = windowed_terms(*arguments, sample.windows)
        slope, bend = slope - first[GAMMA], bend - second[GAMMA, GAMMA]
        score -= bend + slope**2 + slope
    return np.where(sample.counts > 0, score, 0.0)


def _own_scores(null: Peak) -> Array:
    sample = null.problem.sample
    return np.where(sample.counts[:, None] > 0, scores(sample, null.theta), 0.0)


def _by_score(subject: Subject) -> Outcome:
    """Test by the score, which windows bound, and so make nearly normal in sum.

    A refit would need the mass of every window under each of many noises.
    """
    null, sample = subject.null, subject.null.problem.sample
    score, own, counts = _score(null), _own_scores(null), sample.counts
    efficient = unexplained(score, own, counts)
    information = counts @ efficient**2 + 1e-300
    inverse_df = max(counts @ efficient / information, 0.0)
    statistic = gain = inverse_df**2 * information
    freedom = counts.sum() - null.size
    if subject.clusters is not None:
        statistic /= subject.design_effect(efficient)
        freedom = count_clusters(subject.clusters, counts) - 1
    # The other parameters give way as far as their scores go with this one.
    follow = np.linalg.lstsq(own, score - efficient, rcond=None)[0]
    move = sample.linear(FRONTIER, follow) * min(inverse_df, _HEAVIEST)
    return Outcome(
        float(statistic),
        float(special.stdtr(max(freedom, 1), -np.sqrt(statistic)))
        if statistic
        else 1.0,
        _FAULT,
        _SOUND,
        cure_code("tails", subject.estimates.settings, _CURE, reml=None),
        _CURE,
        float(gain) - 2,
        subject.shift(move),
    )


def _evidence(null: Peak) -> Array:
    """Return the part of each row's score that the fit's own do not hold, tempered."""
    score = np.nan_to_num(np.arcsinh(_score(null) / 30) * 30)
    return unexplained(score, _own_scores(null), null.problem.sample.counts)


def _climb_thinned(null: Peak, problem: Problem, theta: Array, size: int) -> Peak:
    """Find what t noise changes on a sample that is stratified by that score.

    The rows that tell most are all taken, and the others stand for their like. The
    change is then valued on all rows, so that thinning can't overstate it.
    """
    evidence, counts = _evidence(null), null.problem.sample.counts
    order = np.flatnonzero(counts)[np.argsort(evidence[counts > 0], kind="stable")]
    sizes = np.abs(evidence[order])
    sizes = (sizes + 0.5 * sizes.mean()) * counts[order]
    chances = np.minimum(sizes * _ENOUGH_ROWS / sizes.sum(), 1.0)
    is_taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    units, weights = order[is_taken], (counts[order] / chances)[is_taken]

    def thinned(problem: Problem, theta: Array) -> Peak:
        sample = replace(problem.sample.subset(units), weights=weights)
        return climb_to_peak(problem.on(sample), theta, size)

    normal = thinned(null.problem, null.theta)
    start = problem.sample.unpack(theta) | null.problem.sample.unpack(normal.theta)
    heavy = thinned(problem, problem.sample.pack(start))
    if heavy.value < normal.value + _SLIGHT:
        return replace(null, size=size)
    point, before = (
        problem.sample.unpack(heavy.theta),
        null.problem.sample.unpack(normal.theta),
    )
    for key, values in null.problem.sample.unpack(null.theta).items():
        point[key] = point[key] + values - before[key]
    point[FRONTIER] = feasible_or_origin(problem, point[FRONTIER])
    theta = problem.sample.pack(point)
    by_unit = np.where(counts > 0, log_likelihoods(problem.sample, theta), 0.0)
    peak = Peak(problem, theta, counts @ by_unit - problem.prior_cost(point), size)
    vars(peak)["by_unit"] = by_unit
    return peak
