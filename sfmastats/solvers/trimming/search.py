"""The search for the best trimmed fit.

The trimmed likelihood has many local maxima. As in Rousseeuw and Van Driessen's
FAST-LTS, many cheap starts take a few steps each, and only the best go on. A step
is one Newton step on the units that fit best at that moment. The winner then hops to
the maxima around it, which finds more than further starts would.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.newton import newton
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.beyond import all_but_highest
from sfmastats.solvers.trimming.capped_simplex import relax_and_round
from sfmastats.solvers.trimming.large import climb_by_border, has_narrow_border
from sfmastats.solvers.trimming.rule import TrimRule, trim_count
from sfmastats.solvers.trimming.starts import (
    Neighbours,
    fixed_starts,
    is_costly,
    random_start,
    stand_in,
    start_from,
)
from sfmastats.typing import Array

#: Wraps the items of a stage, to show progress.
Watch = Callable[[list, str], Iterable]

#: Below this many rows steps are cheap, and local maxima differ the most.
SMALL_ROWS = 1000
# Larger samples are searched on a subsample of about half this many rows.
_SEARCH_ROWS = 16_000
_ROUGH, _GAIN = 1e-3, 1e-6
# From a share of one over this, a large sample gets as many starts as a small one.
_EFFORT = 8
# The first two hops go by way of trimming so many times as much.
_DETOURS = (0.5, 1.5)
_NARROWING_STEPS = 6
_HOP_STEPS, _HOP_ROUGH = 6, 0.1
# Hops end when so many in a row have found nothing better.
_PATIENCE = 5
_MOST_EXCHANGES = 100


def _unwatched(items: list, stage: str) -> Iterable:
    return items


@dataclass(frozen=True)
class Trimmed:
    """A fit and the units that it keeps.

    Attributes
    ----------
    solution : Solution
        The fit.
    keep : ndarray or None
        One for each kept unit and zero for each trimmed one; None if untrimmed.
    near_misses : int
        After automatic trimming, the kept units that came close to being trimmed.
        The law expects one.
    chosen_at : dict or None
        The fit that chose the units, if `corrected` allows for that choice.
    corrected : Solution, str or None
        The fit after its correction, or why that failed; None if it was not asked for.
    rows : ndarray or None
        Whether each row is kept, if single rows of the units were trimmed.
    """

    solution: Solution
    keep: Array | None
    near_misses: int = 0
    chosen_at: Point | None = None
    corrected: Solution | str | None = None
    rows: Array | None = None


@dataclass(frozen=True)
class Search:
    """How hard to look for the best trimmed fit.

    Attributes
    ----------
    climb : Climber
        The method for the final fit.
    seed : int or tuple of int
        Seeds the random starts.
    starts : int
        The number of random starts in a small sample; all other counts follow it.
    hint : dict or None
        One more start, such as the fit to similar data.
    watch : callable
        Shows progress.
    rivals : tuple of dict
        Fits to like data that stand in for the random starts, in a quick search.
    """

    climb: Climber
    seed: int | tuple[int, ...] = 0
    starts: int = 30
    hint: Point | None = None
    watch: Watch = _unwatched
    rivals: tuple[Point, ...] = ()


def trim(problem: Problem, count: int, search: Search) -> Trimmed:
    """Maximise the likelihood of all but `count` units."""
    rule, units = TrimRule(problem, count), problem.sample.n_units
    if problem.trims_beyond:  # from a fit that no outlier has drawn to itself
        start = trim(replace(problem, trims_beyond=False), count, search).solution
        return settle(rule, search.climb, start.point)
    if search.rivals and (quick := _from_rivals(rule, search)):
        return quick
    tempered = problem.tempered(np.arange(units), min(2 * count / units, 0.5))
    rng = np.random.default_rng(search.seed)
    rough = TrimRule(tempered, count)
    point = _hop(rough, search, _leaders(rough, search, rng)[0], rng).point
    best = settle(rule, search.climb, point)
    if search.climb.method == "block":
        relaxed = settle(rule, search.climb, relax_and_round(rule, search.climb, point))
        best = max(best, relaxed, key=lambda found: _value(rule, found.solution.point))
    if search.climb.maxiter < _NARROWING_STEPS:  # the starts were judged too early
        return replace(best, solution=replace(best.solution, status="maxiter"))
    return best


def _from_rivals(rule: TrimRule, search: Search) -> Trimmed | None:
    """Climb from the rival that suits these units best; None if that is not enough."""
    sample = rule.problem.sample
    start = max(search.rivals, key=lambda point: rule.rough_value(sample.pack(point)))
    (best,) = _advance(rule, search, [start], 60, "Refining")
    if best.status != "converged":
        return None
    return Trimmed(best, _keep(rule, best.point))


def settle(rule: TrimRule, climb: Climber, point: Point) -> Trimmed:
    """Alternate full fits and selection until the kept units stay the same."""
    seen, keep = set(), _keep(rule, point)
    for _ in range(min(climb.maxiter, _MOST_EXCHANGES) + 1):
        seen.add(np.packbits(keep > 0).tobytes())
        found = Trimmed(maximise(rule.problem.keeping(keep), climb, point), keep)
        point = found.solution.point
        keep = _keep(rule, point)
        if np.packbits(keep > 0).tobytes() in seen:
            return found
    return replace(found, solution=replace(found.solution, status="maxiter"))


def _keep(rule: TrimRule, point: Point) -> Array:
    if rule.problem.trims_beyond:
        return all_but_highest(rule.problem, point, rule.count)
    problem, theta = rule.problem.at(point)
    return TrimRule(problem, rule.count).keep(theta)


def _value(rule: TrimRule, point: Point) -> float:
    problem, theta = rule.problem.at(point)
    return TrimRule(problem, rule.count)(theta).value


def _advance(
    rule: TrimRule, search: Search, points: list[Point], steps: int, stage: str
) -> list[Solution]:
    """Take some steps from each point; return the distinct results, best first."""
    problem, steps = rule.problem, min(steps, search.climb.maxiter)
    watched = search.watch(points, f"{stage} ({len(problem.sample.y):,} rows)")
    thetas = map(problem.sample.pack, watched)
    return _distinct(
        [newton(problem, each, steps, _ROUGH, rule, rule.value_only) for each in thetas]
    )


def _distinct(found: list[Solution]) -> list[Solution]:
    found = sorted(found, key=lambda solution: -solution.value)
    gaps = -np.diff([solution.value for solution in found], prepend=np.inf)
    return [solution for solution, gap in zip(found, gaps, strict=True) if gap > _ROUGH]


def _points(found: list[Solution], count: int) -> list[Point]:
    return [solution.point for solution in found[: max(count, 1)]]


def _leaders(
    rule: TrimRule, search: Search, rng: np.random.Generator
) -> list[Solution]:
    """Return the best local maxima that were found, best first."""
    problem, sample = rule.problem, rule.problem.sample
    rows = len(sample.y)
    most = _SEARCH_ROWS // 4 if is_costly(sample) else _SEARCH_ROWS
    size = sample.n_units * max(most // 2, rows // 10) // rows
    if rows > most and size > 20 * sample.n_params:
        units = np.sort(rng.choice(sample.n_units, size, replace=False))
        count = max(trim_count(rule.count / sample.n_units, size), 1)
        smaller = TrimRule(problem.on(sample.subset(units)), count)
        found = _leaders(smaller, search, rng)
        points = _points(found, 5 * most // rows)
        if has_narrow_border(rule):
            steps = min(100, search.climb.maxiter)
            watched = search.watch(points, f"Refining ({rows:,} rows)")
            return _distinct([climb_by_border(rule, p, steps) for p in watched])
        return _advance(rule, search, points, 100, "Refining")

    # The more is trimmed, the more maxima there are.
    effort = (
        1
        if rows < SMALL_ROWS
        else np.clip(_EFFORT * rule.count / sample.n_units, 1 / 3, 1)
    )
    starts, points = int(search.starts * effort), []
    if search.hint is not None and search.hint.keys() == sample.designs.keys():
        points.append(search.hint)
    elif not (starts and is_costly(sample) and rows >= SMALL_ROWS):
        points += fixed_starts(rule)
    if is_costly(sample) and starts:  # a cheap law finds the outliers as well
        cheap = TrimRule(stand_in(problem), rule.count)
        leader = _leaders(cheap, replace(search, hint=None), rng)[0]
        clean = np.flatnonzero(_keep(cheap, leader.point))
        points += [start_from(problem, clean, m) for m in sample.law.own_starts()]
        starts //= 3
    everything, steps = np.arange(sample.n_units), 2 if effort < 0.5 else 3
    points += [random_start(problem, everything, rng) for _ in range(starts // 2)]
    found = _advance(rule, search, points, steps, "Trying starts")
    # The units that the leader keeps give starts that are free of gross outliers.
    clean = np.flatnonzero(_keep(rule, found[0].point))
    points = [random_start(problem, clean, rng) for _ in range(starts // 2)]
    found = _distinct(found + _advance(rule, search, points, steps, "Trying more"))
    points = _points(found, max(starts // 3, 2))
    found = _advance(rule, search, points, _NARROWING_STEPS, "Narrowing")
    return _finish(rule, search, found[: max(starts // 5, 2)])


def _finish(rule: TrimRule, search: Search, found: list[Solution]) -> list[Solution]:
    """Climb on from those that were stopped short."""
    ended = [each for each in found if each.status != "maxiter"]
    short = [each.point for each in found if each.status == "maxiter"]
    return _distinct(ended + _advance(rule, search, short, 60, "Refining"))


def _hop(
    rule: TrimRule, search: Search, best: Solution, rng: np.random.Generator
) -> Solution:
    """Try the maxima near the best so far, which trim some other units."""
    problem, sample = rule.problem, rule.problem.sample
    count = search.starts // (10 if is_costly(sample) else 3)
    if not count or len(sample.y) > _SEARCH_ROWS:
        return best
    near, longest = Neighbours(rule, best.point), min(60, search.climb.maxiter)
    steps = min(_HOP_STEPS, longest)
    gained = 0
    for turn in search.watch(list(range(count)), "Trying nearby"):
        if turn - gained > _PATIENCE:
            break
        theta = near.via_other_count(_DETOURS[turn]) if turn < 2 else near.hop(rng)
        found = newton(problem, theta, steps, _HOP_ROUGH, rule, rule.value_only)
        if found.value > best.value + _ROUGH:
            theta = sample.pack(found.point)
            best = newton(problem, theta, longest, _ROUGH, rule)
            near, gained = Neighbours(rule, best.point), turn
    for _ in range(search.starts // 3):
        if best.status != "converged" or (swapped := near.swap()) is None:
            break
        found = newton(problem, swapped, longest, _ROUGH, rule)
        if not found.value > best.value + _GAIN:
            break
        best, near = found, Neighbours(rule, found.point)
    return best
