"""Least squares of an outcome and its endogenous inputs on the instruments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sfmastats.linalg import triangular_factor, unit_columns
from sfmastats.typing import Array

# A direction this much shorter than the columns that make it is rounding.
_DEPENDENT = 1e-8


def basis_beside(columns: Array, others: Array | None = None) -> Array:
    """Return an orthonormal basis of what some columns add to the span of others."""
    columns = unit_columns(columns)
    if others is not None:
        columns = residuals(columns, others)
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > _DEPENDENT]


def residuals(values: Array, columns: Array) -> Array:
    """Return what some columns, of any rank, leave of values."""
    basis = basis_beside(columns)
    return values - basis @ (basis.T @ values)


def coefficients(values: Array, columns: Array) -> Array:
    """Regress values on columns of any units and rank."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths[lengths == 0] = 1
    return (np.linalg.lstsq(columns / lengths, values, rcond=1e-12)[0].T / lengths).T


@dataclass(frozen=True)
class ReducedForm:
    """A few rows that have the weighted cross products of all of the data.

    Attributes
    ----------
    y, x, inputs, z : ndarray
        The outcome, the frontier's design, the endogenous inputs, and the design of
        their first stages.
    mass : float
        The number of rows that they stand for.
    """

    y: Array
    x: Array
    inputs: Array
    z: Array
    mass: float

    @classmethod
    def of(
        cls, y: Array, x: Array, inputs: Array, z: Array, weights: Array
    ) -> "ReducedForm":
        """Compress the rows."""
        whole = np.column_stack([y, x, inputs, z]) * np.sqrt(weights)[:, None]
        ends = np.cumsum([1, x.shape[1], inputs.shape[1]])
        y, x, inputs, z = np.hsplit(triangular_factor(whole)[0], ends)
        return cls(y[:, 0], x, inputs, z, float(weights.sum()))

    @cached_property
    def stages(self) -> Array:
        """The first stages' coefficients, in a column for each input."""
        return coefficients(self.inputs, self.z)

    @cached_property
    def errors(self) -> Array:
        """The first stages' residuals."""
        return self.inputs - self.z @ self.stages

    @cached_property
    def omega(self) -> Array:
        """Their covariance."""
        return self.errors.T @ self.errors / self.mass

    @cached_property
    def excluded(self) -> Array:
        """A basis of what the frontier lacks: the directions that fix the controls."""
        return basis_beside(np.c_[self.z, self.errors], self.x)

    def normal_maximum(self) -> tuple[Array, Array]:
        """Return the controls and first stages by total least squares, much as LIML."""
        rest = residuals(self.y, np.c_[self.x, self.excluded])
        variance = max(rest @ rest, 1e-12 * self.y @ self.y) / self.mass
        white = np.linalg.inv(np.linalg.cholesky(self.omega)).T
        scaled = np.c_[self.errors @ white, self.y / np.sqrt(variance)]
        least = np.linalg.svd(self.excluded.T @ scaled)[2][-1]
        share = np.copysign(max(abs(least[-1]), 1e-3), least[-1])
        control = -white @ least[:-1] * np.sqrt(variance) / share
        # The first stages can take up part of any misfit along their own columns.
        pull = self.omega @ control
        total, z = variance + control @ pull, basis_beside(self.z)
        shrink = np.eye(len(z)) - (1 - np.sqrt(variance / total)) * z @ z.T
        misfit = self.y - self.errors @ control
        misfit -= self.x @ coefficients(shrink @ misfit, shrink @ self.x)
        shift = np.outer(coefficients(misfit, self.z), pull / total)
        return control, self.stages - shift
