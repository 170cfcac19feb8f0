"""The covariance of the estimates, under constraints and at boundaries."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sfmastats.estimation.covariance_options import KNAPP_HARTUNG
from sfmastats.estimation.estimate import Estimates, maximised_problem
from sfmastats.estimation.specification import Specification
from sfmastats.inference.constrained_spread import draw_faces, narrow_root, skew_shift
from sfmastats.inference.meta import knapp_hartung
from sfmastats.inference.uncertainty.clusters import (
    cluster_doubts,
    clustered_products,
    count_clusters,
    two_way_note,
)
from sfmastats.inference.uncertainty.region import Region
from sfmastats.likelihood.assemble import scores, totals
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.reml import expected_information
from sfmastats.linalg import cholesky, invert_triangle, unit_columns
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.smoothing.weights import clustered_penalties, penalty_bias
from sfmastats.solvers.step import stiffen
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Covariance:
    """A covariance, kept as a square root so that no variance can round below zero.

    Attributes
    ----------
    root : ndarray
        A row for each parameter: zeros on a boundary, NaN if there is no covariance.
    clusters : int
        The number of clusters among the kept rows, or 0; of two ways, the smaller.
    failure : str
        Why there is no covariance, or "".
    scatter_root, lean : ndarray or None
        For bands around a shaped spline: a root of the covariance of the projected
        draws, and the mean of the likelihood less its mode.
    keeps_shape : bool
        Whether bands keep the frontier's direction and bounds. Those of fits saved in
        format 1 do not.
    region : dict or None
        The fields of the `Region` that draws are made from, unless there are refits.
    refits : ndarray or None
        After a bootstrap, the `params` of each refit that succeeded.
    notes : tuple of str
        What a reader of the standard errors should know.
    df : float
        The degrees of freedom of the t law that the frontier's errors go with.
    """

    root: Array
    clusters: int = 0
    failure: str = ""
    scatter_root: Array | None = None
    lean: Array | None = None
    keeps_shape: bool = False
    region: dict[str, Array] | None = None
    refits: Array | None = None
    notes: tuple[str, ...] = ()
    df: float = np.inf

    def widened(self, quantile: float) -> float:
        """Return the t quantile that has the tail of a normal one."""
        if np.isinf(self.df):
            return quantile
        return -float(special.stdtrit(self.df, special.ndtr(-quantile)))

    def pvalues(self, statistics: PerRow) -> PerRow:
        """Return the two-sided p-values of estimates over their errors."""
        if np.isinf(self.df):
            return 2 * special.ndtr(-abs(statistics))
        return 2 * special.stdtr(self.df, -abs(statistics))


def covariance_of_refits(refits: Array, keeps_shape: bool = True) -> Covariance:
    """Return the covariance of refits. A parameter that some lack uses the others."""
    present = np.isfinite(refits)
    finite = np.where(present, refits, np.nan)
    counts = present.sum(axis=0)
    # Measured from one refit, a parameter that never moves has no rounding error.
    moves = np.where(present, finite - np.fmax.reduce(finite), 0)
    moves = present * (moves - moves.sum(axis=0) / np.maximum(counts, 1))
    root = narrow_root((moves / np.sqrt(np.maximum(counts - 1, 1))).T)
    return Covariance(root, keeps_shape=keeps_shape, refits=refits)


def binding_rows(problem: Problem, rows: Array, slack: Array) -> Array:
    """Return which constraints, in the problem's coordinates, hold with equality."""
    spread = np.linalg.norm(rows @ invert_triangle(problem.root, lower=False), axis=1)
    return slack <= 1e-7 * problem.scale * spread


