"""The highest peak of a mixture's likelihood: many starts, then their neighbours."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from sfmastats.latent.climb import Climb, Peak, may_vanish, without
from sfmastats.latent.joint import Mixture
from sfmastats.latent.mixture import Classes
from sfmastats.latent.starts import random_start
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.linalg import invert_triangle
from sfmastats.solvers.starts import least_squares, moment_start

#: Peaks this close in log-likelihood are counted as one.
SAME = 1e-3
_TIE = 1e-7
# By default, starts go on for up to so many rounds, until so many agree on the best.
_STARTS_PER_CLASS, _MOST_ROUNDS, _CONFIRMED = 10, 3, 3
# The peaks whose neighbours are tried: so many, this far below the best at most.
_RIVALS, _WITHIN = 4, 4.0
# The starts climb on a subsample of about this size, if that halves the work.
_PILOT_ROWS, _PILOT_UNITS = 6_000, 200
# A wall is shaken so many times in vain, by about this many errors of least squares,
# with noise that has this share of its class's variance.
_SHAKES, _SHAKE_SIZE, _SHAKE_NOISE = 12, 0.5, 5e-4


def _height(mixture: Mixture, peak: Peak) -> float:
    """Return the objective, with ties going to a maximum, and to fewer parameters."""
    if peak.status == "collapsed":
        return -np.inf
    merit = (peak.status == "converged") - sum(map(len, peak.classes.points))
    return peak.value + _TIE * mixture.weight * merit


def _across_boundaries(mixture: Mixture, classes: Classes) -> Iterator[Classes]:
    """Yield the classes with one more variance at zero, or with those brought back."""
    keys, posterior = (
        mixture.problem.sample.designs.keys(),
        mixture.posterior(classes)[1],
    )
    for which, point in enumerate(classes.points):
        for key in may_vanish(mixture, point):
            if not mixture.is_wall(simpler := without(mixture, point, key)):
                yield classes.with_point(which, simpler)
        if point.keys() != keys:
            own = mixture.of_class(posterior[which])
            yield classes.with_point(which, moment_start(own, least_squares(own)))


def _shaken(
    mixture: Mixture, classes: Classes, rng: np.random.Generator
) -> Iterator[Classes]:
    """Yield the classes with a frontier that has no noise moved a little, and blurred.

    The likelihood jumps as a row crosses such a wall, so it has many close peaks.
    """
    problem, members = mixture.problem, mixture.members
    turn = invert_triangle(problem.root, lower=False)
    for which, point in enumerate(classes.points):
        if not mixture.is_wall(point):
            continue
        sample, theta = problem.sample.at(point)
        at = sample.predictors(theta)
        variance = np.mean(sample.law.moments(at.eta, at.mu).variance)
        rows = np.sum(mixture.posterior(classes)[1][which] * members.units.sizes)
        size, noise = _SHAKE_SIZE * np.sqrt(variance / rows), _SHAKE_NOISE * variance
        for _ in range(_SHAKES):
            moved = point[FRONTIER] + size * turn @ rng.standard_normal(len(turn))
            blurred = {**point, FRONTIER: moved, GAMMA: np.log([noise])}
            yield classes.with_point(which, blurred)


def polished(climb: Climb, peak: Peak, rng: np.random.Generator | None) -> Peak:
    """Move to a higher neighbour until there is none; walls are shaken by `rng`."""
    mixture = climb.mixture
    while peak.status in ("converged", "drifting"):
        if any(peak is known for known in climb.known):
            break
        nearby = chain(
            _shaken(mixture, peak.classes, rng) if rng else (),
            _across_boundaries(mixture, peak.classes),
        )
        ends = map(replace(climb, known=[*climb.known, peak]), nearby)
        least = _height(mixture, peak) + _TIE * mixture.weight / 2
        higher = next((end for end in ends if _height(mixture, end) > least), None)
        if higher is None:
            break
        is_level = higher.value < peak.value + SAME * mixture.weight
        if is_level and higher.status == peak.status == "drifting":
            return higher  # it would only drift further
        peak = higher
    return peak


def _pilot(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """Return a subsample that is enough to find the peaks of a large one."""
    units, rows = len(mixture.members.z), len(mixture.problem.sample.y)
    count = max(units * _PILOT_ROWS // rows, _PILOT_UNITS)
    if 2 * count > units:
        return mixture
    return mixture.subset(np.sort(rng.choice(units, count, replace=False)))


def _rivals(mixture: Mixture, ends: list[Peak], within: float) -> list[Peak]:
    """Return the few highest distinct peaks."""
    rivals: list[Peak] = []
    for peak in sorted(ends, key=lambda each: -_height(mixture, each)):
        gaps = [(rival.value - peak.value) / mixture.weight for rival in rivals]
        is_new = not gaps or (gaps[0] < within and gaps[-1] > SAME)
        if is_new and _height(mixture, peak) > -np.inf:
            rivals.append(peak)
    return rivals[:_RIVALS]


def _is_settled(mixture: Mixture, ends: list[Peak]) -> bool:
    """Whether enough starts agree on the best peak, or more would not come to."""
    heights = np.array([_height(mixture, end) for end in ends])
    best = ends[heights.argmax()]
    if best.status != "converged" or mixture.walls(best.classes):
        return True
    return bool(np.sum(heights > best.value - SAME * mixture.weight) >= _CONFIRMED)


def _chosen(mixture: Mixture, tops: list[Peak], ends: list[Peak]) -> Peak | None:
    """Return the highest peak, unless it is a needle beside a broad, regular one.

    A frontier without noise gains about one for each coefficient just by resting on
    the outermost rows. Few starts find such a peak, and another seed finds another.
    """
    if not (highest := _rivals(mixture, tops, 0)):
        return None
    best, walls = highest[0], len(mixture.walls(highest[0].classes))
    regular = [
        t for t in tops if t.status == "converged" and not mixture.walls(t.classes)
    ]
    for peak in _rivals(mixture, regular, 0):
        gains = [
            (e.value - peak.value) / mixture.weight
            for e in ends
            if e.status != "collapsed"
        ]
        is_broad = np.sum(np.abs(gains) <= SAME) > np.sum(np.greater(gains, SAME))
        luck = walls * len(mixture.problem.level) * min(mixture.weight, 1)
        if is_broad and best.value < peak.value + luck:
            return peak
    return best


def search(
    climb: Climb, count: int, starts: int | None, seed: int, hints: list[Classes]
) -> tuple[Peak | None, list[Peak]]:
    """Climb from any hints and from seeded starts, and polish the highest peaks.

    Returns
    -------
    tuple
        The best peak, or None if a class always collapsed; and where each start led.
    """
    mixture, rng = climb.mixture, np.random.default_rng(seed)
    pilot, ends = _pilot(mixture, rng), list[Peak]()
    least = _STARTS_PER_CLASS * count if starts is None else starts
    numbers = range(_MOST_ROUNDS * least if starts is None else starts)
    for start in chain(hints, (random_start(pilot, count, seed, n) for n in numbers)):
        known = [end for end in ends if end.status == "converged"]
        ends.append(Climb(pilot, climb.maxiter, False, known)(start))
        if starts is None and len(ends) >= least and _is_settled(pilot, ends):
            break
    tops: list[Peak] = []
    outcomes = list(ends)
    if pilot is not mixture:  # a subsample's likelihood says nothing of the whole's
        outcomes = [replace(end, value=np.nan) for end in ends]
    rivals = _rivals(pilot, ends, _WITHIN * (1 if pilot is mixture else 5))
    if rivals and pilot.walls(rivals[0].classes):
        if count > 2:  # each class may be a wall, and shaking them all is slow
            del rivals[1:]
        rivals += _rivals(pilot, [e for e in ends if not pilot.walls(e.classes)], 0)
    for rival in rivals:
        onward = replace(climb, known=list(tops))
        peak = rival if pilot is mixture else onward(rival.classes)
        tops.append(polished(onward, peak, rng))
        for number, end in enumerate(ends):
            if abs(end.value - rival.value) <= SAME * pilot.weight:
                outcomes[number] = tops[-1]
    return _chosen(mixture, tops, outcomes), outcomes
