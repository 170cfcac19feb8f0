"""Whether the noise has heavy tails."""

from dataclasses import replace
from functools import partial

import numpy as np

from sfmastats.inference.checks.covariates import unexplained
from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Peak, Rival, Subject, climb_to_peak
from sfmastats.likelihood.assemble import log_likelihoods, scores
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.solvers.problem import Problem, feasible_or_origin
from sfmastats.typing import Array

# A row of t noise costs as much as thirty of normal noise, so they are thinned to this.
_ENOUGH_ROWS = 350
# A gain in log-likelihood that is not worth valuing.
_SLIGHT = 0.5


def check_tails(subject: Subject) -> Outcome:
    """Try Student's t, of which normal noise is the limit."""
    specification = subject.specification
    if specification.settings.noise == "t":
        raise Untestable("the noise is Student's t already")
    if specification.entities:
        raise Untestable("a panel has no t noise to compare with")
    null, climb = subject.null, None
    at = null.problem.sample.predictors(null.theta)
    differ = any(
        np.ptp(each) for each in (at.noise, at.eta, at.mu)
    )  # else a table serves
    if (
        differ
        and np.count_nonzero(subject.weights) > 2 * _ENOUGH_ROWS
        and not null.is_wall
    ):
        climb = partial(_climb_thinned, null)
    fault = "The noise has heavier tails than the normal law."
    rival = Rival({"noise": "t"}, fault, one_sided=True, climb=climb)
    return subject.judge("tails", [rival], "No heavy tail shows in the noise.")


def _evidence(null: Peak) -> Array:
    """Return each row's score for a noise whose variance is random, less the fit's."""
    sample = null.problem.sample
    at = sample.predictors(null.theta)
    _, first, second = at.law.terms(at.resid, at.noise, at.eta, at.mu, True)
    score = (
        np.arcsinh((second[GAMMA, GAMMA] + first[GAMMA] ** 2 + first[GAMMA]) / 30) * 30
    )
    own = np.where(sample.counts[:, None] > 0, scores(sample, null.theta), 0)
    return unexplained(np.nan_to_num(score), own, sample.counts)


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
