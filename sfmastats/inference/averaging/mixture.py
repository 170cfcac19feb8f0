"""The band of a weighted mixture of fits.

Each fit's law at a row is read from its own limits at a few levels, so it brings its
own kind of uncertainty. Every such limit rises or falls as the frontier must. The laws
are then ordered along the curve, and so are the quantiles of their mixture.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.formula.design import Design
from sfmastats.inference.uncertainty.band import Band, normal_quantile
from sfmastats.options import check_alpha
from sfmastats.typing import Array

# A fit's outermost limits leave out this share of alpha, which is then put on them.
_FAR = 0.01
_HALVINGS, _CHUNK_ROWS = 40, 2048


def levels_for(alpha: float) -> tuple[float, float]:
    """Return the alphas at which a fit's limits describe its law, the outer first."""
    return _FAR * check_alpha(alpha), alpha


def normal_scores(alpha: float) -> Array:
    """Return where those limits, and the estimate between them, lie in a normal law."""
    outer, inner = map(normal_quantile, levels_for(alpha))
    return np.array([-outer, -inner, 0, inner, outer])


def _quantile(weights: Array, knots: Array, scores: Array, at: int) -> Array:
    # The mixture's quantile lies among those of its parts.
    low, high = knots[:, at].min(axis=0), knots[:, at].max(axis=0)
    starts, steps = knots[:, :-1], np.diff(scores)
    lengths = np.maximum(np.diff(knots, axis=1), 1e-12 * (high - low) + 1e-300)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        passed = np.clip(middle - starts, 0, lengths) / lengths
        below = weights @ special.ndtr(scores[0] + steps @ passed)
        is_short = below < special.ndtr(scores[at])
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return (low + high) / 2


def mixed_limits(
    weights: Array, knots: Array, scores: Array, alpha: float
) -> tuple[Array, Array]:
    """Return the central interval of a mixture at each row.

    Parameters
    ----------
    weights : ndarray
        One for each part.
    knots : ndarray
        The quantiles of the parts: by part, by score and by row.
    scores : ndarray
        The normal scores of those quantiles, between which each is linear. They are
        symmetric, and include those of `alpha`.
    alpha : float
        The share that is left out.

    Returns
    -------
    tuple of ndarray
    """
    at = int(np.abs(scores + normal_quantile(alpha)).argmin())
    chunks = np.array_split(knots, knots.shape[2] // _CHUNK_ROWS + 1, axis=2)
    lower = [_quantile(weights, chunk, scores, at) for chunk in chunks]
    upper = [-_quantile(weights, -chunk[:, ::-1], scores, at) for chunk in chunks]
    return np.concatenate(lower), np.concatenate(upper)


def mixed_error(weights: Array, means: Array, errors: Array) -> Array:
    """Return the standard deviation of a mixture, within its parts and between them."""
    return np.sqrt(weights @ (errors**2 + (means - weights @ means) ** 2))


def mixed_table(
    weights: Array, means: Array, errors: Array, alpha: float
) -> dict[str, Array]:
    """Return the error and the limits of a mixture of normal estimates."""
    scores = normal_scores(alpha)
    knots = means[:, None] + scores[:, None] * errors[:, None]
    lower, upper = mixed_limits(weights, knots, scores, alpha)
    return {
        "std_err": mixed_error(weights, means, errors),
        "lower": lower,
        "upper": upper,
    }


@dataclass(frozen=True)
class Designs:
    """The distinct designs of several fits, whose columns stand side by side."""

    parts: tuple[Design, ...]

    def on_new(self, new: Any) -> tuple[Array, pd.Index]:
        """Return all columns at new data."""
        found = [design.on_new(new) for design in self.parts]
        return np.hstack([x for x, _ in found]), found[0][1]


@dataclass(frozen=True)
class MixedBand:
    """Stands in for a `Band`, on the columns of `design`.

    Attributes
    ----------
    bands : sequence of Band
        The fits'.
    weights : ndarray
        Theirs, which sum to one.
    places : sequence of int
        Which of the designs each fit has.
    design : Designs
        Those designs.
    """

    bands: Sequence[Band]
    weights: Array
    places: Sequence[int]
    design: Designs

    @cached_property
    def _columns(self) -> list[slice]:
        edges = np.cumsum([0, *(len(part.names) for part in self.design.parts)])
        return [slice(edges[place], edges[place + 1]) for place in self.places]

    @cached_property
    def coefficients(self) -> Array:
        """Those of the weighted mean of the frontiers."""
        mean = np.zeros(sum(len(part.names) for part in self.design.parts))
        for band, weight, own in zip(
            self.bands, self.weights, self._columns, strict=True
        ):
            mean[own] += weight * band.coefficients
        return mean

    def _each(self, x: Array) -> list[tuple[Band, Array]]:
        return [
            (band, x[:, own])
            for band, own in zip(self.bands, self._columns, strict=True)
        ]

    def errors(self, x: Array) -> Array:
        """Return the standard deviation of the mixture at each row."""
        found = [
            (own @ band.coefficients, band.errors(own)) for band, own in self._each(x)
        ]
        return mixed_error(self.weights, *np.swapaxes(found, 0, 1))

    def limits(
        self, x: Array, alpha: float, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Return the limits of the frontier, within any bounds that all fits have."""
        lower, upper = self.unbounded_limits(x, alpha, simultaneous)
        least, most = np.transpose([b.bounds or (-np.inf, np.inf) for b in self.bands])
        bounds = least.min(), most.max()
        return np.clip(lower, *bounds), np.clip(upper, *bounds)

    def unbounded_limits(
        self, x: Array, alpha: float, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Return the limits of any linear functions."""
        knots = []
        for band, own in zip(self._unbounded, self._columns, strict=True):
            (least, most), (lower, upper) = (
                band.limits(x[:, own], level, simultaneous)
                for level in levels_for(alpha)
            )
            least, most = np.minimum(least, lower), np.maximum(most, upper)
            knots.append([least, lower, x[:, own] @ band.coefficients, upper, most])
        scores, mean = normal_scores(alpha), x @ self.coefficients
        lower, upper = mixed_limits(self.weights, np.array(knots), scores, alpha)
        return np.minimum(lower, mean), np.maximum(upper, mean)

    @cached_property
    def _unbounded(self) -> list[Band]:
        return [replace(band, bounds=None) for band in self.bands]
