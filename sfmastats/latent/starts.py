"""Seeded starts: a random split of the units, sharpened by weighted least squares."""

import numpy as np
from scipy import special

from sfmastats.latent.joint import Mixture
from sfmastats.latent.mixture import Classes
from sfmastats.linalg import invert_triangle
from sfmastats.solvers.starts import least_squares, moment_start
from sfmastats.typing import Array

_SWEEPS = 3
# Every unit keeps this much weight in every class, so that each can be fitted.
_LEAST_WEIGHT = 0.002


def _standardised(values: Array, weights: Array) -> Array:
    values = values - values @ weights / weights.sum()
    return values / (np.sqrt(values**2 @ weights / weights.sum()) or 1.0)


def _random_split(
    mixture: Mixture, count: int, number: int, rng: np.random.Generator
) -> Array:
    """Cut the units along a random blend of the ways in which classes can differ.

    Starts take turns to stress chance, level, slopes and spread. No row is drawn, so
    they do not depend on the rows' order.
    """
    problem, members = mixture.problem, mixture.members
    sample, units, weights = problem.sample, members.units, members.weights
    resid = sample.y / np.sqrt(problem.scale**2 + sample.known)
    turn = invert_triangle(problem.root, lower=False)
    tilt = sample.x @ (turn @ rng.standard_normal(len(turn)))
    chance = np.sin(rng.uniform(500, 1000) * resid)
    by_row = (chance, resid, resid * tilt, resid**2)
    ways = [units.total(each) / units.sizes for each in by_row]
    if members.z.shape[1] > 1:
        ways.append(members.z @ rng.standard_normal(members.z.shape[1]))
    stressed = number % len(ways)
    blend = rng.standard_normal(len(ways)) * (0.3 if stressed else 0.0)
    blend[stressed] = 1
    score = blend @ [_standardised(way, weights) for way in ways]

    order = np.argsort(score)
    below = np.cumsum(weights[order]) / weights.sum()
    shares = 0.85 * rng.dirichlet(np.ones(count)) + 0.15 / count
    cuts = score[order[np.searchsorted(below, np.cumsum(shares)[:-1])]]
    return np.eye(count)[:, np.searchsorted(cuts, score)]


def random_start(mixture: Mixture, count: int, seed: int, number: int) -> Classes:
    """Return a start, after a few EM sweeps that take the classes for normal."""
    sample, members = mixture.problem.sample, mixture.members
    rng = np.random.default_rng((seed, number))
    posterior = np.maximum(_random_split(mixture, count, number, rng), _LEAST_WEIGHT)
    least = 1e-4 * mixture.problem.scale**2
    for _ in range(rng.integers(_SWEEPS + 1)):
        logs = []
        for share in posterior:
            own = mixture.of_class(share)
            squares = (sample.y - sample.x @ least_squares(own)) ** 2
            excess = (squares - sample.known) @ own.sample.counts / own.mass
            variance = sample.known + max(excess, least)
            misfit = members.units.total(squares / variance + np.log(variance))
            logs.append(np.log(share @ members.weights) - misfit / 2)
        posterior = np.maximum(special.softmax(logs, axis=0), _LEAST_WEIGHT)
    problems = map(mixture.of_class, posterior)
    points = tuple(moment_start(each, least_squares(each)) for each in problems)
    shares = posterior @ members.weights
    constant = members.z.mean(axis=0)  # as z is whitened
    return Classes(points, np.outer(np.log(shares[:-1] / shares[-1]), constant))
