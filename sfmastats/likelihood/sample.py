"""The arrays that a likelihood is evaluated on."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from sfmastats.likelihood.law import (
    ETA,
    FRONTIER,
    GAMMA,
    NOISE,
    NOISE_DF,
    SCALE,
    TAILS,
    Law,
)
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.parameters import Parameter
from sfmastats.likelihood.structure import Predictors, Structure
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.likelihood.student.law import StudentNoise
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

#: Coefficients of each linear predictor. An absent key is a parameter at zero.
Point = dict[str, Array]

# The temporaries of this many rows stay in the processor's cache.
BLOCK_ROWS = 12_288
_COMPUTABLE_DF = (0.1, 1e12)  # a trial step may go anywhere
_ROWS = IndependentRows()


def declared(law: Law, structure: Structure | type[Structure]) -> dict[str, Parameter]:
    """Return the parameters that a model can have, in the order of `params`."""
    of_law = (SCALE if law.parameters else None, NOISE, law.own, TAILS)
    return {each.key: each for each in (*of_law, *structure.parameters) if each}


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
        The law of inefficiency. That of the residual is `Predictors.law`.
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
    noise_df : float
        The degrees of freedom of the noise, unless they are estimated.
    """

    y: Array
    designs: dict[str, Array | None]
    law: Law
    known: PerRow = 0.0
    sign: float = 1.0
    weights: Array | None = None
    structure: Structure = _ROWS
    windows: Array | None = None
    noise_df: float = np.inf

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

    @property
    def counts(self) -> Array:
        """The weight of each unit, as an array."""
        return np.ones(self.n_units) if self.weights is None else self.weights

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The declaration of each estimated predictor after the frontier."""
        known = declared(self.law, self.structure)
        return {key: known[key] for key in self.designs if key != FRONTIER}

    def own(self, kind: str) -> str | None:
        """Return the key of the law's own parameter, if it has one of some kind."""
        own = self.law.own
        return own.key if own and own.kind == kind and own.key in self.designs else None

    def keys_of(self, *kinds: str) -> list[str]:
        """Return the estimated parameters of some kinds."""
        return [key for key, each in self.parameters.items() if each.kind in kinds]

    @property
    def has_t_noise(self) -> bool:
        """Whether the noise is Student's t, and so the density is not log-concave."""
        return NOISE_DF in self.designs or self.noise_df < np.inf

    def with_t_noise(self, df: float | None = None) -> "Sample":
        """Return the sample with t noise, whose df is given or is to be estimated."""
        designs = {key: each for key, each in self.designs.items() if key != NOISE_DF}
        if df is None:
            return replace(self, designs={**designs, NOISE_DF: None}, noise_df=np.inf)
        return replace(self, designs=designs, noise_df=df)

    @property
    def has_effects(self) -> bool:
        """Whether each unit has an effect that is integrated out."""
        return self.structure.integrates(self.designs)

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
        has_rows = self.structure.is_linear and self.n_units == len(self.y)
        return is_constant and has_rows and not np.all(self.known)

    @property
    def is_normal_regression(self) -> bool:
        """Whether, without inefficiency, the outcome is normal around a linear mean."""
        return self.structure.is_linear and not self.has_t_noise

    @cached_property
    def first_step(self) -> tuple["Sample", Point] | None:
        """The independent rows that `Structure.first_step` leaves, and its starts."""
        if (step := self.structure.first_step(self)) is None:
            return None
        return replace(self.without(*step.point), y=step.y, structure=_ROWS), step.point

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
        resid, of, mu = self.y - self.linear(FRONTIER, theta), {}, 0.0
        for key, each in self.parameters.items():
            linear = self.linear(key, theta)
            of[key] = np.exp(linear) if each.is_log else linear
            mu = linear if each is self.law.own else mu
        law, resid = self.law, self.structure.less_control(resid, of)
        if self.has_t_noise:
            df = np.clip(of.get(NOISE_DF, self.noise_df), *_COMPUTABLE_DF)
            law = StudentNoise(law, float(df), NOISE_DF in of)
        return Predictors(
            resid if self.sign > 0 else -resid,
            of.get(ETA, 0.0),
            of.get(GAMMA, 0.0),
            self.known + of[GAMMA] if GAMMA in of else self.known,
            mu,
            of,
            law,
        )

    def for_rows(self, per_unit: PerRow) -> PerRow:
        """Repeat each unit's value for its rows."""
        return self.structure.for_rows(per_unit)

    def by_row(self, key: str, values: PerRow) -> PerRow:
        """Give each row its value of something that varies as a predictor does."""
        return self.for_rows(values) if self.structure.is_by_unit(key) else values

    def total(self, per_row: PerRow) -> Array:
        """Sum over the rows of each unit."""
        return self.structure.total(per_row)

    def subset(self, units: Array | slice) -> "Sample":
        """Return the sample of some units, which may repeat."""
        structure, rows = self.structure.subset(units)
        designs = {
            key: take(design, units if structure.is_by_unit(key) else rows)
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
            self.noise_df,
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
        """Return the sample with some parameters held on their boundary."""
        law = self.law
        keys += tuple(key for key, p in self.parameters.items() if p.needs in keys)
        if ETA in keys:
            law = LAWS[None]
        elif law.at_zero_mu and law.parameters[1] in keys:
            law = law.at_zero_mu
        designs = {k: v for k, v in self.designs.items() if k not in keys}
        fewer = replace(self, designs=designs, law=law)
        has_no_noise = self.has_t_noise and GAMMA in keys and not np.any(self.known)
        return fewer.with_t_noise(np.inf) if has_no_noise else fewer

    def as_rows(self) -> "Sample":
        """Return the sample with each row as a unit."""
        return replace(self, structure=_ROWS, weights=self.for_rows(self.weights))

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
