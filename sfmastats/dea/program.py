"""The linear programs of DEA, solved by HiGHS with column generation.

A point's program has a column for each row of the data, but only a few are in
use at the optimum. HiGHS gets a few dozen. Its dual solution is a plane, rows
above the plane join the program, and HiGHS goes on from its last basis until no
row is above. The planes are kept, to choose the first columns for later points.

Each program is written in units of its own point, so the solver's absolute
tolerances are relative ones, whatever the units and the size of the point.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array

from sfmastats.dea.highs import TOLERANCE, GrowingProgram
from sfmastats.exceptions import SolverError
from sfmastats.typing import Array

_PLANES = 1024
_FIRST_COLUMNS = 24
_NEW_COLUMNS = 12
# A program is solved again if its factor is not within this multiple of 1.
_WELL_SCALED = 30.0
_RESCALINGS = 8


def project(
    x: Array, y: Array, x0: Array, y0: Array, rts: str, orientation: str
) -> tuple[Array, Array, Array]:
    """Return each point's radial factor, and its padded peers and weights."""
    envelope = Envelope(x, y, rts)
    factor = np.empty(len(x0))
    # A basic solution has no more peers than the program has constraints.
    weights = np.zeros((len(x0), envelope.width))
    peers = np.zeros(weights.shape, np.intp)
    for i in range(len(x0)):
        factor[i], rows, shares = envelope.radial(x0[i], y0[i], orientation)
        peers[i, : len(rows)], weights[i, : len(rows)] = rows, shares
    return factor, peers, weights


def most_slack(
    x: Array, y: Array, x0: Array, y0: Array, rts: str, means: Array, known: csr_array
) -> tuple[Array, Array]:
    """Return the padded peers and weights that beat each point by the most.

    Slacks count as shares of `means`. The weights `known` reach the points.
    """
    envelope = Envelope(x, y, rts)
    # Rounding must not put a point just outside the technology.
    x0, y0 = np.maximum(x0, known @ x), np.minimum(y0, known @ y)
    weights = np.zeros((len(x0), 2 * envelope.width))
    peers = np.zeros(weights.shape, np.intp)
    for i in range(len(x0)):
        part = slice(*known.indptr[i : i + 2])
        rows, shares = envelope.most_slack(
            x0[i], y0[i], means, known.indices[part], known.data[part]
        )
        peers[i, : len(rows)], weights[i, : len(rows)] = rows, shares
    return peers, weights


