"""A law that gives its own density, and gets the rest by quadrature."""

from abc import abstractmethod
from functools import lru_cache

import numpy as np

from sfmastats.likelihood.law import FRONTIER, SHAPE, Conditional, Law, Moments, Terms
from sfmastats.likelihood.quadrature import distribution, integrals
from sfmastats.likelihood.quadrature.conditional import QuadratureConditional
from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.likelihood.quadrature.table import Integral, evaluate
from sfmastats.typing import Array, PerRow

# A 95% interval reaches this many standard errors.
_Z_95 = 1.96
# Below this, a tail's absolute error would show.
_FAR_TAIL = 1e-3


class QuadratureLaw(Law):
    """A law scaled by the square root of eta, with or without a shape.

    A subclass describes u, the log of inefficiency at scale one. Its methods get the
    shape itself, which is 1 for a law that has none.
    """

    closed_form = False

    @abstractmethod
    def log_density_of_log(self, u: Array, shape: float) -> Array:
        """Return the log density of u."""

    @abstractmethod
    def peak(self, shape: float) -> tuple[float, float]:
        """Return roughly where the density of u peaks, and how wide the peak is."""

    @abstractmethod
    def unit_moments(self, shape: float) -> Moments:
        """Return the moments of inefficiency at scale one."""

    def shape_slopes(self, u: Array, shape: float) -> tuple[Array, Array]:
        """Return two derivatives of `log_density_of_log` in the log of the shape."""
        raise NotImplementedError

    def unit_density(self, mu: PerRow) -> UnitDensity:
        """Return the law at scale one, given the log of its shape."""
        return _unit_density(self, _shape(mu))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @np.errstate(all="ignore")
    def _integrate(
        self, integral: Integral, r: Array, w: PerRow, eta: PerRow, mu: PerRow
    ) -> Array:
        t, s = r / -np.sqrt(eta), np.sqrt(np.divide(w, eta))
        shape = np.broadcast(t, s).shape
        s = np.broadcast_to(s, shape).ravel() if s.ndim else s
        t = np.broadcast_to(t, shape).ravel()
        found = evaluate(integral, self.unit_density(mu), t, s)
        return found.reshape(len(found), *shape)

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        """Return the log density of each residual."""
        value = self._integrate(integrals.log_density, r, w, eta, mu)[0]
        return value - 0.5 * np.log(eta)

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        """Return the log density with two derivatives."""
        value, *found, _ = self._integrate(integrals.with_derivatives, r, w, eta, mu)
        terms = Terms(value - 0.5 * np.log(eta), {}, {})
        for written, term in zip(integrals.DERIVATIVES, found, strict=False):
            keys = [self.parameters[-1] if key == SHAPE else key for key in written]
            if FRONTIER in keys:
                term /= w if keys.count(FRONTIER) == 2 else np.sqrt(w)
            if len(keys) == 1:
                terms.first[keys[0]] = term
            else:
                terms.second[keys[0], keys[1]] = term
        return terms

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        """Return P(R <= r), to absolute accuracy."""
        return np.clip(self._integrate(distribution.cdf, r, w, eta, mu)[0], 0, 1)

    def cdf_slopes(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, cdf: Array, density: Array
    ) -> tuple[Array, Array]:
        """Return two derivatives of `cdf` in the log of the shape."""
        _, first, second = self._integrate(distribution.cdf, r, w, eta, mu)
        return first, second

    def tails(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow
    ) -> tuple[Array, Array]:
        """Return P(R <= r) and P(R >= r), each to relative accuracy."""
        lower = self.cdf(r, w, eta, mu)
        upper, (r, w, eta) = 1 - lower, np.broadcast_arrays(r, w, eta)
        for tail, integral in (
            (lower, distribution.log_lower_tail),
            (upper, distribution.log_upper_tail),
        ):
            far = tail < _FAR_TAIL
            found = self._integrate(integral, r[far], w[far], eta[far], mu)
            tail[far] = np.exp(found[0])
        return lower, upper

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Conditional:
        """Return the law of inefficiency given the residual."""
        scale = np.sqrt(eta)
        t, s, scale = np.broadcast_arrays(-r / scale, np.sqrt(w) / scale, scale)
        return QuadratureConditional(self.unit_density(mu), t, s, scale)

    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        """Return the unconditional moments of inefficiency."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance, third = self.unit_moments(_shape(mu))
        return Moments(mean * np.sqrt(eta), variance * eta, third * eta**1.5)

    def has_pole(self, mu: float) -> bool:
        """Whether the law's density has no bound."""
        return any(self.unit_density(mu).poles)


def _shape(mu: PerRow) -> float:
    """Return the one shape of all rows, from its log."""
    return np.exp(np.ravel(mu)[0]) if np.size(mu) else 1.0


@lru_cache(maxsize=8)
def _unit_density(law: QuadratureLaw, shape: float) -> UnitDensity:
    slopes = (lambda u: law.shape_slopes(u, shape)) if law.own else None
    return UnitDensity(
        lambda u: law.log_density_of_log(u, shape), slopes, *law.peak(shape)
    )


def central_moments(first: float, second: float, third: float) -> Moments:
    """Return the moments about the mean, from those about zero."""
    variance = second - first * first
    return Moments(first, variance, third - first * (3 * variance + first * first))


def cannot_tell(mu: float, error: float, shape: float, law: str, name: str) -> str:
    """Say that a log shape is within sampling error of a simpler law's, or ""."""
    if not abs(mu - np.log(shape)) < _Z_95 * error:
        return ""
    return (
        f"The shape can't be told from {shape:g}, where this is the {law} law. "
        f'Consider inefficiency="{name}".'
    )
