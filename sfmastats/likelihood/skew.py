"""Which way residuals lean, and which way a law says that they should."""

import numpy as np

from sfmastats.likelihood.law import Law
from sfmastats.typing import Array, PerRow

# A skewness that no sample could tell from none, and quadrature hardly.
_SYMMETRIC = 1e-3


def skew_statistic(resid: Array, weights: Array | None) -> float:
    """Return Coelli's M3T: the residuals' skewness over its standard error."""
    resid = resid - np.average(resid, weights=weights)
    second, third = (np.average(resid**power, weights=weights) for power in (2, 3))
    count = len(resid) if weights is None else weights.sum()
    return float(third / second**1.5 * np.sqrt(count / 6)) if second else 0.0


def lean(law: Law, mu: PerRow | None = None) -> int:
    """Return 1 for a law that is skewed to the right, as most are; else 0 or -1.

    A shape is taken at its log `mu`, or by default at its likeliest start.
    """
    if not law.own or not law.own.is_log or mu is None:
        mu = law.own_starts()[0]
    _, variance, third = law.moments(1.0, mu)
    return 0 if abs(third) < _SYMMETRIC * variance**1.5 else -1 if third < 0 else 1


def other_side(cost: bool, law: Law | None = None) -> str:
    """Return the advice for a skew that is not the law's."""
    if law is not None and (side := lean(law)) < 1:
        return (
            f"This law is {'skewed to the left' if side else 'symmetric'}, unlike most "
            'laws of inefficiency: try inefficiency="half-normal".'
        )
    if cost:
        return "If y is an output and not a cost, use cost=False."
    return "If y is a cost, use cost=True."
