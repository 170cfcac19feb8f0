"""The joint density of an entity's effect and rows, as a function of the effect.

Row t has the residual r = a + e - v. The effect a is normal less half-normal, or
either alone, or flat. Given a the rows are independent, and the whole is log-concave.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import (
    ETA,
    ETA_ENTITY,
    FRONTIER,
    GAMMA,
    GAMMA_ENTITY,
    Law,
    Terms,
)
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.laws.no_inefficiency import NoInefficiency
from sfmastats.likelihood.normal_tail import CutNormal
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_HALF_NORMAL, _NORMAL = HalfNormal(), NoInefficiency()


def members(first: Array, sizes: Array) -> Array:
    """Join the runs of whole numbers that start at `first`."""
    shift = np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
    return shift + np.arange(len(shift))


def sum_runs(values: Array, sizes: Array) -> Array:
    """Sum adjacent runs, which may be empty, along the last axis."""
    first = np.cumsum(sizes) - sizes
    if sizes.all():
        return np.add.reduceat(values, first, axis=-1)
    sums, filled = np.zeros((*values.shape[:-1], len(sizes))), sizes > 0
    sums[..., filled] = np.add.reduceat(values, first[filled], axis=-1)
    return sums


class Rows(NamedTuple):
    """The arguments of a law, for some rows."""

    resid: Array
    noise: PerRow
    eta: PerRow
    mu: PerRow

    def take(self, rows: Array | slice) -> "Rows":
        """Return some of the rows."""
        return Rows(*(take(values, rows) for values in self))

    def less(self, effect: PerRow) -> "Rows":
        """Return the arguments, given each row's effect."""
        return Rows(self.resid - effect, *self[1:])


class Cliff(NamedTuple):
    """Where a density turns from a slope into the fall of its noise, and how fast."""

    place: PerRow
    width: PerRow


def cliff(law: Law, noise: PerRow, eta: PerRow, mu: PerRow) -> Cliff:
    """Return the residual at which inefficiency meets zero."""
    given = law.conditional(np.zeros(1), noise, eta, mu)
    assert isinstance(given, CutNormal)
    width = noise / given.scale
    return Cliff(given.z * width, width)


@dataclass(frozen=True)
class Prior:
    """The law of the entities' effects.

    Attributes
    ----------
    gamma, eta : ndarray, float or None
        The variances of the normal and the half-normal part; None for no such part.
        With neither, the measure is flat.
    """

    gamma: PerRow = None
    eta: PerRow = None

    @property
    def is_flat(self) -> bool:
        """Whether the effects are free."""
        return self.gamma is None and self.eta is None

    @property
    def is_skew_normal(self) -> bool:
        """Whether the effects have both parts."""
        return self.gamma is not None and self.eta is not None

    @property
    def ceiling(self) -> float:
        """The largest possible effect."""
        return 0.0 if self.gamma is None and self.eta is not None else np.inf

    def take(self, entities: Array | slice) -> "Prior":
        """Return the law for some of the entities."""
        return Prior(take(self.gamma, entities), take(self.eta, entities))

    def mean_and_precision(self) -> tuple[PerRow, PerRow]:
        """Return the mean of an effect, and one over its variance."""
        if self.eta is None:
            return 0.0, 0.0 if self.gamma is None else 1 / self.gamma
        mean, variance, _ = _HALF_NORMAL.moments(self.eta, 0.0)
        return -mean, 1 / (variance if self.gamma is None else variance + self.gamma)

    def cliff(self) -> Cliff:
        """Return where a skew-normal density falls off."""
        return cliff(_HALF_NORMAL, self.gamma, self.eta, 0.0)

    def persistent(self, effect: Array) -> CutNormal:
        """Return the law of a skew-normal effect's half-normal part, given it."""
        return _HALF_NORMAL.conditional(effect, self.gamma, self.eta, 0.0)

    def terms(self, effect: Array, in_variances: bool) -> Terms:
        """Return the log density, with derivatives in the effect and log variances."""
        if self.is_flat:
            return Terms(0.0, {FRONTIER: 0.0}, {(FRONTIER, FRONTIER): 0.0})  # type: ignore[arg-type]
        if self.is_skew_normal:
            found = _HALF_NORMAL.terms(effect, self.gamma, self.eta, 0.0, in_variances)
            names = {ETA: ETA_ENTITY, GAMMA: GAMMA_ENTITY}
        elif self.eta is None:
            found = _NORMAL.terms(effect, self.gamma, 0.0, 0.0, True)
            names = {GAMMA: GAMMA_ENTITY}
        else:
            found = _NORMAL.terms(effect, self.eta, 0.0, 0.0, True)
            found = found._replace(value=found.value + np.log(2))
            names = {GAMMA: ETA_ENTITY}
        if not in_variances:
            return found
        return Terms(
            found.value,
            {name: found.first[key] for key, name in names.items()},
            {
                (names[right], names[left]): term  # gamma_entity comes first
                for (left, right), term in found.second.items()
                if left in names
            },
        )


