"""The likelihood of a residual, given that it fell in a window.

Trimming keeps a unit whose density passes a cut, which is a window for its residual.
With the windows held, the density over the window's probability has a score of mean
zero, whatever the windows are. An end is kept as its distance from the unit's own
residual, which does not change as the frontier moves.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, Law, Terms
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

# A probability below this is mostly rounding, and no fit that is near can have one.
_LEAST_MASS = 1e-9
_CLOSE = 1e-3  # in log density; the step that follows cubes the error
_MOST_STEPS = 200
_MANY_ROWS, _DEGREE = 1000, 14
#: The key of derivatives in the log of the ends' distances.
STRETCH = "stretch"


def find_windows(
    law: Law, r: Array, w: PerRow, eta: PerRow, mu: PerRow, cut: PerRow, kept: Array
) -> Array:
    """Return, in two columns, how far each residual can fall and rise and pass a cut.

    The units that are not kept get zeros, which stand for no window.
    """
    windows, units = np.zeros((2, len(r))).T, np.flatnonzero(kept)
    if not len(units):
        return windows
    r, *arguments = (take(values, units) for values in (r, w, eta, mu, cut))
    is_shared = not any(map(np.ndim, arguments))
    for column, side in enumerate((-1.0, 1.0)):
        end = _smooth_end(law, side, *arguments)
        if end is None:
            end = _end(law, side, r[:1] if is_shared else r, *arguments)
        windows[units, column] = np.maximum(side * (end - r), 1e-300)
    return windows


def _smooth_end(
    law: Law, side: float, w: PerRow, eta: PerRow, mu: PerRow, cut: PerRow
) -> Array | None:
    """Interpolate the ends of many rows that differ only in noise, if that is exact."""
    if np.size(w) < _MANY_ROWS or any(map(np.ndim, (eta, mu, cut))):
        return None
    log_w = np.log(w)
    # The range is rounded outward, so that the blocks of a large sample share a series.
    span = np.floor(16 * log_w.min()) / 16, np.floor(16 * log_w.max() + 1) / 16
    series = _end_series(law, side, span, float(eta), float(mu), float(cut))
    return None if series is None else series(log_w)


@lru_cache(maxsize=8)
def _end_series(
    law: Law, side: float, span: tuple[float, float], eta: float, mu: float, cut: float
) -> Chebyshev | None:
    """Return an end as a series in log w, or None if that is not accurate."""

    def ends(log_w: Array) -> Array:
        w = np.exp(log_w)
        inner = np.full(len(w), -law.moments(eta, mu).mean)
        is_inside = law.log_density(inner, w, eta, mu) > cut
        return (
            _end(law, side, inner, w, eta, mu, cut) if is_inside.all() else w * np.nan
        )

    series = Chebyshev.interpolate(ends, _DEGREE, span)
    is_short = np.abs(series.coef[-2:]).sum() < 1e-7 * np.exp(span[0] / 2)
    return series if is_short else None


def _end(
    law: Law, side: float, inner: Array, w: PerRow, eta: PerRow, mu: PerRow, cut: PerRow
) -> Array:
    """Find where the log density falls to the cut, on one side of a point above it."""
    mean, variance, _ = law.moments(eta, mu)
    spread = np.sqrt(w if side > 0 else w + np.minimum(variance, 25 * mean**2))
    # All is mirrored so that the end lies to the right. No mode lies beyond the guess.
    low, high = side * inner, np.full(len(inner), np.inf)
    x = np.maximum(low, 2 * spread + mean * (side < 0))
    ends, active = np.empty(len(x)), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        value, first, second = law.terms(
            side * x, take(w, active), take(eta, active), take(mu, active), noise=False
        )
        excess, fall = value - take(cut, active), -side * first[FRONTIER]
        low, high = np.where(excess >= 0, x, low), np.where(excess < 0, x, high)
        with np.errstate(all="ignore"):  # a step that fails is replaced below
            root = np.sqrt(fall * fall - 2 * second[FRONTIER, FRONTIER] * excess)
            moved = x + 2 * excess / (fall + np.where(root > 0, root, fall))
        is_sound = (moved >= low) & (moved <= high) & (moved < np.inf)
        farther = x + np.abs(x) + take(spread, active)
        halved = np.where(high < np.inf, (low + high) / 2, farther)
        ends[active] = x = np.where(is_sound, moved, halved)
        # Near the mode the density is flat, so a small excess is a long way.
        close = _CLOSE * np.clip(np.abs(fall) * take(spread, active), 1e-4, 1)
        going = (np.abs(excess) > close) & (high - low > 1e-15 * np.abs(x))
        if not going.any():
            break
        active, x, low, high = active[going], x[going], low[going], high[going]
    return side * ends


def cdf_terms(
    law: Law, x: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool
) -> Terms:
    """Return the distribution function F with two derivatives, from the density's.

    The heat equation gives those in w. F does not change when every length is scaled
    alike, and Euler's identity for that gives those in eta.
    """
    value, first, second = law.terms(x, w, eta, mu, noise)
    keys = [key for key in law.order() if noise or key != GAMMA]
    density, slope = np.exp(value), first[FRONTIER]
    cdf, heat = law.cdf(x, w, eta, mu), density * (0.5 * w)
    one = {FRONTIER: density, GAMMA: heat * slope}
    two = {(FRONTIER, key): density * first[key] for key in keys}
    for key in keys:
        two[GAMMA, key] = heat * (slope * first[key] + second[FRONTIER, key])
    if noise:
        two[GAMMA, GAMMA] += one[GAMMA]
    other, is_length = law.own and law.own.key, bool(law.own and not law.own.is_log)
    if other:
        one[other], two[other, other] = law.cdf_slopes(x, w, eta, mu, cdf, density)
    if ETA in keys:
        lengths = {FRONTIER: -0.5 * x, GAMMA: -1.0}
        if other and is_length:
            lengths[other] = -0.5 * mu
        one[ETA] = sum(rate * one[key] for key, rate in lengths.items())
        if other:
            two[other, FRONTIER], two[other, GAMMA] = (
                two[FRONTIER, other],
                two[GAMMA, other],
            )
            two[other, ETA] = sum(
                rate * two[key, other] for key, rate in lengths.items()
            )
            two[other, ETA] -= 0.5 * one[other] * is_length
            two[ETA, other] = two[other, ETA]
        two[ETA, GAMMA] = two[GAMMA, ETA]
        two[ETA, ETA] = sum(rate * two[key, ETA] for key, rate in lengths.items())
    pairs = [(key, later) for at, key in enumerate(keys) for later in keys[at:]]
    return Terms(cdf, {key: one[key] for key in keys}, {p: two[p] for p in pairs})


def add_stretch(cdf: Terms, distance: Array) -> None:
    """Add, under STRETCH, the derivatives in the log of an end's distance."""
    _, first, second = cdf
    for key in first:
        second[key, STRETCH] = distance * second[FRONTIER, key]
    first[STRETCH] = distance * first[FRONTIER]
    second[STRETCH, STRETCH] = distance * second[FRONTIER, STRETCH] + first[STRETCH]


