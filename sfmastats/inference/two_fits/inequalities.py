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
# In standard errors: an inequality that binds, is broken, or the truth may lie on.
_BINDS, _BROKEN, _NEAR = 1e-5, 1e-3, 4.0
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


class _Region(NamedTuple):
    """The moves u from the restricted fit with ``rows @ u + slack >= 0``; unit rows."""

    rows: Array
    slack: Array

    @classmethod
    def of(cls, rows: Array, slack: Array) -> "_Region":
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1
        return cls(rows / lengths[:, None], slack / lengths)

    def nearer_than(self, distance: float) -> "_Region":
        near = np.flatnonzero(self.slack < distance)
        near = near[np.argsort(self.slack[near], kind="stable")[:_MOST_ROWS]]
        return _Region(self.rows[near], self.slack[near])

    def beyond(self, other: "_Region") -> "_Region":
        """Return the inequalities that another region does not imply."""
        near = other.nearer_than(np.inf)
        is_same = self.rows @ near.rows.T > 1 - 1e-12
        is_same &= self.slack[:, None] > near.slack - _BROKEN
        new = []
        for at in np.flatnonzero(~is_same.any(axis=1)):
            rows = np.vstack([other.rows, -self.rows[at]])
            bounds = np.r_[-other.slack, self.slack[at] + _BROKEN]
            if project(np.zeros(rows.shape[1]), rows, bounds) is not None:
                new.append(at)
        return _Region(self.rows[new], self.slack[new])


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
    basis = invert_triangle(root, lower=False) @ rotation
    slack = large.rows @ (matrix @ null + offset) - large.bounds
    rows, slack = _Region.of(large.rows @ basis, slack)
    own = _Region.of(
        small.rows @ np.linalg.inv(triangle[:kept]), small.rows @ null - small.bounds
    )
    is_across = np.linalg.norm(rows[:, :kept], axis=1) > 1e-6
    common = _Region.of(rows[is_across, :kept], slack[is_across])
    # Where the terms differ, nesting near the restricted fit is all that the test
    # needs. So a line lies in an increasing curve, if its slope is positive.
    if (slack < -_BROKEN).any() or len(
        common.nearer_than(_BINDS if df else np.inf).beyond(own).rows
    ):
        raise NotNested("can break a shape, a bound or an inequality of the other")

    binds = slack < _BINDS
    weights = _face_weights(rows[binds & ~is_across, kept:])[::-1]
    coupling = np.linalg.norm(rows[binds & is_across, kept:], axis=1)
    is_rough = bool((coupling > _COUPLED).any())
    extra = own.nearer_than(_NEAR if df else np.inf).beyond(common)
    is_narrower = bool(df or len(extra.rows))
    is_bound = bool((extra.slack < (_BINDS if df else _NEAR)).any())
    if is_bound:
        weights = np.convolve(weights, _face_weights(extra.nearer_than(_NEAR).rows))
    return FrontierLaw(weights, is_narrower, is_bound, is_rough)
