"""The largest values of linear functions over a ball that inequalities have cut."""

from typing import NamedTuple

import numpy as np

from sfmastats.linalg import WELL_CONDITIONED, cholesky, invert_triangle, take
from sfmastats.solvers.projection import project
from sfmastats.typing import Array, PerRow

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


def _right_inverse(rows: Array) -> Array:
    factor = cholesky(rows @ rows.T)
    if factor is None or factor.diagonal().min(initial=1) < 1 / WELL_CONDITIONED:
        return np.linalg.pinv(rows)
    inverse = invert_triangle(factor)
    return (inverse @ rows).T @ inverse


def _on_face(directions: Array, rows: Array, room: Array, face: Array) -> _OnFace:
    inverse = _right_inverse(rows[face])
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


def _solve_first(
    directions: Array, rows: Array, room: Array, enough: Array
) -> tuple[Array, Array]:
    """Solve the first direction; return values, and which of them that settles too.

    The best point is the projection of a multiple of the direction, and the search is
    for the multiple whose projection reaches the edge of the ball.
    """
    near, far, distance = 1.0, _FAR, 1.0
    values = np.zeros(len(directions))
    for _ in range(_MOST_STEPS):
        projected = project(distance * directions[0], rows, room)
        if projected is None:  # rounding has hidden that zero is feasible
            break
        point, face = projected
        length = np.linalg.norm(point)
        values = np.maximum(values, directions @ point / max(length, 1))
        if values[0] >= enough[0]:
            break
        found = _on_face(directions, rows, room, face)
        if found.is_optimal[0]:
            values[found.is_optimal] = found.values[found.is_optimal]
            return values, found.is_optimal | (values >= enough)
        near, far = (distance, far) if length < 1 else (near, distance)
        if abs(length - 1) < _ROUNDING or far - near < _ROUNDING * near:
            break
        distance = found.distances[0]
        if not near < distance < far:
            distance = np.sqrt(near * min(far, 16 * near))
    return values, (np.arange(len(values)) == 0) | (values >= enough)


def largest_values(
    functions: Array, rows: Array, room: Array, enough: PerRow = np.inf
) -> Array:
    """Maximise each of ``functions @ u``, with ``|u| <= 1`` and ``rows @ u >= room``.

    The set must hold zero. Functions whose best points lie on one face are solved
    together, so a curve costs about as much at a million points as it has faces. A
    maximum past `enough` may be returned as any value past it.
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
        directions = functions[some] / lengths[some, None]
        found, solved = _solve_first(
            directions, rows, room, take(enough, some) / lengths[some]
        )
        values[some[solved]] *= found[solved]
        count = int(solved.sum())
        pending[start + count : start + len(some)] = some[~solved]
        start += count
        window = int(np.clip(8 * count, max(_LEAST_WINDOW, window // 2), _MOST_WINDOW))
    return values
