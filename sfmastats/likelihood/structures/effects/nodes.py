"""Where to evaluate each entity's integrand.

The rule is Gauss-Legendre, in pieces between the points where the integrand has all
but vanished. Pieces end at the mode, and are short wherever a cliff is, so the error
stays near 1e-9 however small the noise.
"""

from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.structures.effects.integrand import Curve, Integrand
from sfmastats.typing import Array

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
#: The nodes of one piece, on the unit interval, and their weights.
POINTS, WEIGHTS = (_POINTS[:, None] + 1) / 2, _WEIGHTS[:, None] / 2
# Three nodes integrate a normal density exactly against a score's square.
_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(3)

# The range ends where the log of the integrand has fallen this far, or a little more.
_DROP, _SLACK = 25.0, 2.0
# In widths of a cliff: how far it is felt, and the longest piece that resolves it.
_SHOULDER, _STRIDE = 6.0, 7.5
_MOST_STEPS = 80


class Nodes(NamedTuple):
    """The pieces of each entity's range, which are adjacent and in order.

    Attributes
    ----------
    counts : ndarray
        The number of pieces of each entity.
    effects, log_weights : ndarray
        A row for each node, and a column for each piece.
    """

    counts: Array
    effects: Array
    log_weights: Array

    def run(self, entities: slice) -> "Nodes":
        """Return the nodes of adjacent entities."""
        start, counts = self.counts[: entities.start].sum(), self.counts[entities]
        pieces = slice(start, start + counts.sum())
        return Nodes(counts, self.effects[:, pieces], self.log_weights[:, pieces])


def at_zero(entities: int) -> Nodes:
    """Return the rule for effects that are all zero."""
    return Nodes(np.ones(entities, int), *np.zeros((2, 1, entities)))


def normal_nodes(integrand: Integrand) -> Nodes:
    """Return the exact rule for an integrand that is a normal density."""
    mean, spread = integrand.as_if_normal
    points = _NORMAL_POINTS[:, None]
    log_weights = np.log(_NORMAL_WEIGHTS[:, None] * spread) + points**2 / 2
    return Nodes(np.ones(len(mean), int), mean + spread * points, log_weights)


def legendre_nodes(integrand: Integrand) -> Nodes:
    """Return a rule for any integrand."""
    counts, left, length = pieces(integrand)
    return Nodes(counts, left + length * POINTS, np.log(length) + np.log(WEIGHTS))


def _peak(integrand: Integrand) -> tuple[Array, Curve]:
    """Come close to each mode, by Newton steps within a bracket."""
    effect, spread = integrand.as_if_normal
    ceiling = integrand.prior.ceiling
    if integrand.has_transient:
        place, width = integrand.cliffs
        effect = np.maximum(effect, integrand.largest(place - 2 * width))
    effect = np.minimum(effect, ceiling)
    low, high = np.full(len(effect), -np.inf), np.full(len(effect), np.inf)
    longest = 2 * spread
    for _ in range(_MOST_STEPS):
        curve = integrand(effect)
        rising = curve.slope > 0
        low, high = np.where(rising, effect, low), np.where(rising, high, effect)
        # By concavity, the slope times the distance bounds what is left to gain.
        distance = np.minimum(np.minimum(high, ceiling) - low, spread)
        going = np.abs(curve.slope) * distance > 0.2
        if not going.any():
            break
        step = curve.slope / np.maximum(-curve.bend, np.abs(curve.slope) / longest)
        # Newton's steps fall short on the way out of a cliff, and over it going in.
        trial = np.minimum(effect + step, ceiling)
        inside = (low < trial) & (trial < high)
        effect = np.where(going, np.where(inside, trial, (low + high) / 2), effect)
        longest = longest * 3
    return effect, curve


def _ends(integrand: Integrand, mode: Array, top: Curve) -> Array:
    """Return the two ends of each range, by solving local parabolas."""
    side, spread = np.array([[-1.0], [1.0]]), integrand.as_if_normal[1]
    most = np.array([np.full(len(mode), np.inf), integrand.prior.ceiling - mode])
    inner, outer = np.zeros_like(most), np.full_like(most, np.inf)
    distance, curve, going = inner, top, most > 0
    for turn in range(_MOST_STEPS):
        excess = curve.value - top.value + _DROP
        if turn:
            going = going & (np.abs(excess) > _SLACK)
            going &= (excess < 0) | (distance < most)
            if not going.any():
                break
            inner = np.where(excess > 0, distance, inner)
            outer = np.where(excess > 0, outer, distance)
        fall = -side * curve.slope
        root = np.sqrt(np.maximum(fall * fall - 2 * curve.bend * excess, 0))
        trial = distance + 2 * excess / np.maximum(fall + root, 1e-300)
        trial = np.minimum(trial, np.minimum(most, 8 * (spread + distance)))
        inside = (inner < trial) & (trial < outer)
        distance = np.where(
            going, np.where(inside, trial, (inner + outer) / 2), distance
        )
        curve = integrand(mode + side * distance)
    return mode + side * distance


def _longest(integrand: Integrand, start: Array) -> Array:
    """Return the farthest that a piece may reach from each start."""
    reach = np.full(len(start), np.inf)
    if integrand.has_transient:
        place, width = integrand.cliffs
        is_felt = place + _SHOULDER * width > np.repeat(start, integrand.sizes)
        reach = start - _STRIDE * integrand.largest(np.where(is_felt, -width, -np.inf))
    if integrand.prior.is_skew_normal:
        width = integrand.prior.cliff().width
        reach = np.minimum(
            reach, np.maximum(-_SHOULDER * width, start + _STRIDE * width)
        )
    return reach


def pieces(integrand: Integrand) -> tuple[Array, Array, Array]:
    """Return each entity's number of pieces, and their left ends and lengths."""
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        mode, top = _peak(integrand)
        start, end = _ends(integrand, mode, top)
        edges = [start]
        for _ in range(_MOST_STEPS):
            target = np.where(start < mode, mode, end)
            start = np.minimum(_longest(integrand, start), target)
            edges.append(start)
            if not (start < end).any():
                break
    lengths = np.diff(edges, axis=0).T
    used = lengths > 0
    used[:, 0] |= ~used.any(axis=1)  # an overflow gives NaN, and not an empty sum
    return used.sum(axis=1), np.array(edges[:-1]).T[used], lengths[used]
