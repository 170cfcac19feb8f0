"""Trimming that chooses its own share."""

from dataclasses import replace

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import cholesky, invert_triangle
from sfmastats.solvers.maximise import maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.trimming.beyond import heights
from sfmastats.solvers.trimming.rule import trim_count
from sfmastats.solvers.trimming.search import Search, Trimmed, trim
from sfmastats.typing import Array

#: The share trimmed at first, and the most that may be trimmed in the end.
FIRST_SHARE = 0.25
#: The chance that a sample which follows the law loses a unit.
LEVEL = 0.01
_MOST_ROUNDS = 100


def auto_trim(problem: Problem, search: Search) -> Trimmed:
    """Trim a quarter, then keep every unit that the fitted law finds plausible.

    Raises
    ------
    InputError
        If the law rejects more than a quarter of the units.
    """
    units = problem.sample.n_units
    most, cutoff = trim_count(FIRST_SHARE, units), LEVEL / units
    # The first fit only has to be resistant, and a quarter from one side would sink it.
    brief = replace(search, starts=search.starts // 2)
    found, seen = trim(replace(problem, trims_beyond=False), most, brief), set()
    for turn in range(_MOST_ROUNDS):
        assert found.keep is not None
        point = found.solution.point
        tails = _tails(problem, point, found.keep, is_first=turn == 0)
        if problem.trims_beyond:
            tails[heights(problem, point) <= 0] = 1
        keep = (tails >= cutoff).astype(float)
        if units - keep.sum() > most:
            raise InputError(
                f'trim="auto" finds more than {FIRST_SHARE:.0%} of the data too far '
                "from the fitted law, so the law, and not a few outliers, is at "
                "fault. Allow more noise (random_effect=True), try another "
                "inefficiency law, or give trim a number."
            )
        if (key := np.packbits(keep > 0).tobytes()) in seen:
            near = np.count_nonzero((tails >= cutoff) & (tails < cutoff / LEVEL))
            return replace(found, near_misses=int(near))
        seen.add(key)
        found = Trimmed(maximise(problem.keeping(keep), search.climb, point), keep)
    return replace(found, solution=replace(found.solution, status="maxiter"))


def _tails(problem: Problem, point: Point, keep: Array, is_first: bool) -> Array:
    """Return tail probabilities that allow for the error of the fitted frontier."""
    problem = problem.tempered(np.flatnonzero(keep), 0.0)
    fitted, theta = problem.at(point)
    sample, size = fitted.sample, len(problem.level)
    at = sample.predictors(theta)
    root = None
    if np.min(at.noise) > 1e-8 * problem.scale**2:
        root = cholesky(
            problem.ridge - fitted.keeping(keep)(theta).hessian[:size, :size]
        )
    if root is None:  # a frontier without noise: the least-squares error bounds its own
        root = problem.root.T * np.sqrt(problem.mass) / problem.scale
    extra = ((sample.x @ invert_triangle(root).T) ** 2).sum(axis=1)
    if ETA in point and GAMMA in problem.sample.designs:
        # Trimming can cut off the noise above the frontier altogether, and would then
        # confirm itself. So gamma is raised by about as much as it is uncertain.
        doubt = 0.25 if is_first else min(0.25, 2 / np.sqrt(keep.sum()))
        variance = sample.law.moments(at.eta, at.mu).variance
        extra += doubt * sample.by_row(ETA, variance)
    return sample.structure.tails(
        sample, at._replace(noise=at.noise + extra), exact_below=0.01
    )
