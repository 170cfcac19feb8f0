"""The correction of a trimmed fit for the good units that were cut.

A fixed share cuts the tails of the good units too, so the raw fit finds too little
variance. The correction maximises the likelihood of the kept units, given that each
fell in the window in which the raw fit would keep it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy import special

from sfmastats.likelihood.assemble import Totals, log_likelihoods, totals
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.solvers.maximise import Climber, maximise, pilot_problem
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.beyond import heights, open_windows
from sfmastats.solvers.trimming.rule import TrimRule
from sfmastats.typing import Array

# The standard deviations by which the law may cut more units than were trimmed.
_CHANCE = 3.0
# A free mu or shape lets the raw fit cut all noise above the frontier. The number cut
# there is then most of what shows gamma.
_CHANCE_BEYOND_WALL = 1.0
# Normal noise puts no good unit this many deviations of the raw fit above the mean.
_OUTLIER = 4.5
# Log variances that the kept units fix this well, in a few steps, need no limits.
_SHARP, _FIRST_STEPS = 0.25, 12
_MU_SD, _LOG_SD = 3.0, 1.5  # the first in standard deviations of the residuals
# The prior's power of a small gamma; a half is the choice of Chung et al. (2013).
_NOISE_PRIOR = 0.5
_SMALL_NOISE = 0.1  # as a share of the residual variance
_TOUCHING = 1e-4  # in standard deviations of the residuals
_VANISHED = 1e-6  # as a share of the residual variance
# Windows are as wide as the longest entity needs, and may take this much memory.
_MOST_CELLS, _CELLS_A_ROW = 50_000_000, 50


@dataclass(frozen=True)
class Windowed(Problem):
    """The likelihood of the kept units in their windows, with safeguards.

    Those units alone may be the tail of a far wider law, or its middle. But the law
    can't have lost many more than were trimmed, so past a limit, the share that it
    loses on a side costs its Poisson deviance. A weak prior around the raw fit then
    also keeps mu or a shape, and eta with it, from running off.

    Trimming may also cut off all noise above a frontier, and then the likelihood is
    flat as gamma falls. If there is no other noise, a weak prior keeps gamma positive.

    Attributes
    ----------
    guards_noise : bool
        Whether gamma has that prior.
    limits : tuple of float
        The largest shares below and above the windows that cost nothing.
    raw : dict
        The raw fit, if mu or a shape is to be tied to it.
    """

    guards_noise: bool = False
    limits: tuple[float, ...] = ()
    raw: Point = field(default_factory=dict)

    def _tails(self) -> Iterator[tuple[Sample, float]]:
        tails = self.sample.structure.cut_tails()
        for tail, limit in zip(tails, self.limits, strict=False):
            yield replace(self.sample, structure=tail), limit * self.sample.counts.sum()

    def is_within_limits(self, point: Point) -> bool:
        """Whether the limits cost nothing at a point."""
        theta = self.sample.pack(point)
        return all(
            log_likelihoods(tail, theta) @ tail.weights <= most
            for tail, most in self._tails()
        )

    def __call__(self, theta: Array) -> Totals:
        """Return the objective with its safeguards."""
        value, gradient, hessian = super().__call__(theta)
        sample = self.sample
        if self.guards_noise and GAMMA in sample.designs:
            at = sample.slices[GAMMA].start
            excess = np.log(_SMALL_NOISE * self.scale**2) - theta[at]
            share = special.expit(excess)
            value -= _NOISE_PRIOR * np.logaddexp(0, excess)
            gradient[at] += _NOISE_PRIOR * share
            hessian[at, at] -= _NOISE_PRIOR * share * (1 - share)
        point = sample.unpack(theta)
        own = sample.law.own
        for key in (own.key, ETA) if own and own.key in self.raw else ():
            spread = _LOG_SD if sample.parameters[key].is_log else _MU_SD * self.scale
            if key in self.raw and len(self.raw[key]) == len(point.get(key, ())):
                where = np.r_[sample.slices[key]]
                misfit = (theta[where] - self.raw[key]) / spread
                value -= misfit @ misfit / 2
                gradient[where] -= misfit / spread
                hessian[where, where] -= spread**-2
        for tail, most in self._tails():
            if log_likelihoods(tail, theta) @ tail.weights > most:
                lost, slope, bend = totals(tail, theta)
                value -= lost - most - most * np.log(lost / most)
                gradient -= (1 - most / lost) * slope
                hessian -= (1 - most / lost) * bend
                hessian -= most / lost**2 * np.outer(slope, slope)
        return Totals(value, gradient, hessian)


def _gap_beyond_wall(distances: Array, problem: Problem) -> float:
    """Return how far past a frontier without noise the windows must end.

    Such a frontier rests on a few rows. At a window's very end they would pass for a
    density that has not begun to fall, which is to say for much noise. So the end
    moves out by the room that as many rows take up just inside it.
    """
    ordered = np.sort(distances) - distances.min()
    touching = np.sum(ordered[: len(problem.level)] <= _TOUCHING * problem.scale)
    return float(ordered[min(3 * touching, len(ordered) // 4)]) / 2


def in_windows(problem: Problem, keep: Array, point: Point) -> Windowed | None:
    """Return the kept units' problem, given that the fit at a point kept them."""
    fitted, theta = problem.at(point)
    sample, kept = fitted.sample, keep > 0
    fits = TrimRule(fitted, 0).per_row(log_likelihoods(sample, theta))
    cut = float(fits.min(where=kept, initial=np.inf))
    del fits  # it need not stand in memory beside the windows
    highest = heights(problem, point)[kept].max() if problem.trims_beyond else None
    problem, windows = problem.keeping(keep), None
    most = max(_MOST_CELLS, _CELLS_A_ROW * len(sample.y))
    for units, block in sample.blocks():
        arguments = block, block.predictors(theta), cut, kept[units]
        if highest is None:
            part = block.structure.windows(*arguments)
        else:
            part = open_windows(*arguments, highest)
        if part is None or part.shape[1] * len(keep) > most:
            return None
        if windows is None:
            windows = np.zeros((len(keep), part.shape[1]), order="F")
        elif (missing := part.shape[1] - windows.shape[1]) > 0:  # a longer entity
            windows = np.pad(windows, [(0, 0), (0, missing)])
        windows[units, : part.shape[1]] = part
    if problem.sample.may_be_wall and GAMMA not in point and highest is None:
        assert windows is not None
        windows[kept, 1] += _gap_beyond_wall(windows[kept, 1], problem)
    given = {each.name: getattr(problem, each.name) for each in fields(Problem)}
    given["sample"] = replace(problem.sample, windows=windows)
    return Windowed(**given, guards_noise=problem.sample.may_be_wall)


