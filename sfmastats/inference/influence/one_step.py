"""The first Newton step of each refit, which stands in for it when there are many."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sfmastats.inference.covariance import binding_rows
from sfmastats.inference.influence.deletion import Deleter, only, owners, pieces
from sfmastats.likelihood.assemble import scores
from sfmastats.likelihood.sample import Sample
from sfmastats.limits import check_limit
from sfmastats.linalg import null_space
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

_CHUNK_ROWS, _MOST_ROWS = 200_000, 200_000_000
_MOST_LEVERAGE = 0.99


class Steps(NamedTuple):
    """Nearly the fit without each group.

    Attributes
    ----------
    params : ndarray
        Its parameters.
    displacement : ndarray
        Twice the log-likelihood that all rows lose at those.
    is_urgent : ndarray
        Whether the group touches a frontier without noise, and so pulls on it in a way
        that its scores don't show.
    """

    params: Array
    displacement: Array
    is_urgent: Array


def sums_by(codes: Array, values: Array, count: int) -> Array:
    """Add up the rows that have each code."""
    where = (codes, np.arange(len(codes)))
    return csr_array((np.ones(len(codes)), where), (count, len(codes))) @ values


def pairs_of(sample: Sample, codes: Array) -> tuple[Array, Array, Array]:
    """Return each pair of a group and a unit that share rows, and each row's pair."""
    found, of_row = np.unique(codes * sample.n_units + owners(sample), False, True)
    return *np.divmod(found, sample.n_units), of_row


def _lost_scores(sample: Sample, theta: Array, codes: Array, count: int) -> Array:
    """Return by how much the gradient falls when each group goes."""
    groups, units, of_row = pairs_of(sample, codes)
    lost = scores(sample, theta)[units]
    sizes = np.broadcast_to(sample.structure.sizes, sample.n_units)[units]
    left = sizes - np.bincount(of_row)
    split = np.flatnonzero(left)  # what is left of these units stays in the fit
    total = int(sizes[split].sum())
    cure = "Leave out whole entities, with groups."
    check_limit("The sum of the entities' squared sizes", total, _MOST_ROWS, cure)
    for part in np.array_split(split, total // _CHUNK_ROWS + 1) if total else ():
        rows = np.asarray(sample.structure.subset(units[part])[1])
        rows = rows[of_row[rows] != np.repeat(part, sizes[part])]
        lost[part] -= scores(pieces(sample, units[part], left[part], rows), theta)
    return sums_by(groups, lost * sample.counts[units, None], count)


def _free_directions(problem: Problem, theta: Array, wall: Array) -> Array:
    """Return a basis of the moves that keep to the constraints that bind."""
    rows, bounds = problem.inequalities
    own, laws = np.split(rows @ theta[: rows.shape[1]] - bounds, [len(problem.bounds)])
    binds = np.r_[binding_rows(problem, problem.rows, own), laws < 1e-7]
    held = [rows[binds], problem.sample.x[wall]]
    held = [np.pad(part, [(0, 0), (0, len(theta) - part.shape[1])]) for part in held]
    return null_space(np.vstack(held)) if any(map(len, held)) else np.eye(len(theta))


def one_step(deleter: Deleter, trimmed: Array, count: int) -> Steps:
    """Approximate the fit without each group; `trimmed` marks rows of the data."""
    kept, specification = ~trimmed[deleter.rows], deleter.specification
    codes, reml = deleter.codes[deleter.rows][kept], deleter.estimates.settings.reml
    problem = replace(deleter.problem, sample=only(deleter.problem.sample, kept))
    problem, theta = replace(problem, reml=reml).at(deleter.start)
    sample = problem.sample
    at, floor = sample.predictors(theta), problem.floor
    is_bare = np.broadcast_to(at.noise < 10 * floor, at.resid.shape)
    wall = is_bare & (at.resid > -100 * np.sqrt(floor)) & (not sample.has_effects)
    free = _free_directions(problem, theta, wall)
    information = -problem(theta).hessian
    if is_bare.any() and sample.has_effects:  # kinks, which spoil only the Hessian
        own = scores(sample, theta)
        information = (own.T * sample.counts) @ own
    curvature = free.T @ information @ free
    units = np.sqrt(np.abs(curvature.diagonal())) + 1e-300
    inverse = np.linalg.pinv(curvature / np.outer(units, units), 1e-12, hermitian=True)
    free = free / units
    steps = -_lost_scores(sample, theta, codes, count) @ (free @ inverse @ free.T)

    # A row that draws the curve to itself has a small score, and yet matters.
    precision = sample.for_rows(sample.counts) / (sample.known + problem.scale**2)
    basis = np.linalg.qr(
        np.vstack(
            [
                sample.x * np.sqrt(precision)[:, None],
                problem.priors[0][:, : len(problem.level)],
            ]
        )
    )[0]
    leverage = np.zeros(count)
    np.maximum.at(leverage, codes, (basis[: len(codes)] ** 2).sum(axis=1))
    steps /= 1 - np.minimum(leverage, _MOST_LEVERAGE)[:, None]

    params = np.tile(specification.params_of(deleter.estimates.point), (count, 1))
    for key, where in sample.slices.items():
        moves = steps[:, where]
        moves = moves @ problem.bases[key].T if key in problem.bases else moves
        if key not in deleter.estimates.point:
            continue
        if key in specification.logged:
            params[:, specification.slices[key]] *= np.exp(moves.clip(-30, 30))
        else:
            params[:, specification.slices[key]] += moves
    displacement = np.abs((steps @ information * steps).sum(axis=1))
    return Steps(params, displacement, np.isin(np.arange(count), codes[wall]))
