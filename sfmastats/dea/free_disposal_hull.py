"""The free disposal hull, by comparing blocks of points with the undominated rows."""

from collections.abc import Iterator

import numpy as np

from sfmastats.typing import Array

# Pairs of rows compared at once: this bounds the memory, and fits in cache.
_PAIRS = 2**16
_BLOCK = 256
# Radial factors this close are tied, so that rounding doesn't choose the peer.
_TIE = 1e-13


def undominated(x: Array, y: Array) -> Array:
    """Return the rows that no other row beats, and one of each set of copies."""
    costs = np.hstack([x, -y])
    # In this order a row can be beaten only by an earlier one.
    order = np.lexsort(costs.T)
    kept = order[:0]
    for start in range(0, len(order), _BLOCK):
        rows = order[start : start + _BLOCK]
        for part in _blocks(len(kept), len(rows)):
            rows = rows[~_at_most(costs[kept[part]], costs[rows]).any(axis=1)]
        beaten = np.tril(_at_most(costs[rows], costs[rows]), -1).any(axis=1)
        kept = np.r_[kept, rows[~beaten]]
    return np.sort(kept)


def project(
    x: Array, y: Array, x0: Array, y0: Array, orientation: str, merit: Array
) -> tuple[Array, Array, Array]:
    """Move each point along its ray to the best single row.

    Parameters
    ----------
    x, y : ndarray
        The undominated rows.
    x0, y0 : ndarray
        The points.
    orientation : str
        The side that is free to move.
    merit : ndarray
        Of rows that tie, the one with most merit becomes the peer.

    Returns
    -------
    factor : ndarray
        The multiple of the free side on the frontier, or NaN if there is none.
    peers, weights : ndarray
        One column each.
    """
    # With outputs negated, both orientations look for the least largest ratio.
    if orientation == "input":
        fixed, fixed0, free, free0, sign = -y, -y0, x, x0, 1
    else:
        fixed, fixed0, free, free0, sign = x, x0, -y, y0, -1
    fixed, free = np.asfortranarray(fixed), np.asfortranarray(free)
    best, peers = np.empty(len(x0)), np.empty(len(x0), np.intp)
    for part in _blocks(len(x0), len(x)):
        ratio = np.where(_at_most(fixed, fixed0[part]), -np.inf, np.inf)
        for column, own in zip(free.T, free0[part].T, strict=True):
            # fmax skips 0 / 0, which restricts nothing.
            with np.errstate(divide="ignore", invalid="ignore"):
                np.fmax(ratio, column / np.abs(own[:, None]), out=ratio)
        best[part] = least = ratio.min(axis=1)
        tied = ratio <= (least + _TIE * np.abs(least))[:, None]
        peers[part] = np.where(tied, merit, -np.inf).argmax(axis=1)
    found = np.isfinite(best)
    factor = np.where(found, sign * best + 0.0, np.nan)
    return factor, peers[:, None], found[:, None].astype(float)


def _at_most(rows: Array, points: Array) -> Array:
    """Tell for each point and row whether the row is nowhere above the point."""
    result = np.ones((len(points), len(rows)), bool)
    for column, own in zip(rows.T, points.T, strict=True):
        result &= column <= own[:, None]
    return result


def _blocks(count: int, partners: int) -> Iterator[slice]:
    step = max(1, _PAIRS // partners)
    return (slice(start, start + step) for start in range(0, count, step))
