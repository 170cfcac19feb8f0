"""A way out for a climb that weak instruments lead toward infinite coefficients."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.starts import least_squares


def restarts(problem: Problem, found: Solution) -> Iterator[Point]:
    """Yield the maximum of the likelihood's normal approximation at a vague fit.

    That is one step of Fisher's scoring, which can pass through infinity.
    """
    if problem.sample.structure.is_linear:
        return
    sample, theta = problem.sample.at(found.point)
    at = sample.predictors(theta)
    slope = at.law.terms(at.resid, at.noise, at.eta, at.mu, False).first[FRONTIER]
    step = slope / np.average(slope**2, weights=sample.weights)
    working = replace(sample, y=sample.y - sample.sign * (at.resid + step))
    if np.isfinite(step).all() and working.first_step:
        rest, own = working.first_step
        yield found.point | own | {FRONTIER: least_squares(problem.on(rest))}
