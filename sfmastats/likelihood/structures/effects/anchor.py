"""The term that makes an intercept the mean of some free effects.

It is -(sum of effects)^2 / 2V, where V is their sum of squares about the mean. So it
is zero at the maximum, and gives the intercept the variance of a mean. An anchor has
a row for each entity: its effect, then that effect's derivatives in the parameters.
"""

import numpy as np

from sfmastats.typing import Array


def _sums(anchor: Array, weights: Array | None) -> tuple[Array, Array, float]:
    weights = np.ones(len(anchor)) if weights is None else weights
    sums = weights @ anchor
    gaps = anchor[:, 0] - sums[0] / weights.sum()
    # The one keeps V positive; an anchor's unit is small beside an effect's error.
    return sums, (weights * gaps) @ anchor[:, 1:], float(weights @ (gaps * gaps + 1))


def anchor_totals(anchor: Array, weights: Array | None) -> tuple[float, Array, Array]:
    """Return the term, its gradient, and its Hessian where it is zero."""
    sums, half_slope, scatter = _sums(anchor, weights)
    ratio, slopes = sums[0] / scatter, sums[1:]
    gradient = ratio * (ratio * half_slope - slopes)
    return -ratio * sums[0] / 2, gradient, -np.outer(slopes, slopes) / scatter


def anchor_scores(anchor: Array, weights: Array | None) -> Array:
    """Return each entity's share of the gradient."""
    sums, _, scatter = _sums(anchor, weights)
    return np.outer(anchor[:, 0], sums[1:] / -scatter)
