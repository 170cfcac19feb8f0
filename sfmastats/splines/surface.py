"""A tensor product of two B-spline bases, which keeps its shape beyond the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.roughness import roughness_rows
from sfmastats.splines.shapes import enclosing_rows, shape_rows, signs
from sfmastats.typing import Array

#: An input, and its lower (0) or upper (-1) end.
_EDGES = ((0, 0), (0, -1), (1, 0), (1, -1))


@dataclass(frozen=True)
class SurfaceBasis:
    """The columns of a surface in two inputs.

    Beyond an edge of the data's box the surface goes on with one slope for the whole
    edge. Tangents would not do: their slopes differ, so sooner or later they cross
    and break the shape in the other input. The slope is the mean of the edge's own.
    Where the input is concave or convex it must pass them all, so it is a coefficient
    that inequalities hold there; these come last.

    Attributes
    ----------
    margins : tuple of SplineBasis
        The basis in each input, with an intercept.
    shapes : tuple
        The flags of each input.
    has_intercept : bool
        If not, the surface is zero where both inputs are least.
    """

    margins: tuple[SplineBasis, ...]
    shapes: tuple[tuple[str, ...], ...]
    has_intercept: bool

    @cached_property
    def _own_edges(self) -> list[tuple[int, int]]:
        return [edge for edge in _EDGES if signs(self.shapes[edge[0]])[1]]

    @cached_property
    def _products(self) -> int:
        return self.margins[0].size * self.margins[1].size - (not self.has_intercept)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self._products + len(self._own_edges)

    def _as_columns(self, products: Array) -> Array:
        """Turn rows over all products of B-splines into rows over the columns."""
        columns = np.zeros((len(products), self.size))
        columns[:, : self._products] = products[:, -self._products :]
        return columns

    def _on_each_line(self, axis: int, rows: Array) -> Array:
        """Apply rows of one input's basis at each B-spline of the other input."""
        others = np.eye(self.margins[1 - axis].size)
        return self._as_columns(
            np.kron(others, rows) if axis else np.kron(rows, others)
        )

    def _edge_slopes(self, axis: int, end: int) -> Array:
        """Return rows whose values enclose the slopes across an edge."""
        return self._on_each_line(axis, self.margins[axis].slope_coefficients[[end]])

    @cached_property
    def _outer_slopes(self) -> Array:
        """A row for the slope beyond each edge."""
        rows = np.array([self._edge_slopes(*edge).mean(axis=0) for edge in _EDGES])
        for column, edge in enumerate(self._own_edges, self._products):
            rows[_EDGES.index(edge)] = np.eye(1, self.size, column)
        return rows

    def _inside(self, values: Array) -> Array:
        low, high = np.array([margin.breaks[[0, -1]] for margin in self.margins]).T
        return np.clip(values, low, high)

    def _multiplied(self, first: Array, second: Array) -> Array:
        products = first[:, :, None] * second[:, None, :]
        return self._as_columns(products.reshape(len(first), -1))

    def __call__(self, values: Array) -> Array:
        """Evaluate the columns at rows of two inputs; NaN gives NaN."""
        inside, (first, second) = self._inside(values), self.margins
        columns = self._multiplied(first(inside[:, 0]), second(inside[:, 1]))
        beyond = np.flatnonzero((values != inside).any(axis=1))
        excess = values[beyond] - inside[beyond]
        by_edge = np.stack([np.minimum(excess, 0), np.maximum(excess, 0)], axis=2)
        columns[beyond] += by_edge.reshape(-1, 4) @ self._outer_slopes
        return columns

    def along(self, values: Array, rates: Array) -> Array:
        """Differentiate the columns, as the two inputs change at some rates."""
        inside, total = self._inside(values), np.zeros((len(values), self.size))
        for axis, margin in enumerate(self.margins):
            parts = [m(x) for m, x in zip(self.margins, inside.T, strict=True)]
            parts[axis] = margin.derivative(inside[:, axis])
            slopes = self._multiplied(*parts)
            slopes[values[:, axis] < inside[:, axis]] = self._outer_slopes[2 * axis]
            slopes[values[:, axis] > inside[:, axis]] = self._outer_slopes[2 * axis + 1]
            total += slopes * rates[:, [axis]]
        return total

    def shape_rows(self, axis: int) -> tuple[Array, list[str]]:
        """Return rows A such that A b >= 0 gives one input's shape, with labels."""
        shape = self.shapes[axis]
        direction, bend = signs(shape)
        # Under a bend, the direction need only hold beyond one edge.
        flags = shape[-1:] if bend else shape
        rows = [self._on_each_line(axis, shape_rows(self.margins[axis], flags)[0])]
        if bend:
            left, right = self._outer_slopes[2 * axis : 2 * axis + 2]
            rows.append(bend * (self._edge_slopes(axis, 0) - left))
            rows.append(bend * (right - self._edge_slopes(axis, -1)))
        labels = [f"{flags[0]} [{i}]" for i in range(sum(map(len, rows)))]
        if direction and bend:
            slope, side = (left, "left") if direction == bend else (right, "right")
            rows.append(direction * slope[None, :])
            labels.append(f"{shape[0]} at the {side} end")
        return np.vstack(rows), labels

    def roughness_rows(self) -> Array:
        """Return rows that average each input's roughness over the other input."""
        return np.vstack(
            [
                self._on_each_line(axis, roughness_rows(margin))
                / np.sqrt(self.margins[1 - axis].size)
                for axis, margin in enumerate(self.margins)
            ]
        )

    def tie_rows(self) -> Array:
        """Return each outer slope less its edge's mean, times a knot interval.

        No data bear on these slopes. A weak prior on the rows takes each as close to
        the mean as its inequalities allow.
        """
        rows = np.empty((len(self._own_edges), self.size))
        for position, (axis, end) in enumerate(self._own_edges):
            outer = self._outer_slopes[_EDGES.index((axis, end))]
            gap = outer - self._edge_slopes(axis, end).mean(axis=0)
            rows[position] = gap * np.diff(self.margins[axis].breaks)[end]
        return rows

    def enclosing_rows(self, pieces: int) -> Array:
        """Return rows whose values enclose the surface's over the data's box."""
        parts = []
        for margin, shape in zip(self.margins, self.shapes, strict=True):
            low, high = margin.breaks[[0, -1]]
            if signs(shape)[0]:
                parts.append(margin(np.array([low, high])))
            else:
                parts.append(enclosing_rows(margin, low, high, min(pieces, 8)))
        return self._as_columns(np.kron(*parts))
