"""The likelihood in terms of `params`, where variances are not logs."""

from dataclasses import replace

import numpy as np

from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.assemble import log_likelihoods, scores, totals
from sfmastats.likelihood.law import GAMMA
from sfmastats.likelihood.sample import Sample
from sfmastats.solvers.step import make_definite
from sfmastats.typing import Array

_MOST_STEPS, _SETTLED = 100, 1e-14


def _with_best(sample: Sample, theta: Array, free: Array) -> Array:
    """Maximise in some parameters, by Newton steps that are halved until they gain."""
    at = totals(sample, theta)
    for _ in range(_MOST_STEPS):
        curvature, step = -at.hessian[np.ix_(free, free)], np.zeros(len(theta))
        curvature = make_definite(
            curvature, np.abs(curvature.diagonal()) ** -0.5, 1e-12
        )
        step[free] = np.linalg.solve(curvature, at.gradient[free])
        if not step @ at.gradient > _SETTLED:
            break
        for length in 0.5 ** np.arange(30):
            with np.errstate(all="ignore"):
                there = totals(sample, theta + length * step)
            if there.value >= at.value - 1e-12 * abs(at.value):
                theta, at = theta + length * step, there
                break
    return theta


class _At:
    """A sample and its vector at some `params`, with the way back to their order."""

    def __init__(self, specification: Specification, params: object) -> None:
        point = specification.point_of(params)
        self.sample: Sample
        self.sample, self.theta = specification.fitted(point)
        hidden = specification.hidden_keys
        if hidden:  # the first stages are not in `params`, so they are profiled out
            free = np.r_[tuple(self.sample.slices[key] for key in hidden)]
            self.theta = _with_best(self.sample, self.theta, free)
            point = self.sample.unpack(self.theta)
        self.plain_gamma = GAMMA in specification.variances
        if self.plain_gamma and GAMMA not in point:  # its one-sided derivative exists
            designs = specification.sample.at({**point, GAMMA: np.zeros(1)})[0].designs
            self.sample = replace(self.sample, designs=designs)
            self.theta = self.sample.pack({**point, GAMMA: np.array([-np.inf])})
        self.size = len(specification.param_names)
        self.where = np.r_[
            tuple(specification.slices[key] for key in self.sample.designs)
        ]
        self.rates = np.ones(len(self.theta))
        keys = specification.logged.keys() & point.keys() - {GAMMA}
        self.logs = [self.sample.slices[key].start for key in keys]
        self.rates[self.logs] = np.exp(-self.theta[self.logs])
        self.weights = 1.0 if self.sample.weights is None else self.sample.weights


def by_unit(specification: Specification, params: object) -> Array:
    """Return each unit's weighted log-likelihood."""
    at = _At(specification, params)
    return log_likelihoods(at.sample, at.theta) * at.weights


def score_by_unit(specification: Specification, params: object) -> Array:
    """Return each unit's weighted gradient."""
    at = _At(specification, params)
    result = np.full((at.sample.n_units, at.size), np.nan)
    unweighted = scores(at.sample, at.theta, at.plain_gamma) * at.rates
    result[:, at.where] = (unweighted.T * at.weights).T
    return result[:, specification.reported]


def derivatives(specification: Specification, params: object) -> tuple[Array, Array]:
    """Return the gradient and the Hessian."""
    at = _At(specification, params)
    _, first, second = totals(at.sample, at.theta, plain_gamma=at.plain_gamma)
    second[at.logs, at.logs] -= first[at.logs]
    gradient, hessian = np.full(at.size, np.nan), np.full((at.size, at.size), np.nan)
    gradient[at.where] = first * at.rates
    hessian[np.ix_(at.where, at.where)] = second * np.outer(at.rates, at.rates)
    shown = specification.reported
    if specification.hidden_keys:
        rest = slice(len(shown), None)
        hessian -= hessian[:, rest] @ np.linalg.solve(
            hessian[rest, rest], hessian[rest]
        )
    return gradient[shown], hessian[np.ix_(shown, shown)]
