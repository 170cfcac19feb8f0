"""The correction of a trimmed fit for the good units that were cut.

A fixed share cuts the tails of the good units too, so the raw fit finds too little
variance. The correction maximises the likelihood of the kept units, given that each
fell in the window in which the raw fit would keep it.
"""

from dataclasses import replace

import numpy as np

from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.typing import Array


def in_windows(problem: Problem, keep: Array, point: Point) -> Problem | None:
    """Return the kept units' problem, given that the fit at a point kept them."""
    fitted, theta = problem.at(point)
    sample, kept = fitted.sample, keep > 0
    fits = log_likelihoods(sample, theta) / sample.structure.sizes
    cut = float(fits.min(where=kept, initial=np.inf))
    windows = None
    for units, block in sample.blocks():
        part = block.structure.windows(block, block.predictors(theta), cut, kept[units])
        if part is None:
            return None
        if windows is None:
            windows = np.empty((len(keep), part.shape[1]), order="F")
        windows[units] = part
    problem = problem.keeping(keep)
    return problem.on(replace(problem.sample, windows=windows))


def correct(
    problem: Problem, keep: Array, point: Point, climb: Climber
) -> Solution | str:
    """Return the corrected fit, or why there is none; `point` chose the kept units."""
    windowed = in_windows(problem, keep, point)
    if windowed is None:
        return "it is not available for this kind of panel"
    solution = maximise(windowed, climb, point)
    if solution.status != "converged":
        return "the kept rows alone do not settle the law's tails"
    return solution
