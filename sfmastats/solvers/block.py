"""Block-coordinate ascent, after Zheng et al.

Plain sweeps crawl along the ridge between the intercept and eta. Each one is
therefore followed by a secant step along the ridge, built from earlier sweeps.
"""

from functools import partial

import numpy as np

from sfmastats.likelihood.assemble import Totals
from sfmastats.solvers.interior_point import best_frontier
from sfmastats.solvers.newton import LONGEST_STEP, line_search
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import TOLERANCE, Progress, Solution
from sfmastats.solvers.step import (
    NO_ROWS,
    make_definite,
    move,
    newton_step,
    parameter_units,
    reach,
)
from sfmastats.typing import Array

_SCALAR_STEPS = 8


def _along(theta: Array, direction: Array, length: float) -> Array:
    return theta + length * direction


def _longest(problem: Problem, theta: Array, direction: Array) -> float:
    return LONGEST_STEP / max(reach(problem, theta, direction), LONGEST_STEP)


def _best_scalar(
    problem: Problem, theta: Array, at: Totals, position: int
) -> tuple[Array, Totals]:
    """Find the root of one parameter's score, by safeguarded Newton steps."""
    for _ in range(_SCALAR_STEPS):
        slope, bend = at.gradient[position], abs(at.hessian[position, position])
        if slope * slope <= TOLERANCE * bend / 100 or bend == 0:
            break
        direction = np.zeros(len(theta))
        direction[position] = slope / bend
        path = partial(_along, theta, direction)
        length = _longest(problem, theta, direction)
        found = line_search(problem, path, at.value, slope * slope / bend, length, 8)
        if found is None:
            break
        theta, at = found
    return theta, at


class _Ridge:
    """A BFGS model of the likelihood in the variances, with the frontier solved."""

    def __init__(self, problem: Problem, theta: Array, at: Totals) -> None:
        self.problem, self.rest = problem, slice(len(problem.level), None)
        self.last = theta[self.rest], at.gradient[self.rest]
        own = -at.hessian[self.rest, self.rest]
        self.inverse = np.linalg.inv(make_definite(own, parameter_units(problem), 1e-8))

    def learn(self, theta: Array, at: Totals) -> None:
        shift, turn = (
            theta[self.rest] - self.last[0],
            self.last[1] - at.gradient[self.rest],
        )
        self.last = theta[self.rest], at.gradient[self.rest]
        if shift @ turn > 0:
            left = np.eye(len(shift)) - np.outer(shift, turn) / (shift @ turn)
            self.inverse = left @ self.inverse @ left.T
            self.inverse += np.outer(shift, shift) / (shift @ turn)
        else:  # no curvature seen yet, so look farther
            self.inverse = self.inverse * 4

    def follow(self, theta: Array, at: Totals) -> tuple[Array, Totals]:
        direction = np.zeros(len(theta))
        direction[self.rest] = self.inverse @ at.gradient[self.rest]
        length = _longest(self.problem, theta, direction)
        for _ in range(6):
            trial, there = best_frontier(self.problem, theta + length * direction)
            if there.value > at.value:
                self.learn(trial, there)
                return trial, there
            length /= 4
        return theta, at


def block_ascent(
    problem: Problem, theta: Array, maxiter: int, tolerance: float = TOLERANCE
) -> Solution:
    """Alternate between the frontier and each other parameter, to a local maximum."""
    progress = Progress(problem, maxiter, tolerance)
    others = range(len(problem.level), len(theta))
    theta, at = best_frontier(problem, problem.within_law_shapes(theta))
    ridge, binding = _Ridge(problem, theta, at) if others else None, NO_ROWS
    before = -np.inf
    while True:
        check = newton_step(problem, theta, at, binding)
        binding = check.binding
        if status := progress.verdict(theta, at, check):
            return progress.solution(theta, at, check, status)
        if at.value <= before:
            return progress.solution(theta, at, check, "stalled")
        before = at.value
        if len(problem.inequalities[1]) > len(problem.bounds):
            # A shape ties its coefficients together, so they can't move one by one.
            path = partial(move, problem, theta, check)
            length = _longest(problem, theta, check.direction)
            slope = float(at.gradient @ check.direction)
            found = line_search(problem, path, at.value, slope, length)
            theta, at = best_frontier(problem, found[0] if found else theta)
            continue
        for position in others:
            theta, at = _best_scalar(problem, theta, at, position)
        theta, at = best_frontier(problem, theta)
        if ridge:
            ridge.learn(theta, at)
            theta, at = ridge.follow(theta, at)
