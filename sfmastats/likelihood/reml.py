"""What REML adds to the likelihood of a meta-analysis."""

import numpy as np

from sfmastats.likelihood.assemble import Totals, totals
from sfmastats.likelihood.law import GAMMA
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structures.effects.normal import ThreeLevel
from sfmastats.typing import Array


def _leverage_parts(sample: Sample, theta: Array) -> tuple[Array, Array, float]:
    """Return d log w / d theta, an orthonormal basis of W^(1/2) X, log |X'WX|."""
    at = sample.predictors(theta)
    counts = sample.for_rows(sample.counts)
    basis, triangle = np.linalg.qr(sample.x * np.sqrt(counts / at.noise)[:, None])
    design = sample.designs.get(GAMMA)
    rate = np.broadcast_to(at.gamma / at.noise, counts.shape)[:, None]
    log_determinant = 2 * np.log(np.abs(triangle.diagonal())).sum()
    return rate if design is None else rate * design, basis, log_determinant


def _coupling(rates: Array, basis: Array) -> Array:
    projected = np.stack([(basis.T * rate) @ basis for rate in rates.T])
    return np.einsum("iab,jab->ij", projected, projected)


def reml_terms(sample: Sample, theta: Array) -> Totals:
    """Return (p log 2 pi + log|X'X| - log|X'WX|) / 2, as metafor does."""
    x, counts = sample.x, sample.for_rows(sample.weights)
    gram = (x.T if counts is None else x.T * counts) @ x
    value = x.shape[1] * LOG_2PI + np.linalg.slogdet(gram)[1]
    if sample.has_effects:
        rest, gradient, hessian = ThreeLevel(sample, theta).determinant_terms()
        return Totals(float(value / 2 + rest), gradient, hessian)
    rates, basis, log_determinant = _leverage_parts(sample, theta)
    value -= log_determinant
    gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    if GAMMA in sample.designs:
        where, design = sample.slices[GAMMA], sample.designs[GAMMA]
        weighted = rates.T * (basis**2).sum(axis=1)
        gradient[where] = weighted.sum(axis=1) / 2
        own = (1.0 if design is None else design) - 2 * rates
        hessian[where, where] = (weighted @ own + _coupling(rates, basis)) / 2
    return Totals(float(value) / 2, gradient, hessian)


def expected_information(sample: Sample, theta: Array, reml: bool) -> Array:
    """Return the Fisher information of a meta-analysis, which metafor inverts."""
    if sample.structure.free_levels:  # which metafor has not; the observed one serves
        return -totals(sample, theta).hessian
    if sample.has_effects:
        return ThreeLevel(sample, theta).expected_information(reml)
    at, x, counts = sample.predictors(theta), sample.x, sample.for_rows(sample.counts)
    information = np.zeros((len(theta), len(theta)))
    information[: x.shape[1], : x.shape[1]] = (x.T * (counts / at.noise)) @ x
    if GAMMA in sample.designs:
        rates, basis, _ = _leverage_parts(sample, theta)
        block = (rates.T * counts) @ rates
        if reml:
            block -= 2 * (rates.T * (basis**2).sum(axis=1)) @ rates
            block += _coupling(rates, basis)
        where = sample.slices[GAMMA]
        information[where, where] = block / 2
    return information
