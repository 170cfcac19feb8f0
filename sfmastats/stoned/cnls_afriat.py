"""Increasing, concave least squares in several inputs, by generating constraints.

The program has a height and a gradient for each point, and an Afriat inequality
for each ordered pair. Few of those bind. It starts with near neighbours' and adds
the most broken ones until none is left.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import piqp
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sfmastats.exceptions import SolverError
from sfmastats.stoned.cnls_planes import blocks, envelope, flattest_slopes
from sfmastats.typing import Array

_NEIGHBOURS = 10
_ADDED = 3  # Near inequalities for each plane in one round.
_MAX_ROUNDS = 200
_ROUGH = 1e-4
_BROKEN = 1e-9
_ACCEPTED = 1e-6
# Planes at the data's edge can be very steep. In small units, the solver's proximal
# term would let their gradients only creep.
_SLOPE_UNIT = 1e2
# Pairs of ridge and tolerance. The first is the exact program. The others are for
# rows so close that the optimum rises between them at a slope beyond any precision.
_ATTEMPTS = ((0.0, 1e-10), (1e-10, 1e-9), (1e-9, 1e-8))


@dataclass(frozen=True)
class Program:
    """Minimize ``z @ diag(curvature) @ z / 2`` with ``rows @ z <= upper, z >= lower``.

    The unknowns z are the heights less y, then each point's gradient, rescaled.
    """

    curvature: Array
    rows: sparse.csc_matrix
    upper: Array
    lower: Array


def fit_afriat(x: Array, y: Array, weights: Array) -> tuple[Array, Array, float]:
    """Fit an increasing, concave function of several inputs.

    Parameters
    ----------
    x : ndarray
        Distinct inputs, one row each, with columns centred and on a common scale.
    y : ndarray
        Outputs, centred and scaled to be of order 1.
    weights : ndarray
        Positive weights.

    Returns
    -------
    heights : ndarray
        The function at each row.
    slopes : ndarray
        The gradient of the flattest supporting plane at each row.
    ridge : float
        The penalty that was put on squared slopes; 0 unless the solver needed one.

    Raises
    ------
    SolverError
        If the solver fails, or its answer breaks an Afriat inequality.
    """
    # An interior point only creeps up on a perfect fit, so try that first.
    slopes = flattest_slopes(x, y)
    if slopes is not None:
        _checked_envelope(x, y, slopes)
        return y, slopes, 0.0
    for attempt in _ATTEMPTS[:-1]:
        with suppress(SolverError):
            return _fit_verified(x, y, weights, *attempt)
    return _fit_verified(x, y, weights, *_ATTEMPTS[-1])


def _build_program(
    x: Array, y: Array, weights: Array, pairs: Array, ridge: float
) -> Program:
    """State the program in which plane i is above point j for each ``i * n + j``."""
    n, inputs = x.shape
    i, j = np.divmod(pairs, n)
    ones = np.ones(len(pairs))
    values = np.column_stack([ones, -ones, _SLOPE_UNIT * (x[i] - x[j])])
    columns = np.column_stack([j, i, n + inputs * i[:, None] + np.arange(inputs)])
    rows = sparse.csr_matrix(
        (values.ravel(), columns.ravel(), (inputs + 2) * np.arange(len(pairs) + 1)),
        shape=(len(pairs), n + x.size),
    )
    return Program(
        curvature=np.append(weights, np.full(x.size, ridge * _SLOPE_UNIT**2)),
        rows=rows.tocsc(),
        upper=y[i] - y[j],
        lower=np.append(np.full(n, -np.inf), np.zeros(x.size)),
    )


def solve_program(program: Program, tolerance: float) -> Array:
    """Solve a program with PIQP, or raise `SolverError`."""
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
    settings.eps_abs = settings.eps_rel = tolerance
    solver.setup(
        P=sparse.diags(program.curvature, format="csc"),
        c=np.zeros(len(program.curvature)),
        G=program.rows,
        h_u=program.upper,
        x_l=program.lower,
    )
    status = solver.solve()
    if status != piqp.PIQP_SOLVED:
        raise _failure(f"stopped with the status {status.name}")
    return np.array(solver.result.x)


def _fit_verified(
    x: Array, y: Array, weights: Array, ridge: float, final: float
) -> tuple[Array, Array, float]:
    """Return verified heights and flattest slopes, with the ridge penalty."""
    # The envelope is concave exactly, not merely to the solver's tolerance.
    heights = _checked_envelope(x, *_generate(x, y, weights, ridge, final))
    slopes = flattest_slopes(x, heights)
    if slopes is None:
        raise _failure("left a point with no supporting plane")
    _checked_envelope(x, heights, slopes)
    return heights, slopes, ridge


def _generate(
    x: Array, y: Array, weights: Array, ridge: float, final: float
) -> tuple[Array, Array]:
    """Solve ever larger programs, until the answer meets the omitted inequalities."""
    n = len(x)
    near = KDTree(x).query(x, k=min(n, _NEIGHBOURS + 1))[1]
    own = np.arange(n)[:, None]
    pairs = np.sort((own * n + near)[near != own])
    tolerance = _ROUGH  # Early rounds only have to show what is missing.
    for _ in range(_MAX_ROUNDS):
        solution = solve_program(_build_program(x, y, weights, pairs, ridge), tolerance)
        heights = y + solution[:n]
        slopes = _SLOPE_UNIT * np.maximum(solution[n:].reshape(x.shape), 0)
        broken = _most_broken(x, heights, slopes, pairs)
        if not broken.size and tolerance == final:
            return heights, slopes
        if len(broken) < n / 20:
            tolerance = final
        pairs = np.union1d(pairs, broken)
    raise _failure(f"still lacked inequalities after {_MAX_ROUNDS} rounds")


def _most_broken(x: Array, heights: Array, slopes: Array, pairs: Array) -> Array:
    """Return, for each plane, the worst few broken pairs that are not in `pairs`."""
    n = len(x)
    count = min(_ADDED, n - 1)
    intercepts = heights - (x * slopes).sum(axis=1)
    found = []
    for rows in blocks(n, n):
        excess = heights - intercepts[rows, None] - slopes[rows] @ x.T
        offset = rows.start * n
        low, high = np.searchsorted(pairs, [offset, offset + excess.size])
        excess.flat[pairs[low:high] - offset] = 0
        # Ranking by angle favours near points, which bind more and fill in less.
        angle = (excess - _BROKEN) / (cdist(x[rows], x) + _BROKEN)
        worst = np.argpartition(angle, -count, axis=1)[:, -count:]
        # But where the curve is flat, it is distant points that hold a plane down.
        worst = np.column_stack([worst, excess.argmax(axis=1)])
        cells = (worst + n * np.arange(len(worst))[:, None]).ravel()
        found.append(offset + cells[angle.flat[cells] > 0])
    return np.unique(np.concatenate(found))


def _checked_envelope(x: Array, heights: Array, slopes: Array) -> Array:
    """Check all n² inequalities, and return the lowest plane at each point."""
    lowest = envelope(x, heights, slopes, x)
    excess = (heights - lowest).max()
    if not excess <= _ACCEPTED:
        raise _failure(f"broke an Afriat inequality by {excess:.1e} of y's spread")
    return lowest


def _failure(what: str) -> SolverError:
    return SolverError(
        f"The CNLS program {what}. Inputs that span many powers of ten, or rows "
        "that nearly coincide, can cause this: try logs, or round the inputs."
    )
