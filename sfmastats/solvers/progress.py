"""When a climb is over, and what it found."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.step import Step, move, parameter_units, reach
from sfmastats.typing import Array

#: "drifting" means that the likelihood has levelled off while a parameter runs on.
Status = Literal["converged", "drifting", "maxiter", "stalled"]

#: The decrement that ends a climb. The step that it measures is still taken.
TOLERANCE = 1e-8
# A parameter drifts if it keeps changing by this share while the objective is flat:
# for a few steps by the decrement, or over many by the gain, as in a curved valley.
STILL_MOVING, _SETTLED = 0.1, 1e-3
FLAT_DECREMENT, FLAT_STEPS = 1e-4, 4
_FLAT_GAIN, _VALLEY_STEPS = 1e-3, 20
# With mu this many deviations from zero, its truncation leaves no trace in the data.
_UNCUT = 40.0
# With a standard error this large, a parameter is so far out that steps don't move it.
_LOST = 1e3
# A variance this far below the residuals' leaves no trace in the likelihood.
_TRACELESS = 1e-14


@dataclass(frozen=True)
class Solution:
    """Where a climb ended.

    Attributes
    ----------
    point : dict
        The parameters, less those on the boundary.
    value : float
        The objective there.
    status : str
        Why it ended.
    iterations : int
        The number of steps or sweeps.
    vagueness : float
        The largest standard error of a log variance, or of mu in residual units.
    """

    point: Point
    value: float
    status: Status
    iterations: int
    vagueness: float


class Progress:
    """Judges each iterate of a climb by its Newton step."""

    def __init__(self, problem: Problem, maxiter: int, tolerance: float) -> None:
        self.problem, self.maxiter = problem, maxiter
        self.weight = problem.mass / len(problem.sample.y)
        self.tolerance = tolerance * self.weight
        # The more units, the more nearly quadratic the objective, and so the longer
        # the last step can be and still land as close to the maximum.
        units = min(problem.sample.n_units, 1e6)
        self.last_step = TOLERANCE * self.weight * (units / 1e4) ** 2
        self.iterations = self.flat_steps = 0
        self.milestone = np.empty(0), -np.inf
        has_gamma = GAMMA in problem.sample.designs
        self.may_lose_noise = has_gamma and np.min(problem.sample.known) == 0
        self.is_wall = not has_gamma and np.min(problem.sample.known) == problem.floor

    def verdict(self, theta: Array, at: Totals, step: Step) -> Status | None:
        """Return why the climb should end here, or None to count another step."""
        moving = step.reach > STILL_MOVING
        if step.decrement < self.tolerance:
            return "drifting" if moving else "converged"
        if step.decrement < self.last_step and step.reach < _SETTLED:
            return "converged"
        is_flat = moving and step.decrement < FLAT_DECREMENT * self.weight
        self.flat_steps = self.flat_steps + 1 if is_flat else 0
        if self.flat_steps >= FLAT_STEPS or self._noise_is_gone(theta):
            return "drifting"
        if self._has_run_off(theta):
            return "drifting"
        if self.iterations % _VALLEY_STEPS == 0:
            if self.iterations and self._is_in_valley(theta, at.value):
                return "drifting"
            self.milestone = theta, at.value
        if self.iterations >= self.maxiter:
            is_long = self.iterations >= _VALLEY_STEPS
            return "drifting" if is_long and self._is_uncut(theta) else "maxiter"
        self.iterations += 1
        return None

    def _has_run_off(self, theta: Array) -> bool:
        """Whether a positive number is past its limits, or puts a pole on a wall."""
        sample = self.problem.sample
        for key in sample.keys_of("positive"):
            (low, high), log = sample.parameters[key].limits, sample.linear(key, theta)
            is_law = self.is_wall and key == sample.own("positive")
            if not np.all((low < np.exp(log)) & (np.exp(log) < high)) or (
                is_law and sample.law.has_pole(log)
            ):
                return True
        return False

    def _is_in_valley(self, theta: Array, value: float) -> bool:
        earlier, before = self.milestone
        gain = (value - before) / self.weight
        if gain < 1 and self._is_uncut(theta):
            return True
        is_moving = reach(self.problem, theta, theta - earlier) >= STILL_MOVING
        return bool(is_moving and gain < _FLAT_GAIN)

    def _is_uncut(self, theta: Array) -> bool:
        sample = self.problem.sample
        if not (mu := sample.own("length")):
            return False
        modes = sample.linear(mu, theta) * np.exp(-sample.linear(ETA, theta) / 2)
        return bool(np.median(np.abs(modes)) > _UNCUT)

    def _noise_is_gone(self, theta: Array) -> bool:
        """Whether the density has all but become a wall, where steps only crawl."""
        if not self.may_lose_noise:
            return False
        sample = self.problem.sample
        noise = sample.known + np.exp(sample.linear(GAMMA, theta))
        # The rows of one entity measure even a tiny noise.
        share = 1e-10 if sample.n_units == len(sample.y) else 1e-22
        return bool(noise.min() < share * self.problem.scale**2)

    def _has_lost_a_term(self, theta: Array) -> bool:
        """Whether a term of a variance formula acts only where that variance is gone.

        Rounding can hide so flat a direction from the step and its standard errors.
        """
        sample, least = self.problem.sample, _TRACELESS * self.problem.scale**2
        for key in sample.structure.part_keys.values():
            if (design := sample.designs.get(key)) is not None:
                felt = sample.linear(key, theta) > np.log(least)
                if not np.all(felt) and (
                    not np.any(felt)
                    or np.linalg.matrix_rank(design[felt]) < design.shape[1]
                ):
                    return True
        return False

    def solution(
        self, theta: Array, at: Totals, step: Step, status: Status
    ) -> Solution:
        """Report an iterate, with the last small step taken if it converged."""
        problem, value = self.problem, at.value
        errors = np.sqrt((step.inverse_root[:, len(problem.level) :] ** 2).sum(axis=0))
        vagueness = (errors / parameter_units(problem)).max(initial=0)
        is_lost = vagueness * self.weight**0.5 > _LOST
        if status == "converged" and (is_lost or self._has_lost_a_term(theta)):
            status = "drifting"
        if status == "converged":
            theta = move(problem, theta, step, 1.0)
            value += at.gradient @ step.direction - step.decrement / 2
        point = problem.sample.unpack(theta)
        return Solution(point, float(value), status, self.iterations, float(vagueness))
