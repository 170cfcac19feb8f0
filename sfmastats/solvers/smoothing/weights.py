"""The weights of penalties, by the Laplace approximation to the marginal likelihood.

A fit gives a quadratic model of the likelihood. For that model the marginal
likelihood has a closed form, whose maximum gives the weights of the next fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import invert_triangle
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.smoothing.quadratic import Quadratic
from sfmastats.solvers.step import newton_step
from sfmastats.solvers.trimming.rows import on_rows
from sfmastats.solvers.trimming.search import Search, Trimmed
from sfmastats.typing import Array

# Weights have settled when no term's edf moves by more than this.
_SETTLED, _SETTLED_FOR_TRIMMING = 0.02, 0.3
_MOST_ROUNDS, _MOST_SEARCHES, _MOST_SWEEPS = 25, 4, 10
# A weight this many times the information of the smoothest mode leaves a straight
# line. Past that of the wiggliest by the other factor, rounding would spoil the fit.
_STRAIGHT, _ROUNDING = 1e4, 1e11
# Before any row is trimmed, a term starts with this share of its freedom.
_FIRST_FREEDOM = 0.3
_LIGHTER = 50.0
# About the standard error of a log variance from one row.
_LOG_UNIT = 3.0


def penalty_gram(problem: Problem, key: str) -> Array | float:
    """Return what the penalties add to X'X in a least-squares fit of one predictor.

    One that is still to be chosen counts with a weight of one.
    """
    if not any(term.key == key for term in problem.roughness):
        return 0.0
    given = (1.0 if term.weight is None else term.weight for term in problem.roughness)
    rows = problem.weighted(given).priors[0][:, problem.sample.slices[key]]
    return _unit(problem, key) ** 2 * rows.T @ rows


def _unit(problem: Problem, key: str) -> float:
    """Return about how well one row would measure a predictor."""
    is_log = key != FRONTIER and problem.sample.parameters[key].is_log
    return _LOG_UNIT if is_log else problem.scale


def _weights_of(problem: Problem) -> Array:
    return np.array([term.weight for term in problem.roughness], dtype=float)


def shrinkage(problem: Problem, point: Point) -> list[float]:
    """Return the degrees of freedom that each applied penalty takes from a fit."""
    model, weights = Quadratic.of_fit(problem, point), _weights_of(problem)
    inverse = model.peak(weights)[0]
    return [
        float(weight * ((rows @ inverse.T) ** 2).sum()) if rows.any() else len(rows)
        for rows, weight in zip(model.rows, weights, strict=True)
    ]


def clustered_penalties(problem: Problem, point: Point, clusters: Array) -> Problem:
    """Return the problem whose penalties, read as priors, suit a clustered sandwich.

    Under clusters a weight is the prior's precision times the design effect, and the
    bias that it causes adds that much more to the variance of the scores.
    """
    model, weights = Quadratic.of_fit(problem, point, clusters), _weights_of(problem)
    return problem.weighted(
        weight * model.design_effect(position, weights)
        if model.problem.holds(problem.roughness[position])
        else weight
        for position, weight in enumerate(weights)
    )


def penalty_bias(problem: Problem, theta: Array) -> Array:
    """Estimate the penalties' bias, as the step to a fit with far lighter weights.

    Read as a prior, a penalty already allows for its bias on a curve that is equally
    rough all along. This step is large just where a curve is not, as at a kink.
    """
    lighter = problem.weighted([(t.weight or 0) / _LIGHTER for t in problem.roughness])
    step = newton_step(lighter, theta, lighter(theta))
    return step.direction / max(step.reach, 1.0)


class _Chooser:
    """The range of each weight, and the way from a quadratic model to the weights."""

    def __init__(self, problem: Problem, clusters: Array | None) -> None:
        terms, self.clusters = problem.roughness, clusters
        self.least, self.most, self.first = np.ones((3, len(terms)))
        self.free: list[int] = []
        white = invert_triangle(problem.root, lower=False)
        for position, term in enumerate(terms):
            is_frontier = term.key == FRONTIER  # the other designs are white already
            rows = term.rows @ white if is_frontier else term.rows
            spread = np.linalg.svd(rows, compute_uv=False)
            spread = spread[spread > 1e-9 * spread.max(initial=0)]
            if len(spread):
                plain = problem.mass / (_unit(problem, term.key) * spread) ** 2
                self.least[position] = (1e-2 if is_frontier else 1) * plain.min()
                self.most[position] = min(
                    _STRAIGHT * plain.max(), _ROUNDING * plain.min()
                )
                self.first[position] = np.exp(
                    np.quantile(np.log(plain), 1 - _FIRST_FREEDOM)
                )
                if not is_frontier:  # a supple variance would close in on a few rows
                    self.first[position] = plain.max()
                self.free += [position] * (term.weight is None)
            if term.weight is not None:
                self.first[position] = min(term.weight, self.most[position])

    def __call__(self, model: Quadratic, old: Array) -> tuple[Array, float]:
        """Return the best weights, and the most that they change an edf."""
        weights, change = old.copy(), np.zeros(len(old))
        for _ in range(_MOST_SWEEPS if len(self.free) > 1 else 1):
            moved = 0.0
            for j in (j for j in self.free if model.rows[j].any()):
                modes = model.modes(j, weights, self.first[j])
                best = model.best_weight(j, weights, modes, self.least[j], self.most[j])
                moved = max(moved, abs(modes.edf(best) - modes.edf(weights[j])))
                weights[j], change[j] = best, abs(modes.edf(best) - modes.edf(old[j]))
            if moved < _SETTLED:
                break
        return weights, float(change.max())

    def at(self, problem: Problem, point: Point, old: Array) -> tuple[Array, float]:
        """Do the same for the model at a fit."""
        return self(Quadratic.of_fit(problem, point, self.clusters), old)

    def settle(
        self, problem: Problem, climb: Climber, weights: Array, point: Point | None
    ) -> tuple[Array, Point]:
        """Alternate fits and weights on fixed rows, until they agree."""
        stride, last = np.ones(len(weights)), np.zeros(len(weights))
        for _ in range(_MOST_ROUNDS):
            point = maximise(problem.weighted(weights), climb, point).point
            better, change = self.at(problem, point, weights)
            step = np.zeros(len(weights))
            step[self.free] = np.log(better[self.free] / weights[self.free])
            stride[step * last < 0] /= 2  # which ends any cycle
            weights, last = weights * np.exp(stride * step), step
            if change * stride[self.free].max() < _SETTLED:
                break
        assert point is not None
        return weights, point


def tune(
    problem: Problem,
    search: Search,
    trimmer: Callable[[Problem, Search], Trimmed] | None,
    share: float,
    clusters: Array | None = None,
) -> tuple[Problem, Search]:
    """Apply the penalties, with their weights chosen on the units that a fit keeps.

    Parameters
    ----------
    problem : Problem
        It comes back as it is if it has no penalty that waits to be applied.
    search : Search
        How to fit.
    trimmer : callable or None
        Makes a trimmed fit, if units are to be trimmed.
    share : float
        The most that it may trim.
    clusters : ndarray, optional
        A code for each unit; a column of them for each of two ways.

    Returns
    -------
    tuple
        The problem, and the search with a start that suits it.
    """
    if all(term.is_applied for term in problem.roughness):
        return problem, search
    scale, units = problem.scale, np.arange(problem.sample.n_units)
    if share:  # the root stays, since a narrow B-spline's own rows look extreme
        scale = problem.tempered(units, min(2 * share, 0.5)).scale
    choose = _Chooser(replace(problem, scale=scale), clusters)
    weights, point = choose.first, search.hint
    if not choose.free:
        return problem.weighted(weights), search
    if trimmer is None:
        # With clusters this guess would follow each of them, and hide their scatter.
        if clusters is None and problem.span == len(problem.level):
            start = np.zeros(problem.span) if point is None else point[FRONTIER]
            weights = choose(Quadratic.of_least_squares(problem, start), weights)[0]
        weights, point = choose.settle(problem, search.climb, weights, point)
        return problem.weighted(weights), replace(search, hint=point)

    starts, climb = search.starts // 3, replace(search.climb, method="newton")
    for _ in range(_MOST_SEARCHES):
        brief = replace(search, climb=climb, starts=starts, hint=point)
        found, before = trimmer(problem.weighted(weights), brief), weights
        kept = problem if found.keep is None else problem.keeping(found.keep)
        kept = kept if found.rows is None else on_rows(problem, found.rows)
        weights, point = choose.settle(kept, climb, weights, found.solution.point)
        if choose.at(kept, point, before)[1] < _SETTLED_FOR_TRIMMING:
            break
        starts = 0
    return problem.weighted(weights), replace(search, hint=point)
