"""The likelihood of a mixture of frontiers, on plain arrays.

A unit is a row, or an entity whose rows share a class. Its likelihood is the sum over
the classes of its prior probability times the product of its rows' densities.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.assemble import Totals, log_likelihoods, scores, totals
from sfmastats.likelihood.sample import BLOCK_ROWS, Point, Sample
from sfmastats.likelihood.structure import Data, Part, Predictors, Structure
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.linalg import take
from sfmastats.typing import Array

#: A class's sample, less its parameters on the boundary, and its vector.
Fitted = tuple[Sample, Array]


class Classes(NamedTuple):
    """Each class's parameters, and a row of log-odds for each class but the last."""

    points: tuple[Point, ...]
    logits: Array

    def with_point(self, which: int, point: Point) -> "Classes":
        """Return the same classes but for one."""
        points = (point if i == which else p for i, p in enumerate(self.points))
        return Classes(tuple(points), self.logits)

    def reordered(self, order: Array) -> "Classes":
        """Return the same mixture with its classes numbered otherwise."""
        logits = np.vstack([self.logits, np.zeros(self.logits.shape[1])])[order]
        return Classes(tuple(self.points[i] for i in order), logits[:-1] - logits[-1])


class Together(Grouped, IndependentRows):  # type: ignore[misc]
    """Entities whose rows share a class, and nothing else."""

    def is_by_unit(self, key: str) -> bool:
        """Whether a predictor has one value for each entity, which none has."""
        return False


class _Evaluated(IndependentRows):
    """Rows whose derivatives are in hand, so that the assembler only sums them."""

    block_factor = 1e9

    def __init__(self, sample: Sample, theta: Array) -> None:
        self.found = sample.structure.parts(sample, sample.predictors(theta), False)

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        return self.found


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Return the log of each column's sum of exponentials, and each entry's share."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    return top + np.log(total), shares / total


@dataclass(frozen=True)
class Membership:
    """The units that belong to classes.

    Attributes
    ----------
    units : Structure
        Which adjacent rows form each.
    z : ndarray
        The design of the log-odds, with a row for each.
    weights : ndarray
        The frequency of each.
    """

    units: Structure
    z: Array
    weights: Array

    def subset(self, chosen: Array | slice) -> tuple["Membership", Array | slice]:
        """Return some of the units, and their rows."""
        units, rows = self.units.subset(chosen)
        return Membership(units, take(self.z, chosen), self.weights[chosen]), rows

    @cached_property
    def blocks(self) -> list[tuple["Membership", Array | slice]]:
        """Runs of units that fit in the cache, and their rows."""
        size = len(self.z)
        rows = int(np.broadcast_to(self.units.sizes, size).sum())
        count = min(-(-rows // BLOCK_ROWS), size)
        edges = np.arange(count + 1) * size // count
        return [self.subset(slice(*run)) for run in pairwise(edges)]

    def prior(self, logits: Array) -> tuple[Array, Array]:
        """Return the log of each class's probability for each unit, and itself."""
        odds = np.zeros((len(logits) + 1, len(self.z)))
        odds[:-1] = np.dot(logits, self.z.T)
        total, shares = _normalised(odds)
        return odds - total, shares

    def posterior(self, fitted: Sequence[Fitted], logits: Array) -> tuple[Array, Array]:
        """Return each unit's log-likelihood, and each class's probability given it."""
        values = [self.units.total(log_likelihoods(*each)) for each in fitted]
        return _normalised(self.prior(logits)[0] + values)

    def derivatives(
        self, fitted: Sequence[Fitted], logits: Array
    ) -> tuple[Totals, Array]:
        """Return the weighted sums, in each class's parameters and then the logits.

        The classes' probabilities for each unit come with them.
        """
        if len(self.blocks) == 1:
            return self._derivatives(fitted, logits)
        found = [
            block._derivatives([(s.subset(rows), theta) for s, theta in fitted], logits)
            for block, rows in self.blocks
        ]
        sums, posteriors = zip(*found, strict=True)
        summed = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
        return Totals(*summed), np.hstack(posteriors)

    def _derivatives(
        self, fitted: Sequence[Fitted], logits: Array
    ) -> tuple[Totals, Array]:
        units, z, weights = self.units, self.z, self.weights
        rows = [_Evaluated(*each) for each in fitted]
        log_prior, prior = self.prior(logits)
        values, posterior = _normalised(
            log_prior + [units.total(each.found[0].terms.value) for each in rows]
        )
        edges = np.cumsum([0, *(len(theta) for _, theta in fitted)])
        own, odds = [slice(*run) for run in pairwise(edges)], slice(edges[-1], None)
        size = edges[-1] + logits.size
        gradient, hessian, slopes = np.empty(size), np.zeros((size, size)), []
        for (sample, theta), evaluated, where, share in zip(
            fitted, rows, own, posterior, strict=True
        ):
            counts = units.for_rows(weights * share)
            sample = replace(sample, structure=evaluated, weights=counts)
            _, gradient[where], hessian[where, where] = totals(sample, theta)
            slopes.append(units.total(scores(sample, theta)).T)
        gradient[odds] = (((posterior - prior)[:-1] * weights) @ z).ravel()

        # Doubt about a unit's class adds the variance of its scores across the
        # classes (Louis, 1982). As a sum over pairs of them, nothing in it cancels.
        contrasts = np.eye(len(fitted))[:, :-1]
        for one, other in combinations(range(len(fitted)), 2):
            gap = np.zeros((size, len(z)))
            gap[own[one]], gap[own[other]] = slopes[one], -slopes[other]
            signs = contrasts[one] - contrasts[other]
            gap[odds] = (signs[:, None, None] * z.T).reshape(logits.size, -1)
            doubt = weights * prior[one] * prior[other]
            hessian[odds, odds] -= (gap[odds] * doubt) @ gap[odds].T
            gap *= np.sqrt(weights * posterior[one] * posterior[other])
            hessian += gap @ gap.T
        return Totals(float(values @ weights), gradient, hessian), posterior

    def scores(self, fitted: Sequence[Fitted], logits: Array) -> Array:
        """Return each unit's gradient, unweighted, as the rows of a matrix."""
        posterior = self.posterior(fitted, logits)[1]
        own = [
            self.units.total(scores(*each)) * share[:, None]
            for each, share in zip(fitted, posterior, strict=True)
        ]
        surprises = (posterior - self.prior(logits)[1])[:-1]
        return np.hstack([*own, *(self.z * each[:, None] for each in surprises)])
