"""The weights of penalties, by the Laplace approximation to the marginal likelihood.

A fit gives a quadratic model of the likelihood in the frontier's coefficients. For
that model the marginal likelihood has a closed form, whose maximum gives the weights
of the next fit.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import invert_triangle
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.smoothing.quadratic import Quadratic
from sfmastats.solvers.smoothing.roughness import own_priors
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


def weighted(problem: Problem, weights: Iterable[float]) -> Problem:
    """Return the problem with its penalties, at some weights, as prior rows."""
    if not problem.roughness:
        return problem
    own = own_priors(problem.prior_means, problem.roughness)
    pairs = list(zip(problem.roughness, weights, strict=True))
    return replace(
        problem,
        prior_rows=np.vstack(
            [problem.prior_rows[own], *(np.sqrt(w) * t.rows for t, w in pairs)]
        ),
        prior_means=np.concatenate(
            [problem.prior_means[own], *(np.sqrt(w) * t.means for t, w in pairs)]
        ),
        roughness=tuple(replace(t, weight=float(w), is_applied=True) for t, w in pairs),
    )


def penalty_gram(problem: Problem, key: str = FRONTIER) -> Array | float:
    """Return what the penalties add to X'X in a least-squares fit.

    One that is still to be chosen counts with a weight of one.
    """
    if not problem.roughness or key != FRONTIER:
        return 0.0
    given = (1.0 if term.weight is None else term.weight for term in problem.roughness)
    rows = problem.scale * weighted(problem, given).prior_rows
    return rows.T @ rows


def shrinkage(problem: Problem, point: Point) -> list[float]:
    """Return the degrees of freedom that each applied penalty takes from a fit."""
    weights = np.array([term.weight for term in problem.roughness], dtype=float)
    inverse = Quadratic.of_fit(problem, point).peak(weights)[0]
    return [
        float(weight * ((term.rows @ inverse.T) ** 2).sum())
        for term, weight in zip(problem.roughness, weights, strict=True)
    ]


def penalty_bias(problem: Problem, theta: Array) -> Array:
    """Estimate the penalties' bias, as the step to a fit with far lighter weights.

    Read as a prior, a penalty already allows for its bias on a curve that is equally
    rough all along. This step is large just where a curve is not, as at a kink.
    """
    lighter = weighted(problem, [(t.weight or 0) / _LIGHTER for t in problem.roughness])
    step = newton_step(lighter, theta, lighter(theta))
    return step.direction / max(step.reach, 1.0)


class _Chooser:
    """The range of each weight, and the way from a quadratic model to the weights."""

    def __init__(self, problem: Problem) -> None:
        terms = problem.roughness
        self.least, self.most, self.first = np.ones((3, len(terms)))
        self.free: list[int] = []
        white = invert_triangle(problem.root, lower=False)
        for position, term in enumerate(terms):
            spread = np.linalg.svd(term.rows @ white, compute_uv=False)
            spread = spread[spread > 1e-9 * spread.max(initial=0)]
            if len(spread):
                plain = problem.mass / (problem.scale * spread) ** 2
                self.least[position] = 1e-2 * plain.min()
                self.most[position] = min(
                    _STRAIGHT * plain.max(), _ROUNDING * plain.min()
                )
                self.first[position] = np.exp(
                    np.quantile(np.log(plain), 1 - _FIRST_FREEDOM)
                )
                self.free += [position] * (term.weight is None)
            if term.weight is not None:
                self.first[position] = min(term.weight, self.most[position])

    def __call__(self, model: Quadratic, old: Array) -> tuple[Array, float]:
        """Return the best weights, and the most that they change an edf."""
        weights, change = old.copy(), np.zeros(len(old))
        for _ in range(_MOST_SWEEPS if len(self.free) > 1 else 1):
            moved = 0.0
            for j in self.free:
                modes = model.modes(j, weights, self.first[j])
                best = model.best_weight(j, weights, modes, self.least[j], self.most[j])
                moved = max(moved, abs(modes.edf(best) - modes.edf(weights[j])))
                weights[j], change[j] = best, abs(modes.edf(best) - modes.edf(old[j]))
            if moved < _SETTLED:
                break
        return weights, float(change.max())

    def settle(
        self, problem: Problem, climb: Climber, weights: Array, point: Point | None
    ) -> tuple[Array, Point]:
        """Alternate fits and weights on fixed rows, until they agree."""
        stride, last = np.ones(len(weights)), np.zeros(len(weights))
        for _ in range(_MOST_ROUNDS):
            point = maximise(weighted(problem, weights), climb, point).point
            better, change = self(Quadratic.of_fit(problem, point), weights)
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
    choose = _Chooser(replace(problem, scale=scale))
    weights, point = choose.first, search.hint
    if not choose.free:
        return weighted(problem, weights), search
    if trimmer is None:
        start = np.zeros(len(problem.level)) if point is None else point[FRONTIER]
        weights = choose(Quadratic.of_least_squares(problem, start), weights)[0]
        weights, point = choose.settle(problem, search.climb, weights, point)
        return weighted(problem, weights), replace(search, hint=point)

    starts, climb = search.starts // 3, replace(search.climb, method="newton")
    for _ in range(_MOST_SEARCHES):
        brief = replace(search, climb=climb, starts=starts, hint=point)
        found, before = trimmer(weighted(problem, weights), brief), weights
        kept = problem if found.keep is None else problem.keeping(found.keep)
        kept = kept if found.rows is None else on_rows(problem, found.rows)
        weights, point = choose.settle(kept, climb, weights, found.solution.point)
        if choose(Quadratic.of_fit(kept, point), before)[1] < _SETTLED_FOR_TRIMMING:
            break
        starts = 0
    return weighted(problem, weights), replace(search, hint=point)
