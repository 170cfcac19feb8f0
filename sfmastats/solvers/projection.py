"""The nearest point of a polyhedron: the quadratic program behind every step."""

import numpy as np
from scipy.optimize import nnls

from sfmastats.typing import Array

# With more rows than this, only those found to be violated enter the program.
_FEW_ROWS = 64


def project(
    target: Array, rows: Array, bounds: Array, likely: Array | None = None
) -> tuple[Array, Array] | None:
    """Minimise |x - target| subject to ``rows @ x >= bounds``.

    `likely` names rows that are expected to bind, which saves rounds.

    Returns
    -------
    tuple or None
        The point and the positions of the rows that bind; None if there is no
        feasible point.
    """
    lengths = np.sqrt((rows * rows).sum(axis=1))
    lengths[lengths == 0] = 1
    rows = rows / lengths[:, None]
    shortfall = bounds / lengths - rows @ target
    worst = shortfall.max(initial=0)
    if worst <= 0:
        return target, np.empty(0, dtype=int)
    # The slack keeps rounding from emptying a set that has no interior.
    shortfall -= 2e-15 * (worst + np.abs(target).max(initial=0))
    working = np.arange(len(rows) if len(rows) <= _FEW_ROWS else 0)
    if likely is not None and not len(working):
        working = likely
    move, binding = np.zeros(len(target)), working[:0]
    while True:
        if len(working):
            solved = _shortest(rows[working], shortfall[working] / worst)
            if solved is None:
                return None
            move, binding = worst * solved[0], working[solved[1]]
        if len(working) < len(rows):
            violation = shortfall - rows @ move
            violation[working] = 0
            violated = np.flatnonzero(violation > 0)
            if len(violated):
                most = np.argsort(-violation[violated])[:_FEW_ROWS]
                working = np.concatenate([working, violated[most]])
                continue
        return target + move, binding


def _shortest(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """Lawson and Hanson's least-distance program, by its non-negative dual."""
    system = np.vstack([rows.T, bounds])
    unit = np.zeros(len(system))
    unit[-1] = 1
    multipliers, distance = nnls(system, unit, maxiter=30 * sum(system.shape))
    if distance < 1e-7:
        return None
    binding = multipliers > 0
    if distance < 1e-2:  # the quotient below would lose digits
        return np.linalg.lstsq(rows[binding], bounds[binding], rcond=None)[0], binding
    return multipliers @ rows / (1 - multipliers @ bounds), binding
