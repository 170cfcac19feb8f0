"""A law of inefficiency under Student's t noise (Wheat, Stead and Greene, 2019)."""

from dataclasses import dataclass

import numpy as np

from sfmastats.likelihood.law import (
    GAMMA,
    NOISE_DF,
    Conditional,
    Law,
    Moments,
    Terms,
    TermsOf,
)
from sfmastats.likelihood.quadrature.law import QuadratureLaw
from sfmastats.likelihood.student.conditional import StudentConditional
from sfmastats.likelihood.student.mixture import Mixture, Nodes, pairs_of
from sfmastats.likelihood.student.over_law import OverLaw
from sfmastats.typing import Array, PerRow

# Below this, the absolute error of a distribution function would show in a tail.
_FAR_TAIL = 1e-4


def _weighted(shares: Array, values: PerRow) -> Array:
    if np.shape(values) != shares.shape:
        values = np.broadcast_to(values, shares.shape)
    return np.einsum("kn,kn->n", shares, values)


def _log_density(law: Law, nodes: Nodes) -> Array:
    return nodes.posterior(law.log_density(*nodes.arguments))[0][None]


def _cdf(law: Law, nodes: Nodes) -> Array:
    return np.exp(nodes.log_weight.T) @ law.cdf(*nodes.arguments)


def _tails(law: Law, nodes: Nodes) -> Array:
    sides = law.tails(*map(nodes.spread, nodes.arguments))
    return np.exp(nodes.log_weight[:, 0]) @ np.reshape(sides, (2, *nodes.r.shape))


@dataclass(frozen=True)
class _LogDensityTerms:
    """A mixture's score is the mean score, and its Hessian gains their covariance."""

    keys: tuple[str, ...]

    def __call__(self, law: Law, nodes: Nodes) -> Array:
        value, first, second = law.terms(*nodes.arguments, GAMMA in self.keys)
        value, shares = nodes.posterior(value)
        first[NOISE_DF], second[NOISE_DF, NOISE_DF] = nodes.slope, nodes.bend
        means = {key: _weighted(shares, first[key]) for key in self.keys}
        gaps = {key: first[key] - means[key] for key in self.keys}
        bends = (
            _weighted(shares, gaps[one] * gaps[other] + second.get((one, other), 0.0))
            for one, other in pairs_of(self.keys)
        )
        return np.array([value, *means.values(), *bends])


@dataclass(frozen=True)
class _ProbabilityTerms:
    """A probability and its derivatives are plain means over the nodes."""

    keys: tuple[str, ...]
    terms_of: TermsOf

    def __call__(self, law: Law, nodes: Nodes) -> Array:
        value, first, second = self.terms_of(law, *nodes.arguments, GAMMA in self.keys)
        first[NOISE_DF] = value * nodes.slope
        second |= {(key, NOISE_DF): term * nodes.slope for key, term in first.items()}
        second[NOISE_DF, NOISE_DF] += value * nodes.bend
        found = (
            value,
            *(first[key] for key in self.keys),
            *(second[pair] for pair in pairs_of(self.keys)),
        )
        weights = np.exp(nodes.log_weight[:, 0])
        return np.array([weights @ term for term in found])


def _unstacked(stack: Array, keys: tuple[str, ...]) -> Terms:
    first, second = np.split(stack[1:], [len(keys)])
    return Terms(
        stack[0],
        dict(zip(keys, first, strict=True)),
        dict(zip(pairs_of(keys), second, strict=True)),
    )


class StudentNoise(Law):
    """A law whose noise is the square root of w times Student's t.

    Its density is not log-concave.

    Parameters
    ----------
    law : Law
        The law of inefficiency.
    df : float
        The degrees of freedom.
    is_free : bool
        Whether to differentiate in log df too.
    """

    closed_form = False

    def __init__(self, law: Law, df: float, is_free: bool) -> None:
        self.law, self.df, self.is_free = law, df, is_free
        self.name, self.own, self.parameters = law.name, law.own, law.parameters

    def order(self) -> tuple[str, ...]:
        """Return the keys, with log df last."""
        return (*self.law.order(), *[NOISE_DF] * self.is_free)

    def _keys(self, noise: bool) -> tuple[str, ...]:
        return tuple(key for key in self.order() if noise or key != GAMMA)

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        """Return the log density of each residual."""
        if isinstance(self.law, QuadratureLaw) and not self.law.closed_form:
            return OverLaw(self.law, self.df, ())(r, w, eta, mu)[0]
        return Mixture(self.law, self.df, _log_density)(r, w, eta, mu)[0]

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        """Return the log density with two derivatives."""
        keys = self._keys(noise)
        if isinstance(self.law, QuadratureLaw) and not self.law.closed_form:
            return _unstacked(OverLaw(self.law, self.df, keys)(r, w, eta, mu), keys)
        mixture = Mixture(self.law, self.df, _LogDensityTerms(keys))
        return _unstacked(mixture(r, w, eta, mu), keys)

    def over_normal_noises(
        self,
        terms_of: TermsOf,
        r: Array,
        w: PerRow,
        eta: PerRow,
        mu: PerRow,
        noise: bool,
    ) -> Terms:
        """Return the mixture of a probability's terms."""
        keys = self._keys(noise)
        mixture = Mixture(self.law, self.df, _ProbabilityTerms(keys, terms_of), False)
        return _unstacked(mixture(r, w, eta, mu), keys)

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        """Return P(R <= r), to absolute accuracy."""
        return np.clip(Mixture(self.law, self.df, _cdf, False)(r, w, eta, mu)[0], 0, 1)

    def tails(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow
    ) -> tuple[Array, Array]:
        """Return P(R <= r) and P(R >= r), each to relative accuracy."""
        lower = self.cdf(r, w, eta, mu)
        upper = 1 - lower
        if (far := np.minimum(lower, upper) < _FAR_TAIL).any():
            rows = (each[far] for each in np.broadcast_arrays(r, w, eta, mu))
            mixture = Mixture(self.law, self.df, _tails, False)
            lower[far], upper[far] = mixture.by_rows(*rows)
        return lower, upper

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Conditional:
        """Return the law of inefficiency given the residual."""
        if not self.parameters:  # there is none, whatever the noise
            return self.law.conditional(r, w, eta, mu)
        return StudentConditional(self.law, self.df, r, w, eta, mu)

    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        """Return the unconditional moments of inefficiency."""
        return self.law.moments(eta, mu)

    def mean_slopes(self, eta: PerRow, mu: PerRow) -> dict[str, PerRow]:
        """Return the derivatives of mean inefficiency."""
        return self.law.mean_slopes(eta, mu)
