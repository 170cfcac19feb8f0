"""Scores and ranks under a weighted mixture of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.inference.averaging.mixture import mixed_limits, normal_scores
from sfmastats.inference.efficiency import TINY, Efficiency
from sfmastats.inference.score_table import ScoreTable
from sfmastats.likelihood.law import Conditional
from sfmastats.likelihood.sample import Point
from sfmastats.typing import Array

#: In a drawn point, the position of the fit that it is from.
MEMBER = " member"
# A row's law of inefficiency is far from normal, so it is read at these scores too.
_MORE_SCORES = np.array([-1.3, -0.6, 0.6, 1.3])


def allotted(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Return the fit behind each of some draws: shuffled, and in exact proportion."""
    places = (rng.permutation(size) + rng.uniform()) / size
    return np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)


@dataclass(frozen=True)
class MixedScores(ScoreTable):
    """The tables of several fits for the same rows, with their weights."""

    tables: Sequence[ScoreTable]
    weights: Array

    @classmethod
    def of(cls, tables: Sequence[ScoreTable], weights: Array) -> Self:
        """Mix some tables."""
        first = [getattr(tables[0], each.name) for each in fields(ScoreTable)]
        return cls(*first, tables, weights)  # type: ignore[call-arg]

    def _at(self, point: Point) -> tuple[Conditional, Array]:
        return self.tables[int(point.get(MEMBER, [0])[0])]._at(point)

    def _limits(self, ratio: Efficiency, alpha: float) -> list[tuple[Array, Array]]:
        """Return the intervals of inefficiency and of efficiency."""
        scores = np.union1d(normal_scores(alpha), _MORE_SCORES)
        shortfalls, ratios = [], []
        for law, frontier in (table._fitted for table in self.tables):
            shortfalls.append([law.quantile(p) for p in special.ndtr(scores)])
            ratios.append([ratio.at(v, frontier) for v in shortfalls[-1][::-1]])
        return [
            mixed_limits(self.weights, np.array(knots), scores, alpha)
            for knots in (shortfalls, ratios)
        ]

    def frame(
        self, ratio: Efficiency, alpha: float, points: Sequence[Point] | None = None
    ) -> pd.DataFrame:
        """Return the mixture's means, intervals and ranks."""
        if not self._count:
            return super().frame(ratio, alpha, points)
        mean = self.weights @ np.array([t._fitted[0].mean() for t in self.tables])
        efficiency = self.weights @ np.array([t._expected(ratio) for t in self.tables])
        order = mean if efficiency.min() <= TINY else -efficiency
        ranking = self._ranking(order)
        rank = ranking.of(order)
        values = {"inefficiency": mean, "efficiency": efficiency, "rank": rank}
        limits = self._limits(ratio, alpha)
        if points is not None:
            drawn = self._simulate(ratio, alpha, points, ranking)
            limits = [
                (np.minimum(known[0], more[0]), np.maximum(known[1], more[1]))
                for known, more in zip([*limits, (rank, rank)], drawn, strict=True)
            ]
        columns = {}
        for position, (name, value) in enumerate(values.items()):
            columns[name] = value
            if position < len(limits):
                columns[f"{name}_lower"], columns[f"{name}_upper"] = limits[position]
        return pd.DataFrame(
            {k: self._filled(v) for k, v in columns.items()}, self.index
        )
