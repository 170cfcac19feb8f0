"""The parameters that a fit's inequalities allow, and the way back into them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.solvers.projection import project
from sfmastats.typing import Array

_MOST_ROWS = 2000


@dataclass(frozen=True)
class Region:
    """An unconstrained estimate's spread and the inequalities that it may break.

    Both are in coordinates where the information matrix is the identity, and the
    estimates are at zero.

    Attributes
    ----------
    to_params : ndarray
        The map from those coordinates to changes in `params`.
    spread : ndarray
        A root of the unconstrained covariance.
    rows, room : ndarray
        The inequalities, ``rows @ move >= room``.
    """

    to_params: Array
    spread: Array
    rows: Array
    room: Array

    def thinned(self, faces: Iterable[tuple[int, ...]]) -> "Region":
        """Of very many inequalities, keep the nearest and those that were seen to bind.

        Bounds on a frontier can have one for each row, and a region is saved.
        """
        if len(self.room) <= _MOST_ROWS:
            return self
        reach = np.linalg.norm(self.rows @ self.spread, axis=1)
        nearest = np.argsort(-self.room / np.maximum(reach, 1e-300))[:_MOST_ROWS]
        kept = sorted({*nearest}.union(*faces))
        return replace(self, rows=self.rows[kept], room=self.room[kept])


def pulled_inside(moves: Array, rows: Array, room: Array) -> Array:
    """Project each row of `moves` on ``rows @ move >= room``, which holds at zero."""
    inside = moves.copy()
    for i in np.flatnonzero((moves @ rows.T < room).any(axis=1)):
        found = project(moves[i], rows, room)
        inside[i] = 0 if found is None else found[0]
    return inside
