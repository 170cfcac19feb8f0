"""What an error structure has to provide: it turns rows into independent units."""

from abc import ABC, abstractmethod
from collections.abc import Container, Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from sfmastats.likelihood.law import (
    DECAY,
    ETA,
    FRONTIER,
    GAMMA,
    Conditional,
    Law,
    Terms,
)
from sfmastats.likelihood.parameters import Parameter
from sfmastats.likelihood.skew import skew_statistic
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

#: For each key of a `Terms`: its parameters, and its derivative in them (None: one).
Links = list[tuple[str, slice, Array | None]]


# A distribution function is good to an absolute error, which would show beyond this.
_FAR_TAIL = 1e-6


class Predictors(NamedTuple):
    """What the likelihood of each row depends on; constants stay numbers."""

    resid: Array  # less any control for endogenous inputs
    eta: PerRow
    gamma: PerRow
    noise: PerRow
    mu: PerRow  # the law's own parameter, as the law takes it
    of: Mapping[str, PerRow]  # by key, each parameter that is estimated
    law: Law  # that of the residual, with the noise that the sample has


class Spread(NamedTuple):
    """Rows whose outer products add to the Hessian, and the unit of each."""

    rows: Array
    units: Array


class Part(NamedTuple):
    """Derivatives in a few numbers, with the links from those to the parameters.

    The first part of a likelihood holds the units' values.
    """

    terms: Terms
    links: Links
    by_row: bool = False  # whether the rows, and not the units, carry the terms
    spreads: Sequence[Spread] = ()
    anchor: Array | None = None  # see structures/effects/anchor.py


class Split(NamedTuple):
    """Residuals less their units' effects, and a start for the law of those effects."""

    rows: Array
    log_variances: dict[str, float]
    shortfall: float  # the mean inefficiency in an effect


class Pooled(NamedTuple):
    """One residual for each unit that follows the law, its noise, and what is left."""

    resid: Array
    noise: PerRow
    within: PerRow


class FirstStep(NamedTuple):
    """Starts for some parameters, and the outcome less what they explain."""

    y: Array
    point: dict[str, Array]


class Data(Protocol):
    """What a structure reads of a `Sample`, which documents it."""

    @property
    def y(self) -> Array: ...
    @property
    def x(self) -> Array: ...
    @property
    def designs(self) -> dict[str, Array | None]: ...
    @property
    def law(self) -> Law: ...
    @property
    def known(self) -> PerRow: ...
    @property
    def sign(self) -> float: ...
    @property
    def counts(self) -> Array: ...
    @property
    def windows(self) -> PerRow: ...
    @property
    def structure(self) -> "Structure": ...
    @property
    def slices(self) -> dict[str, slice]: ...
    @property
    def n_params(self) -> int: ...
    def for_rows(self, per_unit: PerRow) -> PerRow: ...
    def total(self, per_row: PerRow) -> Array: ...


