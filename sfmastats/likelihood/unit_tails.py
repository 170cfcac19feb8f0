"""How surprising each row or entity is."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Predictors, Sample, take
from sfmastats.likelihood.structures.shared_inefficiency import pool
from sfmastats.likelihood.tail_probability import tail_probabilities
from sfmastats.typing import Array


def unit_tails(sample: Sample, at: Predictors, exact_below: float = 1.0) -> Array:
    """Return each unit's two-sided tail probability.

    An entity can be extreme in its level or in the scatter of its rows, and gets
    twice the smaller probability. Units that surely exceed `exact_below` get 1.
    """
    pooled, law = pool(sample, at), sample.law
    units = np.arange(sample.n_units)
    if exact_below < 1:
        # A log-concave density falls off about as fast as its slope says.
        terms = law.terms(pooled.resid, pooled.noise, at.eta, at.mu, noise=False)
        spread = np.sqrt(pooled.noise + law.moments(at.eta, at.mu).variance)
        rough = np.exp(terms.value) / (np.abs(terms.first[FRONTIER]) + 1 / spread)
        units = np.flatnonzero((rough < 2 * exact_below) | (pooled.resid > 0))
    arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
    sides = tail_probabilities(law, *(take(values, units) for values in arguments))
    tails = np.ones(sample.n_units)
    tails[units] = 2 * np.minimum(*sides)
    if sample.sizes is not None:
        scatter = sample.total(pooled.within**2 / at.noise)
        within = special.chdtrc(np.maximum(sample.sizes - 1, 1), scatter)
        tails = np.where(sample.sizes > 1, 2 * np.minimum(tails, within), tails)
    return np.minimum(tails, 1.0)
