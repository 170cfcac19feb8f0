"""A fit without some of its rows, from a warm start."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sfmastats.estimation.estimate import Estimates, kept_problem, solve
from sfmastats.estimation.resample import is_identified
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.linalg import take
from sfmastats.solvers.maximise import Climber
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.search import Search, Trimmed
from sfmastats.typing import Array

# A peak that moves so little, in log-likelihood, is taken to be the highest still.
_SLIGHT_GAIN = 0.25


def owners(sample: Sample) -> Array:
    """Return the unit of each row."""
    return sample.for_rows(np.arange(sample.n_units))


def pieces(sample: Sample, units: Array, sizes: Array, rows: Array) -> Sample:
    """Return a sample of parts of units, which have so many of these rows each."""
    chosen = sample.subset(units)
    if len(rows) == len(chosen.y):
        return chosen
    assert isinstance(chosen.structure, Grouped)
    designs = {
        key: chosen.designs[key] if chosen.structure.is_by_unit(key) else take(x, rows)
        for key, x in sample.designs.items()
    }
    return replace(
        chosen,
        y=sample.y[rows],
        designs=designs,
        known=take(sample.known, rows),
        structure=replace(chosen.structure, sizes=sizes),
    )


def only(sample: Sample, kept: Array) -> Sample:
    """Return the sample of the rows in a mask; a unit with none of them goes."""
    units, sizes = np.unique(owners(sample)[kept], return_counts=True)
    return pieces(sample, units, sizes, np.flatnonzero(kept))


@dataclass(frozen=True)
class Deleter:
    """Refits without each group. The knots and the penalties' weights are held.

    Attributes
    ----------
    specification, estimates
        The fit.
    codes : ndarray
        The group of each row of the data.
    by_row : bool
        Whether each row is a group, and so one observation, whatever its weight.
    """

    specification: Specification
    estimates: Estimates
    codes: Array
    by_row: bool

    @cached_property
    def problem(self) -> Problem:
        """The fit's problem before any trimming."""
        whole = replace(self.estimates, trimmed=None, cut_rows=None)
        return replace(kept_problem(self.specification, whole), reml=False)

    @cached_property
    def rows(self) -> Array:
        """Where each row of that problem stands in the data."""
        order = self.specification.units.sorted(np.arange(len(self.codes)))
        return order[self.specification.inputs.weights[order] > 0]

    @cached_property
    def start(self) -> Point:
        """The fit before any correction for trimming, in the problem's coordinates."""
        return self.problem.inward((self.estimates.raw or self.estimates).point)

    def __call__(self, group: int) -> Estimates | str:
        """Return the fit without a group, which counts as trimmed; or why it failed."""
        left = self.codes[self.rows] != group
        sample, estimates = only(self.problem.sample, left), self.estimates
        if len(sample.y) <= sample.x.shape[1] or not is_identified(
            self.problem, sample
        ):
            return "a term rests on it alone"
        try:
            found = self._solve(self.problem.on(sample))
        except InputError:
            return 'trim="auto" rejects the law'
        solution = found.corrected or found.solution
        if isinstance(solution, str):
            return "there is no correction for trimming"
        if solution.status != "converged":
            return "the fit does not converge"
        raw = estimates.raw and self._moved(estimates.raw, found.solution)
        moved = replace(self._moved(estimates, solution), raw=raw)
        return self._with_rows_gone(moved, found, sample, left)

    def _moved(self, estimates: Estimates, solution: Solution) -> Estimates:
        return replace(estimates, point=self.problem.outward(solution.point))

    @cached_property
    def _kept(self) -> Problem:
        return kept_problem(self.specification, self.estimates)

    @cached_property
    def peak(self) -> float:
        """The objective of the fit; see `height`."""
        return self.height(self.estimates)

    def height(self, estimates: Estimates) -> float:
        """Return the kept rows' objective at raw estimates; NaN without noise."""
        problem = self._kept
        point = problem.inward((estimates.raw or estimates).point)
        sample, theta = problem.sample.at(point, problem.floor)
        if not (GAMMA in point or np.all(problem.sample.known) or sample.has_effects):
            return np.nan
        kept = np.flatnonzero(sample.counts)
        value = log_likelihoods(sample.subset(kept), theta) @ sample.counts[kept]
        return float(value - problem.prior_cost(point))

    def _solve(self, problem: Problem) -> Trimmed:
        """Climb from the fit; search as `fit` does unless that gains but little."""
        settings = replace(self.estimates.settings, debias=bool(self.estimates.raw))
        climb, sample = Climber(settings.method, settings.maxiter), problem.sample
        is_inside = ETA in self.start and self.start.keys() == sample.designs.keys()
        if is_inside and not settings.trim:
            near = climb(problem, self.start)
            gain = near.value - problem(sample.pack(self.start)).value
            if near.status == "converged" and gain < _SLIGHT_GAIN:
                return Trimmed(near, None)
        return solve(problem, settings, Search(climb, settings.seed, hint=self.start))

    def _with_rows_gone(
        self, estimates: Estimates, found: Trimmed, sample: Sample, left: Array
    ) -> Estimates:
        """Mark the rows that a refit lacks, so that errors and tests pass them over."""
        kept = np.ones(len(sample.y), bool) if found.rows is None else found.rows
        kept = kept if found.keep is None else sample.for_rows(found.keep > 0)
        specification = self.specification
        gone = specification.inputs.weights > 0
        gone[self.rows[left][kept]] = False
        cut = specification.units.sorted(gone)
        return replace(
            estimates,
            nobs=float(specification.inputs.weights @ ~gone),
            trimmed=specification.sample.total(1.0 * ~cut) == 0,
            cut_rows=cut if specification.entities else None,
            chosen_at=found.chosen_at and self.problem.outward(found.chosen_at),
        )
