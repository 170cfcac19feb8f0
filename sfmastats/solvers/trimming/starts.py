"""Where the search for a trimmed fit starts from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sfmastats.likelihood.assemble import log_likelihoods, scores
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.linalg import null_space
from sfmastats.solvers.newton import newton
from sfmastats.solvers.problem import Problem, feasible_or_origin
from sfmastats.solvers.starts import least_squares, moment_start
from sfmastats.solvers.step import newton_step, reach
from sfmastats.solvers.trimming.rule import TrimRule
from sfmastats.typing import Array

# The range of a hop's length in each of the frontier's directions, in standard errors.
_HOP = (3.5, 7.0)
# So many units on each side of the cut are considered for a swap.
_BORDER = 16


def start_from(problem: Problem, units: Array, mode: float | None = None) -> Point:
    """Return a start that suits some units."""
    part = problem.on(problem.sample.subset(units))
    return moment_start(part, least_squares(part), mode=mode)


def fixed_starts(rule: TrimRule) -> Iterator[Point]:
    """Yield fits to all units, and to all but those with extreme residuals."""
    sample = rule.problem.sample
    order = np.argsort(sample.total(sample.y) / sample.total(np.ones(len(sample.y))))
    half, kept = rule.count // 2, len(order) - rule.count
    for units in (order, order[:kept], order[-kept:], order[half : half + kept]):
        yield start_from(rule.problem, units)


def random_start(problem: Problem, pool: Array, rng: np.random.Generator) -> Point:
    """Return a fit to a few of some units."""
    sample = problem.sample
    size = int(sample.n_params * np.exp(rng.uniform(0.4, 2.2))) + 1
    size = max(min(size, len(pool) * 2 // 3), 1)
    mode = rng.uniform(-3, 2) if sample.own("length") else 0.0
    if sample.own("positive"):
        mode = rng.choice(sample.law.own_starts())
    return start_from(problem, rng.choice(pool, size, replace=False), mode)


class Neighbours:
    """Starts that lead from a local maximum to those that trim some other units."""

    def __init__(self, rule: TrimRule, point: Point) -> None:
        self.rule, self.theta = rule, rule.problem.sample.pack(point)
        self.step = newton_step(rule.problem, self.theta, rule(self.theta))

    def _moved(self, change: Array) -> Array:
        theta, size = self.theta.copy(), len(self.rule.problem.level)
        theta[: len(change)] += change
        theta[:size] = feasible_or_origin(self.rule.problem, theta[:size])
        return theta

    def hop(self, rng: np.random.Generator) -> Array:
        """Shake the frontier by several standard errors, weights aside."""
        problem, size = self.rule.problem, len(self.rule.problem.level)
        length = np.exp(rng.uniform(*np.log(_HOP))) * np.sqrt(
            problem.mass / len(problem.sample.y)
        )
        errors = self.step.inverse_root[:size, :size]
        return self._moved(length * rng.normal(size=size) @ errors)

    def via_other_count(self, factor: float) -> Array:
        """Take a few steps toward the fit that trims some times as many units."""
        problem = self.rule.problem
        count = min(round(factor * self.rule.count), problem.sample.n_units // 2)
        other = TrimRule(problem, count)
        found = newton(problem, self.theta, 4, 1.0, other, other.value_only)
        return problem.sample.pack(found.point)

    def swap(self) -> Array | None:
        """Predict the fit after the best swap of two units; None if none would gain."""
        rule, sample, root = self.rule, self.rule.problem.sample, self.step.inverse_root
        fits = rule.per_row(log_likelihoods(sample, self.theta))
        cut = min(rule.count, _BORDER)
        ranks = np.argsort(fits)[rule.count - cut : rule.count + _BORDER]
        if not np.isfinite(fits[ranks]).all():  # such as an entity that says nothing
            return None
        border = sample.subset(ranks)
        margins = border.counts * border.structure.dimensions
        margins = margins * (fits[ranks] - fits[ranks[cut]])
        pulls = (scores(border, self.theta) * border.counts[:, None]) @ root.T
        if len(self.step.binding):  # the fit moves only along these constraints
            rows = rule.problem.inequalities[0][self.step.binding]
            free = null_space(rows @ root[:, : rows.shape[1]].T)
            pulls = pulls @ free @ free.T
        moves = pulls[:cut, None] - pulls[cut:]
        gains = margins[:cut, None] - margins[cut:] + (moves * moves).sum(axis=2) / 2
        best = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[best] > 0:
            return None
        change = moves[best] @ root
        return self._moved(change / max(reach(rule.problem, self.theta, change), 1))


def is_costly(sample: Sample) -> bool:
    """Whether each row's density is an integral."""
    return sample.has_t_noise or not sample.law.closed_form


def stand_in(problem: Problem) -> Problem:
    """Return the problem with normal noise, and a law that has a closed form."""
    sample = problem.sample.with_t_noise(np.inf)
    if not sample.law.closed_form:
        own = sample.law.parameters[1:]
        sample = replace(sample.without(*own), law=HalfNormal())
    return problem.on(sample)
