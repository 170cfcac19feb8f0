"""How rough a spline is, as rows whose squares are summed."""

import numpy as np

from sfmastats.splines.basis import SplineBasis
from sfmastats.typing import Array

# The unit of length, as a share of the knot intervals.
_UNIT = 0.1
# The size of the second derivative beside the third. The third alone suits a steady
# bend, but rounds off a kink; with the second, a heavy penalty leaves a straight line.
_BEND = 1.5


def _local_spacing(breaks: Array, count: int) -> Array:
    """Return the typical knot interval at `count` evenly spread places."""
    logs = np.log(np.diff(breaks))
    padded = np.r_[logs[0], logs, logs[-1]]
    averaged = (padded[:-2] + padded[1:-1] + padded[2:]) / 3
    places = np.linspace(0, len(logs) - 1, count)
    return np.exp(np.interp(places, np.arange(len(logs)), averaged))


def roughness_rows(basis: SplineBasis) -> Array:
    """Return rows R for which |R b|^2 integrates the squared derivatives.

    Length is counted in knot intervals. So the units of x drop out, and the curve
    may turn faster where the data are dense. Straight lines cost nothing; with
    steps (degree 0), only constants do.
    """
    degree, knots, breaks = basis.degree, basis.knots, basis.breaks
    weights = {2: _BEND, 3: 1.0} if degree > 1 else {degree + 1: 1.0}
    derivative, rows = basis.coefficients, []
    for order in range(1, max(weights) + 1):
        jumps = np.diff(derivative, axis=0)
        spacing = _local_spacing(breaks, len(jumps))
        widths = spacing  # past the degree, a jump stands for the derivative
        if order <= degree:
            widths = knots[degree + 1 : -order] - knots[order : -degree - 1]
            widths = widths / (degree + 1 - order)
        derivative = jumps / widths[:, None]
        if order in weights:
            per_unit = (_UNIT * (len(breaks) - 1)) ** (order - 0.5)
            rows.append(weights[order] * per_unit * (derivative.T * spacing**order).T)
    return np.vstack(rows)
