"""Constrained Newton ascent on all parameters at once."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sfmastats.likelihood.assemble import Totals
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import TOLERANCE, Progress, Solution
from sfmastats.solvers.step import NO_ROWS, move, newton_step
from sfmastats.typing import Array

Objective = Callable[[Array], Totals]

#: No log variance changes by more than this in one step.
LONGEST_STEP = 2.0


def line_search(
    objective: Objective,
    path: Callable[[float], Array],
    start: float,
    slope: float,
    length: float,
    tries: int = 40,
    error: float = 0.0,
) -> tuple[Array, Totals] | None:
    """Shorten a step until the objective rises enough; None if it never does."""
    rounding = 1e-13 * (abs(start) + 10) + error
    for _ in range(tries):
        theta = path(length)
        with np.errstate(all="ignore"):  # a trial may overflow, and is then refused
            at = objective(theta)
        if not np.isfinite(at.value + at.hessian.sum()):
            length /= 10
        elif at.value >= start + 1e-4 * length * max(slope, 0) - rounding:
            return theta, at
        else:
            gain = length * max(slope, 0)  # the peak of a parabola, within limits
            length *= min(max(gain / (2 * (start + gain - at.value)), 0.1), 0.5)
    return None


def newton(
    problem: Problem,
    theta: Array,
    maxiter: int,
    tolerance: float = TOLERANCE,
    objective: Objective | None = None,
    value_only: Objective | None = None,
) -> Solution:
    """Climb from a feasible start to a local maximum.

    Parameters
    ----------
    problem : Problem
        The constraints, and by default the objective.
    theta : ndarray
        The start.
    maxiter : int
        The most steps to take.
    tolerance : float
        The decrement that counts as zero.
    objective : callable, optional
        Another objective, such as a trimmed one.
    value_only : callable, optional
        The objective without its derivatives, which the last step allowed can spare.

    Returns
    -------
    Solution
    """
    objective = objective or problem
    progress = Progress(problem, maxiter, tolerance)
    theta = problem.within_law_shapes(theta)
    at, binding = objective(theta), NO_ROWS
    while True:
        step = newton_step(problem, theta, at, binding)
        if status := progress.verdict(theta, at, step):
            return progress.solution(theta, at, step, status)
        last = value_only if progress.iterations == maxiter else None
        found = line_search(
            last or objective,
            partial(move, problem, theta, step),
            at.value,
            float(at.gradient @ step.direction),
            LONGEST_STEP / max(step.reach, LONGEST_STEP),
            error=problem.sample.structure.accuracy * problem.mass,
        )
        if found is None or not np.isfinite(step.decrement):
            return progress.solution(theta, at, step, "stalled")
        (theta, at), binding = found, step.binding
        if last:
            return progress.solution(theta, at, step, "maxiter")