def _sides(sample: Sample, theta: Array) -> tuple[Array, Array]:
    """Mark the trimmed units that the law may have lost below, and above."""
    at = sample.predictors(theta)
    resid, noise, _ = sample.structure.pool(at)
    is_below = at.law.terms(resid, noise, at.eta, at.mu, False).first[FRONTIER] > 0
    mean, variance, _ = sample.law.moments(at.eta, at.mu)
    is_near = resid + mean < _OUTLIER * np.sqrt(noise + variance)
    return is_below, ~is_below & (is_near | sample.has_t_noise)


def _limits(problem: Problem, keep: Array, point: Point) -> tuple[float, ...]:
    """Return the share trimmed in each of `cut_tails`, with room for chance."""
    if not (tails := problem.sample.structure.cut_tails()):
        return ()
    fitted, theta = problem.at(point)
    sample, units = fitted.sample.subset(np.flatnonzero(keep == 0)), len(keep)
    weights = np.ones(sample.n_units)
    if sample.weights is not None:
        weights = sample.weights * units / problem.sample.counts.sum()
    sides = (
        [weights] if len(tails) == 1 else [weights[s] for s in _sides(sample, theta)]
    )
    chances = [_CHANCE] * len(sides)
    if problem.sample.may_be_wall and GAMMA not in point and sample.law.own:
        chances[-1] = _CHANCE_BEYOND_WALL
    return tuple(
        float(side.sum() + chance * np.sqrt(side @ side + 1)) / units
        for side, chance in zip(sides, chances, strict=True)
    )


def with_safeguards(
    windowed: Windowed, problem: Problem, keep: Array, point: Point
) -> Windowed:
    """Add the limits and the prior to what `in_windows` made of the other arguments."""
    return replace(windowed, limits=_limits(problem, keep, point), raw=point)


def correct(
    problem: Problem, keep: Array, point: Point, climb: Climber
) -> Solution | str:
    """Return the corrected fit, or why there is none; `point` chose the kept units."""
    windowed = in_windows(problem, keep, point)
    if windowed is None:
        return "it is not available for entities of such unequal length"
    sample, first = problem.sample, None
    if point.keys() == sample.designs.keys():
        brief, start = replace(climb, maxiter=min(climb.maxiter, _FIRST_STEPS)), point
        if smaller := pilot_problem(windowed):
            pilot = brief(smaller, point)
            start = pilot.point if pilot.status == "converged" else point
        first = brief(windowed, start)
        if first.status == "converged" and first.vagueness < _SHARP:
            return first
    guarded = with_safeguards(windowed, problem, keep, point)
    if first and first.status == "converged" and guarded.is_within_limits(first.point):
        return first
    solution, noise = None, np.array([np.log(_SMALL_NOISE * windowed.scale**2)])
    if sample.designs.keys() - point.keys() <= {GAMMA}:
        solution = climb(guarded, {GAMMA: noise, **point})
    if solution is None or solution.status != "converged":
        solution = maximise(guarded, climb)
    if solution.status != "converged" and sample.has_effects:
        # An effect that has run to zero is held there.
        least = np.log(_VANISHED * windowed.scale**2)
        keys = [each.key for each in sample.structure.parameters]
        zeros = [k for k in keys if np.all(solution.point.get(k, -np.inf) < least)]
        fewer = guarded.on(guarded.sample.without(*zeros))
        if zeros and fewer.sample.designs.keys() - point.keys() <= {GAMMA}:
            solution = climb(fewer, {GAMMA: noise, **point})
    if solution.status != "converged":
        return "the kept rows alone do not settle the law's tails"
    return solution
