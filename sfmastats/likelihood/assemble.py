"""From a law's derivatives in a few numbers to the score and the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, MU, Terms
from sfmastats.likelihood.sample import Predictors, Sample, take
from sfmastats.likelihood.structures import shared_inefficiency
from sfmastats.typing import Array, PerRow

#: For each key of a `Terms`: its parameters, and its derivative in them (None: one).
Links = list[tuple[str, slice, Array | None]]


class Totals(NamedTuple):
    """A weighted log-likelihood with its gradient and Hessian."""

    value: float
    gradient: Array
    hessian: Array


class _Part(NamedTuple):
    terms: Terms
    links: Links
    by_row: bool = False  # whether a panel's rows, not its units, carry the terms


def log_likelihoods(sample: Sample, theta: Array) -> Array:
    """Return each unit's log-likelihood, unweighted."""
    values = np.empty(sample.n_units)
    for units, block in sample.blocks():
        at = block.predictors(theta)
        pooled = shared_inefficiency.pool(block, at)
        values[units] = block.law.log_density(pooled.resid, pooled.noise, at.eta, at.mu)
        if block.sizes is not None:
            values[units] += shared_inefficiency.log_within(block, at, pooled)
    return values


def totals(
    sample: Sample,
    theta: Array,
    weigh: Callable[[Array], Array] | None = None,
    plain_gamma: bool = False,
) -> Totals:
    """Sum the log-likelihood and its derivatives over the units.

    Parameters
    ----------
    sample : Sample
        The data.
    theta : ndarray
        The parameters, with variances as logs.
    weigh : callable, optional
        Gives weights from the units' log-likelihoods, in place of the sample's.
    plain_gamma : bool
        Differentiate in gamma and not in its log, which also works at zero.

    Returns
    -------
    Totals
    """
    size, blocks = len(theta), sample.blocks()
    value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
    weights = sample.weights
    if weigh and len(blocks) > 1:
        weights, weigh = weigh(log_likelihoods(sample, theta)), None
    for units, block in blocks:
        parts = _parts(block, theta, plain_gamma)
        values = parts[0].terms.value
        weight = weigh(values) if weigh else take(weights, units)
        value += values.sum() if weight is None else values @ weight
        for part in parts:
            spread = block.for_rows(weight) if part.by_row else weight
            _add(part, spread, gradient, hessian)
    if sample.sign > 0:  # then the residual falls as the frontier rises
        frontier = sample.slices[FRONTIER]
        gradient[frontier] *= -1
        hessian[frontier] *= -1
        hessian[:, frontier] *= -1
    return Totals(float(value), gradient, hessian)


def scores(sample: Sample, theta: Array, plain_gamma: bool = False) -> Array:
    """Return each unit's gradient, unweighted, as the rows of a matrix."""
    result = np.zeros((sample.n_units, len(theta)))
    for units, block in sample.blocks():
        for terms, links, by_row in _parts(block, theta, plain_gamma):
            for key, where, link in links:
                if key in terms.first:
                    score = _times(terms.first[key], link)
                    result[units, where] += block.total(score) if by_row else score
    result[:, sample.slices[FRONTIER]] *= -sample.sign
    return result


def _times(factor: Array, link: Array | None) -> Array:
    return factor[:, None] if link is None else (link.T * factor).T


def _add(part: _Part, weights: Array | None, gradient: Array, hessian: Array) -> None:
    def summed(term: Array, link: Array | None) -> PerRow:
        if link is None:
            return term.sum() if weights is None else term @ weights
        return (term if weights is None else term * weights) @ link

    (_, first, second), links = part.terms, part.links
    for position, (key, rows, left) in enumerate(links):
        if key in first:
            gradient[rows] += summed(first[key], left)
        for other, columns, right in links[position:]:
            term = second[key, other]
            if left is None:
                cross = summed(term, right).reshape(1, -1)
            elif right is None:
                cross = summed(term, left)[:, None]
            else:
                cross = (left.T * (term if weights is None else term * weights)) @ right
            hessian[rows, columns] += cross
            if other != key:
                hessian[columns, rows] += cross.T


def _parts(block: Sample, theta: Array, plain_gamma: bool) -> list[_Part]:
    at = block.predictors(theta)
    links = [(key, block.slices[key], design) for key, design in block.designs.items()]
    if block.sizes is None:
        terms = block.law.terms(
            at.resid, at.noise, at.eta, at.mu, GAMMA in block.slices
        )
        _carry_to_gamma(block, at, terms, plain_gamma)
        return [_Part(terms, links)]

    rows, entities, gradients = shared_inefficiency.entity_terms(block, at)
    rate = _carry_to_gamma(block, at, rows, plain_gamma)
    unit_links = {link[0]: link for link in links if link[0] in (ETA, MU)}
    for pooled, shares in gradients.items():
        link = np.zeros((len(theta), block.n_units)).T
        for key, share in shares.items():
            share = share * rate if key == GAMMA else share
            link[:, block.slices[key]] = block.total(_times(share, block.designs[key]))
        unit_links[pooled] = (pooled, slice(None), link)
    first = {key: entities.first[key] for key in (ETA, MU) if key in unit_links}
    ordered = [unit_links[k] for k in (FRONTIER, ETA, GAMMA, MU) if k in unit_links]
    return [
        _Part(rows, [link for link in links if link[0] not in (ETA, MU)], by_row=True),
        _Part(entities._replace(first=first), ordered),
    ]


def _carry_to_gamma(block: Sample, at: Predictors, terms: Terms, plain: bool) -> PerRow:
    """Turn derivatives in log w into those in gamma's predictor; return the rate."""
    all_gamma = np.ndim(block.known) == 0 and block.known == 0
    if GAMMA not in block.designs or (all_gamma and not plain):
        return 1.0
    rate = (1.0 if plain else at.gamma) / at.noise
    _, first, second = terms
    for pair, term in second.items():
        if pair.count(GAMMA) == 1:
            second[pair] = term * rate
    first[GAMMA] = first[GAMMA] * rate
    bend = second[GAMMA, GAMMA] * rate * rate
    second[GAMMA, GAMMA] = bend + first[GAMMA] * (-rate if plain else 1 - rate)
    return rate
