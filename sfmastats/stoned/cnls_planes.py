"""Supporting planes of an increasing, concave function of several inputs.

Plane ``i`` passes through ``(points[i], heights[i])`` with gradient ``slopes[i]``.
Afriat's inequalities say that it passes under no other point.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from sfmastats.typing import Array

_BLOCK_CELLS = 2**17
# Inside a facet only one plane fits, and without some slack rounding leaves none.
_SLACK = 1e-10


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Split a matrix's rows so that only a small part of it exists at a time."""
    size = max(1, _BLOCK_CELLS // columns)
    return (slice(start, start + size) for start in range(0, rows, size))


def envelope(points: Array, heights: Array, slopes: Array, new: Array) -> Array:
    """Return the height of the lowest plane at each row of `new`."""
    # Measuring from the median spares digits when x is far from 0, or skewed.
    origin = np.median(points, axis=0)
    intercepts = heights - ((points - origin) * slopes).sum(axis=1)
    lowest = np.empty(len(new))
    for rows in blocks(len(new), len(points)):
        lowest[rows] = ((new[rows] - origin) @ slopes.T + intercepts).min(axis=1)
    return lowest


def flattest_slopes(points: Array, heights: Array) -> Array | None:
    """Find at each point the supporting plane whose gradient is shortest.

    Many planes may support a point, but the flattest is unique.

    Parameters
    ----------
    points : ndarray
        Distinct inputs, one row each, with columns on a common scale.
    heights : ndarray
        The function at the points, of order 1.

    Returns
    -------
    ndarray or None
        Non-negative gradients, or None if no increasing, concave function
        has these heights.
    """
    slopes = np.empty_like(points)
    for i, point in enumerate(points):
        slope = _shortest(points - point, heights - heights[i] - _SLACK)
        if slope is None:
            return None
        slopes[i] = slope
    return slopes


def _shortest(steps: Array, rises: Array) -> Array | None:
    """Find the shortest b >= 0 with ``steps @ b >= rises``, if there is one."""
    inputs = steps.shape[1]
    lengths = np.maximum(np.linalg.norm(steps, axis=1), _SLACK)
    size = (rises / lengths).max()
    if size <= 0:
        return np.zeros(inputs)
    # Lawson and Hanson's reduction of a least-distance program to NNLS.
    system = np.zeros((inputs + 1, inputs + len(steps)))
    system[:inputs] = np.hstack([np.eye(inputs), steps.T / lengths])
    target = np.append(np.zeros(inputs), 1.0)
    # It loses digits unless b is of order 1, so a miss is retried in b's own units.
    for _ in range(3):
        system[inputs, inputs:] = rises / lengths / size
        dual, distance = nnls(system, target)
        if distance < 1e-12:
            return None
        active = system[:, dual > 0]
        slope = np.linalg.lstsq(active[:inputs].T, active[inputs], rcond=None)[0]
        slope = size * np.maximum(slope, 0)
        if (rises - steps @ slope).max() <= 10 * _SLACK:
            return slope
        size /= distance
    return None
