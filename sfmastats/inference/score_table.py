"""Inefficiency and efficiency of some rows, with intervals and ranks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.inference.efficiency import TINY, Efficiency
from sfmastats.inference.parts import part_keys
from sfmastats.inference.row_scores import learning_from
from sfmastats.likelihood.law import FRONTIER, GAMMA, Conditional, Joint
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.typing import Array

# Rows times draws that make a simulation quick, and the limits on its draws.
_QUICK_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 400_000, 200, 1000
_BATCH_CELLS = 2_000_000
_LEAST_ALPHA, _ON_FRONTIER = 0.001, 1e-6


def draw_count(rows: int, alpha: float) -> int:
    """Return how many draws a simulated interval takes: five or more in each tail."""
    if alpha < _LEAST_ALPHA:
        raise InputError(
            f"estimation_error=True simulates, so alpha must be {_LEAST_ALPHA} or more."
        )
    quick = np.clip(_QUICK_CELLS // max(rows, 1), _FEWEST_DRAWS, _MOST_DRAWS)
    return int(max(quick, np.ceil(10 / alpha)))


class _Tails:
    """The two outer quantiles of each row's draws, keeping only the draws in them."""

    def __init__(self, rows: int, size: int, alpha: float) -> None:
        # The k-th of n draws leaves k / (n + 1) of the law below it, on average.
        self.position = alpha / 2 * (size + 1) - 1
        self.kept = int(max(self.position, 0)) + 2
        width = min(size, 2 * self.kept + max(_BATCH_CELLS // rows, 2 * self.kept))
        self.draws, self.filled = np.empty((width, rows)), 0

    def add(self, values: Array) -> None:
        if self.filled == len(self.draws):
            self.draws.sort(axis=0)
            self.draws[self.kept : 2 * self.kept] = self.draws[-self.kept :]
            self.filled = 2 * self.kept
        self.draws[self.filled] = values
        self.filled += 1

    def limits(self) -> tuple[Array, Array]:
        draws = self.draws[: self.filled]
        draws.sort(axis=0)
        at, share = self.kept - 2, max(self.position, 0) % 1
        low, high = (d[at] + share * (d[at + 1] - d[at]) for d in (draws, draws[::-1]))
        return low, high


@dataclass(frozen=True)
class ScoreTable:
    """The rows to score, and the fit that scores them.

    Attributes
    ----------
    specification, index, complete, cut
        As in `NewRows`. The rows to score come first in the specification.
    point : dict
        The fitted parameters.
    floor : float
        The noise variance that stands for none.
    part : str
        Which part of inefficiency is scored.
    """

    specification: Specification
    index: pd.Index
    complete: Array
    cut: Array | None
    point: Point
    floor: float
    part: str

    @cached_property
    def _count(self) -> int:
        return int(self.complete.sum())

    @cached_property
    def _sample(self) -> Sample:
        sample, units = self.specification.sample, self.specification.units
        return (
            sample
            if self.cut is None
            else learning_from(sample, units.sorted(~self.cut))
        )

    @cached_property
    def _places(self) -> Array:
        """Where the scored rows stand in the sample."""
        rows = np.arange(len(self.specification.sample.y))
        return self.specification.units.unsorted(rows)[: self._count]

    @cached_property
    def _units(self) -> Array:
        """The independent unit of each scored row."""
        sample = self.specification.sample
        return sample.for_rows(np.arange(sample.n_units))[self._places]

    def _at(self, point: Point) -> tuple[Conditional, Array]:
        """Return the scored rows' law of inefficiency, and their frontier."""
        sample, theta = self._sample.at(point, self.floor)
        law = sample.structure.part_conditional(
            sample, sample.predictors(theta), self.part
        )
        frontier = sample.linear(FRONTIER, theta)[self._places]
        return law.for_rows(self._places, 1.0), frontier

    @cached_property
    def _fitted(self) -> tuple[Conditional, Array]:
        return self._at(self.point)

    def _filled(self, values: Array) -> Array:
        if self._count == len(self.index):
            return values
        filled = np.full(len(self.index), np.nan)
        filled[self.complete] = values
        return filled

    def inefficiency(self, method: str) -> pd.Series:
        """Return the conditional mean or mode."""
        values = getattr(self._fitted[0], method)() if self._count else np.empty(0)
        return pd.Series(self._filled(values), self.index, name="inefficiency")

    def _expected(self, ratio: Efficiency) -> Array:
        law, frontier = self._fitted
        ratio.check(frontier, self.index[self.complete])
        return ratio.expected(law, frontier)

    def efficiency(self, ratio: Efficiency) -> pd.Series:
        """Return the expected efficiency."""
        values = self._expected(ratio) if self._count else np.empty(0)
        return pd.Series(self._filled(values), self.index, name="efficiency")

    def frame(
        self, ratio: Efficiency, alpha: float, points: Sequence[Point] | None = None
    ) -> pd.DataFrame:
        """Return both scores with intervals and ranks; `points` are parameter draws."""
        names = [
            f"{score}{limit}"
            for score in ("inefficiency", "efficiency", "rank")
            for limit in ("", "_lower", "_upper")
        ]
        names = names[: 7 if points is None else 9]
        if not self._count:
            return pd.DataFrame(np.nan, self.index, names)
        law, frontier = self._fitted
        mean, efficiency = law.mean(), self._expected(ratio)
        low, high = law.quantile(alpha / 2), law.quantile(1 - alpha / 2)
        # Far from the log scale exp(-v) underflows, and v still tells rows apart.
        order = mean if efficiency.min() <= TINY else -efficiency
        # Rows on a frontier without noise tie, whatever rounding leaves between them.
        order = np.where(mean <= _ON_FRONTIER * np.median(mean), order.min(), order)
        ranking = self._ranking(order)
        rank = ranking.of(order)
        columns = [mean, low, high]
        columns += [efficiency, ratio.at(high, frontier), ratio.at(low, frontier), rank]
        if points is not None:
            columns += [rank, rank]
            # Chance in the draws must not make an interval narrower than it was.
            for at, limits in enumerate(self._simulate(ratio, alpha, points, ranking)):
                columns[3 * at + 1] = np.minimum(columns[3 * at + 1], limits[0])
                columns[3 * at + 2] = np.maximum(columns[3 * at + 2], limits[1])
        return pd.DataFrame(
            dict(zip(names, map(self._filled, columns), strict=True)), self.index
        )

    def warn_if_certain(self, points: Sequence[Point]) -> None:
        """Warn of a variance on its boundary, which the draws take as known."""
        if not self._count:
            return
        keys = {*part_keys(self.specification, self.part)}
        if np.min(self.specification.sample.known) == 0:
            keys.add(GAMMA)
        drawn = {key for point in points for key in point}
        if held := " and ".join(sorted(keys - drawn)):
            warn(
                f"The fit has {held} on the boundary, 0, and so has every draw. The "
                "intervals are therefore too narrow.",
                InferenceWarning,
            )

    def _ranking(self, order: Array) -> "_Ranking":
        """Rank the units where each one's rows share a score, and else the rows."""
        _, first, of_row = np.unique(self._units, True, True)
        if (order[first][of_row] != order).any():
            first = of_row = np.arange(self._count)
        weights = self.specification.sample.weights
        counted = None if weights is None else weights[self._units[first]] > 0
        return _Ranking(first, of_row, None if np.all(counted) else counted)

    def _simulate(
        self,
        ratio: Efficiency,
        alpha: float,
        points: Sequence[Point],
        ranking: "_Ranking",
    ) -> list[tuple[Array, Array]]:
        """Draw every row's inefficiency at each draw of the parameters.

        Each unit goes once through an even grid of probabilities, from a random place
        in their shuffled order. So units are independent in a draw, and with known
        parameters the quantiles are all but exact.
        """
        size, rng = len(points), np.random.default_rng(0)
        grid = np.tile((rng.permutation(size) + 0.5) / size, 2)
        start = rng.integers(size, size=self._units.max() + 1)[self._units]
        shortfalls, ratios, ranks = (_Tails(self._count, size, alpha) for _ in range(3))
        is_log = ratio.kind == "log"
        for draw, point in enumerate(points):
            law, frontier = self._at(point)
            if isinstance(law, Joint):
                order = inefficiency = law.draw(rng)
            else:
                order = inefficiency = law.quantile(grid[start + draw])
            shortfalls.add(inefficiency)
            if not is_log:
                order = -ratio.at(inefficiency, frontier)
                ratios.add(-order)
            ranks.add(ranking.drawn(order, rng))
        low, high = shortfalls.limits()
        best, worst = ranks.limits()
        frontier = self._fitted[1]
        return [
            (low, high),
            (ratio.at(high, frontier), ratio.at(low, frontier))
            if is_log
            else ratios.limits(),
            (np.floor(best).astype(int), np.ceil(worst).astype(int)),
        ]


@dataclass(frozen=True)
class _Ranking:
    """What is ranked: one row of each, that of each row, and those with weight."""

    first: Array
    of_row: Array
    counted: Array | None

    def of(self, order: Array) -> Array:
        """Return ranks from the least; ties share the best, and weight 0 takes none."""
        own = order[self.first]
        rivals = np.sort(own if self.counted is None else own[self.counted])
        return (np.searchsorted(rivals, own) + 1)[self.of_row]

    def drawn(self, order: Array, rng: np.random.Generator) -> Array:
        """Return ranks with ties broken at random, as then any order is possible."""
        own = order[self.first]
        sorter = own.argsort()
        if not np.diff(own[sorter]).all():
            sorter = np.lexsort((rng.random(len(own)), own))
        ranks = np.empty(len(own))
        if self.counted is None:
            ranks[sorter] = np.arange(1, len(own) + 1)
        else:
            counted = self.counted[sorter]
            ranks[sorter] = np.cumsum(counted) + ~counted
        return ranks[self.of_row]
