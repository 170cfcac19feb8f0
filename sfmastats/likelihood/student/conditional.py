"""The law of inefficiency given a residual, under Student's t noise.

It can have two modes: a row far inside the frontier is very inefficient, or an outlier.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sfmastats.likelihood.law import Conditional, Law
from sfmastats.likelihood.student.mixture import Mixture, Nodes
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_POINTS = 8
_NODES = np.polynomial.legendre.leggauss(_POINTS)[0]
# From a density at the nodes of a panel to the powers of its polynomial.
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_ORDERS = np.arange(1, _POINTS + 1)
_WEIGHTS = (2 * (_ORDERS % 2) / _ORDERS) @ _TO_POWERS
# Panels end at these quantiles of the law, and at these distances from the residual.
_PROBABILITIES = special.ndtr(
    [-7.0, -6, -5, -4.2, *np.arange(-3.5, 4, 0.7), 4.4, 5.5, 7]
)
_DISTANCES = np.sinh(0.9 * np.arange(-9, 10))
# As shares of the scale of inefficiency: a noise that hides nothing, and one that
# hides all.
_FAINT, _DEAFENING = 1e-11, 1e5
_CHUNK, _KEPT_ROWS = 2000, 50_000
_HALVINGS, _ZOOMS = 12, 12


def _given_noise(law: Law, nodes: Nodes) -> tuple[Array, Array, Conditional]:
    value, shares = nodes.posterior(law.log_density(*nodes.arguments))
    return value, shares, law.conditional(*map(nodes.spread, nodes.arguments))


def _mean(law: Law, nodes: Nodes) -> Array:
    value, shares, given = _given_noise(law, nodes)
    return np.array([value, (shares * given.mean().reshape(shares.shape)).sum(axis=0)])


def _efficiency(law: Law, nodes: Nodes, factor: PerRow) -> Array:
    value, shares, given = _given_noise(law, nodes)
    each = given.for_rows(np.arange(shares.size), nodes.spread(factor)).efficiency()
    return np.array([value, np.log((shares * each.reshape(shares.shape)).sum(axis=0))])


class _Panels(NamedTuple):
    """Each row's density at the nodes of its panels, in log v; and the mass so far."""

    edges: Array
    density: Array
    below: Array

    def quantile(self, probability: Array) -> Array:
        rows = np.arange(len(probability))
        wanted = probability * self.below[:, -1]
        panel = (self.below >= wanted[:, None]).argmax(axis=1)
        powers = (self.density[rows, panel] @ _TO_POWERS.T / _ORDERS).T
        # The mass from a place in the panel to its end, by the polynomial.
        target = powers.sum(axis=0) - (self.below[rows, panel] - wanted)

        def excess(x: Array) -> Array:
            return x * np.polynomial.polynomial.polyval(x, powers, False) - target

        low, width = np.full(len(rows), -1.0), 2.0
        for _ in range(_HALVINGS):
            width /= 2
            low += width * (excess(low + width) < 0)
        short, rise = excess(low), excess(low + width) - excess(low)
        place = low + width * np.clip(-short / np.where(rise > 0, rise, 1), 0, 1)
        left, right = self.edges[rows, panel], self.edges[rows, panel + 1]
        return np.exp(left + (right - left) * (place + 1) / 2)


