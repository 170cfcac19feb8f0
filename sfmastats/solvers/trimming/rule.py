"""Which units are trimmed, given how well each one fits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sfmastats.likelihood.assemble import Totals, log_likelihoods, totals
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array


def trim_count(share: float, units: int) -> int:
    """Return floor(share * units + 0.5), for the share as it was written."""
    return int(np.floor(round(share * units, 9) + 0.5))


@dataclass(frozen=True)
class TrimRule:
    """The likelihood of all but the `count` worst-fitting units.

    Units are ranked by log-likelihood per row. A ranking by totals would change
    with the units of y wherever weights or entities differ in size.
    """

    problem: Problem
    count: int

    @cached_property
    def masses(self) -> Array | None:
        """The rows that each unit counts for, or None if they are all alike."""
        sample = self.problem.sample
        masses = sample.structure.dimensions * (
            1.0 if sample.weights is None else sample.weights
        )
        return masses if np.ndim(masses) else None

    def per_row(self, values: Array) -> Array:
        """Turn the units' log-likelihoods into what they are ranked by."""
        sizes = self.problem.sample.structure.dimensions
        if not isinstance(sizes, np.ndarray) and sizes == 1:
            return values
        if np.all(sizes):
            return values / sizes
        return np.where(sizes > 0, values / np.maximum(sizes, 1), np.inf)

    def _select(self, values: Array) -> tuple[Array, float]:
        """Return ones for the kept units, and the worst fit among them."""
        values = self.per_row(values)
        threshold = np.partition(values, self.count)[self.count]
        keep = values >= threshold
        if surplus := np.count_nonzero(keep) - (len(keep) - self.count):
            keep[np.flatnonzero(values == threshold)[:surplus]] = False
        return keep.astype(float), threshold

    def keep(self, theta: Array) -> Array:
        """Return one for each unit that is kept at theta, and zero for the rest."""
        return self._select(log_likelihoods(self.problem.sample, theta))[0]

    def rough_value(self, theta: Array) -> float:
        """Return the kept units' log-likelihood, which is enough to rank starts."""
        sample = self.problem.sample
        values = log_likelihoods(sample, theta)
        keep = self._select(values)[0]
        return float(
            values @ (keep if sample.weights is None else keep * sample.weights)
        )

    def value_only(self, theta: Array) -> Totals:
        """Return the objective, with derivatives only if they come at no cost."""
        sample, size = self.problem.sample, len(theta)
        if (
            sample.structure.free_levels
        ):  # their anchor makes the value more than the units' sum
            return self(theta)
        values = log_likelihoods(sample, theta)
        value = float(values @ self._weigh(values))
        likelihood = Totals(value, np.zeros(size), np.zeros((size, size)))
        return self.problem.penalised(likelihood, theta)

    def _weigh(self, values: Array) -> Array:
        """Return each unit's weight in the objective, given the log-likelihoods."""
        sample, masses = self.problem.sample, self.masses
        keep, threshold = self._select(values)
        weights = keep if sample.weights is None else keep * sample.weights
        if masses is not None:
            # Choices compare only at one total mass; the worst unit makes it up.
            nominal = masses.sum() * (1 - self.count / len(keep))
            worst = np.argmax(self.per_row(values) == threshold)
            size = np.broadcast_to(sample.structure.dimensions, keep.shape)[worst]
            weights[worst] += (nominal - keep @ masses) / size
        return weights

    def __call__(self, theta: Array) -> Totals:
        """Return the trimmed objective, and its derivatives with the units held."""
        likelihood = totals(self.problem.sample, theta, self._weigh)
        return self.problem.penalised(likelihood, theta)
