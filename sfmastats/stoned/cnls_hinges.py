"""Increasing, concave least squares in one input, by an active set.

Such a curve is a constant plus a non-negative sum of the hinges ``min(x, t)``,
with ``t`` among the data. The active hinges are its knots. Given the knots, the
fit is a tridiagonal system in the curve's heights there, so no step needs more
than O(n) time or memory.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dptsv

from sfmastats.exceptions import SolverError
from sfmastats.typing import Array

_MAX_ROUNDS = 1000
_TOLERANCE = 1e-13  # On a mean residual, for y of order 1.
_COARSE_ABOVE = 4000
_BIN = 16


@dataclass(frozen=True)
class _Segments:
    """Sums over the points from each node up to the next.

    The rows of ``sums`` total w, w u, w u², w y and w y u, where u runs from 0
    to 1 along the segment. The last segment is flat, and there u is 0.
    """

    nodes: Array
    sums: Array


def fit_hinges(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Fit an increasing, concave curve exactly.

    Parameters
    ----------
    x : ndarray
        Strictly increasing inputs.
    y : ndarray
        Outputs, centred and scaled to be of order 1.
    weights : ndarray
        Positive weights.

    Returns
    -------
    knots : ndarray
        Positions in `x` of the curve's corners. The first is 0.
    heights : ndarray
        The curve at the knots. It is straight between them, and flat after the last.

    Raises
    ------
    SolverError
        If the active set does not settle.
    """
    knots, heights = _start(x, y, weights)
    fitted = np.interp(x, x[knots], heights)
    for _ in range(_MAX_ROUNDS):
        weighted_resid = weights * (y - fitted)
        entering = _entering(x, weighted_resid, knots, weights.sum())
        if not entering.size:
            return knots, heights
        trial = np.sort(np.concatenate([knots, entering]))
        segments = _summarize(x, y, weights, trial)
        # Dropping many knots at once is fast, but only the slow way is sure to gain.
        for sure in (False, True):
            if sure:
                kept, new = _descend(segments, np.searchsorted(trial, knots), heights)
            else:
                kept, new = _prune(segments)
            moved = np.interp(x, segments.nodes[kept], new)
            step = moved - fitted
            fall = 2 * (weighted_resid @ step) - (weights * step) @ step
            if fall > 0 and not np.array_equal(trial[kept], knots):
                break
        else:  # What entered was rounding error.
            return knots, heights
        knots, heights, fitted = trial[kept], new, moved
    raise SolverError(f"The CNLS active set did not settle in {_MAX_ROUNDS} rounds.")


def _start(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Return a feasible curve that is the best one for its own knots."""
    first = np.zeros(1, dtype=np.intp)
    if len(x) <= _COARSE_ABOVE:
        return first, np.array([weights @ y / weights.sum()])
    # Knots found on binned data keep the passes over all rows to a handful.
    edges = np.arange(0, len(x), _BIN)
    totals = np.add.reduceat(weights, edges)
    means = np.add.reduceat(weights * y, edges) / totals
    middles = (edges + np.minimum(edges + _BIN, len(x)) - 1) // 2
    trial = np.append(first, middles[fit_hinges(x[middles], means, totals)[0]])
    kept, heights = _prune(_summarize(x, y, weights, trial))
    return trial[kept], heights


def _entering(x: Array, weighted_resid: Array, knots: Array, total: float) -> Array:
    """Find, in each segment, the hinge along which the error falls fastest."""
    sizes = np.diff(knots, append=len(x))
    # The residuals' product with min(x, t) is their double integral up to t.
    gain = np.zeros(len(x))
    np.cumsum(np.cumsum(weighted_resid)[:-1] * (x[:-1] - x[1:]), out=gain[1:])
    gain -= np.interp(x, x[knots], gain[knots])  # It is 0 at knots, but for drift.
    peaks = np.maximum.reduceat(gain, knots)
    found = np.flatnonzero(gain == np.repeat(peaks, sizes))
    best = found[np.searchsorted(found, knots)]
    # The yardstick is local, since spacings in x can differ by many powers of ten.
    right = np.append(x[knots[1:]], np.inf)
    reach = np.minimum(x[best] - x[knots], right - x[best])
    return best[peaks > _TOLERANCE * np.sqrt(total) * reach]


def _summarize(x: Array, y: Array, weights: Array, knots: Array) -> _Segments:
    """Reduce the data to all that a fit on some of these knots needs."""
    nodes, sizes = x[knots], np.diff(knots, append=len(x))
    u = x - np.repeat(nodes, sizes)
    u /= np.repeat(np.diff(nodes, append=np.inf), sizes)
    wu = weights * u
    sums = [np.add.reduceat(term, knots) for term in (weights, wu)]
    sums += [np.add.reduceat(a * b, knots) for a, b in ((wu, u), (weights, y), (wu, y))]
    return _Segments(nodes, np.array(sums))


def _solve(segments: _Segments, kept: Array) -> Array:
    """Return the least-squares heights at the kept nodes."""
    nodes = segments.nodes
    owner = np.searchsorted(kept, np.arange(len(nodes)), side="right") - 1
    left = nodes[kept]
    width = np.append(left[1:] - left[:-1], np.inf)[owner]
    # A merged segment's coordinate is a + b u.
    a = (nodes - left[owner]) / width
    b = np.append(nodes[1:] - nodes[:-1], 0) / width
    w, wu, wuu, wy, wyu = segments.sums
    terms = [w, a * w + b * wu, a * (a * w + 2 * b * wu) + b * b * wuu]
    w, wu, wuu, wy, wyu = np.add.reduceat([*terms, wy, a * wy + b * wyu], kept, axis=1)
    diagonal, target = w - 2 * wu + wuu, wy - wyu
    diagonal[1:] += wuu[:-1]
    target[1:] += wyu[:-1]
    # Each node is a data point, so the system is positive definite.
    if len(kept) == 1:
        return target / diagonal
    return dptsv(diagonal, (wu - wuu)[:-1], target)[2]


def _bends(nodes: Array, heights: Array) -> Array:
    """Return the fall in slope at each node but the first: its hinge's weight."""
    bends = (heights[1:] - heights[:-1]) / (nodes[1:] - nodes[:-1])
    bends[:-1] -= bends[1:].copy()
    return bends


def _prune(segments: _Segments) -> tuple[Array, Array]:
    """Refit, dropping every node that bends the wrong way, until none does."""
    kept = np.arange(len(segments.nodes))
    while True:
        heights = _solve(segments, kept)
        wrong = _bends(segments.nodes[kept], heights) <= 0
        if not wrong.any():
            return kept, heights
        kept = kept[np.append(True, ~wrong)]


def _descend(segments: _Segments, knots: Array, heights: Array) -> tuple[Array, Array]:
    """Take Lawson and Hanson's steps from a feasible curve; the error can't rise."""
    kept = np.arange(len(segments.nodes))
    current = np.zeros(len(kept) - 1)
    current[knots[1:] - 1] = np.maximum(_bends(segments.nodes[knots], heights), 0)
    while True:
        heights = _solve(segments, kept)
        goal = _bends(segments.nodes[kept], heights)
        wrong = goal < 0
        if not wrong.any():
            return kept, heights
        room = np.full(len(goal), np.inf)
        room[wrong] = current[wrong] / (current[wrong] - goal[wrong])
        stays = room > room.min()
        current = np.maximum(current + room.min() * (goal - current), 0)[stays]
        kept = kept[np.append(True, stays)]
