"""Trimming on one side: only units beyond the frontier may go.

They are ranked by how many deviations of their noise they lie beyond it. A ranking by
likelihood would put a noisy unit that is just past the frontier first, and the fit
would then gain by sinking below such units.
"""

import numpy as np

from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structure import Predictors
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

# An open window ends where the density is this far, in logs, below the worst unit's.
_OPEN = 20.0


def heights(problem: Problem, point: Point) -> Array:
    """Return how far beyond a fit's frontier each unit lies; inside, it is negative."""
    fitted, theta = problem.at(point)
    found = np.empty(fitted.sample.n_units)
    for units, block in fitted.sample.blocks():
        pooled = block.structure.pool(block.predictors(theta))
        found[units] = pooled.resid / np.sqrt(pooled.noise)
    return found


def all_but_highest(problem: Problem, point: Point, count: int) -> Array:
    """Return zero for the `count` units farthest beyond the frontier, else one."""
    keep = np.ones(problem.sample.n_units)
    keep[np.argpartition(heights(problem, point), -count)[-count:]] = 0
    return keep


def open_windows(
    sample: Sample, at: Predictors, worst: float, kept: Array, highest: float
) -> Array | None:
    """Do as `Structure.windows`, where only a height above `highest` is cut.

    `worst` is the least log-likelihood per row of any kept unit.
    """
    windows = sample.structure.windows(sample, at, worst - _OPEN, kept)
    if windows is not None:
        pooled = sample.structure.pool(at)
        rise = highest * np.sqrt(pooled.noise) - pooled.resid
        windows[:, 1] = kept * np.maximum(rise, 1e-300)
    return windows