def covariance(
    specification: Specification, estimates: Estimates, clusters: Array | None
) -> Covariance:
    """Return the covariance that a fit's settings ask for."""
    whole = maximised_problem(specification, estimates)
    problem, theta = whole.at(whole.inward(estimates.point))
    settings = estimates.settings
    _, gradient, hessian = problem(theta)
    information, prior = -hessian, _prior_precision(problem)
    is_normal = ETA not in specification.names and problem.sample.is_normal_regression
    if is_normal and problem.sample.windows is None:
        information = prior + expected_information(problem.sample, theta, settings.reml)
    unit_scores = (
        None if settings.cov_type == "nonrobust" else scores(problem.sample, theta)
    )
    is_regular = GAMMA in estimates.point or np.min(whole.sample.known) > 0
    if not is_regular:
        gradient[:] = 0
        if problem.sample.has_effects:
            # An effect turns the wall into kinks, which spoil only the Hessian.
            own = scores(problem.sample, theta)
            information = _outer_products(problem, estimates, own, None)
        else:
            _use_least_squares(problem, theta, information, unit_scores)
        information += prior

    meat, count, df = None, 0, np.inf
    if settings.cov_type == KNAPP_HARTUNG:
        fit = specification, estimates, problem.sample, theta
        meat, df = knapp_hartung.rescaled(*fit, information - prior)
        meat += prior
    elif unit_scores is not None:
        meat = _outer_products(problem, estimates, unit_scores, clusters)
        if clusters is not None:
            count = count_clusters(clusters, problem.sample.weights)
        if clusters is not None and problem.roughness:
            widened = clustered_penalties(whole, problem.sample.unpack(theta), clusters)
            prior = _prior_precision(widened.on(problem.sample))
        meat += prior
        if settings.cov_type == "opg":
            information, meat = meat, None

    rows, bounds = problem.inequalities
    slack = rows @ theta[: rows.shape[1]] - bounds
    factor = _definite_factor(information)
    if factor is None:
        own, laws = np.split(slack, [len(problem.bounds)])
        active = np.flatnonzero(
            np.r_[binding_rows(problem, problem.rows, own), laws < 1e-7]
        )
        factor = stiffen(problem, information, active)
    if factor is None and problem.sample.windows is not None:
        # The corrected likelihood is not concave, but its scores measure it too.
        products = _outer_products(
            problem, estimates, scores(problem.sample, theta), None
        )
        curvature = totals(problem.sample, theta).hessian - problem(theta).hessian
        factor = _definite_factor(products + curvature)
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
    if problem.roughness and is_regular:
        bias = penalty_bias(problem, theta) @ factor
        spread = _square_root(spread @ spread.T + np.outer(bias, bias))
    has_shape = specification.restrictions.shapes > 0
    # The data may press against a bound that the user set, while a shape is believed.
    pull = inverse @ gradient * (not (has_shape or problem.law_shapes))
    faces = draw_faces(problem, inverse, spread, pull, slack)
    carry = _to_params(specification, estimates, problem, inverse.T)
    mixed = faces.mixture(spread)
    root = carry @ mixed
    root[np.linalg.norm(unit_columns(carry.T).T @ mixed, axis=1) < 1e-9] = 0
    region = Region(carry, spread, faces.rows, faces.room).thinned(faces.counts)
    notes = cluster_doubts(specification, estimates, clusters)
    if clusters is not None:
        weights, white = problem.sample.weights, inverse @ meat @ inverse.T
        notes += two_way_note(settings.group_names, clusters, weights, white)
    found = Covariance(
        root,
        count,
        keeps_shape=True,
        region=vars(region),
        notes=notes,
        df=df,
    )
    if not has_shape:
        return found
    lean = np.zeros(len(theta))
    if is_regular:
        lean = skew_shift(problem, theta, inverse, faces.mixture(np.eye(len(theta))))
    return replace(found, scatter_root=carry @ faces.scatter, lean=carry @ lean)


def _prior_precision(problem: Problem) -> Array:
    rows = problem.priors[0]
    return np.pad(rows.T @ rows, (0, problem.sample.n_params - problem.span))


def _definite_factor(information: Array) -> Array | None:
    factor = cholesky(information)
    if (
        factor is None
        or (factor.diagonal() ** 2 < 1e-13 * information.diagonal()).any()
    ):
        return None
    return factor


def _square_root(matrix: Array) -> Array:
    """Return a symmetric root, with any negative eigenvalue taken as zero."""
    values, vectors = np.linalg.eigh(matrix)
    values[values < 1e-14 * values.max(initial=0)] = 0
    return (vectors * np.sqrt(values)) @ vectors.T


def _use_least_squares(
    problem: Problem, theta: Array, information: Array, unit_scores: Array | None
) -> None:
    """Replace the frontier's part, which is not regular when there is no noise."""
    sample, size = problem.sample, len(problem.level)
    weights = sample.for_rows(sample.counts)
    resid = sample.y - sample.x @ theta[:size]
    resid = resid - np.average(resid, weights=weights)
    variance = max(np.average(resid**2, weights=weights), problem.floor)
    information[:size] = information[:, :size] = 0
    information[:size, :size] = (sample.x.T * weights) @ sample.x / variance
    if unit_scores is not None:
        unit_scores[:, :size] = sample.total(sample.x * (resid / variance)[:, None])


def _outer_products(
    problem: Problem, estimates: Estimates, unit_scores: Array, clusters: Array | None
) -> Array:
    weights, rows = problem.sample.weights, estimates.nobs
    weighted = unit_scores.T if weights is None else unit_scores.T * weights
    if clusters is None:
        return weighted @ unit_scores
    factor = None
    if estimates.settings.use_correction:  # as statsmodels and Stata's regress
        factor = (rows - 1) / max(rows - len(weighted), 1)
    return clustered_products(weighted, weights, clusters, factor)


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
        if key in specification.logged:
            block = block * np.exp(estimates.point[key])
        carried[specification.slices[key]] = block
    return carried
