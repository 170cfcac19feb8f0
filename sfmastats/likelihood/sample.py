"""The arrays that a likelihood is evaluated on."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from sfmastats.likelihood.law import (
    DECAY,
    ETA,
    ETA_ENTITY,
    FRONTIER,
    GAMMA,
    GAMMA_ENTITY,
    MU,
    SHAPE,
    Law,
)
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.structure import Predictors, Structure
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

#: Coefficients of each predictor. Those of eta, gamma and a shape are logs, and
#: a key that is absent stands for a parameter at zero.
Point = dict[str, Array]

# The temporaries of this many rows stay in the processor's cache.
BLOCK_ROWS = 12_288
_ROWS = IndependentRows()


@dataclass(frozen=True)
class Sample:
    """An outcome, and a design for each linear predictor.

    Attributes
    ----------
    y : ndarray
        The outcome.
    designs : dict
        A matrix for each estimated predictor, in the order of the parameters, or
        None for a constant. Each has a row for each row, or for each unit.
    law : Law
        The law of inefficiency.
    known : ndarray or float
        The known variance of each row.
    sign : float
        1 for a production frontier, -1 for a cost frontier.
    weights : ndarray or None
        A frequency weight for each unit.
    structure : Structure
        How the rows form independent units.
    windows : ndarray or None
        From `Structure.windows`. The likelihood is then that of the units given that
        trimming kept them.
    """

    y: Array
    designs: dict[str, Array | None]
    law: Law
    known: PerRow = 0.0
    sign: float = 1.0
    weights: Array | None = None
    structure: Structure = _ROWS
    windows: Array | None = None

    @property
    def x(self) -> Array:
        """The design of the frontier."""
        design = self.designs[FRONTIER]
        assert design is not None
        return design

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        sizes = self.structure.sizes
        return len(sizes if np.ndim(sizes) else self.y)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each predictor's coefficients stand in a parameter vector."""
        slices, stop = {}, 0
        for key, design in self.designs.items():
            start, stop = stop, stop + (1 if design is None else design.shape[1])
            slices[key] = slice(start, stop)
        return slices

    @property
    def n_params(self) -> int:
        """The length of a parameter vector."""
        return next(reversed(self.slices.values())).stop

    @cached_property
    def may_be_wall(self) -> bool:
        """Whether one gamma at zero would leave rows that can't cross the frontier."""
        has = self.designs
        is_constant = ETA in has and GAMMA in has and has[GAMMA] is None
        return is_constant and self.n_units == len(self.y) and not np.all(self.known)

    def pack(self, point: Point) -> Array:
        """Join the coefficients of this sample's predictors in one vector."""
        return np.concatenate([point[key] for key in self.designs])

    def unpack(self, theta: Array) -> Point:
        """Split a parameter vector by predictor."""
        return {key: theta[where] for key, where in self.slices.items()}

    def linear(self, key: str, theta: Array) -> PerRow:
        """Evaluate one linear predictor."""
        design, coefficients = self.designs[key], theta[self.slices[key]]
        if design is None:
            return coefficients[0]
        # numpy's matrix product is ten times slower on a single column.
        return (
            design[:, 0] * coefficients
            if len(coefficients) == 1
            else design @ coefficients
        )

    def predictors(self, theta: Array) -> Predictors:
        """Evaluate every predictor, with the residual signed as for production."""
        has = self.designs
        resid = self.y - self.linear(FRONTIER, theta)
        second = SHAPE if SHAPE in has else MU
        gamma = np.exp(self.linear(GAMMA, theta)) if GAMMA in has else 0.0
        return Predictors(
            resid if self.sign > 0 else -resid,
            np.exp(self.linear(ETA, theta)) if ETA in has else 0.0,
            gamma,
            self.known + gamma if GAMMA in has else self.known,
            self.linear(second, theta) if second in has else 0.0,
            np.exp(self.linear(DECAY, theta)) if DECAY in has else 1.0,
            np.exp(self.linear(GAMMA_ENTITY, theta)) if GAMMA_ENTITY in has else 0.0,
            np.exp(self.linear(ETA_ENTITY, theta)) if ETA_ENTITY in has else 0.0,
        )

    def for_rows(self, per_unit: PerRow) -> PerRow:
        """Repeat each unit's value for its rows."""
        return self.structure.for_rows(per_unit)

    def total(self, per_row: PerRow) -> Array:
        """Sum over the rows of each unit."""
        return self.structure.total(per_row)

    def subset(self, units: Array | slice) -> "Sample":
        """Return the sample of some units, which may repeat."""
        structure, rows = self.structure.subset(units)
        designs = {
            key: take(design, units if key in structure.unit_keys else rows)
            for key, design in self.designs.items()
        }
        return Sample(
            take(self.y, rows),
            designs,
            self.law,
            take(self.known, rows),
            self.sign,
            take(self.weights, units),
            structure,
            take(self.windows, units),
        )

    def blocks(self) -> list[tuple[slice, "Sample"]]:
        """Cut the units into runs that fit in the cache, without copying."""
        rows = int(BLOCK_ROWS * self.structure.block_factor)
        count = min(-(-len(self.y) // rows), self.n_units)
        if count <= 1:
            return [(slice(0, self.n_units), self)]
        edges = np.arange(count + 1) * self.n_units // count
        return [(slice(*run), self.subset(slice(*run))) for run in pairwise(edges)]

    def without(self, *keys: str) -> "Sample":
        """Return the sample with some parameters held at zero."""
        law = self.law
        if ETA in keys:
            keys, law = (*keys, MU, SHAPE, DECAY), LAWS[None]
        elif MU in keys and law.at_zero_mu:
            law = law.at_zero_mu
        designs = {k: v for k, v in self.designs.items() if k not in keys}
        return replace(self, designs=designs, law=law)

    def floored(self, floor: float) -> "Sample":
        """Return the sample with a tiny known variance in the rows that have none."""
        return replace(self, known=self.known + floor * (self.known == 0))

    def at(self, point: Point, floor: float = 0.0) -> tuple["Sample", Array]:
        """Return the sample less the parameters that a point lacks, and its vector.

        Without gamma, the rows that have no known variance get `floor`.
        """
        absent = [key for key in self.designs if key not in point]
        sample = self.without(*absent) if absent else self
        if GAMMA in absent:
            sample = sample.floored(floor)
        return sample, sample.pack(point)