def _log_mass(mass: Array, windows: Array) -> tuple[Array, Array]:
    """Return the log and the inverse of each probability; zeros without a window."""
    has_window = windows[:, 0] > 0
    usable = has_window & (mass > _LEAST_MASS)
    mass = np.where(usable, mass, 1.0)
    return np.where(usable == has_window, np.log(mass), np.inf), usable / mass


def window_log_mass(
    law: Law, r: Array, w: PerRow, eta: PerRow, mu: PerRow, windows: Array
) -> Array:
    """Return the log of each window's probability."""
    low, high = (law.cdf(x, w, eta, mu) for x in (r - windows[:, 0], r + windows[:, 1]))
    return _log_mass(high - low, windows)[0]


def windowed_terms(
    law: Law,
    r: Array,
    w: PerRow,
    eta: PerRow,
    mu: PerRow,
    noise: bool,
    windows: Array | None,
    stretch: bool = False,
) -> Terms:
    """Return a law's `terms`, given that each residual lies in its window.

    With `stretch`, they include those of `add_stretch`.
    """
    terms = law.terms(r, w, eta, mu, noise)
    if windows is None:
        return terms
    low = law.over_normal_noises(cdf_terms, r - windows[:, 0], w, eta, mu, noise)
    high = law.over_normal_noises(cdf_terms, r + windows[:, 1], w, eta, mu, noise)
    if stretch:
        add_stretch(low, -windows[:, 0])
        add_stretch(high, windows[:, 1])
    log_mass, inverse = _log_mass(high.value - low.value, windows)
    rates = {key: (high.first[key] - low.first[key]) * inverse for key in high.first}
    for key, rate in rates.items():
        terms.first[key] = terms.first.get(key, 0.0) - rate
    for pair, bend in high.second.items():
        bend = (bend - low.second[pair]) * inverse - rates[pair[0]] * rates[pair[1]]
        terms.second[pair] = terms.second.get(pair, 0.0) - bend
    return terms._replace(value=terms.value - log_mass)
