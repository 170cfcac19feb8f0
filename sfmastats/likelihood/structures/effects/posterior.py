"""The law of each entity's effect, given its rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from sfmastats.likelihood.structures.effects.integrand import (
    Integrand,
    members,
    sum_runs,
)
from sfmastats.likelihood.structures.effects.moments import batches
from sfmastats.likelihood.structures.effects.nodes import POINTS, WEIGHTS, Nodes, pieces
from sfmastats.typing import Array

#: Takes effects, with a column for each of some cases, and the numbers of those cases.
OfEffects = Callable[[Array, Array], Array]

_BLOCK_ROWS, _BLOCK_CASES = 8_000, 500
# A piece is quartered while what it fails to resolve is this share of the result.
_UNRESOLVED, _DEEPEST = 1e-3, 9


def _interpolation(known: Array, wanted: Array) -> Array:
    """Return the map from a polynomial's values at some points to those at others."""
    there, here = (
        chebyshev.chebvander(2 * x - 1, len(known) - 1) for x in (wanted, known)
    )
    return there @ np.linalg.inv(here)


# Clenshaw and Curtis's nodes hold the ends of a piece, so no step can hide beside them.
_GRID = (chebyshev.chebpts2(17) + 1) / 2
_GRID_WEIGHTS = WEIGHTS[:, 0] @ _interpolation(_GRID, POINTS[:, 0])
_TO_GRID = _interpolation(POINTS[:, 0], _GRID)
_TO_QUARTERS = [_interpolation(_GRID, (start + _GRID) / 4) for start in range(4)]
_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * _GRID - 1, 16))[-3:]


@dataclass(frozen=True)
class Posterior:
    """A density for each entity, whose log is a polynomial on each piece.

    Attributes
    ----------
    counts : ndarray
        The number of pieces of each entity.
    left, length : ndarray
        Where the pieces are.
    log_shares : ndarray
        The log probability of each node, with a column for each piece.
    """

    counts: Array
    left: Array
    length: Array
    log_shares: Array

    @classmethod
    def of(cls, integrand: Integrand) -> "Posterior":
        """Normalise an integrand."""
        blocks = np.cumsum(integrand.sizes + 1) // _BLOCK_ROWS
        starts, found = np.flatnonzero(np.diff(blocks)) + 1, []
        for entities in np.split(np.arange(len(blocks)), starts):
            part = integrand.take(entities)
            counts, left, length = pieces(part)
            nodes = Nodes(counts, left + length * POINTS, np.log(length * WEIGHTS))
            shares = np.hstack([batch.integrate()[1] for batch in batches(part, nodes)])
            found.append((counts, left, length, shares))
        return cls(*(np.hstack(arrays) for arrays in zip(*found, strict=True)))

    @cached_property
    def _first(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    def _cells(self, entities: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield a few cases' numbers of pieces, those pieces, and the case of each."""
        for start in range(0, len(entities), _BLOCK_CASES):
            some = entities[start : start + _BLOCK_CASES]
            counts = self.counts[some]
            cases = np.repeat(start + np.arange(len(some)), counts)
            yield counts, members(self._first[some], counts), cases

    def mean(self, function: OfEffects, entities: Array) -> Array:
        """Return the mean of a smooth function in each case; `entities` has theirs."""
        found = [np.empty(0)]
        for counts, own, cases in self._cells(entities):
            values = function(self.left[own] + self.length[own] * POINTS, cases)
            weighted = (values * np.exp(self.log_shares[:, own])).sum(axis=0)
            found.append(sum_runs(weighted, counts))
        return np.concatenate(found)

    def probability(self, function: OfEffects, entities: Array) -> Array:
        """Return the mean of a probability that may have steps, in each case."""
        cells = self._cells(entities)
        found = [self._refined(function, own, cases) for _, own, cases in cells]
        return np.clip(np.concatenate([np.empty(0), *found]), 0, 1)

    def _refined(self, function: OfEffects, own: Array, cases: Array) -> Array:
        left, length = self.left[own], self.length[own]
        logs = _TO_GRID @ (self.log_shares[:, own] - np.log(length * WEIGHTS))
        first, count = cases[0], cases[-1] - cases[0] + 1
        cases, settled = cases - first, np.zeros((2, count))
        for depth in range(_DEEPEST + 1):
            values = function(left + length * _GRID[:, None], cases + first)
            density = np.exp(logs) * length
            parts = _GRID_WEIGHTS @ (density * values), _GRID_WEIGHTS @ density
            below, whole = settled + [np.bincount(cases, p, count) for p in parts]
            tail = np.maximum(np.minimum(below, whole - below), 1e-10)
            roughness = np.abs(_LAST_COEFFICIENTS @ values).sum(axis=0)
            rough = roughness * parts[1] > _UNRESOLVED * tail[cases]
            if depth == _DEEPEST or not rough.any():
                break
            settled += [np.bincount(cases, p * ~rough, count) for p in parts]
            logs = np.hstack([quarter @ logs[:, rough] for quarter in _TO_QUARTERS])
            left = (left[rough] + np.outer(range(4), length[rough] / 4)).ravel()
            length, cases = np.tile(length[rough] / 4, 4), np.tile(cases[rough], 4)
        return below / whole

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw each entity's effect: a piece, then a point in it by rejection."""
        mass = np.cumsum(np.exp(self.log_shares).sum(axis=0))
        entities = np.arange(len(self.counts))  # each has a mass of one
        own = np.searchsorted(mass, entities + rng.random(len(entities)))
        own = np.clip(own, self._first, self._first + self.counts - 1)
        logs = _TO_GRID @ (self.log_shares[:, own] - np.log(WEIGHTS))
        logs -= logs.max(axis=0) + 0.01
        coefficients = chebyshev.chebfit(2 * _GRID - 1, logs, len(_GRID) - 1)
        places = np.empty(len(own))
        while len(entities):
            trials, heights = rng.random((2, 8, len(entities)))
            there = chebyshev.chebval(
                2 * trials - 1, coefficients[:, entities], tensor=False
            )
            taken = ~(np.log(heights) > there)
            places[entities] = trials[taken.argmax(axis=0), np.arange(len(entities))]
            entities = entities[~taken.any(axis=0)]
        return self.left[own] + self.length[own] * places
