"""The tails of a log-concave density."""

from collections.abc import Callable

import numpy as np

from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 12
# Where the density may turn sharply, in standard deviations of the noise.
_SHOULDER = np.array([-8.0, -4.0, -1.5, 1.5, 4.0, 8.0])
_CHUNK = 256


#: A function of the residual, the noise's variance, eta and mu.
OfRows = Callable[[Array, Array, Array, Array], Array]


def downhill_tails(
    log_density: OfRows,
    slope_and_spread: OfRows,
    r: Array,
    w: PerRow,
    eta: PerRow,
    mu: PerRow,
) -> tuple[Array, Array]:
    """Return P(R <= r) and P(R >= r), the smaller to a relative 1e-6.

    The density is integrated downhill from r, on panels that widen geometrically. The
    closed forms of its distribution function would cancel in the tails.
    """
    lower, upper = np.empty(len(r)), np.empty(len(r))
    for start in range(0, len(r), _CHUNK):
        rows = slice(start, start + _CHUNK)
        arguments = [
            np.broadcast_to(take(values, rows), r[rows].shape)
            for values in (r, w, eta, mu)
        ]
        slope, spread = slope_and_spread(*arguments)
        downhill, falling = _downhill(log_density, slope, spread, *arguments), slope < 0
        lower[rows] = np.where(falling, 1 - downhill, downhill)
        upper[rows] = np.where(falling, downhill, 1 - downhill)
    return lower, upper


def _downhill(
    log_density: OfRows,
    slope: Array,
    spread: Array,
    r: Array,
    w: Array,
    eta: Array,
    mu: Array,
) -> Array:
    direction = np.where(slope < 0, 1.0, -1.0)[:, None]
    reach = 40 / (np.abs(slope) + 1 / spread)
    widening = reach[:, None] * 0.6 ** np.arange(_PANELS)
    shoulder = direction * (np.sqrt(w)[:, None] * _SHOULDER - r[:, None])
    edges = np.column_stack([0 * r, widening, np.clip(shoulder, 0, reach[:, None])])
    edges.sort(axis=1)
    half = np.diff(edges, axis=1)[:, :, None] / 2
    distance = (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(r), -1)
    density = np.exp(
        log_density(
            r[:, None] + direction * distance, w[:, None], eta[:, None], mu[:, None]
        )
    )
    area = (density * (half * _WEIGHTS).reshape(len(r), -1)).sum(axis=1)
    return np.minimum(area, 1.0)
