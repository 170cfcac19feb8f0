"""The largest values of linear functions over a ball that inequalities have cut."""

from typing import NamedTuple

import numpy as np

from sfmastats.solvers.projection import project
from sfmastats.typing import Array

_ROUNDING = 1e-11
# A target this many radii away stands for one at infinity.
_FAR = 1e6
_MOST_STEPS = 80
_LEAST_WINDOW, _MOST_WINDOW = 16, 16_384


class _OnFace(NamedTuple):
    """The best point on one face, for each of some directions.

    Attributes
    ----------
    values : ndarray
        The function's value there.
    is_optimal : ndarray
        Whether it is also the best point of the whole set.
    distances : ndarray
        How far along the direction lies the target that projects on it.
    """

    values: Array
    is_optimal: Array
    distances: Array


def _on_face(directions: Array, rows: Array, room: Array, face: Array) -> _OnFace:
    inverse = np.linalg.pinv(rows[face])
    centre = inverse @ room[face]
    across = directions @ inverse
    along = directions - across @ rows[face]
    lengths = np.sqrt((along * along).sum(axis=1))
    radius = np.sqrt(max(1 - centre @ centre, 0))
    distances = np.maximum(radius / np.maximum(lengths, 1 / _FAR), 1 / _FAR)
    points = centre + distances[:, None] * along
    multipliers = (centre @ inverse) / distances[:, None] - across
    is_optimal = (multipliers >= -_ROUNDING).all(axis=1) & (radius > 0)
    is_optimal &= (points @ rows.T >= room - _ROUNDING).all(axis=1)
    return _OnFace((directions * points).sum(axis=1), is_optimal, distances)


def _solve_first(directions: Array, rows: Array, room: Array) -> tuple[Array, Array]:
    """Solve the first direction; return values, and which of them that face solves too.

    The best point is the projection of a multiple of the direction, and the search is
    for the multiple whose projection reaches the edge of the ball.
    """
    first, near, far, distance = directions[0], 1.0, _FAR, 1.0
    value = 0.0
    for _ in range(_MOST_STEPS):
        projected = project(distance * first, rows, room)
        if projected is None:  # rounding has hidden that zero is feasible
            break
        point, face = projected
        found = _on_face(directions, rows, room, face)
        if found.is_optimal[0]:
            return found.values, found.is_optimal
        length = np.linalg.norm(point)
        value = max(value, first @ point / max(length, 1))
        near, far = (distance, far) if length < 1 else (near, distance)
        if abs(length - 1) < _ROUNDING or far - near < _ROUNDING * near:
            break
        distance = found.distances[0]
        if not near < distance < far:
            distance = np.sqrt(near * min(far, 16 * near))
    return np.full(len(directions), value), np.arange(len(directions)) == 0


def largest_values(functions: Array, rows: Array, room: Array) -> Array:
    """Maximise each row of ``functions @ u`` over ``|u| <= 1`` and ``rows @ u >= room``.

    The set must hold zero. Functions whose best points lie on one face are solved
    together, so a curve costs about as much at a million points as it has faces.
    """
    lengths, reach = np.linalg.norm(functions, axis=1), np.linalg.norm(rows, axis=1)
    cuts = reach > -room
    rows, room = rows[cuts] / reach[cuts, None], room[cuts] / reach[cuts]
    broken = functions @ rows.T < (room - _ROUNDING) * lengths[:, None]
    pending = np.flatnonzero(broken.any(axis=1))
    if not len(pending):
        return lengths
    # Functions that break the same inequalities tend to share a face.
    pending = pending[np.lexsort(np.packbits(broken[pending], axis=1).T)]
    values, window, start = lengths.copy(), _LEAST_WINDOW, 0
    while start < len(pending):
        some = pending[start : start + window]
        found, solved = _solve_first(functions[some] / lengths[some, None], rows, room)
        values[some[solved]] *= found[solved]
        count = int(solved.sum())
        pending[start + count : start + len(some)] = some[~solved]
        start += count
        window = int(np.clip(8 * count, max(_LEAST_WINDOW, window // 2), _MOST_WINDOW))
    return values
