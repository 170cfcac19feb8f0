"""Data envelopment analysis on arrays.

The technology holds every point that uses no less and makes no more than some
weighted sum of the rows. The weights are non-negative. Their sum is free under
``"crs"``, 1 under ``"vrs"``, at most 1 under ``"nirs"`` and at least 1 under
``"ndrs"``; under ``"fdh"`` one row has all the weight. The input orientation
finds the least multiple theta of a point's inputs that stays in the technology,
and the output orientation the largest multiple phi of its outputs. Efficiency is
theta, or 1 / phi.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sfmastats.dea import free_disposal_hull, one_input, program, simplex
from sfmastats.dea.checks import check_rows, quantities
from sfmastats.exceptions import InputError, SolverError, check_choice
from sfmastats.typing import Array

RETURNS_TO_SCALE = {
    "crs": "constant",
    "vrs": "variable",
    "nirs": "non-increasing",
    "ndrs": "non-decreasing",
    "fdh": "free disposal hull",
}
# The names in R's Benchmarking, which say what is allowed and not what is ruled out.
_SYNONYMS = {"drs": "nirs", "irs": "ndrs"}
ORIENTATIONS = ("input", "output")

# Relative gaps below this are rounding error: no inefficiency, and no slack.
_ROUNDING = 1e-10
# A row leaves the reference set only if it is further inside than this, which no
# solver tolerance could explain.
_INSIDE = 1e-6
#: The programs that are solved at once.
BATCH = 4096
# Past this many rows, it pays to find those on the frontier first.
_SIFTED = 1000


@dataclass(frozen=True)
class DEAScores:
    """Radial scores.

    Attributes
    ----------
    efficiency : ndarray
        Theta, or 1 / phi, for each point.
    peers : scipy.sparse.csr_array
        The weights, with a row for each point and a column for each data row.
        Where several sets of weights attain a score, this is one of them.
    """

    efficiency: Array
    peers: csr_array


@dataclass(frozen=True)
class DEASolution:
    """The scores of the data's own rows, and the technology that they span.

    Efficiency is in (0, 1]. A row on the frontier scores exactly 1 and is its
    own only peer.

    Attributes
    ----------
    efficiency : ndarray
        Theta, or 1 / phi, for each row.
    x, y : ndarray
        Copies of the inputs and outputs, in two dimensions.
    rts, orientation : str
        The options of the fit.
    reference : ndarray
        Positions of rows that are enough to span the technology.
    found_peers : scipy.sparse.csr_array or None
        The peers, unless they are cheap enough to wait until asked for.
    """

    efficiency: Array
    x: Array
    y: Array
    rts: str
    orientation: str
    reference: Array
    found_peers: csr_array | None = None

    @cached_property
    def peers(self) -> csr_array:
        """The weights that attain the scores, as in `DEAScores`."""
        if self.found_peers is not None:
            return self.found_peers
        _, peers, weights = _against(self, self.orientation, self.x, self.y)
        return _own_peers(self.efficiency, peers, weights)


@dataclass(frozen=True)
class DEASlacks:
    """What can still be gained after the radial move.

    Attributes
    ----------
    inputs, outputs : ndarray
        Excess inputs and missing outputs, in the data's units.
    peers : scipy.sparse.csr_array
        The weights of the second phase. ``peers @ x`` and ``peers @ y`` are
        each row's target, which no point of the technology beats.
    """

    inputs: Array
    outputs: Array
    peers: csr_array


def technology(rts: str) -> str:
    """Return the key in `RETURNS_TO_SCALE` that an option stands for."""
    check_choice("rts", rts, [*RETURNS_TO_SCALE, *_SYNONYMS])
    return _SYNONYMS.get(rts, rts)


def solve_dea(
    x: Array, y: Array, rts: str = "vrs", orientation: str = "output"
) -> DEASolution:
    """Score each row against the technology that all the rows span.

    Parameters
    ----------
    x, y : ndarray
        Inputs and outputs, with a row for each unit. A vector is one column.
    rts : str
        The returns to scale; see `technology`.
    orientation : {"output", "input"}
        Whether outputs grow or inputs shrink.

    Returns
    -------
    DEASolution

    Raises
    ------
    InputError
        For a value that is negative or not finite; for a row whose inputs are
        all zero, in the input orientation or under "crs" or "ndrs"; and for a
        row whose outputs are all zero, in the output orientation or under "crs"
        or "nirs".
    SolverError
        If HiGHS fails on a program.
    """
    rts = technology(rts)
    check_choice("orientation", orientation, ORIENTATIONS)
    x, y = quantities(x, "inputs"), quantities(y, "outputs")
    check_rows(x, y, rts, orientation)
    if not len(x):
        raise InputError("DEA needs at least one row.")
    reference = _spanning(x, y, rts, orientation)
    if _is_plane(x, y):
        efficiency = np.empty(len(x))
        for part in one_input.chunks(len(x), len(reference)):
            factor = _project(x, y, reference, rts, orientation, x[part], y[part])[0]
            efficiency[part] = _own_efficiency(factor, orientation, part.start)
        return DEASolution(efficiency, x, y, rts, orientation, reference)
    factor, peers, weights = _project(x, y, reference, rts, orientation, x, y)
    efficiency = _own_efficiency(factor, orientation)
    if rts != "fdh":
        reference = np.flatnonzero(efficiency >= 1 - _INSIDE)
    matrix = _own_peers(efficiency, peers, weights)
    return DEASolution(efficiency, x, y, rts, orientation, reference, matrix)


def score_points(fit: DEASolution, x: Array, y: Array) -> DEAScores:
    """Score new points against a fitted technology, which they don't join.

    Parameters
    ----------
    fit : DEASolution
        The technology and the orientation.
    x, y : ndarray
        The points' inputs and outputs, checked as in `solve_dea`.

    Returns
    -------
    DEAScores
        A point beyond the frontier scores above 1. The score is NaN, with no
        peers, if no positive multiple of the free side is in the technology:
        no inputs in that mix make the outputs (input orientation), or the
        inputs make no outputs in that mix (output orientation).
    """
    x = quantities(x, "inputs", fit.x.shape[1])
    y = quantities(y, "outputs", fit.y.shape[1])
    check_rows(x, y, fit.rts, fit.orientation)
    factor, peers, weights = _against(fit, fit.orientation, x, y)
    efficiency = _efficiency(factor, fit.orientation)
    weights[np.isnan(efficiency)] = 0
    return DEAScores(efficiency, _sparse(peers, weights, len(fit.x)))


def score_against(
    x: Array, y: Array, x0: Array, y0: Array, rts: str, orientation: str
) -> Array:
    """Score checked points, as `score_points` does, against the rows `x` and `y`."""
    if not len(x):
        return np.full(len(x0), np.nan)
    reference = _spanning(x, y, rts, orientation)
    factor = _project(x, y, reference, rts, orientation, x0, y0)[0]
    return _efficiency(factor, orientation)


def score_against_each(
    x: Array, y: Array, x0: Array, y0: Array, rts: str, orientation: str
) -> Array:
    """Do `score_against` for each of a stack of technologies."""
    setting = rts, orientation
    if not _needs_programs(x0, y0, rts) or x.shape[1] > _SIFTED:
        pairs = zip(x, y, strict=True)
        return np.array([score_against(*rows, x0, y0, *setting) for rows in pairs])
    found = simplex.project(x, y, x0, y0, *setting)
    for k in np.flatnonzero(~found.settled.all(axis=1)):
        left = ~found.settled[k]
        again = program.project(x[k], y[k], x0[left], y0[left], *setting)
        found.factor[k, left] = again[0]
    return _efficiency(found.factor, orientation)


def largest_output(fit: DEASolution, x: Array) -> Array:
    """Return the most that can be made from each row of inputs.

    Parameters
    ----------
    fit : DEASolution
        A fit with one output, in either orientation.
    x : ndarray
        Finite, non-negative inputs.

    Returns
    -------
    ndarray
        NaN where the inputs are below all that the technology covers, which
        happens only under "vrs", "ndrs" and "fdh".
    """
    if fit.y.shape[1] != 1:
        raise InputError("With several outputs there is no single largest output.")
    x = quantities(x, "inputs", fit.x.shape[1])
    return _against(fit, "output", x, np.ones((len(x), 1)))[0]


def least_input(fit: DEASolution, y: Array) -> Array:
    """Return the least that is needed to make each row of outputs.

    Parameters
    ----------
    fit : DEASolution
        A fit with one input, in either orientation.
    y : ndarray
        Finite, non-negative outputs.

    Returns
    -------
    ndarray
        NaN where the outputs are above all that the technology covers.
    """
    if fit.x.shape[1] != 1:
        raise InputError("With several inputs there is no single least input.")
    y = quantities(y, "outputs", fit.y.shape[1])
    return _against(fit, "input", np.ones((len(y), 1)), y)[0]


def max_slacks(fit: DEASolution) -> DEASlacks:
    """Run the second phase: hold each score, and make the slacks largest.

    The sum to maximise takes each slack as a share of its column's mean, so
    the choice of target does not depend on units.

    Parameters
    ----------
    fit : DEASolution
        The first phase.

    Returns
    -------
    DEASlacks
    """
    x, y, score = fit.x, fit.y, fit.efficiency[:, None]
    x0, y0 = (x * score, y) if fit.orientation == "input" else (x, y / score)
    if _needs_programs(x, y, fit.rts):
        rows = np.union1d(fit.reference, fit.peers.indices)
        means = np.r_[_means(x), _means(y)]
        peers, weights = program.most_slack(
            x[rows], y[rows], x0, y0, fit.rts, means, fit.peers[:, rows]
        )
        peers = rows[peers]
    else:
        # These paths choose the peers with the most slack in the first place.
        _, peers, weights = _against(fit, fit.orientation, x, y)
    matrix = _sparse(peers, weights, len(x))
    excess, shortfall = x0 - matrix @ x, matrix @ y - y0
    excess[excess <= 10 * _ROUNDING * x0] = 0
    shortfall[shortfall <= 10 * _ROUNDING * y0] = 0
    return DEASlacks(excess, shortfall, matrix)


def _is_plane(x: Array, y: Array) -> bool:
    return bool(x.shape[1] == y.shape[1] == 1)


def _needs_programs(x: Array, y: Array, rts: str) -> bool:
    return rts != "fdh" and not _is_plane(x, y)


def _spanning(x: Array, y: Array, rts: str, orientation: str) -> Array:
    """Return rows that are enough to span the technology."""
    if _is_plane(x, y):
        return one_input.corners(x[:, 0], y[:, 0], rts)
    if rts == "fdh":
        return free_disposal_hull.undominated(x, y)
    if len(x) <= _SIFTED:
        return np.arange(len(x))
    kept, parts = np.arange(0), 2 * len(x) // _SIFTED
    for part in range(parts):
        rows = np.arange(part, len(x), parts)
        known = np.r_[kept, rows]
        factor = _project(x, y, known, rts, orientation, x[rows], y[rows])[0]
        kept = np.r_[kept, rows[~(np.abs(factor - 1) > _INSIDE)]]
    return np.sort(kept)


def _means(values: Array) -> Array:
    means = values.mean(axis=0)
    return np.where(means > 0, means, 1.0)


def _efficiency(factor: Array, orientation: str) -> Array:
    if orientation == "output":
        factor = 1 / np.where(factor > 0, factor, np.nan)
    return np.where(np.abs(factor - 1) <= _ROUNDING, 1.0, factor)


def _own_efficiency(factor: Array, orientation: str, start: int = 0) -> Array:
    efficiency = _efficiency(factor, orientation)
    # Each row is feasible for itself, so anything else is a numerical failure.
    for row in np.flatnonzero(~((efficiency > 0) & (efficiency < 1 + 1e-7))):
        raise SolverError(f"DEA found no valid score at row position {start + row}.")
    return np.minimum(efficiency, 1)


def _own_peers(efficiency: Array, peers: Array, weights: Array) -> csr_array:
    best = np.flatnonzero(efficiency == 1)
    weights[best] = 0
    peers[best, 0], weights[best, 0] = best, 1
    return _sparse(peers, weights, len(efficiency))


def _sparse(peers: Array, weights: Array, columns: int) -> csr_array:
    """Turn rows of peers and weights, padded with zero weights, into a matrix."""
    used = weights > 0
    starts = np.r_[0, np.cumsum(used.sum(axis=1))]
    matrix = csr_array((weights[used], peers[used], starts), (len(peers), columns))
    matrix.sort_indices()
    return matrix


def _against(
    fit: DEASolution, orientation: str, x0: Array, y0: Array
) -> tuple[Array, Array, Array]:
    return _project(fit.x, fit.y, fit.reference, fit.rts, orientation, x0, y0)


def _project(
    x: Array,
    y: Array,
    reference: Array,
    rts: str,
    orientation: str,
    x0: Array,
    y0: Array,
) -> tuple[Array, Array, Array]:
    """Return each point's theta or phi, and its padded peers and weights."""
    xr, yr = x[reference], y[reference]
    if _is_plane(x, y):
        given, own = (y0, x0) if orientation == "input" else (x0, y0)
        value, peers, weights = one_input.project(
            xr[:, 0], yr[:, 0], given[:, 0], rts, orientation
        )
        factor = value / own[:, 0]
    elif rts == "fdh":
        merit = (yr / _means(y)).sum(axis=1) - (xr / _means(x)).sum(axis=1)
        factor, peers, weights = free_disposal_hull.project(
            xr, yr, x0, y0, orientation, merit
        )
    else:
        factor, peers, weights = _solve_programs(xr, yr, x0, y0, rts, orientation)
    return factor, reference[peers], weights


def _solve_programs(
    x: Array, y: Array, x0: Array, y0: Array, rts: str, orientation: str
) -> tuple[Array, Array, Array]:
    """Solve in batches, and give HiGHS each point that is left without a factor."""
    factor = np.empty(len(x0))
    weights = np.zeros((len(x0), x.shape[1] + y.shape[1] + (rts != "crs")))
    peers = np.zeros(weights.shape, np.intp)
    for start in range(0, len(x0), BATCH):
        part = slice(start, start + BATCH)
        found = simplex.project(x[None], y[None], x0[part], y0[part], rts, orientation)
        factor[part] = found.factor[0]
        peers[part, 1:], weights[part, 1:] = found.peers[0], found.weights[0]
    if (left := np.isnan(factor)).any():
        factor[left], peers[left], weights[left] = program.project(
            x, y, x0[left], y0[left], rts, orientation
        )
    return factor, peers, weights
