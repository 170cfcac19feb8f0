"""Interpolation for rows that share one noise, as all is then a function of t.

The grid is even in asinh(t / s): fine near the frontier, where the density turns
within a deviation of noise, and logarithmic far from it. Rows in a cell that can't be
interpolated well enough go to a finer table, or are integrated one by one.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.typing import Array

#: One of the functions of `integrals` or `distribution`.
Integral = Callable[[UnitDensity, Array, Array], Array]

_CELLS, _MOST_CELLS = 48, 500
# A quintic passes through each cell's ends and two more points on either side.
_POINTS, _MARGIN = 6, 3
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_POINTS) - 2.0, increasing=True))
# Its error is about a 200th of the sixth difference.
_MOST_DIFFERENCE = 1e-7
# For so many rows the ends of a table are rounded outward, so that the
# blocks of a large sample share one.
_BLOCK_ROWS = 6000
_FEWEST_ROWS, _REMEMBERED_ROWS = 200, 25_000


@lru_cache(maxsize=8)
def _table(
    integral: Integral,
    density: UnitDensity,
    s: float,
    cells: int,
    first: int,
    stop: int,
) -> tuple[Array, Array]:
    """Return each cell's coefficients, in rows, and whether it is too rough."""
    t = s * np.sinh(np.arange(first - _MARGIN, stop + _MARGIN + 1) / cells)
    values = integral(density, t, np.full(len(t), s))
    difference = np.abs(np.diff(values[0], _POINTS))
    is_smooth = np.maximum(difference[1:], difference[:-1]) < _MOST_DIFFERENCE
    stencils = sliding_window_view(values[:, 1:-1], _POINTS, axis=1)
    coefficients = (stencils @ _TO_POWERS.T).reshape(len(values), -1)
    return np.ascontiguousarray(coefficients.T), ~is_smooth


@lru_cache(maxsize=6)
def _remembered(integral: Integral, density: UnitDensity, t: bytes, s: bytes) -> Array:
    return integral(density, np.frombuffer(t), np.frombuffer(s))


def _one_by_one(integral: Integral, density: UnitDensity, t: Array, s: Array) -> Array:
    """Integrate each row. The ends of trimming's windows are asked for repeatedly."""
    s = np.broadcast_to(s, t.shape)
    if len(t) > _REMEMBERED_ROWS:
        return integral(density, t, s)
    return _remembered(integral, density, t.tobytes(), s.tobytes()).copy()


def _interpolate(coefficients: Array, cell: Array, fraction: Array) -> Array:
    """Evaluate each row's polynomials, as one sparse product."""
    powers = np.empty((len(cell), _POINTS))
    columns = np.empty(powers.shape, np.int32)
    power, start = np.ones(len(cell)), cell * _POINTS
    for degree in range(_POINTS):
        powers[:, degree], columns[:, degree] = power, start + degree
        power *= fraction
    ends = np.arange(0, powers.size + 1, _POINTS, dtype=np.int32)
    shape = len(cell), len(coefficients)
    picker = sparse.csr_array((powers.ravel(), columns.ravel(), ends), shape)
    return np.ascontiguousarray((picker @ coefficients).T)


def evaluate(
    integral: Integral, density: UnitDensity, t: Array, s: Array, cells: int = _CELLS
) -> Array:
    """Return an integral for each t, from a table where that is quicker.

    There is one s, or one for each t. The table has `cells` to a unit of its grid.
    """
    if len(t) < _FEWEST_ROWS or s.min() != s.max():
        return _one_by_one(integral, density, t, s)
    noise = float(s.flat[0])
    place = np.arcsinh(t / noise) * cells
    unit = _CELLS if len(t) > _BLOCK_ROWS or cells > _CELLS else 1
    first, stop = place.min() // unit * unit, (place.max() // unit + 1) * unit
    if not stop - first < len(t) / 1.2 or cells > _MOST_CELLS:
        return _one_by_one(integral, density, t, s)

    table = _table(integral, density, noise, cells, int(first), int(stop))
    whole = np.floor(place)
    (coefficients, is_rough), cell = table, (whole - first).astype(np.int32)
    result = _interpolate(coefficients, cell, place - whole)
    if is_rough.any() and len(rows := np.flatnonzero(is_rough[cell])):
        result[:, rows] = evaluate(integral, density, t[rows], s.flat[:1], 3 * cells)
    return result
