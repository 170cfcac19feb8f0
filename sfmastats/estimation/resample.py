"""Refits on resampled data."""

from dataclasses import dataclass, replace

import numpy as np

from sfmastats.estimation.estimate import Estimates, solve
from sfmastats.estimation.settings import FitSettings
from sfmastats.estimation.smooth_terms import tuned
from sfmastats.exceptions import InputError
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.linalg import invert_triangle, take
from sfmastats.solvers.maximise import Climber
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.smoothing.weights import penalty_gram
from sfmastats.solvers.trimming.search import Search, Trimmed
from sfmastats.typing import Array

# A refit also starts from the full-sample fit, so it needs fewer random starts.
_REFIT_STARTS = 6
# From this many rows, a few resamples are searched in full, and their fits serve all
# refits as starts. One start alone would hide the frontier's jumps between maxima.
_QUICK_ROWS, _PILOTS = 1_000, 12
# Those refits stop at a tenth of a standard error, and then take their last step.
_QUICK_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Resampler:
    """Everything that a worker needs for one bootstrap refit.

    Attributes
    ----------
    problem : Problem
        The full sample.
    settings : FitSettings
        How it was fitted.
    start : dict
        Its fit, in the problem's coordinates.
    clusters : ndarray or None
        A code for each unit's cluster.
    seed : int
        With a refit's number, it decides that refit's draw.
    rivals : tuple of dict
        See `Search`.
    """

    problem: Problem
    settings: FitSettings
    start: Point
    clusters: Array | None
    seed: int
    rivals: tuple[Point, ...] = ()

    @classmethod
    def of(
        cls, problem: Problem, estimates: Estimates, clusters: Array | None, seed: int
    ) -> "Resampler":
        """Return what repeats a fit, with its correction if it has one."""
        settings = replace(estimates.settings, debias=estimates.raw is not None)
        start = problem.inward((estimates.raw or estimates).point)
        plain = cls(problem, settings, start, clusters, seed)
        is_share = estimates.trimmed is not None and settings.trim != "auto"
        if not is_share or len(problem.sample.y) < _QUICK_ROWS:
            return plain
        pilot = replace(plain, settings=replace(settings, debias=False))
        found = (pilot._solve((seed, number, 2)) for number in range(_PILOTS))
        points = [start, *(f.solution.point for f in found if not isinstance(f, str))]
        keys = problem.sample.designs.keys()
        return replace(plain, rivals=tuple(p for p in points if p.keys() == keys))

    def _solve(self, seed: tuple[int, ...]) -> Trimmed | str:
        settings = self.settings
        sample, drawn = self._draw(np.random.default_rng(seed))
        if len(sample.y) <= sample.n_params or not is_identified(self.problem, sample):
            return "a term was not identified in the resample"
        climb = Climber(settings.method, settings.maxiter)
        if self.rivals:
            climb = replace(climb, tolerance=_QUICK_TOLERANCE)
        search = Search(
            climb, (*seed, 1), _REFIT_STARTS, self.start, rivals=self.rivals
        )
        clusters = self.clusters if settings.group_names else None
        try:
            problem, search = tuned(
                self.problem.on(sample), settings, search, take(clusters, drawn)
            )
            return solve(problem, settings, search)
        except InputError:
            return 'trim="auto" rejected the law'

    def __call__(self, number: int) -> Point | str:
        """Return one refit in the user's units, or why it failed."""
        return self.with_raw(number)[0]

    def with_raw(self, number: int) -> tuple[Point | str, Point | str]:
        """Return one refit after its correction for trimming, and before it."""
        found = self._solve((self.seed, number))
        if isinstance(found, str):
            return found, found
        raw = self._outcome(found.solution)
        return self._outcome(found.corrected) if found.corrected else raw, raw

    def _outcome(self, solution: Solution | str) -> Point | str:
        if isinstance(solution, str):
            return "no correction for trimming"
        if solution.status != "converged":
            return (
                "no interior maximum"
                if solution.status == "drifting"
                else "no convergence"
            )
        return self.problem.outward(solution.point)

    def _draw(self, rng: np.random.Generator) -> tuple[Sample, Array]:
        """Return a resample, and the units that it is made of."""
        sample = self.problem.sample
        weights = sample.weights
        if self.clusters is None and weights is not None:
            # A frequency weight stands for that many units, each drawn on its own.
            counts = rng.multinomial(round(weights.sum()), weights / weights.sum())
        else:
            size = sample.n_units if self.clusters is None else self.clusters.max() + 1
            counts = np.bincount(rng.integers(size, size=size), minlength=size)
            counts = counts if self.clusters is None else counts[self.clusters]
            if self.settings.trim:  # each copy is trimmed or kept by itself
                drawn = np.repeat(np.arange(sample.n_units), counts)
                return sample.subset(drawn), drawn
            counts = counts if weights is None else counts * weights
        drawn = np.flatnonzero(counts)
        return replace(sample.subset(drawn), weights=counts[drawn].astype(float)), drawn


def is_identified(problem: Problem, sample: Sample) -> bool:
    """Whether other rows, with a problem's penalties, settle all of its terms."""
    white = invert_triangle(problem.root, lower=False)
    gram, *others = (
        design.T @ design + penalty_gram(problem, key)
        for key, design in sample.designs.items()
        if design is not None
    )
    grams = [white.T @ gram @ white, *others]
    return bool(min(np.linalg.eigvalsh(g).min(initial=1) for g in grams) > 1e-10)
