"""The weights of the candidates."""

import numpy as np

from sfmastats.estimation.held import Held
from sfmastats.inference.uncertainty.clusters import clustered_products
from sfmastats.likelihood.assemble import scores
from sfmastats.typing import Array

# These two were chosen on the simulated worlds of benchmarks/worlds.py. The head start,
# in log evidence, is for the user's own model, and narrows the band when that is right.
_PLAIN_UNITS, _HEAD_START = 400, 2.0
_LEAST_WEIGHT = 0.002


def design_effect(held: Held, clusters: Array | None) -> float:
    """Return how many times clusters widen the variance of a fit's scores, on average.

    A likelihood that takes rows as independent overstates its evidence by as much.
    """
    if clusters is None:
        return 1.0
    problem, theta = held.problem.at(held.point)
    counts = problem.sample.counts
    by_unit = np.where(counts[:, None] > 0, scores(problem.sample, theta), 0)
    by_unit -= np.average(by_unit, axis=0, weights=counts)  # constraints leave a mean
    left, sizes, _ = np.linalg.svd(
        by_unit * np.sqrt(counts)[:, None], full_matrices=False
    )
    white = left[:, sizes > 1e-10 * sizes[0]].T * np.sqrt(counts)
    products = clustered_products(white, counts, clusters, None)
    return max(float(np.trace(products)) / len(white), 1.0)


def discount(units: float, effect: float) -> float:
    """Return what log-likelihoods are divided by, given the design effect.

    No candidate is exactly true. The gaps between their log-likelihoods grow with the
    rows, and the least wrong would take all the weight, though another may be nearer in
    its frontier. So past a few hundred units, evidence grows only as their square root.
    """
    return effect * max(units / effect / _PLAIN_UNITS, 1.0) ** 0.5


def weights_of(llf: Array, free: Array, is_own: Array, divisor: float) -> Array:
    """Return Akaike's weights on the discounted likelihoods; the least become zero."""
    evidence = llf / divisor - free + _HEAD_START * is_own
    weights = np.exp(evidence - evidence.max())
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()
