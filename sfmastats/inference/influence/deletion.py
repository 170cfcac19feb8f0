"""A fit without some of its rows, from a warm start."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sfmastats.estimation.estimate import Estimates, kept_problem, solve
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.linalg import invert_triangle, take
from sfmastats.solvers.maximise import Climber
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.smoothing.weights import penalty_gram
from sfmastats.solvers.trimming.search import Search, Trimmed
from sfmastats.typing import Array

# Beside the full fit, a trimmed refit tries this many random starts.
_STARTS = 4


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
    """

    specification: Specification
    estimates: Estimates
    codes: Array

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
        if not self._is_identified(sample):
            return "a term rests on it alone"
        settings = replace(estimates.settings, debias=estimates.raw is not None)
        climb = Climber(settings.method, settings.maxiter)
        search = Search(climb, settings.seed, _STARTS, self.start)
        try:
            found = solve(self.problem.on(sample), settings, search)
        except InputError:
            return 'trim="auto" rejects the law'
        solution = found.corrected or found.solution
        if isinstance(solution, str):
            return "there is no correction for trimming"
        if solution.status != "converged":
            return "the fit does not converge"
        point = self.problem.outward(solution.point)
        return self._with_rows_gone(
            replace(estimates, point=point), found, sample, left
        )

    def _is_identified(self, sample: Sample) -> bool:
        white = invert_triangle(self.problem.root, lower=False)
        gram = sample.x.T @ sample.x + penalty_gram(self.problem)
        grams = [white.T @ gram @ white]
        grams += [d.T @ d for d in list(sample.designs.values())[1:] if d is not None]
        least = min(np.linalg.eigvalsh(each).min(initial=1) for each in grams)
        return bool(least > 1e-10) and len(sample.y) > len(gram)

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