@dataclass(frozen=True)
class StudentConditional:
    """The law of `factor` times inefficiency; the rest is as in `StudentNoise`."""

    law: Law
    df: float
    r: Array
    w: PerRow
    eta: PerRow
    mu: PerRow
    factor: PerRow = 1.0

    def mean(self) -> Array:
        """Return the conditional mean."""
        mixture = Mixture(self.law, self.df, _mean)
        return self.factor * mixture(self.r, self.w, self.eta, self.mu)[1]

    def efficiency(self) -> Array:
        """Return E[exp(-v)]."""
        mixture = Mixture(self.law, self.df, _efficiency)
        log = mixture(self.r, self.w, self.eta, self.mu, self.factor)[1]
        return np.exp(np.minimum(log, 0))

    def for_rows(
        self, unit_of_row: Array | slice, factor: PerRow
    ) -> "StudentConditional":
        """Return the law of some of the units, which may repeat, times a factor."""
        names = ("r", "w", "eta", "mu", "factor")
        taken = {name: take(getattr(self, name), unit_of_row) for name in names}
        return replace(self, **taken | {"factor": taken["factor"] * factor})

    def quantile(self, probability: PerRow) -> Array:
        """Return a conditional quantile."""
        wanted, found = (
            np.broadcast_to(probability, self.r.shape),
            np.empty(len(self.r)),
        )
        for rows in self._runs():
            panels = self._kept.get(rows.start) or self.for_rows(rows, 1.0)._panels()
            if rows.start < _KEPT_ROWS:
                self._kept[rows.start] = panels
            found[rows] = panels.quantile(wanted[rows])
        return self.factor * np.sqrt(self.eta) * found

    def mode(self) -> Array:
        """Return the highest mode."""
        found = np.empty(len(self.r))
        for rows in self._runs():
            found[rows] = self.for_rows(rows, 1.0)._mode()
        return self.factor * np.sqrt(self.eta) * found

    def _runs(self) -> list[slice]:
        return [slice(at, at + _CHUNK) for at in range(0, len(self.r), _CHUNK)]

    @cached_property
    def _kept(self) -> dict[int, _Panels]:
        return {}

    @cached_property
    def _standard(self) -> tuple[Array, Array, PerRow]:
        """In columns, and at eta = 1: the shortfall, the noise's scale, and mu."""
        scale, own = np.sqrt(self.eta), self.law.own
        mu = self.mu / scale if own and not own.is_log else self.mu
        noise = np.broadcast_to(np.sqrt(self.w) / scale, self.r.shape)
        mu = mu[:, None] if np.ndim(mu) else mu
        return (-self.r / scale)[:, None], noise[:, None], mu

    @np.errstate(all="ignore")
    def _log_density(self, v: Array) -> Array:
        """Return the log density, less a constant, with a row for each row."""
        shortfall, noise, mu = self._standard
        prior = self.law.log_density(-v, _FAINT**2, 1.0, mu)
        spread = ((v - shortfall) / noise) ** 2 / self.df
        return prior - (self.df + 1) / 2 * np.log1p(spread)

    def _edges(self) -> Array:
        """Return the logs of places between which the density is smooth."""
        shortfall, noise, mu = self._standard
        count = np.size(mu)
        law = self.law.conditional(
            np.zeros(count * len(_PROBABILITIES)),
            _DEAFENING**2,
            1.0,
            np.repeat(mu, len(_PROBABILITIES)),
        )
        prior = law.quantile(np.tile(_PROBABILITIES, count)).reshape(count, -1)
        prior = np.broadcast_to(prior, (len(noise), prior.shape[1]))
        edges = np.hstack([prior, shortfall + noise * _DISTANCES])
        return np.log(np.sort(np.maximum(edges, np.maximum(prior[:, :1], 10 * _FAINT))))

    def _points(self) -> tuple[Array, Array, Array]:
        edges = self._edges()
        half = np.diff(edges)[..., None] / 2
        return edges, half, edges[:, :-1, None] + half * (1 + _NODES)

    def _panels(self) -> _Panels:
        edges, half, u = self._points()
        log = u + self._log_density(np.exp(u).reshape(len(u), -1)).reshape(u.shape)
        density = half * np.exp(log - log.max(axis=(1, 2), keepdims=True))
        return _Panels(edges, density, (density @ _WEIGHTS).cumsum(axis=1))

    def _mode(self) -> Array:
        """Take the best of many points, and close in on it."""
        v = np.exp(self._points()[2]).reshape(len(self.r), -1)
        rows = np.arange(len(v))
        for _ in range(_ZOOMS):
            best = v[rows, self._log_density(v).argmax(axis=1)][:, None]
            low = np.where(v < best, v, v[:, :1]).max(axis=1)
            high = np.where(v > best, v, v[:, -1:]).min(axis=1)
            v = np.linspace(low, high, 9, axis=1)
        # Where the density only falls from zero, the search stops just short of it.
        return np.where(best > 1e-6, best, 0.0)[:, 0]
