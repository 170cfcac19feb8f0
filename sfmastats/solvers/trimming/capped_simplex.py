"""Trimming by projected gradient on the capped simplex, after Zheng et al."""

import numpy as np
from scipy.optimize import brentq

from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber
from sfmastats.solvers.trimming.rule import TrimRule
from sfmastats.typing import Array

_FIRST_STEP, _GROWTH, _STEPS = 0.5, 3.0, 12


def project_capped(values: Array, total: float) -> Array:
    """Return the nearest point with entries in [0, 1] that sum to `total`."""
    # The shift is within one of the value at that rank, however wide the rest range.
    pivot = -np.partition(-values, int(np.ceil(total)) - 1)[int(np.ceil(total)) - 1]
    centred = values - pivot
    shift = brentq(lambda s: np.clip(centred - s, 0, 1).sum() - total, -1.5, 0.5)
    return np.clip(centred - shift, 0, 1)


def relax_and_round(rule: TrimRule, climb: Climber, point: Point) -> Point:
    """Move fractional weights up their gradient, with ever longer steps.

    The gradient of the maximised likelihood in a unit's weight is that unit's
    log-likelihood. Long steps drive every weight to zero or one.
    """
    problem, sample = rule.problem, rule.problem.sample
    kept = sample.n_units - rule.count
    weights = np.full(sample.n_units, kept / sample.n_units)
    for length in _FIRST_STEP * _GROWTH ** np.arange(_STEPS):
        gradient = rule.per_row(log_likelihoods(sample, sample.pack(point)))
        weights = project_capped(weights + length * gradient, kept)
        solution = climb(problem.keeping(weights), point)
        point = solution.point
        if solution.status != "converged" or (weights * (1 - weights)).max() < 1e-9:
            break
    return point
