"""Starting values from the moments of residuals."""

import numpy as np

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.linalg import cholesky, invert_triangle
from sfmastats.solvers.problem import Problem, feasible_or_origin
from sfmastats.solvers.projection import project
from sfmastats.typing import Array, PerRow

# A start keeps clear of both boundaries: inefficiency has this share of variance.
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.95


def constant(sample: Sample, key: str, value: float) -> Array:
    """Return the coefficients that bring a whitened predictor closest to a value."""
    design = sample.designs[key]
    return np.array([value]) if design is None else value * design.mean(axis=0)


def least_squares(problem: Problem) -> Array:
    """Fit the frontier's coefficients to the problem's rows by least squares."""
    sample = problem.sample
    weighted = sample.x.T
    if sample.weights is not None:
        weighted = weighted * sample.for_rows(sample.weights)
    gram, moments = weighted @ sample.x, weighted @ sample.y
    if problem.roughness:  # a generous basis would follow a few rows anywhere
        rows, means = problem.priors
        rows = rows[:, : len(problem.level)]
        left = problem.scale**2 * rows.T
        gram, moments = gram + left @ rows, moments + left @ means
    # The ridge settles the columns that a subsample leaves empty.
    root = cholesky(gram + 1e-7 * problem.root.T @ problem.root)
    if root is not None:
        inverse = invert_triangle(root)
        target = inverse @ moments
        if found := project(target, problem.rows @ inverse.T, problem.bounds):
            return found[0] @ inverse
    return np.zeros(len(problem.level))


def _mean(values: PerRow, weights: Array | None) -> float:
    if np.ndim(values) == 0:
        return float(values)
    if weights is None:
        return float(values.sum() / len(values))
    return float(values @ weights / weights.sum())


def moment_start(
    problem: Problem,
    average: Array | None = None,
    share: float | None = None,
    mode: float | None = None,
    variance: float | None = None,
) -> Point:
    """Match the residuals' moments, and lift the frontier by the mean inefficiency.

    Parameters
    ----------
    problem : Problem
        The problem to start.
    average : ndarray, optional
        The coefficients of a curve through the middle of the data; by default the
        problem's origin.
    share : float, optional
        Inefficiency's share of the variance; by default what the data suggest.
    mode : float, optional
        The law's own parameter, as it would be at eta = 1.
    variance : float, optional
        The variance beyond what is known; by default what the data suggest.

    Returns
    -------
    dict
    """
    sample, law = problem.sample, problem.sample.law
    if sample.first_step:  # what is left is an ordinary frontier
        rest, own = problem.on(sample.first_step[0]), sample.first_step[1]
        return moment_start(rest, least_squares(rest), share, mode, variance) | own
    weights = sample.for_rows(sample.weights)
    resid = sample.y if average is None else sample.y - sample.x @ average
    centre = _mean(resid, weights)
    resid, log_variances, shortfall = sample.structure.split(sample, resid - centre)
    square = resid * resid
    whole = max(_mean(square, weights), 1e-6 * problem.scale**2)
    unknown = variance or max(whole - _mean(sample.known, weights), 0.1 * whole)
    mode = law.own_starts()[0] if mode is None else mode
    unit = law.moments(1.0, mode)
    if ETA not in sample.designs:
        share = 0.0
    elif GAMMA not in sample.designs:
        share = 1.0
    elif share is None:
        explained = sample.structure.shared_variance(resid)
        if explained is None:
            skew = -sample.sign * _mean(square * resid, weights)
            cube = max(skew / unit.third, 0) if unit.third else np.inf
            explained = unit.variance * cube ** (2 / 3)
        share = min(max(explained / unknown, _LEAST_SHARE), _MOST_SHARE)

    eta = share * unknown / unit.variance if share else 1.0
    lift = centre + sample.sign * (unit.mean * np.sqrt(eta) + shortfall)
    frontier = lift * problem.level + (0 if average is None else average)
    values: dict[str, PerRow] = {
        ETA: np.log(eta),
        GAMMA: np.log((1 - share) * unknown or 1.0),
    }
    values |= log_variances
    if law.own:
        values[law.own.key] = mode if law.own.is_log else mode * np.sqrt(eta)
    point = {FRONTIER: feasible_or_origin(problem, frontier)}
    for key, each in sample.parameters.items():
        value = values[key] if key in values else np.log(each.starts[0])
        point[key] = constant(sample, key, value)
    return point
