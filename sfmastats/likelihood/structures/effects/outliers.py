"""How far out a row lies, given the other rows of its entity."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import Law
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.structures.effects.integrand import Integrand, Rows
from sfmastats.likelihood.structures.effects.posterior import Posterior
from sfmastats.typing import Array


def _cdf(law: Law, rows: Rows) -> Array:
    flat = (np.broadcast_to(values, rows.resid.shape).ravel() for values in rows)
    return law.cdf(*flat).reshape(rows.resid.shape)


def owners(integrand: Integrand) -> Array:
    """Return the entity of each row."""
    return np.repeat(np.arange(len(integrand.sizes)), integrand.sizes)


def share_below(whole: Integrand, kept: Array, rows: Array) -> Array:
    """Return P(R <= r) for some rows, each given its entity's other kept rows."""
    first, entities = whole.first_rows, owners(whole)[rows]
    shares = np.full(len(rows), 0.5)  # where a free effect has no other row to go by
    judged = np.arange(len(rows))
    if whole.prior.is_flat:
        judged = np.flatnonzero(whole.total(1.0 * kept)[entities] > kept[rows])
    blocks = np.cumsum(whole.sizes[entities[judged]]) // 100_000
    for some in np.split(judged, np.flatnonzero(np.diff(blocks)) + 1):
        if not len(some):
            continue
        copies = whole.take(entities[some])
        shift = first[entities[some]] - copies.first_rows
        source = np.repeat(shift, copies.sizes) + np.arange(copies.sizes.sum())
        others = kept[source] & (source != np.repeat(rows[some], copies.sizes))
        own = whole.rows.take(rows[some])

        def below(effect: Array, cases: Array, own: Rows = own) -> Array:
            return _cdf(whole.law, own.take(cases).less(effect))

        posterior = Posterior.of(copies.where(others))
        shares[some] = posterior.probability(below, np.arange(len(some)))
    return shares


def suspects(whole: Integrand, kept: Array) -> Array:
    """Return the kept rows that lie highest and lowest in their entities."""
    resid, noise, eta, mu = whole.rows
    part, of_row = whole.where(kept), owners(whole)
    with np.errstate(all="ignore"):  # an entity may have no kept row
        gap = resid - part.as_if_normal[0][of_row]
    mean, variance, _ = whole.law.moments(eta, mu)
    spread = np.sqrt(noise + variance)
    found = []
    for score in (gap / np.sqrt(noise), (gap + mean) / spread, -(gap + mean) / spread):
        score = np.where(kept, score, -np.inf)
        tops = np.flatnonzero(kept & (score == whole.largest(score)[of_row]))
        found.append(tops[np.unique(of_row[tops], return_index=True)[1]])
    return np.unique(np.concatenate(found))


def level_tails(integrand: Integrand) -> Array:
    """Return how likely a new effect is to lie farther out than each entity's.

    It is a posterior predictive p-value (Meng, 1994), which errs on the large side.
    """
    prior = integrand.prior

    def below(effect: Array, cases: Array) -> Array:
        own = prior.take(cases)
        if own.is_skew_normal:
            return _cdf(HalfNormal(), Rows(effect, own.gamma, own.eta, 0.0))
        if own.eta is None:
            return special.ndtr(effect / np.sqrt(own.gamma))
        return 2 * special.ndtr(effect / np.sqrt(own.eta))

    entities = np.arange(len(integrand.sizes))
    return two_sided(Posterior.of(integrand).mean(below, entities))


def two_sided(below: Array) -> Array:
    """Return twice the smaller tail."""
    return np.clip(2 * np.minimum(below, 1 - below), 0, 1)
