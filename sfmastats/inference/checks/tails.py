"""Whether the noise has heavy tails."""

from dataclasses import replace
from functools import partial

import numpy as np

from sfmastats.inference.checks.covariates import unexplained
from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Peak, Rival, Subject, climb_to_peak
from sfmastats.likelihood.assemble import scores
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

# A row of t noise costs as much as thirty of normal noise, so they are thinned to this.
_ENOUGH_ROWS = 350


def check_tails(subject: Subject) -> Outcome:
    """Try Student's t, of which normal noise is the limit."""
    specification = subject.specification
    if specification.settings.noise == "t":
        raise Untestable("the noise is Student's t already")
    if specification.entities:
        raise Untestable("a panel has no t noise to compare with")
    is_large = np.count_nonzero(subject.weights) > 2 * _ENOUGH_ROWS
    climb = (
        partial(_climb_thinned, subject.null)
        if is_large and not subject.null.is_wall
        else None
    )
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

    The rows that tell most are all taken, and the others stand for their like.
    """
    evidence, counts = _evidence(null), null.problem.sample.counts
    order = np.flatnonzero(counts)[np.argsort(evidence[counts > 0], kind="stable")]
    sizes = np.abs(evidence[order])
    sizes = (sizes + 0.5 * sizes.mean()) * counts[order]
    chances = np.minimum(sizes * _ENOUGH_ROWS / sizes.sum(), 1.0)
    is_taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    units, weights = order[is_taken], (counts[order] / chances)[is_taken]

    def thinned(problem: Problem, theta: Array, floor: float = np.inf) -> Peak:
        sample = replace(problem.sample.subset(units), weights=weights)
        # The solver measures its tolerance in the mean weight.
        return climb_to_peak(problem.on(sample), theta, size, floor, weights.mean())

    normal = thinned(null.problem, null.theta)
    start = problem.sample.unpack(theta) | null.problem.sample.unpack(normal.theta)
    heavy = thinned(problem, problem.sample.pack(start), normal.value)
    theta, frontier = heavy.theta.copy(), problem.sample.slices[FRONTIER]
    theta[frontier] += null.theta[frontier] - normal.theta[frontier]
    peak = Peak(problem, theta, null.value + heavy.value - normal.value, size)
    gains = np.interp(evidence, evidence[units], heavy.by_unit - normal.by_unit)
    vars(peak)["by_unit"] = null.by_unit + gains
    return peak
