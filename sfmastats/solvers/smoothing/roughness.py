"""A roughness penalty, and what a quadratic model of the likelihood says of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfmastats.typing import Array

_GRID_STEP = 0.25


@dataclass(frozen=True)
class Roughness:
    """A penalty of ``weight * |rows @ b - means|^2 / 2`` on the frontier.

    Attributes
    ----------
    rows, means : ndarray
        In the problem's coordinates.
    weight : float or None
        None while it is still to be chosen.
    is_applied : bool
        Whether the problem's prior rows hold it.
    """

    rows: Array
    means: Array
    weight: float | None
    is_applied: bool = False


class Modes(NamedTuple):
    """Independent components of a term's roughness, from smooth to wiggly.

    Without the penalty each would be estimated as ``pull / information``, with
    variance ``1 / information``. The penalty gives each the prior N(0, 1 / weight).
    """

    information: Array
    pull: Array

    def edf(self, weight: float) -> float:
        """Return how many of the components a weight leaves free."""
        return float((self.information / (self.information + weight)).sum())

    def evidence(self, log_weights: Array) -> Array:
        """Return the log marginal likelihood at each weight, with Jeffreys' prior.

        Without that prior the peak is often at infinity, where a faint bend is
        lost and the band is that of a line.
        """
        weights = np.exp(log_weights)[:, None]
        fit = self.pull**2 / (self.information + weights)
        cost = np.log1p(self.information / weights)
        freedom = self.information / (self.information + weights)
        prior = np.log((freedom**2).sum(axis=1) + 1e-300)
        return ((fit - cost).sum(axis=1) + prior) / 2

    def best_weight(self, least: float, most: float) -> float:
        """Return the weight of the highest evidence; it can have several peaks."""
        low, high = np.log([least, most])
        grid = np.r_[np.arange(low, high, _GRID_STEP), high]
        best = grid[self.evidence(grid).argmax()]
        for step in (_GRID_STEP, _GRID_STEP / 100):
            before, here, after = self.evidence(best + step * np.array([-1, 0, 1]))
            if (bend := 2 * here - before - after) > 0:
                best += np.clip(step * (after - before) / (2 * bend), -0.25, 0.25)
        return float(np.exp(np.clip(best, low, high)))
