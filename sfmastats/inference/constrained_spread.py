"""How inequality constraints and a skewed likelihood shape the estimates' spread.

Everything is in coordinates where the information matrix is the identity.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sfmastats.linalg import null_space
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.projection import project
from sfmastats.typing import Array

_DRAWS = 400
# A constraint this many standard errors away never binds in the draws.
_OUT_OF_REACH = 6.0
# The skew shrinks as the root of the rows, and past this many cells it is left out.
_SKEW_CELLS = 2_000_000


def narrow_root(root: Array) -> Array:
    """Return a root of ``root @ root.T`` that has no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, "r")).T


@dataclass(frozen=True)
class Faces:
    """Unconstrained estimates, drawn and then projected on the constraints.

    Attributes
    ----------
    rows, room : ndarray
        The constraints that are in reach, ``rows @ move >= room``.
    counts : Counter
        How often each set of them was the one that bound.
    scatter : ndarray
        A root of the covariance of the projected draws.
    """

    rows: Array
    room: Array
    counts: Counter[tuple[int, ...]]
    scatter: Array

    def mixture(self, spread: Array) -> Array:
        """Average a covariance over the sets, each held as equalities; all as roots.

        This is the mixture covariance of Meyer's constrained additive models.
        """
        root, total = spread[:, :0], self.counts.total()
        for face, count in self.counts.items():
            free = null_space(self.rows[list(face)])
            root = np.hstack([root, np.sqrt(count / total) * free @ (free.T @ spread)])
            if root.shape[1] > 8 * len(root):
                root = narrow_root(root)
        return narrow_root(root) if total else spread


def draw_faces(
    problem: Problem, inverse: Array, spread: Array, pull: Array, slack: Array
) -> Faces:
    """Draw around `pull`, the unconstrained step, with the covariance root `spread`."""
    size, rows = len(problem.level), problem.inequalities[0]
    rows = rows @ inverse[:, : rows.shape[1]].T
    reach = _OUT_OF_REACH * np.linalg.norm(rows @ spread, axis=1)
    near = slack + np.minimum(rows @ pull, 0) <= reach
    rows, room = rows[near], -np.maximum(slack[near], 0)
    if not near.any():
        return Faces(rows, room, Counter(), spread)
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(spread)))
    draws[:, :size] *= problem.sample.sign  # a cost fit mirrors a production fit
    targets = pull + np.vstack([draws, -draws]) @ spread.T
    found = [result for target in targets if (result := project(target, rows, room))]
    if not found:
        return Faces(rows, room, Counter(), spread)
    points = np.array([point for point, _ in found])
    scatter = narrow_root((points - points.mean(axis=0)).T) / np.sqrt(len(points))
    return Faces(rows, room, Counter(tuple(sorted(face)) for _, face in found), scatter)


def skew_shift(problem: Problem, theta: Array, inverse: Array, root: Array) -> Array:
    """Return the likelihood's mean less its mode, from its third derivatives.

    Data hold a frontier firmly from one side and loosely from the other, so where
    they are sparse the estimate falls short. This is Lindley's approximation.
    """
    size, step = len(problem.level), 1e-3
    if problem.sample.x.size > _SKEW_CELLS:
        return np.zeros(len(theta))
    hessian, total = problem(theta).hessian[:size, :size], np.zeros(size)
    for direction in narrow_root(inverse[:, :size].T @ root).T:
        # Moving the way that the frontier lifts makes cost and production mirror.
        direction = direction * problem.sample.sign
        moved = theta.copy()
        moved[:size] += step * direction
        total += (problem(moved).hessian[:size, :size] - hessian) @ direction / step
    return root @ (root.T @ (inverse[:, :size] @ total)) / 2
