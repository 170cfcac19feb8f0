"""What the frontiers' inequalities do to the law of a likelihood ratio.

Near the null hypothesis each model is a cone, and the ratio is a mixture of
chi-squares whose weights are the chances of the cone's faces.
"""

from typing import NamedTuple

import numpy as np

from sfmastats.estimation.estimate import kept_problem
from sfmastats.inference.two_fits.nesting import Embedding, NotNested
from sfmastats.inference.two_fits.pair import Fit
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.linalg import cholesky, invert_triangle
from sfmastats.solvers.projection import project
from sfmastats.typing import Array

_DRAWS = 1000
# In standard errors: an inequality that binds, and one that the truth may lie on.
_BINDS, _NEAR = 1e-5, 4.0
_MOST_ROWS = 1000
# A bound whose estimate has less correlation with what is tested does no harm.
_COUPLED = 0.3


class FrontierLaw(NamedTuple):
    """The frontier's share of the likelihood ratio.

    Attributes
    ----------
    weights : ndarray
        The weight of chi2(0), chi2(1) and so on.
    is_narrower : bool
        Whether the restricted frontier has less freedom at all.
    is_bound : bool
        Whether the weights are the least favourable, and so bound the p-value.
    is_rough : bool
        Whether inequalities that the weights ignore bind, and bear on the test.
    """

    weights: Array
    is_narrower: bool
    is_bound: bool = False
    is_rough: bool = False


def _face_weights(rows: Array) -> Array:
    """Return the chance that a normal vector's projection on a cone meets k rows."""
    size = rows.shape[1]
    counts = np.zeros(size + 1)
    if not len(rows):
        return np.eye(size + 1)[0]
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, size))
    for draw in (*draws, *-draws):
        found = project(draw, rows, np.zeros(len(rows)))
        counts[size if found is None else min(len(found[1]), size)] += 1
    return counts / _DRAWS


def _information_root(fit: Fit) -> Array:
    """Return an upper triangle whose square is the frontier's information."""
    whole = kept_problem(fit.specification, fit.estimates)
    size, factor = len(whole.level), None
    if GAMMA in fit.estimates.point or np.min(whole.sample.known) > 0:
        problem, theta = whole.at(whole.inward(fit.estimates.point))
        factor = cholesky(-problem(theta)[2][:size, :size])
    return (np.linalg.cholesky(whole.plain_curvature) if factor is None else factor).T


def _standardised(rows: Array, slack: Array, basis: Array) -> tuple[Array, Array]:
    """Return inequalities as unit rows in a basis, and their slack in those units."""
    rows = rows @ basis
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    return rows / lengths[:, None], (slack.T / lengths).T


def _nearest(slack: Array) -> Array:
    near = np.flatnonzero(slack < _NEAR)
    return near[np.argsort(slack[near], kind="stable")[:_MOST_ROWS]]


def frontier_law(restricted: Fit, full: Fit, embedding: Embedding) -> FrontierLaw:
    """Return the mixture; raise NotNested if the full model forbids the other's fit."""
    small, large = restricted.specification.problem, full.specification.problem
    matrix, offset = embedding
    kept, df = matrix.shape[1], len(matrix) - matrix.shape[1]
    if not len(small.rows) + len(large.rows):
        return FrontierLaw(np.eye(df + 1)[df], df > 0)

    # Coordinates in which the estimates are standard normal, the restricted first.
    root = _information_root(full)
    rotation, triangle = np.linalg.qr(root @ matrix, mode="complete")
    null = small.inward(restricted.estimates.point)[FRONTIER]
    both = np.c_[matrix @ null + offset, large.inward(full.estimates.point)[FRONTIER]]
    rows, slacks = _standardised(
        large.rows,
        large.rows @ both - large.bounds[:, None],
        invert_triangle(root, lower=False) @ rotation,
    )
    if (slacks[:, 0] < -10 * _BINDS).any():
        raise NotNested("breaks a shape, a bound or an inequality of the other")
    own, own_slack = _standardised(
        small.rows, small.rows @ null - small.bounds, np.linalg.inv(triangle[:kept])
    )

    along = np.linalg.norm(rows[:, :kept], axis=1)
    is_apex = (along < 1e-6) & (slacks[:, 0] < _BINDS)
    weights = _face_weights(rows[is_apex, kept:])[::-1]
    # One that binds in the full fit alone can only make the ratio smaller.
    binds = ~is_apex & (slacks[:, 0] < _BINDS)
    is_rough = bool((np.linalg.norm(rows[binds, kept:], axis=1) > _COUPLED).any())

    # The restricted model's inequalities, less those that the full one has too.
    common, slack = _standardised(
        rows[along >= 1e-6, :kept], slacks[along >= 1e-6, 0], np.eye(kept)
    )
    near, near_common = _nearest(own_slack), _nearest(slack - 1)
    is_same = own[near] @ common[near_common].T > 1 - 1e-9
    is_same &= np.abs(own_slack[near, None] - slack[near_common]) < 100 * _BINDS
    extra = near[~is_same.any(axis=1)]
    if len(extra) and (not df or own_slack[extra].min() < _BINDS):
        weights = np.convolve(weights, _face_weights(own[extra]))
        return FrontierLaw(weights, True, True, is_rough)
    return FrontierLaw(weights, df > 0 or len(own) > len(rows), False, is_rough)
