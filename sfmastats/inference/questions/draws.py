"""Draws of the frontier."""

import numpy as np
import pandas as pd

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.inference.prediction import warn_if_unknown
from sfmastats.inference.uncertainty.spread import Uncertainty, check_size
from sfmastats.typing import Array


def frontier_draws(
    spread: Uncertainty,
    x: Array,
    index: pd.Index,
    size: int,
    seed: int,
    scale: OutcomeScale | None,
) -> pd.DataFrame:
    """Return a column for each draw, in the outcome's own units if given its scale."""
    size = check_size(size, len(x))
    batches, start = spread.batches(size, seed), 0
    draws = np.empty((size, len(x)))  # all that follows works in place
    for batch in batches:
        np.matmul(batch[:, : x.shape[1]], x.T, out=draws[start : start + len(batch)])
        start += len(batch)
    if bounds := spread.specification.settings.frontier_bounds:
        # The constraints hold them only over the range of the data.
        np.clip(draws, *bounds, out=draws)
    if scale:
        warn_if_unknown(scale, "original_scale=True changes nothing")
        for draw in draws:
            draw[:] = scale.to_level(draw)
    return pd.DataFrame(draws.T, index, pd.RangeIndex(size, name="draw"), copy=False)
