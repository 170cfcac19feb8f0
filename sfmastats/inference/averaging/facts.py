"""What a robustness table says of each fit, and of the frontier as a whole."""

import numpy as np
from scipy import stats

from sfmastats.formula.data.weighted import row_counts
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.inference.averaging.menu import quantities
from sfmastats.inference.row_scores import RowScores
from sfmastats.likelihood.law import FRONTIER
from sfmastats.typing import Array

LEVEL = "Mean height"


class ScoreFacts:
    """Compares the scores of fits with those of the user's, on the kept rows."""

    def __init__(self, own: RowScores, weights: Array) -> None:
        self.weights = weights
        self._rows = np.repeat(np.arange(len(weights)), row_counts(weights))
        self._frontier, shortfall, efficiency = self._read(own)
        self._by_ratio = bool(np.isfinite(efficiency).all())
        self._ranks = self._ranked(shortfall, efficiency)

    def _read(self, scores: RowScores) -> tuple[Array, Array, Array]:
        x = scores.specification.inputs.matrices[PREDICTORS]
        frontier = x @ scores.estimates.point[FRONTIER]
        return frontier, scores.conditional.mean(), scores.own_efficiency()

    def _ranked(self, shortfall: Array, efficiency: Array) -> Array:
        by_ratio = self._by_ratio and np.isfinite(efficiency).all()
        return stats.rankdata((-efficiency if by_ratio else shortfall)[self._rows])

    def of(self, scores: RowScores) -> dict[str, float]:
        """Return a fit's cells of the table."""
        frontier, shortfall, efficiency = self._read(scores)
        ranks = self._ranked(shortfall, efficiency)
        has_order = np.ptp(ranks) and np.ptp(self._ranks)
        means = {
            "frontier_shift": frontier - self._frontier,
            "mean_inefficiency": shortfall,
            "mean_efficiency": efficiency,
        }
        return {
            **{k: float(np.average(v, weights=self.weights)) for k, v in means.items()},
            "rank_correlation": np.corrcoef(ranks, self._ranks)[0, 1]
            if has_order
            else np.nan,
        }


def summarising_rows(inputs: Inputs, weights: Array) -> dict[str, Array]:
    """Return the weights on a curve's rows that give its mean height and its slopes.

    The slopes are those of the plane that is closest to it at the kept rows, so for a
    Cobb-Douglas frontier they are its coefficients.
    """
    moving = quantities(inputs)
    dummies = [x for x in inputs.matrices[PREDICTORS].T if len(np.unique(x)) == 2]
    rows = {LEVEL: weights / weights.sum()}
    if moving:
        plane, root = np.column_stack([*moving.values(), *dummies]), np.sqrt(weights)
        plane = (plane - rows[LEVEL] @ plane) * root[:, None]
        units = np.maximum(np.linalg.norm(plane, axis=0), np.finfo(float).tiny)
        slopes = np.linalg.pinv(plane / units, 1e-10) * root / units[:, None]
        rows |= {
            f"Mean slope in {n}": row for n, row in zip(moving, slopes, strict=False)
        }
    return rows
