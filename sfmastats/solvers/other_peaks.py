"""Starts near the peaks that a climb from the moments can miss."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.starts import constant, least_squares, moment_start
from sfmastats.typing import Array

# Known variances make no second peak if they are this even, or this small beside the
# residuals' variance.
_EVEN, _NEGLIGIBLE = 3.0, 0.2
_SCAN_ROWS, _STEP = 1_000, 0.7
# With this few units the normal law is a poor guide, so every third rung is tried.
_FEW_UNITS = 100
# The log of how far inefficiency grows or falls from the first period to the last.
_TRENDS = (-25.0, -8.0, -2.5, 2.5, 8.0, 25.0)


def variance_starts(problem: Problem) -> Iterator[Point]:
    """Yield a start at each peak in the unknown variance, if there may be several.

    The precise rows can favour one variance and the vague rows another. A ladder of
    variances shows that, with weighted least squares on each rung.
    """
    sample = problem.sample
    if not np.ndim(sample.known) or not sample.designs.keys() & {ETA, GAMMA}:
        return
    most = sample.known.max()
    if most < max(_EVEN * sample.known.min(), _NEGLIGIBLE * problem.scale**2):
        return
    stride = min(len(sample.y) // _SCAN_ROWS, sample.n_units // 50) + 1
    part = sample.subset(np.arange(0, sample.n_units, stride))
    sizes, counts = part.structure.sizes, 1.0 if part.weights is None else part.weights
    known = part.total(part.known) / sizes**2
    low = max(known.min() / 10, 1e-8 * problem.scale**2)
    high = 4 * max(problem.scale**2, low)
    ladder = np.exp(np.arange(np.log(low), np.log(high) + _STEP, _STEP))

    variances = known + ladder[:, None]
    weights = counts / variances
    if not weights.any(axis=1).all():
        return
    spreads = np.sum(counts * np.log(variances), axis=1)

    def peaks(frontiers: Array) -> set[int]:
        resids = [part.total(resid) for resid in part.y - frontiers @ part.x.T]
        values = -np.sum(weights * (np.array(resids) / sizes) ** 2, axis=1) - spreads
        rises = np.diff(values, prepend=-np.inf, append=-np.inf) > 0
        return set(np.flatnonzero(rises[:-1] & ~rises[1:]).tolist())

    if sample.n_units >= _FEW_UNITS and not problem.roughness:
        # The constrained fits lie between a free frontier and one that is held.
        free, held = _free_fits(problem, part, weights), np.zeros((1, part.x.shape[1]))
        if len(peaks(free)) == len(peaks(held)) == 1:
            return
    fits = [problem.on(replace(part, weights=each / each.mean())) for each in weights]
    frontiers = np.array([least_squares(weighted) for weighted in fits])
    rungs = peaks(frontiers)
    if sample.n_units < _FEW_UNITS and (ETA in sample.designs or problem.reml):
        rungs |= set(range(1, len(ladder), 3))
    elif len(rungs) == 1 and sample.n_units >= _FEW_UNITS:
        return
    for rung in sorted(rungs):
        yield moment_start(fits[rung], frontiers[rung], variance=ladder[rung])


def _free_fits(problem: Problem, part: Sample, weights: Array) -> Array:
    """Fit by least squares, without constraints, for each row of the units' weights."""
    ridge, columns = 1e-7 * problem.root.T @ problem.root, np.vstack([part.x.T, part.y])
    grams = np.array([(columns * part.for_rows(w)) @ columns.T for w in weights])
    grams /= weights.mean(axis=1)[:, None, None]
    return np.linalg.solve(grams[:, :-1, :-1] + ridge, grams[:, :-1, -1:])[..., 0]


def decay_starts(problem: Problem) -> Iterator[Point]:
    """Yield starts with inefficiency in the first periods alone, or in the last."""
    sample = problem.sample
    for key in sample.keys_of("rate"):
        start, periods = moment_start(problem), np.asarray(sample.designs[key])
        for trend in _TRENDS:
            rate = trend / np.ptp(periods)
            eta = start[ETA] - constant(sample, ETA, 2 * (periods * rate).max())
            yield {**start, ETA: eta, key: np.array([rate])}
