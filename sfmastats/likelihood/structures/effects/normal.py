"""The covariance V of a three-level model, and the traces that REML needs of it.

Within an entity V is a diagonal plus a constant, so every product takes linear time.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import GAMMA, GAMMA_ENTITY
from sfmastats.likelihood.sample import Sample
from sfmastats.typing import Array, PerRow


class _Direction(NamedTuple):
    """The derivative of V in one parameter: a diagonal, or a constant by entity."""

    position: int
    diagonal: Array | None
    rate: Array  # the parameter's column in the design of its log variance


class ThreeLevel:
    """V, its inverse and its derivatives, at some parameters."""

    def __init__(self, sample: Sample, theta: Array) -> None:
        self.sample, self.size, at = sample, len(theta), sample.predictors(theta)
        ones = np.ones(len(sample.y))
        self.precision, self.between = ones / at.noise, at.of[GAMMA_ENTITY]
        self.pooled = sample.total(self.precision)
        self.shrink = self.between / (1 + self.between * self.pooled)
        self.counts = sample.counts
        self.directions = []
        if GAMMA in sample.designs:
            design = sample.designs[GAMMA]
            for shift, rate in enumerate([ones] if design is None else design.T):
                position = sample.slices[GAMMA].start + shift
                self.directions.append(_Direction(position, at.gamma * rate, rate))
        self.directions.append(
            _Direction(sample.slices[GAMMA_ENTITY].start, None, ones)
        )
        self.solved = self._solve(sample.x)
        self.information = self._inner(sample.x, self.solved)
        self.moved = [self._times(d, self.solved) for d in self.directions]

    def _solve(self, columns: Array) -> Array:
        sample, precision = self.sample, self.precision[:, None]
        shared = sample.total(precision * columns) * self.shrink[:, None]
        return precision * (columns - sample.for_rows(shared))

    def _times(self, direction: _Direction, columns: Array) -> Array:
        if direction.diagonal is None:
            return self.between * self.sample.for_rows(self.sample.total(columns))
        return direction.diagonal[:, None] * columns

    def _inner(self, left: Array, right: Array) -> Array:
        return (left.T * self.sample.for_rows(self.counts)) @ right

    def _trace(self, one: _Direction, other: _Direction) -> float:
        """Return tr(V^-1 V_1 V^-1 V_2); a diagonal comes before the constant."""
        total, precision, shrink = self.sample.total, self.precision, self.shrink
        if one.diagonal is None:
            return float(self.counts @ (shrink * self.pooled) ** 2)
        own = one.diagonal * precision**2
        if other.diagonal is None:
            return float(self.counts @ (shrink**2 / self.between * total(own)))
        both = own * other.diagonal
        shared = shrink * total(own) * total(other.diagonal * precision**2)
        traces = total(both) + shrink * (shared - 2 * total(both * precision))
        return float(self.counts @ traces)

    def _pairs(self) -> Iterator[tuple[int, int, PerRow, PerRow]]:
        """Yield two directions, and the two traces by which REML couples them."""
        inverse = np.linalg.inv(self.information)
        firsts = [inverse @ self._inner(self.solved, moved) for moved in self.moved]
        again = [self._solve(moved) for moved in self.moved]
        for i, j in product(range(len(firsts)), repeat=2):
            through = np.vdot(inverse, self._inner(self.moved[i], again[j]))
            yield i, j, through, np.vdot(firsts[i], firsts[j].T)

    def determinant_terms(self) -> tuple[float, Array, Array]:
        """Return -log|X' V^-1 X| / 2, with its gradient and Hessian."""
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        spread = self.solved @ np.linalg.inv(self.information)
        counts = self.sample.for_rows(self.counts)
        shares = [counts * (spread * moved).sum(axis=1) for moved in self.moved]
        for i, j, through, coupling in self._pairs():
            one, other = self.directions[i], self.directions[j]
            is_one_variance = (one.diagonal is None) == (other.diagonal is None)
            own = shares[i] @ other.rate if is_one_variance else 0.0
            gradient[one.position] = shares[i].sum() / 2
            hessian[one.position, other.position] = (own + coupling) / 2 - through
        return -np.linalg.slogdet(self.information)[1] / 2, gradient, hessian

    def expected_information(self, reml: bool) -> Array:
        """Return the Fisher information."""
        information, size = np.zeros((self.size, self.size)), len(self.information)
        information[:size, :size] = self.information
        for i, j, through, coupling in self._pairs():
            one, other = self.directions[min(i, j)], self.directions[max(i, j)]
            entry = self._trace(one, other) + reml * (coupling - 2 * through)
            information[self.directions[i].position, self.directions[j].position] = (
                entry / 2
            )
        return information
