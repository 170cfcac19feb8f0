"""Statistics of the rows, in which a weight counts as that many rows."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sfmastats.typing import Array

# Fractional or huge weights are rounded to counts that sum to about this.
_MOST_COUNTS = 1_000_000


def row_counts(weights: Array) -> Array:
    """Return how often each row would be repeated."""
    total = max(_MOST_COUNTS, 2 * len(weights))
    if (weights % 1).any() or weights.sum() > total:
        weights = np.ceil(weights * (total / weights.sum()))
    return weights.astype(int)


def quantile(
    values: ArrayLike,
    weights: Array,
    shares: Any,
    method: Literal["linear", "lower"] = "linear",
) -> Any:
    """Return the quantiles that numpy gives for the repeated rows."""
    return np.quantile(np.repeat(values, row_counts(weights)), shares, method=method)


def commonest(column: pd.Series, weights: Array) -> Any:
    """Return the value with the most weight; of several, the first in order."""
    return column.repeat(row_counts(weights)).mode().iloc[0]
