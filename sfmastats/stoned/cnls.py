"""Convex nonparametric least squares (CNLS), the first stage of StoNED."""

from dataclasses import dataclass

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.stoned.cnls_afriat import fit_afriat
from sfmastats.stoned.cnls_hinges import fit_hinges
from sfmastats.stoned.cnls_planes import envelope
from sfmastats.typing import Array

#: The most distinct rows taken with several inputs. One input has no limit.
#: Time grows about as the cube of the rows: seconds at 1,000, a minute at 2,000.
MAX_ROWS = 5_000


@dataclass(frozen=True)
class CNLSFit:
    """A CNLS curve: the lowest of its planes, or for a cost curve the highest.

    Plane ``i`` is ``heights[i] + slopes[i] @ (x - points[i])``.

    Attributes
    ----------
    fitted, resid : ndarray
        The curve at each row, and y less the curve. A fit that is perfect but for
        rounding has residuals of exactly 0.
    ssr : float
        The residual sum of squares.
    points : ndarray
        Where the planes touch the curve, one row each: the curve's corners with
        one input, and the distinct rows of x with several.
    heights : ndarray
        The curve at `points`.
    slopes : ndarray
        The planes' gradients, one row each, never negative.
    cost : bool
        Whether the curve is convex rather than concave.
    ridge : float
        Usually 0. With several inputs, rows that nearly coincide can call for
        planes too steep to compute. This small multiple of the squared slopes, in
        standardized units, is then added to the objective. In effect it ties rows
        that are within about 1e-5 standard deviations of each other.
    """

    fitted: Array
    resid: Array
    ssr: float
    points: Array
    heights: Array
    slopes: Array
    cost: bool
    ridge: float


def fit_cnls(
    x: Array, y: Array, *, cost: bool = False, weights: Array | None = None
) -> CNLSFit:
    """Fit an increasing function, concave or convex, by least squares.

    Parameters
    ----------
    x : ndarray
        Inputs, of shape (n,) or (n, inputs). They may be negative or tied.
        A constant column gets a slope of 0.
    y : ndarray
        Outputs, of shape (n,).
    cost : bool
        Fit a convex function instead of a concave one.
    weights : ndarray, optional
        The precision of each y, so that its weighted error is of order 1. They don't
        enter `ssr`.

    Returns
    -------
    CNLSFit
        The fitted values and supporting planes.

    Raises
    ------
    InputError
        If the arrays are empty, unequal in length or not finite, or if several
        inputs have more than `MAX_ROWS` distinct rows.
    SolverError
        If the program can't be solved and verified.

    See Also
    --------
    predict_cnls : The curve at new points.
    """
    x, y = _as_columns(x), np.asarray(y, dtype=float)
    if not x.size or y.shape != (len(x),):
        raise InputError(
            f"CNLS needs one y for each row of x, and at least one row and input; "
            f"x has shape {x.shape} and y has shape {y.shape}."
        )
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError("CNLS needs finite x and y. Drop the other rows.")
    # f is increasing and convex just when -f(-x) is increasing and concave.
    sign = -1.0 if cost else 1.0
    centre = y.mean()
    scaled = y - centre
    spread = np.abs(scaled).mean() or 1.0
    scaled /= sign * spread
    weights = np.ones(len(y)) if weights is None else weights * spread**2

    varies = x.max(axis=0) > x.min(axis=0)
    fit = _fit_several if varies.sum() > 1 else _fit_one
    varies[varies.argmax()] = True
    curve, rows, varying_slopes, ridge = fit(sign * x[:, varies], scaled, weights)
    slopes = np.zeros((len(rows), x.shape[1]))
    slopes[:, varies] = spread * varying_slopes

    resid = sign * spread * (scaled - curve)
    rounding = 1e-11 * spread + 4 * np.spacing(np.abs(y).max())
    if np.abs(resid).max() <= rounding:  # Or its skew would pass for inefficiency.
        resid[:], fitted = 0, y.copy()
    else:
        fitted = centre + sign * spread * curve
    ssr = float(resid @ resid)
    return CNLSFit(fitted, resid, ssr, x[rows], fitted[rows], slopes, bool(cost), ridge)


