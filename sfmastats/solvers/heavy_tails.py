"""The rows to start from under t noise, where a few wild ones may set every moment."""

import numpy as np

from sfmastats.solvers.problem import Problem
from sfmastats.solvers.starts import least_squares

#: The share of rows that may be wild.
WILD_SHARE = 0.2
_STEPS = 4
# A row is wild if its residual is this many times the largest in the core.
_FAR = 3.0


def core_of(problem: Problem) -> Problem:
    """Return the problem on the rows near a trimmed least-squares fit."""
    sample, core = problem.sample, problem
    for step in range(_STEPS, -1, -1):
        misfit = np.abs(sample.y - sample.x @ least_squares(core))
        reach = np.quantile(misfit[sample.counts > 0], 1 - WILD_SHARE)
        rows = np.flatnonzero(misfit <= reach * (1 if step else _FAR))
        if len(rows) > 2 * sample.n_params:
            core = problem.on(sample.subset(rows))
    return core
