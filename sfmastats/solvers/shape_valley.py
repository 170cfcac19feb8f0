"""Steps that follow the valley between a law's shape and the frontier's level.

The data fix the frontier less mean inefficiency. For a humped law that mean grows
exponentially in log shape and log eta, so straight steps leave the valley and crawl.
In coordinates that hold the middle of the data, the valley is straight.
"""

from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import ETA
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

_STEP = 1e-3


class Valley(NamedTuple):
    """Mean inefficiency around a point.

    Attributes
    ----------
    link : ndarray
        The map from the parameters to mean log eta and log shape.
    mean : float
        Mean inefficiency.
    slopes : ndarray
        Its derivatives in those two.
    """

    link: Array
    mean: float
    slopes: Array

    def lift(self, problem: Problem, theta: Array, moved: Array) -> Array:
        """Return what a straight step has left out of the frontier's coefficients."""
        sample, (log_eta, log_shape) = problem.sample, self.link @ moved
        mean = sample.law.moments(np.exp(log_eta), log_shape).mean
        rest = mean - self.mean - self.slopes @ (self.link @ (moved - theta))
        return sample.sign * np.clip(rest, -self.mean, self.mean) * problem.level


def _is_level_free(problem: Problem) -> bool:
    """Whether the frontier can move up and down as a whole."""
    rows, level = problem.rows, problem.level
    if np.linalg.norm(problem.root @ level) < 1 - 1e-6:
        return False
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(level)
    return bool((np.abs(rows @ level) <= 1e-8 * lengths).all())


def straighten(
    problem: Problem, theta: Array, gradient: Array, curvature: Array
) -> Valley | None:
    """Change the curvature to that in the valley's coordinates, if there is one."""
    sample, level = problem.sample, problem.level
    if not (shape := sample.own("positive")) or not _is_level_free(problem):
        return None
    link, design = np.zeros((2, len(theta))), sample.designs[ETA]
    link[0, sample.slices[ETA]] = 1 if design is None else design.mean(axis=0)
    link[1, sample.slices[shape]] = 1
    log_eta, log_shape = link @ theta
    down, here, up = (
        sample.law.moments(np.exp(log_eta), log_shape + step)
        for step in (-_STEP, 0, _STEP)
    )
    if not here.variance < here.mean**2:  # the mean then owes more to the tail
        return None
    mean, slope = here.mean, (up.mean - down.mean) / (2 * _STEP)
    bend = (up.mean - 2 * mean + down.mean) / _STEP**2
    second = np.array([[mean / 4, slope / 2], [slope / 2, bend]])
    curvature -= sample.sign * (gradient[: len(level)] @ level) * link.T @ second @ link
    return Valley(link, mean, np.array([mean / 2, slope]))