def predict_cnls(fit: CNLSFit, x: Array) -> Array:
    """Evaluate a CNLS curve at new points.

    Parameters
    ----------
    fit : CNLSFit
        The result of `fit_cnls`.
    x : ndarray
        Inputs, of shape (n,) or (n, inputs).

    Returns
    -------
    ndarray
        The curve at each row; NaN where an input is NaN or infinite.

    Raises
    ------
    InputError
        If `x` has the wrong number of inputs.

    Notes
    -----
    Least squares fixes the curve only at the data. Elsewhere it is defined here as
    the envelope of the flattest supporting plane at each data point: the one with
    the shortest gradient, when each input is measured in standard deviations of
    the distinct rows. That plane is unique, so the curve depends on neither the
    solver, the order of the rows nor the units. It is finite and keeps its shape
    everywhere.

    With one input this joins the fitted values by straight lines, which is
    Kuosmanen's minimum-extrapolation function. A production curve is flat to the
    right of the data and continues its first segment to the left; a cost curve is
    flat to the left and continues its last segment to the right. With several
    inputs, a production curve may lie above the minimum-extrapolation function
    between data points, and a cost curve below it.
    """
    x = _as_columns(x)
    inputs = fit.points.shape[1]
    if x.shape[1] != inputs:
        raise InputError(f"The curve has {inputs} inputs, but x has {x.shape[1]}.")
    sign = -1.0 if fit.cost else 1.0
    known = np.isfinite(x).all(axis=1)
    points, heights, new = sign * fit.points, sign * fit.heights, sign * x[known]
    if inputs == 1:
        plane = np.searchsorted(points[1:, 0], new[:, 0], side="right")
        curve = heights[plane] + fit.slopes[plane, 0] * (new - points[plane])[:, 0]
    else:
        curve = envelope(points, heights, fit.slopes, new)
    predicted = np.full(len(x), np.nan)
    predicted[known] = sign * curve
    return predicted


def _as_columns(x: Array) -> Array:
    x = np.asarray(x, dtype=float)
    if x.ndim not in (1, 2):
        raise InputError(f"x must have 1 or 2 dimensions, not {x.ndim}.")
    return x[:, None] if x.ndim == 1 else x


def _fit_one(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array, float]:
    """Return the fitted values, the planes' rows and slopes, and the ridge."""
    x = x[:, 0]
    order = np.argsort(x)
    ordered = x[order]
    # Tied rows share a fitted value, so they act as their mean with a weight.
    first = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    totals = np.add.reduceat(weights[order], first)
    means = np.add.reduceat((weights * y)[order], first) / totals
    knots, heights = fit_hinges(ordered[first], means, totals)
    rows = order[first[knots]]
    slopes = np.append(np.diff(heights) / np.diff(x[rows]), 0)
    fitted = np.empty(len(x))
    fitted[order] = np.interp(ordered, x[rows], heights)
    return fitted, rows, np.maximum(slopes, 0)[:, None], 0.0


def _check_size(x: Array) -> None:
    """Raise once too many distinct rows are seen, without sorting all the others."""
    seen, step = x[:0], 2 * MAX_ROWS
    for start in range(0, len(x), step):
        seen = np.unique(np.vstack([seen, x[start : start + step]]), axis=0)
        if len(seen) > MAX_ROWS:
            raise InputError(
                f"CNLS with several inputs takes at most {MAX_ROWS:,} distinct rows, "
                f"and these {len(x):,} rows hold more. Fit StoNED to a sample of the "
                "rows or to one input, or use SFMA."
            )


def _fit_several(
    x: Array, y: Array, weights: Array
) -> tuple[Array, Array, Array, float]:
    """Return the fitted values, the planes' rows and slopes, and the ridge."""
    _check_size(x)
    points, rows, group = np.unique(x, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()  # NumPy 2.0.0 returns a column.
    unit, totals = points.std(axis=0), np.bincount(group, weights)
    heights, slopes, ridge = fit_afriat(
        (points - np.median(points, axis=0)) / unit,
        np.bincount(group, weights * y) / totals,
        totals,
    )
    return heights[group], rows, slopes / unit, ridge
