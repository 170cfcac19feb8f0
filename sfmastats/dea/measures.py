"""Measures of efficiency beside the radial one, each over the one envelope program.

A measure says how a row may move and what each move is worth, and turns the best move
into a score. A point here is a row's inputs and then its outputs.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sfmastats.dea.program import Envelope
from sfmastats.dea.scoring import DEASolution, score_against
from sfmastats.exceptions import SolverError
from sfmastats.typing import Array

# A score this close to the best is the best, but for the solver's tolerance.
_ROUNDING = 1e-9
_MOST_RATIOS = 100


class Measure(Protocol):
    """A score that is 1, or for a distance 0, on the frontier."""

    def on_envelope(self, envelope: Envelope, row: int, point: Array) -> float:
        """Score a row against the mixtures of all rows."""

    def on_rows(self, points: Array, row: int, point: Array) -> float:
        """Score a row against single rows, as the free disposal hull does."""


def score_rows(measure: Measure, x: Array, y: Array, rts: str, count: int) -> Array:
    """Score the first `count` rows against the technology of all."""
    points = np.hstack([x, y])
    rows = enumerate(points[:count])
    if rts == "fdh":
        scores = np.array([measure.on_rows(points, *row) for row in rows])
    else:
        envelope = Envelope(x, y, rts)
        scores = np.array([measure.on_envelope(envelope, *row) for row in rows])
    scores[np.abs(scores - 1) < _ROUNDING] = 1
    return scores + 0.0  # no -0.0


@dataclass(frozen=True)
class Economic:
    """The least cost over the actual, or the actual revenue over the most.

    Attributes
    ----------
    prices : ndarray
        For each row, the price of each column; zero on the side that is held.
    gain : ndarray
        For each column, -1 for an input and 1 for an output.
    """

    prices: Array
    gain: Array

    def _ratio(self, row: int, point: Array, reached: Array) -> Array:
        actual, best = point @ self.prices[row], reached @ self.prices[row]
        return np.minimum(best / actual if self.prices[row, 0] else actual / best, 1)

    def on_envelope(self, envelope: Envelope, row: int, point: Array) -> float:
        """Let each priced quantity rise or fall, in steps of equal worth."""
        prices = self.prices[row]
        is_priced = prices > 0
        step = (prices @ point / prices[is_priced])[:, None]
        rise, cost = np.eye(len(point))[is_priced] * step, -self.gain[is_priced]
        moves = np.vstack([rise, -rise])
        reached = envelope.best_move(row, moves, np.r_[cost, -cost])[1]
        return float(self._ratio(row, point, reached))

    def on_rows(self, points: Array, row: int, point: Array) -> float:
        """Take the best of the rows that do as well on the side that is held."""
        able = ((points - point) * self.gain >= 0) | (self.prices[row] > 0)
        with np.errstate(divide="ignore"):
            return float(self._ratio(row, point, points[able.all(axis=1)]).min())


@dataclass(frozen=True)
class Directional:
    """The most steps that a row can take in a direction.

    Attributes
    ----------
    directions : ndarray
        For each row, one step's change in each column.
    gain : ndarray
        As in `Economic`.
    """

    directions: Array
    gain: Array

    def on_envelope(self, envelope: Envelope, row: int, point: Array) -> float:
        """Make the one move, in steps of the row's own size."""
        direction = self.directions[row]
        shares = np.abs(direction[point > 0] / point[point > 0])
        size = shares.max(initial=0) or 1.0
        steps = envelope.best_move(row, direction[None] / size, -np.ones(1))[0][0]
        return float(steps / size) if steps > _ROUNDING else 0.0

    def on_rows(self, points: Array, row: int, point: Array) -> float:
        """Go as far as any one row that beats this one allows."""
        room, step = (points - point) * self.gain, np.abs(self.directions[row])
        room = room[(room >= 0).all(axis=1)]
        return float((room[:, step > 0] / step[step > 0]).min(axis=1).max())


