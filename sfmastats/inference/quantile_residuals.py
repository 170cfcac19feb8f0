"""Each row's place in its fitted law, as a normal quantile (Dunn and Smyth, 1996)."""

import numpy as np
from scipy import special

from sfmastats.likelihood.sample import Sample
from sfmastats.typing import Array


def quantile_residuals(sample: Sample, theta: Array) -> Array:
    """Return them for the rows of a sample; a row with a window is placed in that."""
    at = sample.predictors(theta)
    lower, upper = sample.structure.row_shares(sample, at)
    if sample.windows is not None and sample.n_units == len(sample.y):
        ends = at.resid - sample.windows[:, 0], at.resid + sample.windows[:, 1]
        low, high = (at.law.cdf(end, at.noise, at.eta, at.mu) for end in ends)
        # The row that set the cut lies on an end, and is moved half a place inside.
        edge = 0.5 / np.count_nonzero(sample.counts)
        lower = np.clip((lower - low) / np.maximum(high - low, 1e-300), edge, 1 - edge)
        upper = 1 - lower
    lower, upper = np.maximum(lower, 1e-300), np.maximum(upper, 1e-300)
    return sample.sign * np.where(
        lower < upper, special.ndtri(lower), -special.ndtri(upper)
    )
