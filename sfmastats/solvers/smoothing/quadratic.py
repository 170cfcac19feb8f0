"""A quadratic model of the likelihood in the frontier, and the weights it favours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.assemble import totals
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import cholesky, invert_triangle
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.projection import project
from sfmastats.solvers.smoothing.roughness import own_priors
from sfmastats.typing import Array

# Steps in the log of a weight: for the closed form, and where constraints bind.
_FINE, _COARSE = 0.25, 1.5
# Constraints that cost less log-likelihood than this do not move a weight.
_NEGLIGIBLE = 1e-3


class Modes(NamedTuple):
    """Independent components of a term's roughness.

    Without the penalty each would be estimated as ``pull / information``, with
    variance ``1 / information``. The penalty gives each the prior N(0, 1 / weight).
    """

    information: Array
    pull: Array

    def edf(self, weight: float) -> float:
        """Return how many of the components a weight leaves free."""
        return float((self.information / (self.information + weight)).sum())

    def evidence(self, log_weights: Array | float) -> Array:
        """Return the log marginal likelihood at each weight, with Jeffreys' prior.

        Without that prior the peak is often at infinity, where a faint bend is
        lost and the band is that of a line.
        """
        weights = np.exp(log_weights)[..., None]
        fit = self.pull**2 / (self.information + weights)
        cost = np.log1p(self.information / weights)
        freedom = self.information / (self.information + weights)
        prior = np.log((freedom**2).sum(axis=-1) + 1e-300)
        return ((fit - cost).sum(axis=-1) + prior) / 2


def _climb(
    height: Callable[[float], float], at: float, steps: Iterable[float]
) -> float:
    """Move to the peak of a parabola through three heights, for each width in turn."""
    for step in steps:
        before, here, after = (height(at + side * step) for side in (-1, 0, 1))
        if (bend := 2 * here - before - after) > 0:
            at += step * np.clip((after - before) / (2 * bend), -2, 2)
    return at


@dataclass(frozen=True)
class Quadratic:
    """The objective without its penalties, near some coefficients of the frontier."""

    problem: Problem
    at: Array
    gradient: Array
    curvature: Array

    @classmethod
    def _with_priors(
        cls, problem: Problem, at: Array, gradient: Array, curvature: Array
    ) -> "Quadratic":
        own = own_priors(problem.prior_means, problem.roughness)
        rows, means = problem.prior_rows[own], problem.prior_means[own]
        curvature = curvature + rows.T @ rows + 1e-3 * problem.ridge
        return cls(problem, at, gradient - (rows @ at - means) @ rows, curvature)

    @classmethod
    def of_least_squares(cls, problem: Problem, at: Array) -> "Quadratic":
        """Return the model that takes the residuals for normal."""
        sample = problem.sample
        weights = sample.for_rows(sample.weights)
        resid = sample.y - sample.x @ at
        resid = resid - np.average(resid, weights=weights)
        within = sample.structure.split(sample, resid).rows
        variance = max(np.average(within**2, weights=weights), 1e-12 * problem.scale**2)
        left = sample.x.T if weights is None else sample.x.T * weights
        return cls._with_priors(
            problem, at, left @ resid / variance, left @ sample.x / variance
        )

    @classmethod
    def of_fit(cls, problem: Problem, point: Point) -> "Quadratic":
        """Return the model at a fit, with the law's parameters held."""
        if GAMMA not in point and np.min(problem.sample.known) == 0:
            # Without noise the likelihood is a wall, whose curvature says nothing.
            return cls.of_least_squares(problem, point[FRONTIER])
        fitted, theta = problem.at(point)
        size = len(problem.level)
        _, gradient, hessian = totals(fitted.sample, theta)
        curvature = -hessian[:size, :size]
        if cholesky(curvature + 1e-3 * problem.ridge) is None:  # it is not concave
            white = invert_triangle(problem.root, lower=False)
            values, vectors = np.linalg.eigh(white.T @ curvature @ white)
            vectors = problem.root.T @ vectors
            curvature = (vectors * np.abs(values)) @ vectors.T
        return cls._with_priors(problem, theta[:size], gradient[:size], curvature)

    def peak(self, weights: Array) -> tuple[Array, Array]:
        """Return the inverse root of the penalised curvature, and the step to the peak.

        The step ignores the constraints, and is in units of that root.
        """
        total, gradient, extra = self.curvature, self.gradient, 1e-14
        for term, weight in zip(self.problem.roughness, weights, strict=True):
            total = total + weight * (term.rows.T @ term.rows)
            gradient = gradient - weight * (
                (term.rows @ self.at - term.means) @ term.rows
            )
        while (factor := cholesky(total)) is None:  # definite but for rounding
            total, extra = total + extra * np.diag(total.diagonal()), 100 * extra
        inverse = invert_triangle(factor)
        return inverse, inverse @ gradient

    def _loss(self, weights: Array) -> float:
        """Return how much lower the constraints hold the peak."""
        rows, bounds = self.problem.rows, self.problem.bounds
        if not len(bounds):
            return 0.0
        inverse, step = self.peak(weights)
        found = project(step, rows @ inverse.T, np.minimum(bounds - rows @ self.at, 0))
        return 0.0 if found is None else float(((found[0] - step) ** 2).sum() / 2)

    def modes(self, position: int, weights: Array, reference: float) -> Modes:
        """Return one term's modes, with the others at their weights.

        They are read off a fit at a reference weight, which fills empty corners.
        """
        term = self.problem.roughness[position]
        inverse, step = self.peak(_with(weights, position, reference))
        spread = term.rows @ inverse.T
        fitted = term.rows @ self.at - term.means + spread @ step
        variances, vectors = np.linalg.eigh(spread @ spread.T)
        free = variances > 1e-14 * variances.max(initial=0)  # equalities pin the rest
        information = np.maximum(1 / variances[free] - reference, 0)
        pull = fitted @ vectors[:, free] / variances[free]
        return Modes(information, pull * (information > 1e-9 * reference))

    def best_weight(
        self, position: int, weights: Array, modes: Modes, least: float, most: float
    ) -> float:
        """Return one term's weight of the highest evidence, which can have two peaks.

        Roughness that the constraints forbid earns no credit.
        """
        low, high = np.log([least, most])
        grid = np.r_[np.arange(low, high, _FINE), high]
        best = grid[modes.evidence(grid).argmax()]
        best = _climb(lambda at: float(modes.evidence(at)), best, (_FINE, 0.01))

        @cache
        def height(at: float) -> float:
            loss = self._loss(_with(weights, position, np.exp(at)))
            return float(modes.evidence(at)) - loss

        if height(best) < modes.evidence(best) - _NEGLIGIBLE:
            for at in np.arange(best + _COARSE, high, _COARSE):
                # The loss is never negative, so most weights need no program.
                if modes.evidence(at) > height(best) and height(at) > height(best):
                    best = at
            best = _climb(height, best, (_COARSE, _FINE))
        return float(np.exp(np.clip(best, low, high)))


def _with(weights: Array, position: int, weight: float) -> Array:
    return np.where(np.arange(len(weights)) == position, weight, weights)