class Envelope:
    """The programs of the convex technology that the rows x, y span."""

    def __init__(self, x: Array, y: Array, rts: str) -> None:
        self._rts = rts
        # A column is a row's inputs, its weight in the sum of weights, and its
        # outputs. Inputs are used up, and so is the sum if it has a ceiling.
        self._inputs = slice(0, x.shape[1])
        self._used = slice(0, x.shape[1] + (rts in ("vrs", "nirs")))
        self._outputs = slice(x.shape[1] + (rts != "crs"), None)
        self._may_idle = rts in ("crs", "nirs")
        self._data = np.ascontiguousarray(self._stack(x, y).T)
        self._rows = np.arange(len(x))
        self.width = len(self._data)
        self._sign = np.ones(self.width)
        self._sign[self._used.stop :] = -1
        self._planes = np.empty((2, _PLANES, self.width))
        self._found = 0
        self._program = GrowingProgram()

    def best_move(self, row: int, moves: Array, cost: Array) -> tuple[Array, Array]:
        """Take one of the rows as far as it pays to, within the technology.

        Parameters
        ----------
        row : int
            The row to start from.
        moves : ndarray
            A line for each way to move: the change in the inputs, then the outputs.
        cost : ndarray
            The cost of one step of each move, of order 1. No step is negative.

        Returns
        -------
        steps : ndarray
            The steps of least cost.
        reached : ndarray
            The inputs and outputs of the peers that allow them.
        """
        point = self._data[:, row]
        is_quantity = np.ones(self.width, bool)
        is_quantity[self._inputs.stop : self._outputs.start] = False
        changes = np.zeros((len(moves), self.width))
        changes[:, is_quantity] = moves
        # A quantity that starts from zero is measured in steps of its move.
        unit = np.where(point > 0, point, np.abs(changes).max(axis=0))
        rows, data = self._usable(unit)
        extra = -self._sign * changes / np.where(unit > 0, unit, 1.0)
        limit, start = self._sign * (point > 0), np.flatnonzero(rows == row)
        solution = self._optimise(data, unit, limit, extra, cost, start)
        if solution is None:
            raise SolverError("HiGHS found a DEA program infeasible that is not.")
        peers, weights, steps = solution
        return steps, (data[:, peers] @ weights)[is_quantity]

    def radial(
        self, x0: Array, y0: Array, orientation: str
    ) -> tuple[float, Array, Array]:
        """Return a point's radial factor (NaN if infeasible), peers and weights."""
        point = self._stack(x0, y0)
        rows, data = self._usable(point)
        nobody = rows[:0], np.empty(0)
        if self._may_idle and not y0.any():
            return 0.0, *nobody
        if not len(rows):
            idle = orientation == "output" and self._may_idle
            return (0.0 if idle else np.nan), *nobody
        shrink = orientation == "input"
        free = np.zeros(self.width, bool)
        free[self._inputs if shrink else self._outputs] = True
        free &= point > 0
        guess, start = self._guess(data, point, shrink)
        if np.isinf(guess):
            return np.nan, *nobody
        ray = (-self._sign * free)[None]
        cost = np.array([1.0 if shrink else -1.0])
        limit = np.where(free, 0.0, self._sign * (point > 0))
        guess = guess or 1.0
        for _ in range(_RESCALINGS):
            unit = np.where(free, guess * point, point)
            solution = self._optimise(data, unit, limit, ray, cost, start)
            if solution is None:
                return np.nan, *nobody
            peers, weights, _ = solution
            # Taken from the weights, the factor is one that they do attain.
            ratios = (data[:, peers] @ weights)[free] / point[free]
            factor = float(ratios.max() if shrink else ratios.min())
            if factor == 0 or 1 / _WELL_SCALED < factor / guess < _WELL_SCALED:
                return factor, rows[peers], weights
            guess, start = factor, np.union1d(start, peers)
        raise SolverError("A DEA program did not settle: the data span too much.")

    def most_slack(
        self, x0: Array, y0: Array, means: Array, peers: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Improve on the `peers` and `weights` that reach a point."""
        point = self._stack(x0, y0)
        rows, data = self._usable(point)
        has_slack = np.ones(self.width, bool)
        has_slack[self._inputs.stop : self._outputs.start] = False
        shares = point[has_slack] / means
        # A zero output can have slack too, and needs a unit to measure it in.
        shares[len(x0) :][y0 == 0] = shares.max() or 1.0
        unit = point.copy()
        unit[has_slack] = shares * means
        terms = unit, self._sign * (point > 0), np.eye(self.width)[has_slack]
        cost = -shares / shares.max()
        start = np.searchsorted(rows, peers)
        with suppress(SolverError):
            if solution := self._optimise(data, *terms, cost, start):
                return rows[solution[0]], solution[1]
        # The feasible set may be one point, which rounding can hide from HiGHS.
        # It can't hide a column that is the point itself, standing for its peers.
        data, start = np.column_stack([data, point]), np.append(start, len(rows))
        solution = self._optimise(data, *terms, cost, start)
        if solution is None:
            raise SolverError("HiGHS found a DEA slack program infeasible.")
        total = np.bincount(*solution[:2], minlength=len(rows) + 1)
        total[start[:-1]] += total[-1] * weights
        used = np.flatnonzero(total[:-1])
        return rows[used], total[used]

    def _stack(self, x: Array, y: Array) -> Array:
        count = np.ones((*x.shape[:-1], self._outputs.start - self._inputs.stop))
        return np.concatenate([x, count, y], axis=-1)

    def _usable(self, point: Array) -> tuple[Array, Array]:
        """Leave out rows that need an input which the point does without."""
        absent = np.flatnonzero(point[self._inputs] == 0)
        if not len(absent):
            return self._rows, self._data
        keep = ~self._data[absent].any(axis=0)
        return self._rows[keep], self._data.compress(keep, axis=1)

    def _guess(self, data: Array, point: Array, shrink: bool) -> tuple[float, Array]:
        """Size up the factor from the best single row for each output.

        Also return those rows, and one that is feasible by itself if any is.
        """
        ratio = data / np.where(point > 0, point, 1.0)[:, None]
        size = ratio[self._inputs].max(axis=0)
        made = ratio[self._outputs][point[self._outputs] > 0]
        if not len(made):
            return float(size.min()), size.argmin(keepdims=True)
        if not shrink:
            made = made / ratio[self._used].max(axis=0)
            alone = np.where(size <= 1, made.min(axis=0), -1.0).argmax()
            return float(made.max(axis=1).min()), np.append(made.argmax(axis=1), alone)
        if self._rts in ("crs", "ndrs"):
            made = made if self._may_idle else np.minimum(made, 1)
            need = np.divide(size, made, np.full_like(made, np.inf), where=made > 0)
        else:
            need = np.where(made >= 1, size, np.inf)
        alone = need.max(axis=0).argmin()
        return float(need.min(axis=1).max()), np.append(need.argmin(axis=1), alone)

    def _optimise(
        self,
        data: Array,
        unit: Array,
        limit: Array,
        extra: Array,
        cost: Array,
        start: Array,
    ) -> tuple[Array, Array, Array] | None:
        """Minimise the cost of the `extra` columns; None means infeasible.

        The answer is the peers, their weights, and the values of those columns.
        The constraints are in multiples of `unit`, with outputs negated, and
        are at most `limit`. A zero in `unit` switches its constraint off.
        """
        scale = np.divide(self._sign, unit, np.zeros(self.width), where=unit > 0)
        lower = np.full(self.width, -np.inf)
        if self._rts == "vrs":
            lower[self._inputs.stop] = 1
        self._program.restart(lower, limit)
        self._program.add(extra, cost)
        columns, sizes = start[:0], np.empty(0)
        waiting = np.ones(data.shape[1], bool)
        new = np.union1d(start, self._likely(data, unit))
        while len(new):
            block = data[:, new].T * scale
            # Each variable then runs from 0 to about 1, for peers of any size.
            size = block[:, self._used].max(axis=1)
            self._program.add(block / size[:, None], np.zeros(len(new)))
            columns, sizes = np.append(columns, new), np.append(sizes, size)
            waiting[new] = False
            solution = self._program.solve()
            if solution is None:
                # Only the whole program can show that a point is out of reach.
                new = np.flatnonzero(waiting)
                if not len(new):
                    return None
                continue
            values, duals = solution
            normal = duals * scale
            plane = np.maximum([normal, -normal], 0)
            height = _height(*(plane @ data))
            new = np.flatnonzero(waiting & (height > TOLERANCE / 10))
            new = new[_largest(height[new], _NEW_COLUMNS)]
        self._planes[:, self._found % _PLANES] = plane
        self._found += 1
        weights = values[len(cost) :] / sizes
        # A tiny weight is rounding error only if all that it adds is tiny.
        adds = weights * np.abs(data[:, columns].T * scale).max(axis=1)
        return columns[adds > 1e-13], weights[adds > 1e-13], values[: len(cost)]

    def _likely(self, data: Array, point: Array) -> Array:
        """Return the rows nearest to the known plane that is nearest the point."""
        if not self._found:
            return self._rows[:0]
        planes = self._planes[:, : self._found]
        nearest = planes[:, _height(*(planes @ point)).argmax()]
        return _largest(_height(*(nearest @ data)), _FIRST_COLUMNS)


def _height(worth: Array, cost: Array) -> Array:
    """Return the relative height above a plane, between -1 and 1."""
    return (worth - cost) / (worth + cost + np.finfo(float).tiny)


def _largest(values: Array, count: int) -> Array:
    if len(values) <= count:
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]
