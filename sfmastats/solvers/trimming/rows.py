"""Automatic trimming of single rows, in a panel with entity effects.

Wild rows of one entity vouch for each other and discredit its good rows. So the search
starts from the rows near each entity's median, and lets the others back in as far as
the fitted law finds them plausible.
"""

from dataclasses import replace

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structures.effects.structure import RandomEffects
from sfmastats.linalg import cholesky, invert_triangle, take
from sfmastats.solvers.maximise import maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.trimming.auto import FIRST_SHARE, LEVEL
from sfmastats.solvers.trimming.search import Search, Trimmed
from sfmastats.typing import Array

# The first fit leaves out the rows this many median distances from their entity's.
_FAR = 5.0
_MOST_ROUNDS = 50


def _effects(sample: Sample) -> RandomEffects:
    assert isinstance(sample.structure, RandomEffects)
    return sample.structure


def on_rows(problem: Problem, kept: Array) -> Problem:
    """Return the problem on some rows; an entity with none of them gets no weight."""
    sample, structure = problem.sample, _effects(problem.sample)
    is_left = sample.total(1.0 * kept) > 0
    rows = np.flatnonzero(kept | ~sample.for_rows(is_left))
    sizes = np.bincount(sample.for_rows(np.arange(sample.n_units))[rows])
    designs = {
        key: design if structure.is_by_unit(key) else take(design, rows)
        for key, design in sample.designs.items()
    }
    fewer = replace(
        sample,
        y=sample.y[rows],
        designs=designs,
        known=take(sample.known, rows),
        structure=replace(structure, sizes=sizes),
    )
    return problem.on(fewer).keeping(1.0 * is_left)


def _distances(sample: Sample, resid: Array) -> Array:
    """Return each row's distance from a middle row of its entity."""
    structure, centre = _effects(sample), np.median(resid)
    owners = sample.for_rows(np.arange(sample.n_units))
    ordered = resid[np.lexsort((resid, owners))]
    low, high = (
        ordered[structure.first_rows + (structure.sizes - odd) // 2] for odd in (1, 0)
    )
    middle = np.where(np.abs(low - centre) < np.abs(high - centre), low, high)
    return np.abs(resid - middle[owners])


def _within_fit(sample: Sample, kept: Array) -> Array:
    """Return the residuals of least squares within entities, on some rows."""
    both = np.column_stack([sample.x, sample.y]) * kept[:, None]
    means = sample.total(both) / np.maximum(sample.total(1.0 * kept), 1)[:, None]
    sizes = np.linalg.norm(both[:, :-1], axis=0) + 1e-300
    both = (both - sample.for_rows(means))[kept]
    x = np.vstack([both[:, :-1] / sizes, 1e-6 * np.eye(len(sizes))])
    found = np.linalg.lstsq(x, np.r_[both[:, -1], 0 * sizes], rcond=None)[0]
    return sample.y - sample.x @ (found / sizes)


def _first_choice(problem: Problem, rng: np.random.Generator) -> Array:
    """Return the rows near their entity's middle, under a resistant fit."""
    sample, everything = problem.sample, np.ones(len(problem.sample.y), bool)
    counted = sample.for_rows(sample.structure.sizes > 1)
    # Rows that are wild in an input hide from the first start, but not from the second.
    x = np.abs(sample.x - np.median(sample.x, axis=0))
    leverage = (x / (np.quantile(x, 0.9, axis=0) + 1e-300)).max(axis=1)
    starts = [everything, leverage <= np.quantile(leverage, 0.9)]
    share = min(0.5, 20 * sample.n_params / len(sample.y))
    starts += [sample.for_rows(rng.random(sample.n_units) < share) for _ in range(4)]
    best, least = everything, np.inf
    for kept in starts:
        for _ in range(5):
            distances = _distances(sample, _within_fit(sample, kept))
            typical = np.quantile(distances[counted], 0.75)
            kept = distances <= 1.5 * typical
        if typical < least:
            moved = distances[counted & (distances > 0)]
            far = _FAR * np.median(moved) if len(moved) else np.inf
            best, least = distances <= max(far, typical), typical
    return best


def _tails(problem: Problem, point: Point, kept: Array, is_first: bool) -> Array:
    """Return tail probabilities that allow for the error of the fit."""
    fitted, theta = on_rows(problem, kept).at(point)
    size, sample = len(problem.level), problem.at(point)[0].sample
    at = sample.predictors(theta)
    root = None
    if np.min(at.noise) > 10 * problem.floor:
        root = cholesky(fitted.ridge - fitted(theta).hessian[:size, :size])
    extra = np.zeros(len(kept))
    if root is not None:
        # What the rows of an entity share of that error goes into its effect.
        sizes = sample.structure.sizes[:, None]
        x = sample.x - sample.for_rows(sample.total(sample.x) / sizes)
        extra += ((x @ invert_triangle(root).T) ** 2).sum(axis=1)
    if ETA in point and GAMMA in problem.sample.designs:
        # As for whole units: cutting the noise above the frontier would confirm itself.
        doubt = 0.25 if is_first else min(0.25, 2 / np.sqrt(kept.sum()))
        extra += doubt * sample.law.moments(at.eta, at.mu).variance
    structure = replace(_effects(sample), informing=kept)
    at = at._replace(noise=at.noise + extra)
    tails = structure.row_tails(sample, at)
    if problem.trims_beyond:
        far = np.flatnonzero(tails < LEVEL)
        tails[far[structure.shares_below(sample, at, far) < 0.5]] = 1
    return tails


def _next_choice(sample: Sample, kept: Array, tails: Array, cutoff: float) -> Array:
    """Let the plausible rows back in, and cut the least plausible of each entity."""
    candidates = np.flatnonzero(kept & (tails < cutoff))
    candidates = candidates[np.argsort(tails[candidates], kind="stable")]
    owners = sample.for_rows(np.arange(sample.n_units))[candidates]
    choice = kept | (tails >= cutoff)
    choice[candidates[np.unique(owners, return_index=True)[1]]] = False
    return choice


def trim_rows(problem: Problem, search: Search) -> Trimmed:
    """Keep every row that is plausible, given the other kept rows of its entity.

    Raises
    ------
    InputError
        If the law rejects more than a quarter of the rows.
    """
    sample, point, seen = problem.sample, search.hint, set()
    kept = _first_choice(problem, np.random.default_rng(search.seed))
    cutoff = LEVEL / len(kept)
    for turn in range(_MOST_ROUNDS):
        seen.add(np.packbits(kept).tobytes())
        solution = maximise(on_rows(problem, kept), search.climb, point)
        found, point = Trimmed(solution, None, rows=kept), solution.point
        tails = _tails(problem, point, kept, is_first=turn == 0 and not kept.all())
        kept = _next_choice(sample, kept, tails, cutoff)
        if kept.mean() < 1 - FIRST_SHARE:
            raise InputError(
                f'trim="auto" finds more than {FIRST_SHARE:.0%} of the rows too far '
                "from the fitted law, so the law, and not a few outliers, is at "
                "fault. Allow more noise (random_effect=True), or try another "
                "inefficiency law."
            )
        if np.packbits(kept).tobytes() in seen:
            near = np.count_nonzero((tails >= cutoff) & (tails < cutoff / LEVEL))
            return replace(found, near_misses=int(near))
    return replace(found, solution=replace(found.solution, status="maxiter"))
