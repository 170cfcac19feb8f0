"""CNLS with a multiplicative error: least squares of log y on the log of the curve.

The curve itself keeps its shape, so the constraints are the same linear ones. Each
Newton step is then an ordinary CNLS fit, with weights and a working outcome.
"""

from dataclasses import replace

import numpy as np

from sfmastats.exceptions import SolverError
from sfmastats.stoned.cnls import CNLSFit, fit_cnls
from sfmastats.typing import Array

_MOST_STEPS, _MOST_HALVINGS = 200, 20
# The loss is concave in a height above e times y. This much curvature is used there.
_LEAST_CURVATURE = 0.2
_SETTLED, _ACCEPTED = 1e-10, 1e-6


def fit_cnls_in_logs(x: Array, y: Array, *, cost: bool = False) -> CNLSFit:
    """Fit as `fit_cnls` does, to positive y; `resid` and `ssr` are of the logs."""

    def loss(heights: Array) -> float:
        return float((np.log(y / heights) ** 2).sum()) if heights.min() > 0 else np.inf

    heights = np.full(len(y), np.exp(np.log(y).mean()))
    target, weights = y, y**-2.0
    for step in range(_MOST_STEPS):
        curve = fit_cnls(x, target, cost=cost, weights=weights)
        move, least = curve.fitted - heights, loss(heights)
        shares = (0.5**k for k in range(_MOST_HALVINGS))
        share = next((s for s in shares if loss(heights + s * move) < least), 0.0)
        # The first target is only a guess, so its failure to gain proves nothing.
        if step and (not share or weights @ move**2 <= _SETTLED * least):
            if not loss(curve.fitted) <= least * (1 + _ACCEPTED) + 1e-20:
                break
            resid = np.log(y / curve.fitted)
            resid *= np.abs(resid).max() > 1e-11  # Rounding has a skew of its own.
            return replace(curve, resid=resid, ssr=float(resid @ resid))
        heights = heights + share * move
        resid = np.log(y / heights)
        curvature = np.maximum(1 + resid, _LEAST_CURVATURE)
        target, weights = heights * (1 + resid / curvature), curvature / heights**2
    raise SolverError(
        "CNLS with a multiplicative error did not settle. An outcome that spans many "
        "powers of ten can cause this: fit its log with an additive error."
    )
