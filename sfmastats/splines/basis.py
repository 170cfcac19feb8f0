"""A B-spline basis that continues as its tangent line."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from sfmastats.typing import Array


@dataclass(frozen=True)
class SplineBasis:
    """The columns of one spline.

    Attributes
    ----------
    breaks : ndarray
        The knots, with the two ends of the curved part. Beyond those ends the
        basis is linear, which gives both linear tails and extrapolation.
    degree : int
        The degree of the pieces.
    anchor : float or None
        Where every column is zero, in a basis without an intercept.
    """

    breaks: Array
    degree: int
    anchor: float | None

    @cached_property
    def knots(self) -> Array:
        """The knot vector, with its ends repeated."""
        first, last = (np.repeat(end, self.degree) for end in self.breaks[[0, -1]])
        return np.concatenate([first, self.breaks, last])

    @cached_property
    def coefficients(self) -> Array:
        """The B-spline coefficients of each column, one column each."""
        identity = np.eye(len(self.breaks) + self.degree - 1)
        if self.anchor is None:
            return identity
        before = self.anchor - self.breaks[0]
        at_anchor = identity[0] + before * self._slopes(identity)[0]
        return np.ascontiguousarray((identity - at_anchor)[:, 1:])

    @cached_property
    def slope_coefficients(self) -> Array:
        """The B-spline coefficients of each column's first derivative."""
        return self._slopes(self.coefficients)

    def _slopes(self, coefficients: Array) -> Array:
        if self.degree == 0:
            return np.zeros_like(coefficients)
        widths = self.knots[self.degree + 1 : -1] - self.knots[1 : -self.degree - 1]
        return self.degree * np.diff(coefficients, axis=0) / widths[:, None]

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.coefficients.shape[1]

    def __call__(self, x: Array) -> Array:
        """Evaluate the columns at x; NaN gives NaN."""
        inside = np.clip(x, self.breaks[0], self.breaks[-1])
        curve = BSpline.construct_fast(self.knots, self.coefficients, self.degree)
        values = curve(inside)
        beyond = np.flatnonzero(x != inside)
        excess = x[beyond] - inside[beyond]
        ends = np.where(excess < 0, 0, -1)
        values[beyond] += excess[:, None] * self.slope_coefficients[ends]
        return values

    def derivative(self, x: Array) -> Array:
        """Evaluate the columns' first derivatives at x."""
        curve = BSpline.construct_fast(self.knots, self.coefficients, self.degree)
        return curve(np.clip(x, self.breaks[0], self.breaks[-1]), nu=1)

    def along(self, x: Array, rate: Array) -> Array:
        """Differentiate the columns, as x changes at a rate given in one column."""
        return self.derivative(x) * rate
