"""What a law of inefficiency has to provide.

A residual is r = e - v, with normal noise e of variance w and inefficiency
v >= 0. Derivatives are taken in r, log eta, log w and the law's own parameter, which
each method is given as `mu`: a length as it is, and a positive number as its log.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from sfmastats.likelihood.parameters import Parameter, variance
from sfmastats.likelihood.tail_probability import downhill_tails
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

FRONTIER = "frontier"  # a law differentiates in the residual r
ETA = "eta"  # in log eta
GAMMA = "gamma"  # in log w; the assembler carries that to log gamma
MU, SHAPE = "mu", "shape"
NOISE_DF = "noise_df"  # in its log
DECAY, GAMMA_ENTITY, ETA_ENTITY = "decay", "gamma_entity", "eta_entity"  # of panels

SCALE = variance(ETA, "the squared scale of inefficiency", GAMMA)
NOISE = variance(GAMMA, "the variance of the unknown noise", ETA)
MODE = Parameter(MU, "length", "the mode of inefficiency before truncation", ETA, True)
TAILS = Parameter(
    NOISE_DF,
    "positive",
    "the degrees of freedom of the t noise",
    starts=(4.0,),
    limits=(0.3, 1e6),
    absent=np.inf,
)


def shape(
    starts: tuple[float, ...], limits: tuple[float, float], humped: float
) -> Parameter:
    """Declare a law's shape; the arguments are as in `Parameter`."""
    meaning = "that of its law, as in scipy.stats"
    return Parameter(SHAPE, "positive", meaning, ETA, False, starts, limits, humped)


class Terms(NamedTuple):
    """Each row's log density and its derivatives; pairs of keys follow `Law.order`."""

    value: Array
    first: dict[str, PerRow]
    second: dict[tuple[str, str], PerRow]


#: Differentiates a probability, given a law and the arguments of its `terms`.
TermsOf = Callable[["Law", Array, PerRow, PerRow, PerRow, bool], Terms]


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


@runtime_checkable
class Joint(Protocol):
    """A `Conditional` whose rows depend on each other, and whose quantiles are dear."""

    def expect(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return the mean of a smooth ``function(v, rows)``."""

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw v once in each row."""


class Law(ABC):
    """A law of inefficiency, convolved with normal noise.

    The square root of eta, and mu, must be in the units of y.
    """

    name: str | None
    #: The parameter that the law has beside eta, if any.
    own: Parameter | None = None
    #: The keys of all of its parameters, which follow from `own`.
    parameters: tuple[str, ...] = (ETA,)
    #: For a law with mu: the law at mu = 0, and as mu goes to minus infinity.
    at_zero_mu: ClassVar["Law | None"] = None
    limit: ClassVar["Law | None"] = None
    #: False if the density is a quadrature, and so many times as costly.
    closed_form: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        """Complete the declaration; a law may also list `MU` or `SHAPE` as a key."""
        if "own" not in vars(cls) and "parameters" in vars(cls):
            keyed = shape(
                getattr(cls, "shape_starts", (1.0,)),
                getattr(cls, "shape_limits", (0.0, np.inf)),
                getattr(cls, "humped_shape", 1.0),
            )
            cls.own = next((p for p in (MODE, keyed) if p.key in cls.parameters), None)
        if cls.own:
            cls.own = replace(cls.own, needs=ETA)
            cls.parameters = (ETA, cls.own.key)

    def order(self) -> tuple[str, ...]:
        """Return the keys in the order in which pairs of them are written."""
        return (FRONTIER, *self.parameters[:1], GAMMA, *self.parameters[1:])

    def own_starts(self) -> Array:
        """Return the values of `mu` to start from, at eta = 1."""
        return np.log(self.own.starts if self.own else [1.0])

    def own_at(self, point: Mapping[str, Array]) -> float:
        """Return the first coefficient of `own` at a point, or zero."""
        return point[self.own.key][0] if self.own and self.own.key in point else 0.0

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
        return self.tails(r, w, eta, mu)[0]

    def over_normal_noises(
        self,
        terms_of: TermsOf,
        r: Array,
        w: PerRow,
        eta: PerRow,
        mu: PerRow,
        noise: bool,
    ) -> Terms:
        """Return a probability's terms, from a function that assumes normal noise."""
        return terms_of(self, r, w, eta, mu, noise)

    def cdf_slopes(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, cdf: Array, density: Array
    ) -> tuple[Array, Array]:
        """Return two derivatives of `cdf` in mu; by default by differences."""
        step = 1e-3 if self.own and self.own.is_log else 1e-3 * np.sqrt(w + eta)
        down, up = (self.cdf(r, w, eta, mu + move) for move in (-step, step))
        return (up - down) / (2 * step), (up - 2 * cdf + down) / step**2

    def tails(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow
    ) -> tuple[Array, Array]:
        """Return P(R <= r) and P(R >= r); by default for a log-concave density."""

        def slope_and_spread(r: Array, w: Array, eta: Array, mu: Array) -> Array:
            slope = self.terms(r, w, eta, mu, noise=False).first[FRONTIER]
            return np.array([slope, np.sqrt(w + self.moments(eta, mu).variance)])

        return downhill_tails(self.log_density, slope_and_spread, r, w, eta, mu)

    def two_sided_tails(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, exact_below: float
    ) -> Array:
        """Return twice the smaller tail, or 1 where it surely exceeds `exact_below`."""
        units = np.arange(len(r))
        if exact_below < 1:
            # A density falls off about as fast as its slope says, or else more slowly.
            terms = self.terms(r, w, eta, mu, noise=False)
            spread = np.sqrt(w + self.moments(eta, mu).variance)
            rough = np.exp(terms.value) / (np.abs(terms.first[FRONTIER]) + 1 / spread)
            units = np.flatnonzero((rough < 2 * exact_below) | (r > 0))
        sides = self.tails(*(take(v, units) for v in (r, w, eta, mu)))
        tails = np.ones(len(r))
        tails[units] = np.minimum(2 * np.minimum(*sides), 1.0)
        return tails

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