class Structure(ABC):
    """How the rows of a `Sample` form units, and the likelihood of a unit.

    Attributes
    ----------
    sizes : ndarray or int
        The number of rows of each unit. They are adjacent.
    """

    sizes: PerRow
    #: What the units are called, and the residual that `pool` gives.
    unit_name: ClassVar[str]
    residual_name: ClassVar[str]
    #: The parameters that it can add to those of the law and the noise.
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    #: How many times the usual number of rows fit in the cache.
    block_factor: ClassVar[float] = 1
    #: The parts that inefficiency may have, with the key of each one's eta.
    part_keys: ClassVar[dict[str, str]] = {"transient": ETA}
    #: How many of the frontier's coefficients the likelihood is flat in.
    free_levels: ClassVar[int] = 0
    #: What `skew` tests for, and how.
    skew_name: ClassVar[str] = "inefficiency (M3T)"
    #: How far a unit's log-likelihood may be off, beyond rounding.
    accuracy: ClassVar[float] = 0.0
    #: Whether the residuals depend on the frontier alone, as a noiseless wall needs.
    is_linear: ClassVar[bool] = True

    @property
    def dimensions(self) -> PerRow:
        """How many numbers each unit's likelihood is the density of."""
        return self.sizes

    def is_by_unit(self, key: str) -> bool:
        """Whether a predictor has one value for each unit, and not for each row."""
        return key not in (FRONTIER, GAMMA, *(p.key for p in self.parameters))

    @classmethod
    def integrates(cls, keys: Container[str]) -> bool:
        """Whether, with these parameters, each unit has an effect to integrate out."""
        return False

    @abstractmethod
    def for_rows(self, per_unit: PerRow) -> PerRow:
        """Repeat each unit's value for its rows."""

    @abstractmethod
    def total(self, per_row: PerRow) -> Array:
        """Sum over the rows of each unit."""

    @abstractmethod
    def subset(self, units: Array | slice) -> tuple["Structure", Array | slice]:
        """Return the structure of some units, which may repeat, and their rows."""

    @abstractmethod
    def log_likelihoods(self, sample: Data, at: Predictors) -> Array:
        """Return each unit's log-likelihood."""

    @abstractmethod
    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        """Return the log-likelihood with two derivatives, as parts to be summed."""

    @abstractmethod
    def pool(self, at: Predictors) -> Pooled:
        """Reduce each unit to one residual."""

    @abstractmethod
    def conditional(self, sample: Data, at: Predictors) -> Conditional:
        """Return the law of each row's inefficiency, given its unit's residuals."""

    @abstractmethod
    def tails(self, sample: Data, at: Predictors, exact_below: float = 1.0) -> Array:
        """Return each unit's two-sided tail probability, or 1 past `exact_below`."""

    def row_shares(self, sample: Data, at: Predictors) -> tuple[Array, Array]:
        """Return each row's P(R <= r) and P(R >= r), which the model makes uniform."""
        factor, own = at.of.get(DECAY, 1.0), sample.law.own
        eta, mu = self.for_rows(at.eta) * factor**2, self.for_rows(at.mu)
        arguments = (at.resid, at.noise, eta, mu if own and own.is_log else mu * factor)
        lower = np.clip(at.law.cdf(*arguments), 0, 1)
        upper, far = 1 - lower, np.flatnonzero(np.abs(lower - 0.5) > 0.5 - _FAR_TAIL)
        if len(far):
            lower[far], upper[far] = at.law.tails(*(take(v, far) for v in arguments))
        return lower, upper

    def windows(
        self, sample: Data, at: Predictors, cut: float, kept: Array
    ) -> Array | None:
        """Describe, in a row for each unit, the data with which it would pass a cut.

        The cut is in log-likelihood per row. A structure whose likelihood can't allow
        for it returns None, and its trimmed fits stay raw.
        """
        return None

    def cut_tails(self) -> tuple["Structure", ...]:
        """Return structures whose values are the mass below and above each window."""
        return ()

    def part_conditional(self, sample: Data, at: Predictors, part: str) -> Conditional:
        """Return `conditional` for "overall", or for one of `part_keys`."""
        return self.conditional(sample, at)

    def effects(self, sample: Data, at: Predictors) -> PerRow:
        """Return the mean of each unit's effect that is not inefficiency."""
        return 0.0

    def independent(
        self, sample: Data, at: Predictors
    ) -> tuple["Structure", Predictors]:
        """Return a structure whose units `pool` to draws of the law, and its rows."""
        return self, at

    def less_control(self, resid: Array, of: Mapping[str, PerRow]) -> Array:
        """Take from the residuals any part of the noise that other data reveal."""
        return resid

    def first_step(self, sample: Data) -> FirstStep | None:
        """Start those of its parameters, if any, that the others' starts depend on."""
        return None

    def split(self, sample: Data, resid: Array) -> Split:
        """Take the units' effects out of centred residuals, for a start."""
        return Split(resid, {}, 0.0)

    def skew(self, sample: Data, at: Predictors) -> float:
        """Return how far residuals that are taken for normal lean, as a z-score."""
        resid = sample.sign * at.resid / np.sqrt(at.noise)
        return skew_statistic(resid, self.for_rows(sample.counts))

    def shared_variance(self, resid: Array) -> float | None:
        """Estimate the variance of inefficiency, if more than the skew can show it."""
        return None


def design_links(sample: Data) -> Links:
    """Link each predictor to its coefficients by its design."""
    return [(key, sample.slices[key], design) for key, design in sample.designs.items()]


def times(factor: Array, link: Array | None) -> Array:
    """Scale each row of a link."""
    return factor[:, None] if link is None else (link.T * factor).T


def carry_to_gamma(sample: Data, at: Predictors, terms: Terms, plain: bool) -> PerRow:
    """Turn derivatives in log w into those in gamma's predictor; return the rate."""
    all_gamma = np.ndim(sample.known) == 0 and sample.known == 0
    if GAMMA not in sample.designs or (all_gamma and not plain):
        return 1.0
    rate = (1.0 if plain else at.gamma) / at.noise
    _, first, second = terms
    for pair, term in second.items():
        if pair.count(GAMMA) == 1:
            second[pair] = term * rate
    first[GAMMA] = first[GAMMA] * rate
    bend = second[GAMMA, GAMMA] * rate * rate
    second[GAMMA, GAMMA] = bend + first[GAMMA] * (-rate if plain else 1 - rate)
    return rate
