"""The last steps of a trimmed fit to a large sample.

Each pass over all rows is dear, and the likelihood is all but quadratic. From the fit
to a subsample, only units that are ranked near the cut can still change sides, so one
pass over the others serves for many steps.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sfmastats.likelihood.assemble import Totals, log_likelihoods, totals
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber
from sfmastats.solvers.newton import newton
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.rule import TrimRule
from sfmastats.typing import Array

_FEWEST_UNITS = 100_000
# The share of the units that is watched on each side of the cut.
_BORDER = 0.015
# A round that gains less than this has ended within about a standard error.
_SETTLED, _MOST_ROUNDS = 1.0, 20
# A climb is rehearsed on one unit in so many: a prime, as rows may come in cycles.
_STRIDE = 17
# How far from the maximum it may end, in standard errors.
_MISS = 1e-3


@dataclass(frozen=True)
class Brisk(Climber):
    """A climber that takes a large sample to its maximum in about two passes."""

    def __call__(self, problem: Problem, start: Point) -> Solution:
        """Climb from a start that has all of the problem's parameters."""
        plain, sample = (
            Climber(self.method, self.maxiter, self.tolerance),
            problem.sample,
        )
        if sample.n_units < 2 * _FEWEST_UNITS:
            return plain(problem, start)
        # A last step of decrement d misses by about d / sqrt(units) standard errors.
        tolerance = max(self.tolerance, _MISS * np.sqrt(sample.n_units))
        plain = replace(plain, tolerance=tolerance)
        units: Array | slice = slice(None, None, _STRIDE)  # which copies no row
        if sample.n_units < len(sample.y):
            units = np.arange(sample.n_units)[units]
        pilot = plain(problem.on(sample.subset(units)), start)
        return plain(problem, pilot.point if pilot.status == "converged" else start)


def has_narrow_border(rule: TrimRule) -> bool:
    """Whether the units are many, and the objective is a plain sum over them."""
    sample = rule.problem.sample
    is_plain = rule.masses is None and not sample.structure.free_levels
    return is_plain and sample.n_units >= _FEWEST_UNITS


def _objective(border: TrimRule, rest: Totals, anchor: Array, theta: Array) -> Totals:
    value, gradient, hessian = border(theta)
    move = theta - anchor
    turn = rest.hessian @ move
    value += rest.value + move @ (rest.gradient + turn / 2)
    return Totals(value, gradient + rest.gradient + turn, hessian + rest.hessian)


def climb_by_border(rule: TrimRule, start: Point, steps: int) -> Solution:
    """Climb from a start near a maximum, ranking again only the units near the cut."""
    problem, sample = rule.problem, rule.problem.sample
    width = int(_BORDER * sample.n_units)
    low, high = max(rule.count - width, 0), rule.count + width
    for _ in range(_MOST_ROUNDS):
        theta = sample.pack(start)
        fits = log_likelihoods(sample, theta)
        least, most = np.partition(fits, [low, high])[[low, high]]
        near = np.flatnonzero((fits >= least) & (fits <= most))
        count = rule.count - int(np.count_nonzero(fits < least))
        border = TrimRule(problem.on(sample.subset(near)), count)
        rest = totals(replace(sample, weights=fits > most), theta)
        del fits
        objective = partial(_objective, border, rest, theta)
        found = newton(problem, theta, steps, objective=objective)
        if not found.value > objective(theta).value + _SETTLED:
            break
        start = found.point
    return found
