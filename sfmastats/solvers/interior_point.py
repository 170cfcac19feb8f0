"""A primal-dual interior point for the frontier, with the variances held."""

import numpy as np

from sfmastats.likelihood.assemble import Totals
from sfmastats.linalg import invert_triangle
from sfmastats.solvers.problem import Problem, feasible_or_origin
from sfmastats.solvers.step import make_definite
from sfmastats.typing import Array

_GAP = 1e-10
_TO_EDGE = 0.995
_MAXITER = 100


def _longest(values: Array, change: Array) -> float:
    falling = change < 0
    return float((_TO_EDGE * values[falling] / -change[falling]).min(initial=1.0))


def best_frontier(problem: Problem, theta: Array) -> tuple[Array, Totals]:
    """Solve the convex problem in the frontier's coefficients.

    Newton steps follow the perturbed optimality conditions, with slacks s and
    multipliers whose products are driven to zero a tenth at a time.
    """
    size, at = len(problem.level), problem(theta)
    if not size:
        return theta, at
    weight = problem.mass / len(problem.sample.y)
    # Rows of unit standard error make one starting slack suit them all.
    spread = invert_triangle(problem.root, lower=False) * problem.scale
    lengths = np.linalg.norm(problem.rows @ spread, axis=1) / np.sqrt(problem.mass)
    lengths[lengths == 0] = 1
    rows, bounds = problem.rows / lengths[:, None], problem.bounds / lengths
    slack = np.maximum(rows @ theta[:size] - bounds, 0.1)
    multipliers = 0.1 / slack

    for _ in range(_MAXITER):
        gap = slack @ multipliers
        barrier = max(0.1 * gap, 0.1 * _GAP * weight) / max(len(slack), 1)
        misfit = rows @ theta[:size] - bounds - slack
        stiffness = multipliers / slack
        curvature = (
            problem.ridge - at.hessian[:size, :size] + (rows.T * stiffness) @ rows
        )
        pull = at.gradient[:size] + (barrier / slack - stiffness * misfit) @ rows
        try:
            np.linalg.cholesky(curvature)  # not every law is log-concave
            change = np.linalg.solve(curvature, pull)
        except np.linalg.LinAlgError:
            units = np.abs(curvature.diagonal()) ** -0.5
            change = np.linalg.solve(make_definite(curvature, units, 0), pull)
        if max(gap, change @ pull) < _GAP * weight:
            break
        slack_change = rows @ change + misfit
        dual_change = barrier / slack - multipliers - stiffness * slack_change
        price = np.abs(multipliers + dual_change) @ np.abs(misfit)
        length = _longest(slack, slack_change)
        while length > 1e-13:
            trial = theta.copy()
            trial[:size] += length * change
            there = problem(trial)
            gain = there.value - at.value + length * price
            gain += barrier * np.log1p(length * slack_change / slack).sum()
            if gain >= -1e-13 * (abs(at.value) + 10):
                break
            length /= 3
        else:
            break
        if gap < _GAP * weight and gain <= 0:  # only rounding is left
            break
        theta, at, slack = trial, there, slack + length * slack_change
        multipliers = multipliers + _longest(multipliers, dual_change) * dual_change

    if (rows @ theta[:size] < bounds).any():
        theta = np.concatenate(
            [feasible_or_origin(problem, theta[:size]), theta[size:]]
        )
        at = problem(theta)
    return theta, at
