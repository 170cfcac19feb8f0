"""The outcomes with which trimming would have kept an entity.

Its pooled residual has a window given its scatter, and its scatter has one given that
residual. Both are fixed sets of outcomes, while pooling changes with the parameters.
So each is restated at other parameters, in a way that is exact to first order.
"""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import DECAY, GAMMA, Terms
from sfmastats.likelihood.structure import Data, Pooled, Predictors, times
from sfmastats.likelihood.window import find_windows
from sfmastats.typing import Array, PerRow

# The columns of a window that follow its two ends.
_SCATTER, _VOLUME, _STRETCH_RATE, _LOG_DECAYS = range(2, 6)


def decay_factor(at: Predictors) -> PerRow:
    """Return each row's multiple of its entity's inefficiency."""
    return at.of.get(DECAY, 1.0)


def entity_windows(
    sample: Data, at: Predictors, pooled: Pooled, level_cut: Array, kept: Array
) -> Array:
    """Describe the windows, given the log density that each pooled residual needs."""
    arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
    ends = find_windows(sample.law, *arguments, level_cut, kept)
    room = np.maximum(sample.law.log_density(*arguments) - level_cut, 0)
    scatter = np.maximum(sample.total(pooled.within**2 / at.noise) + 2 * room, 1e-12)
    rate = np.zeros(len(ends))
    if (design := sample.designs.get(DECAY)) is not None:
        periods = design[:, 0]
        pull = sample.total(periods * decay_factor(at) ** 2 / at.noise) * pooled.noise
        np.divide(pull, sample.total(periods), out=rate, where=pull != 0)
    volume, decays = (
        _log_volume(sample, at, pooled),
        sample.total(np.log(decay_factor(at))),
    )
    return np.column_stack([ends, scatter, volume, rate, decays])


def _log_volume(sample: Data, at: Predictors, pooled: Pooled) -> Array:
    """Return the log determinant of the noise that pooling leaves over."""
    return sample.total(np.log(at.noise)) - np.log(pooled.noise)


def _log_stretch(sample: Data, at: Predictors) -> Array:
    """Return how much larger this decay makes a pooled residual."""
    fall = sample.windows[:, _LOG_DECAYS] - sample.total(np.log(decay_factor(at)))
    return sample.windows[:, _STRETCH_RATE] * fall


def stretch_link(sample: Data) -> Array:
    """Return the derivative of each window's log stretch in the decay."""
    return times(-sample.windows[:, _STRETCH_RATE], sample.total(sample.designs[DECAY]))


def level_ends(sample: Data, at: Predictors) -> Array:
    """Return how far each pooled residual can fall and rise."""
    stretch = np.exp(np.clip(_log_stretch(sample, at), -15, 15))
    return sample.windows[:, :2] * stretch[:, None]


def scatter_terms(sample: Data, at: Predictors, pooled: Pooled) -> Terms:
    """Return minus the log probability of a scatter that passes.

    The derivatives are in the log volume: the sum of the rows' log noise, less the
    pooled log noise, plus twice the log stretch, which takes the decay out again.
    """
    windows, sizes = sample.windows, sample.structure.sizes
    df, counts = np.maximum(sizes - 1, 1), (sizes > 1) & (windows[:, 0] > 0)
    volume = _log_volume(sample, at, pooled) + 2 * _log_stretch(sample, at)
    shrink = np.clip((windows[:, _VOLUME] - volume) / df, -60, 60)
    x = windows[:, _SCATTER] * np.exp(shrink) / 2
    log_mass = np.log(np.maximum(special.gammainc(df / 2, x), 1e-300))
    rate = counts * np.exp(df / 2 * np.log(x) - x - special.gammaln(df / 2) - log_mass)
    bend = rate * (rate + x - df / 2) / df**2
    return Terms(-log_mass * counts, {GAMMA: rate / df}, {(GAMMA, GAMMA): bend})
