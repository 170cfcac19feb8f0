"""Interpolation for rows near the frontier whose noise differs.

Each such row would need panels of its own. But its integrals are smooth in t / s and
log s, so a patch of that plane that holds many rows gets one Chebyshev series. The
patches are fixed, which keeps their error from changing abruptly as a fit moves.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.typing import Array

#: Integrates each row, given t and s; it returns a column for each.
Rule = Callable[[UnitDensity, Array, Array], Array]

# Patches are this wide in asinh(t / (_KNEE s)), and in log s.
_KNEE, _WIDTH, _HEIGHT = 4.0, 0.5, 1.5
_ACROSS, _UP = chebyshev.chebpts1(12), chebyshev.chebpts1(13)
_FROM_ACROSS, _FROM_UP = (
    np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    for nodes in (_ACROSS, _UP)
)
_FEWEST_ROWS = 200
# The largest last coefficients: of the value, and relative ones of its derivatives.
_VALUE_ERROR, _SLOPE_ERROR = 1e-8, 1e-6


@lru_cache(maxsize=64)
def _series(rule: Rule, density: UnitDensity, column: int, row: int) -> Array | None:
    """Return a patch's coefficients, or None if they do not die away."""
    z = _KNEE * np.sinh(_WIDTH * (column + (1 + _ACROSS) / 2))
    s = np.exp(_HEIGHT * (row + (1 + _UP) / 2))
    values = rule(density, np.outer(s, z).ravel(), s.repeat(len(z)))
    series = _FROM_UP @ values.reshape(-1, len(s), len(z)) @ _FROM_ACROSS.T
    sizes = np.abs(series)
    last = sizes[:, -1].sum(axis=1) + sizes[:, :, -1].sum(axis=1)
    limits = _SLOPE_ERROR * (1 + sizes.max(axis=(1, 2)))
    limits[0] = _VALUE_ERROR
    return series if (last < limits).all() else None


def interpolated(
    rule: Rule, density: UnitDensity, t: Array, s: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield the rows of each patch that is worth a series, and their integrals."""
    if len(t) < _FEWEST_ROWS:
        return
    columns, across = np.divmod(np.arcsinh(t / (_KNEE * s)) / _WIDTH, 1)
    rows, up = np.divmod(np.log(s) / _HEIGHT, 1)
    codes = columns * 4096 + rows
    patches, counts = np.unique(codes, return_counts=True)
    for patch in patches[counts >= _FEWEST_ROWS]:
        held = np.flatnonzero(codes == patch)
        series = _series(rule, density, int(columns[held[0]]), int(rows[held[0]]))
        if series is not None:
            wide = chebyshev.chebvander(2 * across[held] - 1, len(_ACROSS) - 1).T
            high = chebyshev.chebvander(2 * up[held] - 1, len(_UP) - 1).T
            yield held, np.einsum("kun,un->kn", series @ wide, high)
