"""The class probabilities of some rows, and their scores under the mixture."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.inference.efficiency import Efficiency
from sfmastats.latent.mixture import Classes, Fitted
from sfmastats.latent.specification import ClassSpecification
from sfmastats.likelihood.law import FRONTIER, Conditional
from sfmastats.typing import Array

# Each class's law is interpolated between its quantiles at these normal scores.
_NORMAL_SCORES = np.linspace(-4.5, 4.5, 46)
_HALVINGS, _CHUNK_ROWS = 32, 5_000


def mixture_quantile(ladders: Array, scores: Array, shares: Array, at: int) -> Array:
    """Return each row's quantile of a mixture, at the normal score ``scores[at]``.

    `ladders` holds the quantiles at all `scores`, by class, row and score.
    """
    last, target = len(scores) - 1, special.ndtr(scores[at])

    def reaches(value: Array) -> Array:
        passed = (ladders <= value[:, None]).sum(axis=2)
        upper = passed.clip(1, last)
        low, high = (
            np.take_along_axis(ladders, rung[..., None], 2)[..., 0]
            for rung in (upper - 1, upper)
        )
        way = (value - low) / np.where(high > low, high - low, np.inf)
        below = special.ndtr(scores[upper - 1] + way * np.diff(scores)[upper - 1])
        below = np.where(passed > last, 1, below * (passed > 0))
        return (shares * below).sum(axis=0) >= target

    least, high = ladders[..., at].min(axis=0), ladders[..., at].max(axis=0)
    low = least
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_enough = reaches(middle)
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.where(low == least, least, high)


@dataclass(frozen=True)
class ClassScores:
    """The rows to score, and the classes that score them.

    Attributes
    ----------
    specification, index, complete
        As in `NewRows`. The rows to score come first in the specification.
    classes : Classes
        The fitted parameters.
    floor : float
        The noise variance that stands for none.
    """

    specification: ClassSpecification
    index: pd.Index
    complete: Array
    classes: Classes
    floor: float

    @cached_property
    def _fitted(self) -> list[Fitted]:
        return self.specification.shared.of_classes(self.classes, self.floor)

    @cached_property
    def _places(self) -> Array:
        """Where the scored rows stand in the sample."""
        shared = self.specification.shared
        rows = shared.units.unsorted(np.arange(len(shared.rows.y)))
        return rows[: self.complete.sum()]

    @cached_property
    def posterior(self) -> Array:
        """Each class's probability for each complete row, given its unit's data."""
        members = self.specification.shared.members
        shares = members.posterior(self._fitted, self.classes.logits)[1]
        return members.units.for_rows(shares.T)[self._places].T

    @cached_property
    def _laws(self) -> list[tuple[Conditional, Array]]:
        """The rows' law of inefficiency in each class, and their frontier there."""
        return [
            (
                rows.structure.conditional(rows, rows.predictors(theta)).for_rows(
                    self._places, 1.0
                ),
                rows.linear(FRONTIER, theta)[self._places],
            )
            for rows, theta in self._fitted
        ]

    def _table(self, names: list[str], columns: Callable[[], Array]) -> pd.DataFrame:
        """Tabulate the complete rows' values, with NaN for the others."""
        table = np.full((len(self.index), len(names)), np.nan)
        if self.complete.any():
            table[self.complete] = np.transpose(columns())
        return pd.DataFrame(table, self.index, names)

    def probabilities(self) -> pd.DataFrame:
        """Return a column for each class."""
        return self._table(self.specification.labels, lambda: self.posterior)

    def _inefficiency(self, method: str) -> Array:
        values = [getattr(law, method)() for law, _ in self._laws]
        return (self.posterior * values).sum(axis=0)

    def _efficiency(self, ratio: Efficiency) -> Array:
        for shares, (_, frontier) in zip(self.posterior, self._laws, strict=True):
            # A frontier may be anything at rows that can't be in its class.
            ratio.check(np.where(shares > 0.01, frontier, 1), self.index[self.complete])
        values = [ratio.expected(law, frontier) for law, frontier in self._laws]
        return np.minimum((self.posterior * values).sum(axis=0), 1)

    def inefficiency(self, method: str) -> pd.Series:
        """Return the classes' conditional means or modes, weighted."""
        table = self._table(["inefficiency"], lambda: self._inefficiency(method)[None])
        return table["inefficiency"]

    def efficiency(self, ratio: Efficiency) -> pd.Series:
        """Return the expected efficiency."""
        table = self._table(["efficiency"], lambda: self._efficiency(ratio)[None])
        return table["efficiency"]

    def _limits(self, rows: Array, ratio: Efficiency, alpha: float) -> list[Array]:
        """Return the lower and upper limits of inefficiency, and then of efficiency."""
        ends = special.ndtri([alpha / 2, 1 - alpha / 2])
        scores = np.union1d(_NORMAL_SCORES, ends)
        laws = [law.for_rows(rows, 1.0) for law, _ in self._laws]
        shortfalls = np.stack(
            [
                np.column_stack([*map(law.quantile, special.ndtr(scores))])
                for law in laws
            ]
        )
        frontiers = np.array([frontier[rows, None] for _, frontier in self._laws])
        shares, places = self.posterior[:, rows], np.searchsorted(scores, ends)
        low, high, best, worst = (
            mixture_quantile(ladders, scores, shares, at)
            for ladders in (shortfalls, -ratio.at(shortfalls, frontiers))
            for at in places
        )
        return [low, high, -worst, -best]

    def frame(self, ratio: Efficiency, alpha: float) -> pd.DataFrame:
        """Return both scores with the mixture's intervals, and ranks."""

        def columns() -> Array:
            count, efficiency = len(self._places), self._efficiency(ratio)
            chunks = np.array_split(np.arange(count), count // _CHUNK_ROWS + 1)
            limits = np.hstack([self._limits(rows, ratio, alpha) for rows in chunks])
            is_counted = self.specification.inputs.weights[:count] > 0
            mean = self._inefficiency("mean")
            # Rows on a frontier without noise differ only by rounding, and so tie.
            order = -np.where(mean <= 1e-6 * np.median(mean), 1, efficiency)
            rank = np.searchsorted(np.sort(order[is_counted]), order) + 1
            return np.vstack([mean, limits[:2], efficiency, limits[2:], rank])

        scores, limits = ("inefficiency", "efficiency"), ("", "_lower", "_upper")
        table = self._table([*(s + x for s in scores for x in limits), "rank"], columns)
        return table.astype({"rank": int}) if self.complete.all() else table
