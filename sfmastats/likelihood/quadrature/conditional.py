"""The law of inefficiency given the residual, by quadrature."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sfmastats.likelihood.quadrature import hermite, integrals
from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.likelihood.quadrature.integrals import in_chunks
from sfmastats.likelihood.quadrature.panels import NODES, WEIGHTS, Integrand, integrate
from sfmastats.likelihood.quadrature.table import evaluate
from sfmastats.typing import Array, PerRow

# The panels of up to this many rows are kept, for one quantile after another.
_KEPT_ROWS = 100_000
_MOST_STEPS = 60
_ZOOM, _ZOOMS = np.linspace(0, 1, 9)[:, None], 17


class _Ladder(NamedTuple):
    """Each row's panels from left to right, in a column padded with empty ones."""

    integrand: Integrand
    left: Array
    right: Array
    mass: Array
    log_total: Array


def _ladder(integrand: Integrand) -> _Ladder:
    panels = integrate(integrand)
    order = np.lexsort((panels.left, panels.rows))
    rows = panels.rows[order]
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    padded = np.zeros((3, place.max() + 1, len(integrand.t)))
    found = np.array([panels.left, panels.right, panels.weights.sum(axis=0)])
    padded[:, place, rows] = found[:, order]
    return _Ladder(integrand, padded[0], padded[1], padded[2], panels.log_total)


def _quantile(ladder: _Ladder, probability: Array) -> Array:
    """Find the panel, and then the point in it by Newton steps on the log mass."""
    rows, above = np.arange(len(probability)), ladder.mass.cumsum(axis=0)
    probability = np.clip(probability, 1e-300, 1.0) * above[-1]
    panel = (above >= probability).argmax(axis=0), rows
    low, high, mass = ladder.left[panel], ladder.right[panel], ladder.mass[panel]
    share = np.clip(1 - (above[panel] - probability) / mass, 1e-16, 1 - 1e-16)
    u, found = low + share * (high - low), np.empty(len(rows))
    # The mass is measured from the nearer end of the panel.
    end, wanted = np.where(share < 0.5, low, high), np.minimum(share, 1 - share) * mass
    for _ in range(_MOST_STEPS):
        law, kernel, _ = ladder.integrand(end + (u - end) * NODES, rows)
        values = np.exp(law + kernel - ladder.log_total[rows])
        area = (WEIGHTS[:, 0] @ values) * (u - end)
        excess = np.log(np.abs(area) / wanted)
        is_past = (excess > 0) == (u > end)
        low, high = np.where(is_past, low, u), np.where(is_past, u, high)
        moved = u - excess * area / values[-1]
        is_sound = (moved >= low) & (moved <= high)
        found[rows] = u = np.where(is_sound, moved, (low + high) / 2)
        going = ~(is_sound & (np.abs(excess) < 1e-4)) & (low < u) & (u < high)
        if not going.any():
            break
        rows, u, low, high, end, wanted = (
            array[going] for array in (rows, u, low, high, end, wanted)
        )
    support = ladder.integrand.density.support
    return support.low + support.rise(found)


class _Quantiles:
    """The quantiles of x in some rows: by a Hermite series, or else from panels."""

    def __init__(self, density: UnitDensity, t: Array, s: Array) -> None:
        clear = np.flatnonzero(hermite.is_clear(density, t, s))
        nodes = hermite.nodes(density, t[clear], s[clear])
        series, is_short = hermite.series(nodes.weights)
        is_short &= nodes.is_accurate
        self.quick, self.series = clear[is_short], series[:, is_short]
        self.t, self.s = t[self.quick], s[self.quick]
        # The law bends a fainter noise than the nodes' by so much less.
        self.bend = self.s / nodes.s[is_short]
        others = in_chunks(np.delete(np.arange(len(t)), self.quick))
        self.ladders = [(r, _ladder(Integrand(density, t[r], s[r]))) for r in others]

    def __call__(self, probability: Array) -> Array:
        found = np.empty(len(probability))
        normal = np.clip(special.ndtri(probability[self.quick]), -7, 7)
        z = normal + self.bend * (hermite.quantile(self.series, normal) - normal)
        found[self.quick] = self.t + self.s * z
        for rows, ladder in self.ladders:
            found[rows] = _quantile(ladder, probability[rows])
        return found


