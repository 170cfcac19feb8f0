"""Where a spline's knots go."""

import numpy as np

from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.splines.basis import SplineBasis
from sfmastats.typing import Array

DEFAULT_DF, GENEROUS_DF = 6, 20
TAILS = {None: (0, 0), "left": (1, 0), "right": (0, 1), "both": (1, 1)}


def place_knots(
    x: Array,
    df: int | None,
    knots: Array | None,
    degree: int,
    include_intercept: bool,
    bounds: tuple[float | None, float | None],
    spacing: str,
    linear_tails: str | None,
    is_penalised: bool = False,
) -> SplineBasis:
    """Return the basis that `bs_shape` describes, for the fitted values x."""
    lower = float(x.min() if bounds[0] is None else bounds[0])
    upper = float(x.max() if bounds[1] is None else bounds[1])
    if not lower < upper:
        raise InputError(
            f"a spline needs a range, but its bounds are {lower:g} and {upper:g}. "
            "Check that the variable varies, and any lower_bound and upper_bound."
        )
    left, right = TAILS[linear_tails]
    fewest = max(degree + include_intercept, 1)
    spare = left + right - degree - include_intercept  # knots less columns
    if df is None and knots is None and is_penalised:
        most = min(GENEROUS_DF, len(x) // 4)
        df = max(count_distinct(x, most + 1) - 1, fewest)
    elif df is None:
        df = DEFAULT_DF if knots is None else len(knots) - spare
    if df < fewest:
        cure = (
            f"Use df={fewest} or more, or a lower degree."
            if knots is None
            else f"Each linear tail needs a knot: give {fewest + spare} or more."
        )
        raise InputError(f"df={df} is too small for degree={degree}. {cure}")
    _check_distinct(x, df, degree, include_intercept)
    if knots is not None:
        inner = _given_knots(knots, df + spare, degree, lower, upper)
    elif spacing == "uniform":
        inner = np.linspace(lower, upper, df + spare + 2)[1:-1]
    else:
        within = x if bounds == (None, None) else x[(x >= lower) & (x <= upper)]
        inner = _quantile_knots(within, df + spare, lower, upper, is_penalised)
    breaks = np.concatenate([[lower], inner, [upper]])
    breaks = breaks[left : len(breaks) - right]
    if breaks[0] == breaks[1] or breaks[-2] == breaks[-1]:
        raise InputError("a knot that starts a linear tail can't be repeated.")
    if is_penalised and not np.diff(breaks).all():
        raise InputError("a penalty needs distinct knots. Drop the repeated ones.")
    return SplineBasis(breaks, degree, None if include_intercept else lower)


def count_distinct(x: Array, enough: int) -> int:
    """Count the distinct values, up to `enough`."""
    # The first rows nearly always settle it, which saves sorting them all.
    if len(np.unique(x[: 20 * enough])) >= enough:
        return enough
    return min(len(np.unique(x)), enough)


def _check_distinct(x: Array, df: int, degree: int, include_intercept: bool) -> None:
    needed = df + (not include_intercept)
    distinct = count_distinct(x, needed)
    if distinct < needed:
        largest = distinct - (not include_intercept)
        lower_degree = f" with degree={distinct - 1}" if distinct <= degree else ""
        raise InputError(
            f"df={df} needs {needed} distinct values, and there are {distinct}. "
            f"df={largest}{lower_degree} would do, or use C() for a factor."
        )


def _given_knots(
    knots: Array, expected: int, degree: int, lower: float, upper: float
) -> Array:
    if len(knots) != expected:
        raise InputError(
            f"this df needs {expected} knots, and {len(knots)} are given. "
            "Give only one of df and knots."
        )
    if not ((knots > lower) & (knots < upper)).all():
        raise InputError(
            f"knots must lie strictly between the bounds, {lower:g} and {upper:g}; "
            f"got {knots.tolist()}. Give the inner knots only."
        )
    if np.unique(knots, return_counts=True)[1].max(initial=0) > max(degree, 1):
        raise InputError("a knot repeats so often that the curve would jump there.")
    return np.sort(knots)


def _quantile_knots(
    x: Array, count: int, lower: float, upper: float, is_penalised: bool
) -> Array:
    if not count:
        return np.empty(0)
    shares = np.linspace(0, 1, count + 2)[1:-1]
    knots = np.quantile(x, shares) if len(x) else np.full(count, lower)
    if (np.diff(np.concatenate([[lower], knots, [upper]])) > 0).all():
        return knots
    knots = np.quantile(np.union1d(x, [lower, upper]), shares)
    if is_penalised:  # then the knots' places hardly matter
        return knots
    warn(
        "Tied values put two of a spline's knots in one place, so they were moved "
        f"to the quantiles of its distinct values: {np.round(knots, 6).tolist()}. "
        "Give knots= to choose them yourself.",
        DataWarning,
    )
    return knots
