"""From a law's derivatives in a few numbers to the score and the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structure import Part, times
from sfmastats.likelihood.structures.effects.anchor import anchor_scores, anchor_totals
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_WIDE = 16


class Totals(NamedTuple):
    """A weighted log-likelihood with its gradient and Hessian."""

    value: float
    gradient: Array
    hessian: Array


def log_likelihoods(sample: Sample, theta: Array) -> Array:
    """Return each unit's log-likelihood, unweighted."""
    values = np.empty(sample.n_units)
    for units, block in sample.blocks():
        values[units] = block.structure.log_likelihoods(block, block.predictors(theta))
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
    weights, anchors = sample.weights, []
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
            if part.anchor is not None:
                anchors.append(part.anchor)
    if anchors:
        extra = anchor_totals(np.vstack(anchors), weight if weigh else weights)
        value, gradient, hessian = (
            value + extra[0],
            gradient + extra[1],
            hessian + extra[2],
        )
    if sample.sign > 0:  # then the residual falls as the frontier rises
        frontier = sample.slices[FRONTIER]
        gradient[frontier] *= -1
        hessian[frontier] *= -1
        hessian[:, frontier] *= -1
    return Totals(float(value), gradient, hessian)


def scores(sample: Sample, theta: Array, plain_gamma: bool = False) -> Array:
    """Return each unit's gradient, unweighted, as the rows of a matrix."""
    result, anchors = np.zeros((sample.n_units, len(theta))), []
    for units, block in sample.blocks():
        for terms, links, by_row, _, anchor in _parts(block, theta, plain_gamma):
            for key, where, link in links:
                if key in terms.first:
                    score = times(terms.first[key], link)
                    result[units, where] += block.total(score) if by_row else score
            if anchor is not None:
                anchors.append(anchor)
    if anchors:
        result += anchor_scores(np.vstack(anchors), sample.weights)
    result[:, sample.slices[FRONTIER]] *= -sample.sign
    return result


def _parts(block: Sample, theta: Array, plain_gamma: bool) -> list[Part]:
    return block.structure.parts(block, block.predictors(theta), plain_gamma)


def _cross(left: Array, weights: Array, right: Array) -> Array:
    """Return left' diag(weights) right; a wide, symmetric one in half the work."""
    if left is right and left.shape[1] >= _WIDE and weights.max() <= 0:
        scaled = left.T * np.sqrt(-weights)
        return -(scaled @ scaled.T)
    return (left.T * weights) @ right


def _add(part: Part, weights: Array | None, gradient: Array, hessian: Array) -> None:
    def summed(term: Array, link: Array | None) -> PerRow:
        if link is None:
            return term.sum() if weights is None else term @ weights
        return (term if weights is None else term * weights) @ link

    for wide, units in part.spreads:
        hessian += (wide.T if weights is None else wide.T * weights[units]) @ wide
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
                cross = _cross(left, term if weights is None else term * weights, right)
            hessian[rows, columns] += cross
            if other != key:
                hessian[columns, rows] += cross.T
