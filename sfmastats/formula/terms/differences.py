"""The derivative of a function that can only be evaluated."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sfmastats.typing import Array


def difference_quotient(function: Callable[[Array], Array], x: Array) -> Array:
    """Differentiate a row-wise function by the best of several steps.

    The function returns a matrix, and so does this: NaN where there is no slope.
    """
    here = function(x)
    estimates, errors = [np.full(here.shape, np.nan)], [np.full(here.shape, np.inf)]

    def central(h: Array) -> Array:
        return (function(x + h) - function(x - h)) / (2 * h[:, None])

    def one_sided(h: Array) -> Array:
        ahead = 4 * function(x + h) - function(x + 2 * h)
        return (ahead - 3 * here) / (2 * h[:, None])

    def attempt(difference: Callable[[Array], Array], step: Array) -> None:
        # Whatever a function raises outside its domain, another step may do.
        with np.errstate(all="ignore"), suppress(Exception):
            wide, narrow = difference(step), difference(step / 2)
            error = np.abs(narrow - wide) + 1e-13 * np.abs(here / step[:, None])
            # Across a jump, the quotient doubles when the step is halved.
            size = np.maximum(np.abs(here), np.abs(function(x + step))).max(axis=1)
            is_jump = np.abs(narrow) > 1.5 * np.abs(wide)
            is_large = error * np.abs(step[:, None]) > 1e-3 * size[:, None]
            error[is_jump & is_large] = np.inf
            estimates.append((4 * narrow - wide) / 3)
            errors.append(np.where(np.isfinite(error), error, np.inf))

    # A step in proportion to x suits logs, and a fixed one suits x near zero.
    fixed = np.full(len(x), 3e-5 * (np.ptp(x) or 1.0))
    attempt(central, 1e-3 * np.abs(x))
    attempt(central, fixed)
    if len(errors) < 3:  # patsy's bs refuses to step past its bounds
        inward = np.where(2 * x > x.min() + x.max(), -1, 1)
        for step in (fixed, np.minimum(fixed, 1e-4 * np.abs(x))):
            attempt(one_sided, inward * step)
            attempt(one_sided, -inward * step)
    return np.choose(np.argmin(errors, axis=0), estimates)
