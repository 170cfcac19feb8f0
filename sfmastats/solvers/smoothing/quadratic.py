"""A quadratic model of the likelihood, and the weights of penalties that it favours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sfmastats.likelihood.assemble import scores, totals
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import cholesky, invert_triangle
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.projection import project
from sfmastats.solvers.smoothing.clustering import Clustering
from sfmastats.solvers.step import parameter_units
from sfmastats.typing import Array

# Steps in the log of a weight: for the closed form, and where constraints bind.
_FINE, _COARSE = 0.25, 1.5
# Constraints that cost less log-likelihood than this do not move a weight.
_NEGLIGIBLE = 1e-3


class Modes(NamedTuple):
    """Independent components of a term's roughness.

    Without the penalty each would be estimated as ``pull / information``, with
    variance ``1 / information``. The penalty gives each the prior N(0, 1 / weight).
    Clusters multiply both variances by `design_effect`.
    """

    information: Array
    pull: Array
    design_effect: float = 1.0

    def edf(self, weight: float) -> float:
        """Return how many of the components a weight leaves free."""
        return float((self.information / (self.information + weight)).sum())

    def evidence(self, log_weights: Array | float) -> Array:
        """Return the log marginal likelihood at each weight, with Jeffreys' prior.

        Without that prior the peak is often at infinity, where a faint bend is
        lost and the band is that of a line.
        """
        weights = np.exp(log_weights)[..., None]
        fit = self.pull**2 / (self.information + weights) / self.design_effect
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
    """The objective without its penalties, in the parameters of the problem's `span`.

    Any others are held. `ways` has the ways in which the units are clustered.
    """

    problem: Problem
    at: Array
    gradient: Array
    curvature: Array
    ways: tuple[Clustering, ...] = ()

    @classmethod
    def _with_priors(
        cls, problem: Problem, at: Array, gradient: Array, curvature: Array
    ) -> "Quadratic":
        rows, means = problem.weighted([0] * len(problem.roughness)).priors
        root = plain_root(problem)
        curvature = curvature + rows.T @ rows + 1e-3 * problem.damping * root.T @ root
        return cls(problem, at, gradient - (rows @ at - means) @ rows, curvature)

    @classmethod
    def of_least_squares(cls, problem: Problem, at: Array) -> "Quadratic":
        """Return the model of a frontier alone that takes the residuals for normal."""
        return cls._with_priors(problem, at, *_least_squares(problem, at)[1:])

    @classmethod
    def of_fit(
        cls, problem: Problem, point: Point, clusters: Array | None = None
    ) -> "Quadratic":
        """Return the model at a fit; `clusters` has a code for each unit and way."""
        is_wall = GAMMA not in point and np.min(problem.sample.known) == 0
        problem, theta = problem.at(point)
        sample, size, span = problem.sample, len(problem.level), problem.span
        _, gradient, hessian = totals(sample, theta)
        gradient, curvature = gradient[:span], -hessian[:span, :span]
        is_scored = clusters is not None or span > size
        unit_scores = scores(sample, theta)[:, :span] if is_scored else None
        if is_wall:  # its curvature says nothing about the frontier
            curvature[:size] = curvature[:, :size] = 0
            slopes, gradient[:size], curvature[:size, :size] = _least_squares(
                problem, theta[:size]
            )
            if unit_scores is not None:
                unit_scores[:, :size] = sample.total(sample.x * slopes[:, None])
        root = plain_root(problem)
        if cholesky(curvature + 1e-3 * problem.damping * root.T @ root) is None:
            white = invert_triangle(root, lower=False)
            values, vectors = np.linalg.eigh(white.T @ curvature @ white)
            vectors = root.T @ vectors
            curvature = (vectors * np.abs(values)) @ vectors.T
        if unit_scores is not None and span > size:
            # A variance's curvature is erratic where rows are few, and may all but
            # vanish under a slope. The scores' products can't, so they steady it.
            products = (unit_scores.T * sample.counts) @ unit_scores
            curvature = (curvature + products) / 2
        found = cls._with_priors(problem, theta[:span], gradient, curvature)
        if clusters is None or unit_scores is None:
            return found
        ways = clusters.reshape(len(clusters), -1).T
        return replace(
            found, ways=tuple(Clustering.of(sample, way, unit_scores) for way in ways)
        )

    @cached_property
    def rows(self) -> list[Array]:
        """The rows of each penalty."""
        return [self.problem.placed(t.key, t.rows) for t in self.problem.roughness]

    def peak(self, weights: Array) -> tuple[Array, Array]:
        """Return the inverse root of the penalised curvature, and the step to the peak.

        The step ignores the constraints, and is in units of that root.
        """
        total, gradient, extra = self.curvature, self.gradient, 1e-14
        terms = self.problem.roughness
        for term, rows, weight in zip(terms, self.rows, weights, strict=True):
            total = total + weight * (rows.T @ rows)
            gradient = gradient - weight * ((rows @ self.at - term.means) @ rows)
        while (factor := cholesky(total)) is None:  # definite but for rounding
            total, extra = total + extra * np.diag(total.diagonal()), 100 * extra
        inverse = invert_triangle(factor)
        return inverse, inverse @ gradient

    def design_effect(self, position: int, weights: Array) -> float:
        """Return the factor by which clusters raise the variance of a term's roughness.

        It is at least one; of two ways of clustering, it is the larger.
        """
        if not self.ways:
            return 1.0
        inverse, key = self.peak(weights)[0], self.problem.roughness[position].key
        response = inverse.T @ inverse
        moves, own = response @ self.rows[position].T, self.problem.sample.slices[key]
        plain = np.sum(moves * (self.curvature @ moves))
        smoother = (response @ self.curvature)[own, own]
        found = [
            np.sum((way.scores @ moves) ** 2) / way.left_over(key, smoother)
            for way in self.ways
        ]
        return float(max(*found, plain) / plain) if plain > 0 else 1.0

    def _loss(self, weights: Array) -> float:
        """Return how much lower the constraints hold the peak."""
        problem = self.problem
        rows, bounds = problem.placed(FRONTIER, problem.rows), problem.bounds
        if problem.inequalities[0].shape[1] == problem.span:
            rows, bounds = problem.inequalities
        if not len(bounds):
            return 0.0
        inverse, step = self.peak(weights)
        found = project(step, rows @ inverse.T, np.minimum(bounds - rows @ self.at, 0))
        return 0.0 if found is None else float(((found[0] - step) ** 2).sum() / 2)

    def modes(self, position: int, weights: Array, reference: float) -> Modes:
        """Return one term's modes, with the others at their weights.

        They are read off a fit at a reference weight, which fills empty corners.
        """
        term, rows = self.problem.roughness[position], self.rows[position]
        inverse, step = self.peak(_with(weights, position, reference))
        spread = rows @ inverse.T
        fitted = rows @ self.at - term.means + spread @ step
        variances, vectors = np.linalg.eigh(spread @ spread.T)
        free = variances > 1e-14 * variances.max(initial=0)  # equalities pin the rest
        information = np.maximum(1 / variances[free] - reference, 0)
        pull = fitted @ vectors[:, free] / variances[free]
        pull *= information > 1e-9 * reference
        return Modes(information, pull, self.design_effect(position, weights))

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
            return float(modes.evidence(at)) - loss / modes.design_effect

        if height(best) < modes.evidence(best) - _NEGLIGIBLE:
            for at in np.arange(best + _COARSE, high, _COARSE):
                # The loss is never negative, so most weights need no program.
                if modes.evidence(at) > height(best) and height(at) > height(best):
                    best = at
            best = _climb(height, best, (_COARSE, _FINE))
        return float(np.exp(np.clip(best, low, high)))


def plain_root(problem: Problem) -> Array:
    """Return a root of the curvature that well-behaved data would give the `span`."""
    variance = problem.scale**2 + np.mean(problem.sample.known)
    units = parameter_units(problem)[: problem.span - len(problem.level)]
    root = block_diag(problem.root / np.sqrt(variance), np.diag(1 / units))
    return np.sqrt(problem.mass) * root


def _least_squares(problem: Problem, at: Array) -> tuple[Array, Array, Array]:
    """Return each row's slope, the gradient and the curvature, for normal residuals."""
    sample = problem.sample
    weights = sample.for_rows(sample.weights)
    resid = sample.y - sample.x @ at
    resid = resid - np.average(resid, weights=weights)
    within = sample.structure.split(sample, resid).rows
    variance = max(np.average(within**2, weights=weights), 1e-12 * problem.scale**2)
    left = sample.x.T if weights is None else sample.x.T * weights
    return resid / variance, left @ resid / variance, left @ sample.x / variance


def _with(weights: Array, position: int, weight: float) -> Array:
    return np.where(np.arange(len(weights)) == position, weight, weights)
