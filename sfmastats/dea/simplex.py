"""Thousands of radial programs at once, by a simplex method that runs in step.

A DEA program has few constraints, so a solver's overhead outweighs its arithmetic.
Here each pivot is taken for all programs together, and those that finish drop out.
The method has none of a real solver's defences. Instead, each answer must prove
itself: the weights attain the factor, and the duals show that none is better. A
program without that proof is reported as unsettled, for HiGHS to solve.

A basis holds the factor in its first place. Its second place holds an artificial
column until the point is reached. So each phase's duals are a row of the inverse.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sfmastats.typing import Array

_OPTIMAL, _PROVEN, _OUT_OF_REACH = 1e-12, 2e-11, 1e-7
_PIVOTS_PER_CONSTRAINT = 25
# Reduced costs that are held at once, so that they stay in the cache.
_CELLS = 2**16
_ARTIFICIAL = -1


@dataclass(frozen=True)
class Projections:
    """Radial moves. Each array's first two axes are the technologies and the points.

    Attributes
    ----------
    factor : ndarray
        Theta or phi; NaN if the point is out of reach, or its program is unsettled.
    settled : ndarray
        Whether the factor, or that there is none, is proven.
    peers, weights : ndarray
        Rows of the technology, padded with weights of zero.
    """

    factor: Array
    settled: Array
    peers: Array
    weights: Array


def project(
    x: Array, y: Array, x0: Array, y0: Array, rts: str, orientation: str
) -> Projections:
    """Move every point to the frontier of each of several convex technologies.

    `x` and `y` have the shape (technologies, rows, columns).
    """
    # A breakdown gives values that fail the proof.
    with np.errstate(all="ignore"):
        programs = _Programs(x, y, x0, y0, rts, orientation == "input")
        return programs.proven(*programs.solve())


class _Programs:
    """``columns @ weights + factor * ray <= limit``, in units of typical values.

    Program ``k`` is of technology ``k // points`` and of point ``k % points``. The
    programs run along the last axis of each array.
    """

    def __init__(
        self, x: Array, y: Array, x0: Array, y0: Array, rts: str, shrink: bool
    ) -> None:
        inputs, counts = x.shape[-1], int(rts != "crs")
        sign = np.repeat(
            [1.0, -1.0 if rts == "ndrs" else 1.0, -1.0], [inputs, counts, y.shape[-1]]
        )
        rows, point = (
            np.concatenate([a, np.ones((*a.shape[:-1], counts)), b], axis=-1)
            for a, b in ((x, y), (x0, y0))
        )
        typical = point.mean(axis=0)
        scale = sign / np.where(typical > 0, typical, 1.0)
        rows, self.point = rows * scale, np.ascontiguousarray((point * scale).T)
        self.width, self.rows, self.points = len(sign), x.shape[1], len(x0)
        self.equality = inputs if rts == "vrs" else None
        self.is_free = np.zeros(self.width, bool)
        self.is_free[slice(inputs) if shrink else slice(inputs + counts, None)] = True
        self.shrink, self.direction = shrink, -1.0 if shrink else 1.0
        self.ray = -self.point * self.is_free[:, None]
        self.limit = self.point + self.ray
        # Columns of one size make the steepest reduced cost a good choice.
        self.sizes = rows[..., sign > 0].sum(axis=-1)
        self.mass = self.point[sign > 0].sum(axis=0)
        slacks = np.diag((np.arange(self.width) != self.equality).astype(float))
        slacks = np.broadcast_to(slacks, (len(x), *slacks.shape))
        columns = np.concatenate([rows / self.sizes[..., None], slacks], axis=1)
        self.columns = np.ascontiguousarray(columns.transpose(0, 2, 1))
        self.flat = np.ascontiguousarray(columns.reshape(-1, self.width).T)

    def _start(self) -> tuple[Array, Array]:
        """Return each point's first basis, and its inverse beside its values."""
        each, size = np.arange(self.points), np.abs(self.point)
        moved = np.where(self.is_free[:, None], size, -1).argmax(axis=0)
        held = np.where(self.is_free[:, None], -1, size).argmax(axis=0)
        if self.equality is not None:
            held[:] = self.equality
        is_loose = np.ones(size.shape, bool)
        is_loose[moved, each] = is_loose[held, each] = False
        loose = np.nonzero(is_loose.T)[1].reshape(self.points, -1)
        # The artificial column is the point with room to spare, so no pivot stalls.
        room = is_loose * size * np.linspace(0.3, 0.6, self.width)[:, None]
        matrix = np.zeros((self.points, self.width, self.width))
        matrix[:, :, 0], matrix[:, :, 1] = self.ray.T, (self.point - room).T
        matrix[each[:, None], loose, np.arange(2, self.width)] = 1
        is_singular = (size[moved, each] == 0) | (size[held, each] == 0)
        matrix[is_singular] = np.eye(self.width)
        inverse = np.linalg.inv(matrix).transpose(1, 2, 0)
        inverse[..., is_singular] = np.nan
        values = np.einsum("ijk,jk->ik", inverse, self.limit)
        basis = np.vstack([np.full((2, self.points), _ARTIFICIAL), self.rows + loose.T])
        return basis, np.concatenate([inverse, values[:, None]], axis=1)

    def _price(self, duals: Array, owners: Array) -> Array:
        """Return the column that gains most in each program."""
        best = np.empty(len(owners), np.intp)
        step = max(_CELLS // self.columns.shape[2], 8)
        ends = np.searchsorted(owners, np.arange(len(self.columns) + 1)).tolist()
        for columns, (first, last) in zip(self.columns, pairwise(ends), strict=True):
            for start in range(first, last, step):
                part = slice(start, min(start + step, last))
                (duals[:, part].T @ columns).argmax(axis=1, out=best[part])
        return best

    def solve(self) -> tuple[Array, Array, Array]:
        """Return the last bases, their values, and their duals: NaN if not optimal."""
        copies = len(self.columns)
        bases, table = (np.tile(part.copy(), copies) for part in self._start())
        active = np.arange(copies * self.points)
        owners, mass = active // self.points, np.tile(self.mass, copies)
        values, proofs = np.full((2, *bases.shape), np.nan)
        for _ in range(_PIVOTS_PER_CONSTRAINT * self.width):
            seeking = bases[1].take(active) == _ARTIFICIAL
            duals = np.where(seeking, table[1, :-1], -self.direction * table[0, :-1])
            entering = self._price(duals, owners)
            column = self.flat.take(owners * self.columns.shape[2] + entering, axis=1)
            # The weights' sizes add up to at most the mass, which bounds the gap.
            gap = np.einsum("jk,jk->k", duals, column) * mass
            scale = np.where(seeking, 1.0, np.minimum(np.abs(table[0, -1]), 1))
            goes_on = gap > _OPTIMAL * scale
            if not goes_on.all():
                done, kept = np.flatnonzero(~goes_on), np.flatnonzero(goes_on)
                values[:, active[done]] = table[:, -1].take(done, axis=1)
                proofs[:, active[done]] = duals.take(done, axis=1)
                if not len(kept):
                    break
                active, owners, mass, seeking, entering, column, table = (
                    part.take(kept, axis=-1)
                    for part in (active, owners, mass, seeking, entering, column, table)
                )
            bases[_pivot(table, column, seeking), active] = entering
        return bases[1:], values[1:], proofs

    def proven(self, bases: Array, values: Array, duals: Array) -> Projections:
        """Check the answers against the data, without the inverses that gave them."""
        copies = len(self.columns)
        point, ray, limit = (
            np.tile(a, copies) for a in (self.point, self.ray, self.limit)
        )
        owners = np.arange(bases.shape[1]) // self.points
        is_peer = (bases >= 0) & (bases < self.rows)
        is_peer &= values > 1e-14 * np.tile(self.mass, copies)
        peers, weights = bases * is_peer, np.where(is_peer, values, 0)
        columns = self.flat.take(owners * self.columns.shape[2] + peers, axis=1)
        reached = np.einsum("jik,ik->jk", columns, weights)
        ratios = reached[self.is_free] / point[self.is_free]
        factor = (np.fmax if self.shrink else np.fmin).reduce(ratios, axis=0)
        excess = reached - limit + factor * ray
        if self.equality is not None:
            excess[self.equality] = np.abs(excess[self.equality])
        is_attained = (excess <= _PROVEN * np.abs(reached)).all(axis=0)
        worth, slope = (np.einsum("jk,jk->k", duals, part) for part in (limit, ray))
        is_best = np.abs(worth / slope - factor) < _PROVEN * factor
        is_outside = bases[0] == _ARTIFICIAL
        is_found = is_attained & is_best & ~is_outside
        is_outside &= (worth > _OUT_OF_REACH) & (np.abs(slope) < _PROVEN)
        weights = np.where(is_found, weights / self.sizes[owners, peers], 0)
        shape = (copies, self.points)
        return Projections(
            np.where(is_found, factor, np.nan).reshape(shape),
            (is_found | is_outside).reshape(shape),
            peers.T.reshape(*shape, -1),
            weights.T.reshape(*shape, -1),
        )


def _pivot(table: Array, column: Array, seeking: Array) -> Array:
    """Bring a column into each basis, and return the places that it takes."""
    step = np.einsum("ijk,jk->ik", table[:, :-1], column)
    falls = step[1:]
    # The variable that falls fastest for its size is the first to reach zero.
    rates = falls / np.maximum(table[1:, -1], 1e-30)
    rates *= falls > 1e-11 * np.abs(falls).max(axis=0)
    rates[0] *= 1 + 1e-12 * seeking  # in a tie, the artificial column leaves
    leaving, count = rates.argmax(axis=0) + 1, len(seeking)
    each = np.arange(count)
    places = leaving * count + each
    cells = leaving * table[0].size + each + count * np.arange(table.shape[1])[:, None]
    row = table.take(cells) / step.take(places)
    for line, multiple in zip(table, step, strict=True):
        line -= multiple * row
    table.put(cells, row)
    return leaving
