"""The covariance of the estimates, under constraints and at boundaries."""

from dataclasses import dataclass

import numpy as np

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.inference.constrained_spread import draw_faces, skew_shift
from sfmastats.likelihood.assemble import scores
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.reml import expected_information
from sfmastats.linalg import cholesky, invert_triangle, unit_columns
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.step import stiffen
from sfmastats.typing import Array


@dataclass(frozen=True)
class Covariance:
    """A covariance, kept as a square root so that no variance can round below zero.

    Attributes
    ----------
    root : ndarray
        A row for each parameter: zeros on a boundary, NaN if there is no covariance.
    clusters : int
        The number of clusters among the kept rows, or 0.
    failure : str
        Why there is no covariance, or "".
    scatter_root, lean : ndarray or None
        For bands around a shaped spline: a root of the covariance of the projected
        draws, and the mean of the likelihood less its mode.
    """

    root: Array
    clusters: int = 0
    failure: str = ""
    scatter_root: Array | None = None
    lean: Array | None = None


def binding_rows(problem: Problem, rows: Array, slack: Array) -> Array:
    """Return which constraints, in the problem's coordinates, hold with equality."""
    spread = np.linalg.norm(rows @ invert_triangle(problem.root, lower=False), axis=1)
    return slack <= 1e-7 * problem.scale * spread


def covariance(
    specification: Specification, estimates: Estimates, clusters: Array | None
) -> Covariance:
    """Return the covariance that a fit's settings ask for."""
    whole = kept_problem(specification, estimates)
    problem, theta = whole.at(whole.inward(estimates.point))
    size, settings = len(problem.level), estimates.settings
    _, gradient, hessian = problem(theta)
    information, prior = -hessian, np.zeros_like(hessian)
    prior[:size, :size] = problem.prior_rows.T @ problem.prior_rows
    if ETA not in specification.names:
        information = prior + expected_information(problem.sample, theta, settings.reml)
    unit_scores = (
        None if settings.cov_type == "nonrobust" else scores(problem.sample, theta)
    )
    is_regular = GAMMA in estimates.point or np.min(whole.sample.known) > 0
    if not is_regular:
        gradient[:] = 0
        _use_least_squares(problem, theta, information, unit_scores)
        information += prior

    meat, count = None, 0
    if unit_scores is not None:
        meat, count = _outer_products(problem, unit_scores, clusters)
        if count and settings.use_correction:  # as statsmodels and Stata's regress
            rows = estimates.nobs
            meat *= count / max(count - 1, 1) * (rows - 1) / max(rows - len(theta), 1)
        meat += prior
        if settings.cov_type == "opg":
            information, meat = meat, None

    slack = problem.rows @ theta[:size] - problem.bounds
    factor = _definite_factor(information)
    if factor is None:
        active = np.flatnonzero(binding_rows(problem, problem.rows, slack))
        factor = stiffen(problem, information, active)
    if factor is None or count == 1:
        failure = "the information matrix is singular, so a parameter is not identified"
        if count == 1:
            failure = "one cluster is left in the kept rows"
        elif estimates.status != "converged":
            failure = "the fit is not at a maximum"
        return Covariance(
            np.full((len(specification.param_names), 1), np.nan), count, failure
        )
    inverse = invert_triangle(factor)
    spread = (
        np.eye(len(theta)) if meat is None else _square_root(inverse @ meat @ inverse.T)
    )
    has_shape = specification.restrictions.shapes > 0
    # The data may press against a bound that the user set, while a shape is believed.
    pull = inverse @ gradient * (not has_shape)
    faces = draw_faces(problem, inverse, spread, pull, slack)
    carry = _to_params(specification, estimates, problem, inverse.T)
    mixed = faces.mixture(spread)
    root = carry @ mixed
    root[np.linalg.norm(unit_columns(carry.T).T @ mixed, axis=1) < 1e-9] = 0
    if not has_shape:
        return Covariance(root, count)
    lean = np.zeros(len(theta))
    if is_regular:
        lean = skew_shift(problem, theta, inverse, faces.mixture(np.eye(len(theta))))
    return Covariance(root, count, "", carry @ faces.scatter, carry @ lean)


def _definite_factor(information: Array) -> Array | None:
    factor = cholesky(information)
    if (
        factor is None
        or (factor.diagonal() ** 2 < 1e-13 * information.diagonal()).any()
    ):
        return None
    return factor


def _square_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    values[values < 1e-14 * values.max(initial=0)] = 0
    return (vectors * np.sqrt(values)) @ vectors.T


def _use_least_squares(
    problem: Problem, theta: Array, information: Array, unit_scores: Array | None
) -> None:
    """Replace the frontier's part, which is not regular when there is no noise."""
    sample, size = problem.sample, len(problem.level)
    weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    resid = sample.y - sample.x @ theta[:size]
    resid = resid - np.average(resid, weights=weights)
    variance = max(np.average(resid**2, weights=weights), problem.floor)
    information[:size] = information[:, :size] = 0
    information[:size, :size] = (sample.x.T * weights) @ sample.x / variance
    if unit_scores is not None:
        unit_scores[:, :size] = sample.x * (resid / variance)[:, None]


def _outer_products(
    problem: Problem, unit_scores: Array, clusters: Array | None
) -> tuple[Array, int]:
    weights = problem.sample.weights
    weighted = unit_scores.T if weights is None else unit_scores.T * weights
    if clusters is None:
        return weighted @ unit_scores, 0
    sums = np.array([np.bincount(clusters, row) for row in weighted])
    return sums @ sums.T, int(np.count_nonzero(np.bincount(clusters, weights)))


def _to_params(
    specification: Specification, estimates: Estimates, problem: Problem, matrix: Array
) -> Array:
    """Carry the rows of a matrix from the solver's coordinates to those of `params`."""
    carried = np.zeros((len(specification.param_names), matrix.shape[1]))
    for key, where in problem.sample.slices.items():
        block = (
            problem.bases[key] @ matrix[where]
            if key in problem.bases
            else matrix[where]
        )
        if key in specification.variances:
            block = block * np.exp(estimates.point[key])
        carried[specification.slices[key]] = block
    return carried