@dataclass(frozen=True)
class SlacksBased:
    """Tone's ratio: (1 - mean share of inputs saved) / (1 + mean share of outputs won).

    Attributes
    ----------
    saved, won : ndarray
        Each column's weight in those two means.
    gain : ndarray
        As in `Economic`.
    """

    saved: Array
    won: Array
    gain: Array

    def _ratio(self, shares: Array) -> Array:
        return (1 - shares @ self.saved) / (1 + shares @ self.won)

    def on_envelope(self, envelope: Envelope, row: int, point: Array) -> float:
        """Minimise the ratio by Dinkelbach's steps, each of which is linear."""
        moves, score = np.diag(self.gain * point), 1.0
        for _ in range(_MOST_RATIOS):
            cost = -(self.saved + score * self.won) * (point > 0)
            shares = envelope.best_move(row, moves, cost / np.abs(cost).max())[0]
            last, score = score, min(score, float(self._ratio(shares)))
            if score > last * (1 - 1e-11) or not (self.saved.any() and self.won.any()):
                return score
        raise SolverError("The slacks-based measure did not settle.")

    def on_rows(self, points: Array, row: int, point: Array) -> float:
        """Take the least ratio among the rows that beat this one."""
        room = (points - point) * self.gain
        room = room[(room >= 0).all(axis=1)]
        return float(self._ratio(room / np.where(point > 0, point, 1)).min())


def _gain(x: Array, y: Array) -> Array:
    return np.repeat([-1.0, 1.0], [x.shape[1], y.shape[1]])


def economic_efficiency(fit: DEASolution, prices: Array) -> Array:
    """Return cost or revenue efficiency, given the prices of the side that moves."""
    x, y = fit.x, fit.y
    sides = (prices, 0 * y) if fit.orientation == "input" else (0 * x, prices)
    scores = score_rows(Economic(np.hstack(sides), _gain(x, y)), x, y, fit.rts, len(x))
    is_technical = scores > fit.efficiency * (1 - _ROUNDING)
    return np.where(is_technical, fit.efficiency, scores)


def directional_distance(
    x: Array, y: Array, bad: Array, rts: str, direction: str
) -> Array:
    """Return each row's distance; `bad` holds any weakly disposable outputs."""
    count = len(x)
    less, more, less_bad = (
        np.broadcast_to(v.mean(axis=0), v.shape) if direction == "mean" else v
        for v in (x, y, bad)
    )
    less = less * (direction != "outputs")
    more, less_bad = (v * (direction != "inputs") for v in (more, less_bad))
    # A quantity that is both an input and an output can't be disposed of freely.
    directions = np.hstack([-less, -less_bad, more, -less_bad])
    idle = np.hstack([x, 0 * bad])
    x, y = np.hstack([x, bad]), np.hstack([y, bad])
    if bad.size and rts in ("vrs", "ndrs"):
        # Kuosmanen's form: each row may scale its outputs down, and keep its inputs.
        x, y = np.vstack([x, idle]), np.vstack([y, 0 * y])
    return score_rows(Directional(directions, _gain(x, y)), x, y, rts, count)


def slacks_based_efficiency(fit: DEASolution, orientation: str | None) -> Array:
    """Return the slacks-based measure, of one side or for None of both."""
    x, y, gain = fit.x, fit.y, _gain(fit.x, fit.y)
    saved = (gain < 0) * (orientation != "output") / x.shape[1]
    won = (gain > 0) * (orientation != "input") / y.shape[1]
    return score_rows(SlacksBased(saved, won, gain), x, y, fit.rts, len(x))


def super_efficiency(fit: DEASolution) -> Array:
    """Score each row against the others. Only those on the frontier change."""
    scores = fit.efficiency.copy()
    for row in np.flatnonzero(scores == 1):
        x, y = (np.delete(side, row, axis=0) for side in (fit.x, fit.y))
        x0, y0 = fit.x[[row]], fit.y[[row]]
        (scores[row],) = score_against(x, y, x0, y0, fit.rts, fit.orientation)
    return scores
