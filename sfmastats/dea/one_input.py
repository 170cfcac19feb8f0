"""DEA with one input and one output, where the frontier is found by sorting."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy.optimize import isotonic_regression

from sfmastats.typing import Array

# Rows handled at once, so that the temporaries stay in the cache.
_CHUNK = 2**14
_SAMPLE = 2**11


def chunks(rows: int, partners: int = 0) -> Iterator[slice]:
    """Split rows into runs, each long enough to pay for a pass over its partners."""
    size = max(_CHUNK, partners)
    return (slice(start, start + size) for start in range(0, rows, size))


def _candidates(x: Array, y: Array) -> Array:
    """Return the rows that no row of a sample beats, so that few need sorting."""
    step = len(x) // _SAMPLE + 1
    order = np.argsort(x[::step]) * step
    record = np.maximum.accumulate(y[order])
    rises = np.r_[True, record[1:] > record[:-1]]
    starts, heights = x[order[rises]], np.r_[-np.inf, record[rises]]
    is_unbeaten = np.empty(len(x), bool)
    for part in chunks(len(x)):
        best = heights[np.searchsorted(starts, x[part], "right")]
        is_unbeaten[part] = y[part] >= best
    return np.flatnonzero(is_unbeaten)


def corners(x: Array, y: Array, rts: str) -> Array:
    """Return the rows at the frontier's corners, from left to right."""
    if rts == "crs":
        return np.argmax(y / x, keepdims=True)
    rows = _candidates(x, y)
    rows = rows[np.argsort(x[rows], kind="stable")]
    record = np.maximum.accumulate(y[rows])
    rows = rows[np.r_[True, record[1:] > record[:-1]]]
    # Of records that share an x, the last is the highest.
    rows = rows[np.r_[np.diff(x[rows]) > 0, True]]
    if rts == "fdh" or len(rows) == 1:
        return rows
    # The concave hull's slopes are the decreasing regression of the steps'
    # slopes, which takes linear time whatever the data.
    run, rise = np.diff(x[rows]), np.diff(y[rows])
    rows = rows[isotonic_regression(rise / run, weights=run, increasing=False).blocks]
    if rts == "nirs" and x[rows[0]] > 0:
        rows = rows[np.argmax(y[rows] / x[rows]) :]
    if rts == "ndrs":
        rows = rows[: np.argmax(y[rows] / x[rows]) + 1]
    return rows


def project(
    x: Array, y: Array, given: Array, rts: str, orientation: str
) -> tuple[Array, Array, Array]:
    """Find the least input for each output, or the largest output for each input.

    Parameters
    ----------
    x, y : ndarray
        The frontier's corners, from left to right.
    given : ndarray
        Outputs for the input orientation, inputs for the output orientation.
    rts, orientation : str
        The technology, and the side that is free to move.

    Returns
    -------
    value : ndarray
        The free side's value on the frontier, or NaN if there is none.
    peers, weights : ndarray
        For each point, the corners that reach the value without slack that
        could be avoided, and their weights.
    """
    fixed, free = (y, x) if orientation == "input" else (x, y)
    if rts == "crs":
        weights = (given / fixed[0])[:, None]
        return weights[:, 0] * free[0], np.zeros(weights.shape, np.intp), weights
    last = len(fixed) - 1
    if orientation == "input":
        high = np.minimum(_search(fixed, given, "left"), last)
        low = high if rts == "fdh" else np.maximum(high - 1, 0)
        outside = given > fixed[-1]
    else:
        low = np.maximum(_search(fixed, given, "right") - 1, 0)
        high = low if rts == "fdh" else np.minimum(low + 1, last)
        outside = (given < fixed[0]) & (rts != "nirs")
    left, right = fixed[low], fixed[high]
    at = np.clip(given, left, right)
    # Neither weight is one less the other, which would lose a tiny one.
    weights = np.column_stack([np.where(low == high, 1.0, right - at), at - left])
    weights /= np.where(low == high, 1.0, right - left)[:, None]
    if rts == "nirs" and fixed[0] > 0 and x[0] > 0:
        weights[:, 0] *= np.minimum(given, fixed[0]) / fixed[0]
    if rts == "ndrs" and y[-1] > 0:  # past the last corner, the frontier is its ray
        weights *= np.maximum(given / fixed[-1], 1)[:, None]
        outside &= given <= fixed[-1]
    weights[outside] = 0
    value = weights[:, 0] * free[low] + weights[:, 1] * free[high]
    value[outside] = np.nan
    return value, np.column_stack([low, high]), weights


def _search(grid: Array, values: Array, side: Literal["left", "right"]) -> Array:
    if len(grid) < 1000:
        return np.searchsorted(grid, values, side)
    # A long grid is searched faster in order, which spares the cache.
    order = np.argsort(values)
    places = np.empty(len(values), np.intp)
    places[order] = np.searchsorted(grid, values[order], side)
    return places