def _mode(integrand: Integrand) -> Array:
    """Take the best of many points, and close in on it."""
    support, columns = integrand.density.support, np.arange(len(integrand.t))
    cuts = integrand.cuts()
    u = cuts[:-1, None] + np.diff(cuts, axis=0)[:, None] * _ZOOM[:-1]
    u = np.vstack([u.reshape(-1, len(columns)), cuts[-1]])
    for _ in range(_ZOOMS):
        law, kernel, _ = integrand(u, slice(None))
        best = u[(law + kernel - support.log_slope(u)).argmax(axis=0), columns]
        low = np.where(u < best, u, u[0]).max(axis=0)
        high = np.where(u > best, u, u[-1]).min(axis=0)
        u = low + (high - low) * _ZOOM
    # Where the density only falls from an end, the search stops just short of it.
    rise = support.rise(best)
    return support.low + rise * (rise > 1e-9 * np.minimum(integrand.s, 1))


@dataclass(frozen=True)
class QuadratureConditional:
    """The law of ``scale * x`` in each row, given t."""

    density: UnitDensity
    t: Array
    s: Array
    scale: Array

    @np.errstate(all="ignore")
    def mean(self) -> Array:
        """Return the conditional mean."""
        mean = np.empty(len(self.t))
        for rows in in_chunks(np.arange(len(mean)), _KEPT_ROWS):
            arguments = self.density, self.t[rows], self.s[rows]
            mean[rows] = evaluate(integrals.with_derivatives, *arguments)[-1]
        return self.scale * mean

    @np.errstate(all="ignore")
    def mode(self) -> Array:
        """Return the conditional mode, which is a pole of the law if it has one."""
        support, (at_low, at_high) = self.density.support, self.density.poles
        if at_low or at_high:
            is_high = not at_low or at_high & (2 * self.t > support.low + support.high)
            return self.scale * np.where(is_high, support.high, support.low)
        mode = np.empty(len(self.t))
        for rows in in_chunks(np.arange(len(mode))):
            mode[rows] = _mode(Integrand(self.density, self.t[rows], self.s[rows]))
        return self.scale * mode

    @np.errstate(all="ignore")
    def efficiency(self) -> Array:
        """Return E[exp(-v)]; that factor only shifts the noise's kernel."""
        t, s, scale, result = self.t, self.s, self.scale, np.empty(len(self.t))
        shift = scale * s * s
        for rows in in_chunks(np.arange(len(t)), _KEPT_ROWS):
            there, here = (
                evaluate(integrals.log_density, self.density, at, s[rows])[0]
                for at in (t[rows] - shift[rows], t[rows])
            )
            result[rows] = there - here
        return np.exp(np.minimum(result - scale * (t - shift / 2), 0))

    @np.errstate(all="ignore")
    def quantile(self, probability: PerRow) -> Array:
        """Return a conditional quantile."""
        wanted, found = (
            np.broadcast_to(probability, self.t.shape),
            np.empty(len(self.t)),
        )
        for rows in in_chunks(np.arange(len(found)), hermite.ROWS):
            run = self._runs.get(rows[0])
            run = run or _Quantiles(self.density, self.t[rows], self.s[rows])
            if rows[-1] < _KEPT_ROWS:
                self._runs[rows[0]] = run
            found[rows] = run(wanted[rows])
        return self.scale * found

    def for_rows(self, unit_of_row: Array, factor: PerRow) -> "QuadratureConditional":
        """Return the law of some of the units, which may repeat, times a factor."""
        t, s, scale = (values[unit_of_row] for values in (self.t, self.s, self.scale))
        return replace(self, t=t, s=s, scale=scale * factor)

    @cached_property
    def _runs(self) -> dict[int, _Quantiles]:
        return {}