class Curve(NamedTuple):
    """The log of each entity's integrand at a point, with two derivatives."""

    value: Array
    slope: Array
    bend: Array


@dataclass(frozen=True)
class Integrand:
    """Entities, of which each has `sizes` adjacent rows."""

    law: Law
    rows: Rows
    sizes: Array
    prior: Prior

    @cached_property
    def first_rows(self) -> Array:
        """Where each entity starts."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def has_transient(self) -> bool:
        """Whether the rows have any inefficiency of their own."""
        return ETA in self.law.parameters

    def total(self, per_row: PerRow) -> Array:
        """Sum over the rows of each entity."""
        if np.ndim(per_row) == 0:
            return per_row * self.sizes
        return sum_runs(per_row, self.sizes)

    def largest(self, per_row: Array) -> Array:
        """Return the largest value in each entity's rows."""
        found, filled = np.full(len(self.sizes), -np.inf), self.sizes > 0
        found[filled] = np.maximum.reduceat(per_row, self.first_rows[filled])
        return found

    def given(self, effect: Array) -> Rows:
        """Return the law's arguments at an effect for each entity."""
        return self.rows.less(np.repeat(effect, self.sizes, axis=-1))

    def take(self, entities: Array) -> "Integrand":
        """Return some of the entities, which may repeat."""
        sizes = self.sizes[entities]
        rows = self.rows.take(members(self.first_rows[entities], sizes))
        return Integrand(self.law, rows, sizes, self.prior.take(entities))

    def where(self, kept: Array) -> "Integrand":
        """Return the same entities, with only some of their rows."""
        sizes = self.total(kept.astype(float)).astype(int)
        return replace(self, rows=self.rows.take(np.flatnonzero(kept)), sizes=sizes)

    def __call__(self, effect: Array) -> Curve:
        """Evaluate at effects whose last axis runs over the entities."""
        rows = self.law.terms(*self.given(effect), noise=False)
        own, pair = self.prior.terms(effect, False), (FRONTIER, FRONTIER)
        return Curve(
            own.value + self.total(rows.value),
            own.first[FRONTIER] - self.total(rows.first[FRONTIER]),
            own.second[pair] + self.total(rows.second[pair]),
        )

    @cached_property
    def as_if_normal(self) -> tuple[Array, Array]:
        """The effect's mean and deviation given the rows, were every part normal."""
        resid, noise, eta, mu = self.rows
        mean, variance, _ = self.law.moments(eta, mu)
        centre, precision = self.prior.mean_and_precision()
        each = 1 / (noise + variance)
        total = precision + self.total(each)
        pull = centre * precision + self.total(each * (resid + mean))
        return pull / total, total**-0.5

    @cached_property
    def cliffs(self) -> Cliff:
        """For each row, the effect below which only noise can explain it."""
        place, width = cliff(self.law, *self.rows[1:])
        place = self.rows.resid - place
        return Cliff(place, np.broadcast_to(width, place.shape))
