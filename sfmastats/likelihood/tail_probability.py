"""How far out a residual lies under a fitted law."""

import numpy as np

from sfmastats.likelihood.law import FRONTIER, Law
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 12
# Where the density may turn sharply, in standard deviations of the noise.
_SHOULDER = np.array([-8.0, -4.0, -1.5, 1.5, 4.0, 8.0])
_CHUNK = 256


def tail_probabilities(
    law: Law, r: Array, w: PerRow, eta: PerRow, mu: PerRow
) -> tuple[Array, Array]:
    """Return P(R <= r) and P(R >= r), the smaller to a relative 1e-6.

    A law that does not give them has a log-concave density, which is integrated
    downhill from r on panels that widen geometrically. The closed forms of its
    distribution function would cancel in the tails.
    """
    if (own := law.tails(r, w, eta, mu)) is not None:
        return own
    lower, upper = np.empty(len(r)), np.empty(len(r))
    for start in range(0, len(r), _CHUNK):
        rows = slice(start, start + _CHUNK)
        arguments = [
            np.broadcast_to(take(values, rows), r[rows].shape)
            for values in (r, w, eta, mu)
        ]
        downhill, falling = _downhill(law, *arguments)
        lower[rows] = np.where(falling, 1 - downhill, downhill)
        upper[rows] = np.where(falling, downhill, 1 - downhill)
    return lower, upper


def two_sided_tails(
    law: Law, r: Array, w: PerRow, eta: PerRow, mu: PerRow, exact_below: float
) -> Array:
    """Return twice the smaller tail, or 1 where it surely exceeds `exact_below`."""
    units = np.arange(len(r))
    if exact_below < 1:
        # A density falls off about as fast as its slope says, or else more slowly.
        terms = law.terms(r, w, eta, mu, noise=False)
        spread = np.sqrt(w + law.moments(eta, mu).variance)
        rough = np.exp(terms.value) / (np.abs(terms.first[FRONTIER]) + 1 / spread)
        units = np.flatnonzero((rough < 2 * exact_below) | (r > 0))
    sides = tail_probabilities(law, *(take(v, units) for v in (r, w, eta, mu)))
    tails = np.ones(len(r))
    tails[units] = np.minimum(2 * np.minimum(*sides), 1.0)
    return tails


def _downhill(
    law: Law, r: Array, w: Array, eta: Array, mu: Array
) -> tuple[Array, Array]:
    slope = law.terms(r, w, eta, mu, noise=False).first[FRONTIER]
    direction = np.where(slope < 0, 1.0, -1.0)[:, None]
    spread = np.sqrt(w + law.moments(eta, mu).variance)
    reach = 40 / (np.abs(slope) + 1 / spread)
    widening = reach[:, None] * 0.6 ** np.arange(_PANELS)
    shoulder = direction * (np.sqrt(w)[:, None] * _SHOULDER - r[:, None])
    edges = np.column_stack([0 * r, widening, np.clip(shoulder, 0, reach[:, None])])
    edges.sort(axis=1)
    half = np.diff(edges, axis=1)[:, :, None] / 2
    distance = (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(r), -1)
    density = np.exp(
        law.log_density(
            r[:, None] + direction * distance, w[:, None], eta[:, None], mu[:, None]
        )
    )
    area = (density * (half * _WEIGHTS).reshape(len(r), -1)).sum(axis=1)
    return np.minimum(area, 1.0), slope < 0
