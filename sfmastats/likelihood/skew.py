"""Which way residuals lean."""

import numpy as np

from sfmastats.typing import Array


def skew_statistic(resid: Array, weights: Array | None) -> float:
    """Return Coelli's M3T: the residuals' skewness over its standard error."""
    resid = resid - np.average(resid, weights=weights)
    second, third = (np.average(resid**power, weights=weights) for power in (2, 3))
    count = len(resid) if weights is None else weights.sum()
    return float(third / second**1.5 * np.sqrt(count / 6)) if second else 0.0


def other_side(cost: bool) -> str:
    """Return the advice for a skew of the wrong sign."""
    if cost:
        return "If y is an output and not a cost, use cost=False."
    return "If y is a cost, use cost=True."
