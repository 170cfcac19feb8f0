"""What a law of inefficiency has to provide.

A residual is r = e - v, with normal noise e of variance w and inefficiency
v >= 0. Derivatives are taken in four numbers, named by the keys below.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from sfmastats.typing import Array, PerRow

FRONTIER = "frontier"  # a law differentiates in the residual r
ETA = "eta"  # in log eta
GAMMA = "gamma"  # in log w; the assembler carries that to log gamma
MU = "mu"
SHAPE = "shape"  # in the log of a law's shape, which it is given in the place of mu
DECAY = "decay"  # panels only, and unknown to the laws
GAMMA_ENTITY = "gamma_entity"  # the variance of an entity's random effect
ETA_ENTITY = "eta_entity"  # eta of an entity's persistent inefficiency
ORDER = (FRONTIER, ETA, GAMMA, MU, SHAPE, DECAY)


class Terms(NamedTuple):
    """Each row's log density and its derivatives; pairs of keys follow `ORDER`."""

    value: Array
    first: dict[str, PerRow]
    second: dict[tuple[str, str], PerRow]


class Moments(NamedTuple):
    """The mean, the variance and the third central moment of inefficiency."""

    mean: PerRow
    variance: PerRow
    third: PerRow


class Conditional(Protocol):
    """The law of inefficiency v in each row, given the data."""

    def mean(self) -> Array:
        """Return E[v]."""

    def mode(self) -> Array:
        """Return the most likely v."""

    def efficiency(self) -> Array:
        """Return E[exp(-v)]."""

    def quantile(self, probability: PerRow) -> Array:
        """Return the quantile at one probability, or at one for each row."""

    def for_rows(self, unit_of_row: Array, factor: PerRow) -> "Conditional":
        """Return the law of some of the units, which may repeat, times a factor."""


class Law(ABC):
    """A law of inefficiency, convolved with normal noise.

    The square root of eta, and mu, must be in the units of y.
    """

    name: ClassVar[str | None]
    #: The keys of the parameters that the law has.
    parameters: ClassVar[tuple[str, ...]] = (ETA,)
    #: For a law with mu: the law at mu = 0, and as mu goes to minus infinity.
    at_zero_mu: ClassVar["Law | None"] = None
    limit: ClassVar["Law | None"] = None
    #: False if the density is a quadrature, and so many times as costly.
    closed_form: ClassVar[bool] = True
    #: For a law with a shape: those to start from, the likeliest first, and the two
    #: past which it has run off.
    shape_starts: ClassVar[tuple[float, ...]] = (1.0,)
    shape_limits: ClassVar[tuple[float, float]] = (0.0, np.inf)
    #: A shape at which its density vanishes at zero, to start the fit without noise.
    humped_shape: ClassVar[float] = 1.0

    @abstractmethod
    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        """Return the log density of each residual, with all constants."""

    @abstractmethod
    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        """Return the log density with two derivatives; in log w only if `noise`."""

    @abstractmethod
    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Conditional:
        """Return the law of inefficiency given the residual."""

    @abstractmethod
    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        """Return the unconditional moments of inefficiency."""

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        """Return P(R <= r), to absolute accuracy; by default from the density."""
        from sfmastats.likelihood.tail_probability import tail_probabilities

        return tail_probabilities(self, r, w, eta, mu)[0]

    def cdf_slopes(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, cdf: Array, density: Array
    ) -> tuple[Array, Array]:
        """Return two derivatives of `cdf` in mu; by default by differences."""
        step = 1e-3 * np.sqrt(w + eta)
        down, up = (self.cdf(r, w, eta, mu + move) for move in (-step, step))
        return (up - down) / (2 * step), (up - 2 * cdf + down) / step**2

    def tails(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow
    ) -> tuple[Array, Array] | None:
        """Return P(R <= r) and P(R >= r); a log-concave law may leave that undone."""
        return None

    def has_pole(self, mu: float) -> bool:
        """Whether the likelihood rises without bound as the noise vanishes."""
        return False

    def cause_of_drift(self, mu: float) -> str:
        """Say where the shape is running to and what to do, or "" if it is not."""
        return ""

    def remark(self, mu: float, error: float) -> str:
        """Say what a shape with this standard error can't be told from, or ""."""
        return ""

    def mean_slopes(self, eta: PerRow, mu: PerRow) -> dict[str, PerRow]:
        """Return the derivatives of mean inefficiency in log eta and in mu."""
        return {ETA: self.moments(eta, mu).mean / 2}
