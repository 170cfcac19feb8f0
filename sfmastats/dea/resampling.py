"""Replicates of DEA's scores: the fitted rows, against frontiers drawn at random."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from sfmastats.dea.scoring import BATCH, DEASolution, score_against_each
from sfmastats.exceptions import InputError
from sfmastats.limits import MAX_CELLS, check_limit
from sfmastats.parallel import parallel_map
from sfmastats.typing import Array

#: A reciprocal score above this is off the frontier, as in R's packages.
OFF_FRONTIER = 1 + 1e-6


class Scheme(Protocol):
    """A way to draw the rows that span a replicate's technology."""

    def draw(
        self, fit: DEASolution, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Return stacks of `count` sets of inputs and outputs."""


@dataclass(frozen=True)
class Subsampling:
    """Some of the rows, without replacement (Kneip, Simar and Wilson, 2008)."""

    size: int

    @classmethod
    def of(cls, fit: DEASolution) -> "Subsampling":
        """Take the root of the number of rows, which covered best in simulations."""
        return cls(round(len(fit.x) ** 0.5))

    def draw(
        self, fit: DEASolution, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Return the subsamples."""
        rows = [rng.choice(len(fit.x), self.size, replace=False) for _ in range(count)]
        return fit.x[np.array(rows)], fit.y[np.array(rows)]

    def shrinkage(self, fit: DEASolution) -> float:
        """Return the whole sample's error over a subsample's, by the rate of DEA."""
        columns = fit.x.shape[1] + fit.y.shape[1]
        rates = {"fdh": 1 / columns, "crs": 2 / columns}
        return (self.size / len(fit.x)) ** rates.get(fit.rts, 2 / (columns + 1))


@dataclass(frozen=True)
class Smoothing:
    """All rows, at scores from a reflected kernel density (Simar and Wilson, 1998)."""

    bandwidth: float

    @classmethod
    def of(cls, fit: DEASolution) -> "Smoothing":
        """Take Silverman's rule for 1 / score, without the rows on the frontier."""
        distance = 1 / fit.efficiency
        inside = distance[distance > OFF_FRONTIER]
        if not len(inside):
            raise InputError(
                "Every row is on the frontier, so there are no scores to smooth. Use "
                "fewer inputs and outputs, or more rows."
            )
        # R's Benchmarking judges the tails on Farrell's scale: theta, or phi.
        inside = 1 / inside if fit.orientation == "input" else inside
        reflected = np.r_[inside, 2 - inside]
        middle = np.ptp(np.quantile(reflected, [0.25, 0.75])) / 1.349
        robust = min(1, middle / reflected.std(ddof=1))
        return cls(float(0.9 * robust * distance.std(ddof=1) * len(distance) ** -0.2))

    def draw(
        self, fit: DEASolution, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Return the rows, moved to scores that keep the sample's variance."""
        reflected = np.r_[1 / fit.efficiency, 2 - 1 / fit.efficiency]
        drawn: Array = rng.choice(reflected, (count, len(fit.x)))
        centre = drawn.mean(axis=1, keepdims=True)
        drawn += self.bandwidth * rng.standard_normal(drawn.shape) - centre
        drawn /= np.sqrt(1 + self.bandwidth**2 / reflected.var(ddof=1))
        return moved_to(fit, 1 + np.abs(centre + drawn - 1))


def moved_to(fit: DEASolution, distance: Array) -> tuple[Array, Array]:
    """Move each row along its ray, to where its score would be 1 / `distance`."""
    ratio, count = (distance * fit.efficiency)[..., None], len(distance)
    if fit.orientation == "input":
        return fit.x * ratio, np.broadcast_to(fit.y, (count, *fit.y.shape))
    return np.broadcast_to(fit.x, (count, *fit.x.shape)), fit.y / ratio


def _score_batch(
    fit: DEASolution, scheme: Scheme, batch: tuple[np.random.SeedSequence, int]
) -> Array:
    x, y = scheme.draw(fit, np.random.default_rng(batch[0]), batch[1])
    return score_against_each(x, y, fit.x, fit.y, fit.rts, fit.orientation)


def replicate_scores(
    fit: DEASolution,
    scheme: Scheme,
    reps: int,
    seeds: np.random.SeedSequence,
    n_jobs: int | None = 1,
    progress: bool = False,
) -> Array:
    """Return a line of scores for each replicate, with NaN for the infeasible.

    The batches and their seeds don't depend on `n_jobs`, so neither do the numbers.
    """
    check_limit("reps times rows", reps * len(fit.x), MAX_CELLS, "Use fewer reps.")
    size = int(np.clip(BATCH // len(fit.x), 1, 100))
    counts = np.diff([*range(0, reps, size), reps]).tolist()
    batches = list(zip(seeds.spawn(len(counts)), counts, strict=True))
    task, label = partial(_score_batch, fit, scheme), f"Bootstrap, in batches of {size}"
    return np.vstack(parallel_map(task, batches, n_jobs, progress, label))
