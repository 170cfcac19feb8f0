"""The density under t noise, for a law that has no closed form.

One integral over inefficiency, against the t density itself, then costs far less than
an integral for each of the mixture's normal noises.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, NOISE_DF
from sfmastats.likelihood.quadrature.integrals import (
    finite_slopes,
    in_chunks,
    panel_mean,
)
from sfmastats.likelihood.quadrature.law import QuadratureLaw
from sfmastats.likelihood.quadrature.panels import Integrand, integrate
from sfmastats.likelihood.student.mixture import RowIntegral, pairs_of
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class _StudentIntegrand(Integrand):
    df: float = 1.0

    def __call__(self, u: Array, rows: Array | slice) -> tuple[Array, Array, Array]:
        law, _, step = super().__call__(u, rows)
        z = step + self.gap[rows]
        return law, -(self.df + 1) / 2 * np.log1p(z * z / self.df), step


def _kernel_slopes(z: Array, y: Array, df: float) -> tuple[dict, dict]:
    """Differentiate the log t density at z, of which y is the inefficiency.

    Derivatives in the residual are per unit of the noise's scale.
    """
    square = z * z
    total = df + square
    share, log = square / total, df / 2 * np.log1p(square / df)
    slope, bend = -(df + 1) * z / total, (df + 1) * (2 * share - 1) / total
    rates = {FRONTIER: 1.0, ETA: y / 2, GAMMA: -z / 2}
    first = {key: slope * rate for key, rate in rates.items()}
    second = {(a, b): bend * rates[a] * rates[b] for a, b in pairs_of([*rates])}
    for key in rates:  # z falls at half its size in log w
        second[key, GAMMA] -= first[key] / 2
        second[key, NOISE_DF] = rates[key] * z * df * (1 - square) / total**2
    second[ETA, ETA] += first[ETA] / 2
    first[GAMMA] -= 0.5
    halves = np.array([df + 1, df]) / 2
    constant = -df / 2 * np.diff(special.digamma(halves))[0]
    first[NOISE_DF] = constant - 0.5 - log + (df + 1) / 2 * share
    constant -= df * df / 4 * np.diff(special.polygamma(1, halves))[0]
    second[NOISE_DF, NOISE_DF] = (
        constant - log + share * (df - (df + 1) / 2 * (1 - share))
    )
    return first, second


@dataclass(frozen=True)
class OverLaw(RowIntegral):
    """The log density, and then its derivatives in some keys and in their pairs."""

    law: QuadratureLaw
    df: float
    keys: tuple[str, ...]

    def by_rows(self, r: Array, w: PerRow, *others: PerRow) -> Array:
        """Integrate each row."""
        r, w, eta = np.broadcast_arrays(r, w, others[0])
        found = np.full((1 + len(self.keys) + len(pairs_of(self.keys)), len(r)), np.nan)
        for rows in in_chunks(np.flatnonzero(np.isfinite(r / w + w / eta + eta / w))):
            found[:, rows] = self._terms(r[rows], w[rows], eta[rows], others[1])
        return found

    def _terms(self, r: Array, w: Array, eta: Array, mu: PerRow) -> list[Array]:
        density, df = self.law.unit_density(mu), self.df
        integrand = _StudentIntegrand(
            density, -r / np.sqrt(eta), np.sqrt(w / eta), 0, df
        )
        panels = integrate(integrand)
        value = panels.log_total + np.log(
            special.poch(df / 2, 0.5) / np.sqrt(np.pi * df * w)
        )
        if not self.keys:
            return [value]
        z = panels.step + integrand.gap[panels.rows]
        y = panels.step + (integrand.origin / integrand.s)[panels.rows]
        first, second = _kernel_slopes(z, y, df)
        if own := self.law.own:
            first[own.key], second[own.key, own.key] = finite_slopes(density, panels.u)
        means = {key: panel_mean(panels, first[key]) for key in self.keys}
        gaps = {key: first[key] - means[key][panels.rows] for key in self.keys}
        units = dict.fromkeys(self.keys, 1.0) | {FRONTIER: np.sqrt(w)}
        bends = (
            panel_mean(panels, gaps[a] * gaps[b] + second.get((a, b), 0.0))
            / (units[a] * units[b])
            for a, b in pairs_of(self.keys)
        )
        return [value, *(means[key] / units[key] for key in self.keys), *bends]
