"""Linear constraints that give a spline its shape at every x."""

from collections.abc import Iterable

import numpy as np
from scipy.interpolate import BSpline

from sfmastats.exceptions import InputError, suggestion
from sfmastats.splines.basis import SplineBasis
from sfmastats.typing import Array

FLAGS = ("incr", "decr", "concave", "convex")


def check_shape(flags: str | Iterable[str]) -> tuple[str, ...]:
    """Return the flags in a fixed order, or say why they make no shape."""
    if isinstance(flags, str) or not isinstance(flags, Iterable):
        flags = [flags]
    given = list(flags)
    for flag in given:
        if not isinstance(flag, str) or flag not in FLAGS:
            raise InputError(
                f"{flag!r} is not a shape; the flags are {', '.join(FLAGS)}."
                + suggestion(flag, FLAGS)
            )
    for one, other in (FLAGS[:2], FLAGS[2:]):
        if one in given and other in given:
            raise InputError(f"{one} and {other} contradict each other. Keep one.")
    return tuple(flag for flag in FLAGS if flag in given)


def signs(shape: tuple[str, ...]) -> tuple[int, int]:
    """Return the sign that flags give the slope, and that of the bend; 0 if free."""
    direction = ("incr" in shape) - ("decr" in shape)
    return direction, ("convex" in shape) - ("concave" in shape)


def shape_rows(basis: SplineBasis, shape: tuple[str, ...]) -> tuple[Array, list[str]]:
    """Return rows A such that A b >= 0 gives the shape, and a label for each.

    They bear on the B-spline coefficients of the derivative, whose signs and
    order carry over to the whole curve.
    """
    direction, bend = signs(shape)
    slopes = basis.slope_coefficients
    rows, labels = [np.empty((0, basis.size))], []
    if direction and bend:
        # The slope is monotone, so it need only be bounded at one end.
        end, side = (0, "left") if direction == bend else (-1, "right")
        rows.append(direction * slopes[[end]])
        labels.append(f"{shape[0]} at the {side} end")
    elif direction:
        rows.append(direction * np.diff(basis.coefficients, axis=0))
        labels += [f"{shape[0]} [{i}]" for i in range(len(rows[-1]))]
    if bend:
        rows.append(bend * np.diff(slopes, axis=0))
        labels += [f"{shape[-1]} [{i}]" for i in range(len(rows[-1]))]
    return np.vstack(rows), labels


def enclosing_rows(basis: SplineBasis, low: float, high: float, pieces: int) -> Array:
    """Return rows whose values enclose the curve's over [low, high].

    They are the control points after each knot interval is cut into `pieces`, and
    the gap to the curve shrinks with the square of that.
    """
    ends = basis(np.array([low, high]))
    start, stop = np.clip([low, high], basis.breaks[0], basis.breaks[-1])
    breaks = np.unique(np.clip(basis.breaks, start, stop))
    cuts = np.linspace(breaks[:-1], breaks[1:], pieces + 1)[1:-1].ravel()
    curve = BSpline(basis.knots, basis.coefficients, basis.degree)
    for knot in np.setdiff1d(cuts, basis.breaks):
        curve = curve.insert_knot(knot)
    supports_start, supports_stop = curve.t[: len(curve.c)], curve.t[basis.degree + 1 :]
    return np.vstack([ends, curve.c[(supports_start < stop) & (supports_stop > start)]])
