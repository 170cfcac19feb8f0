"""Integrals over the precision of the noise.

Student's t is a normal law whose precision has a gamma law, of shape and rate df / 2.
The trapezoid rule in the log of the precision converges geometrically.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sfmastats.likelihood.law import Law
from sfmastats.likelihood.quadrature.table import evaluate
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

# The share of an integral that its ends may leave out.
_LEFT_OUT = 1e-10
# With some 35 nodes each, the temporaries of this many rows stay in the cache.
_CHUNK = 384
# No row is explained by a precision whose log is further below zero.
_DEEPEST = 80.0


class Nodes(NamedTuple):
    """Some rows under each of several normal noises; a node is a row of each array.

    Attributes
    ----------
    r, w, eta, mu : ndarray or float
        The arguments of a law.
    log_weight, slope, bend : ndarray
        The log of each node's probability, and two derivatives of it in log df.
    """

    r: Array
    w: Array
    eta: PerRow
    mu: PerRow
    log_weight: Array
    slope: Array
    bend: Array

    @property
    def arguments(self) -> tuple[Array, Array, PerRow, PerRow]:
        """The arguments of a law's methods."""
        return self.r, self.w, self.eta, self.mu

    def spread(self, values: PerRow) -> PerRow:
        """Give a row's value to each of its nodes, for methods that take vectors."""
        return (
            np.broadcast_to(values, self.r.shape).ravel() if np.ndim(values) else values
        )

    def posterior(self, log_density: Array) -> tuple[Array, Array]:
        """Return the log density of each row, and its nodes' probabilities given it."""
        joint = log_density + self.log_weight
        top = joint.max(axis=0)
        # The floor avoids subnormal numbers, which are slow.
        shares = np.exp(np.maximum(joint - top, -200.0))
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total


#: Gives, from a law, its nodes and any further arguments, a column for each row.
Summand = Callable[..., Array]


class _Rule(NamedTuple):
    """The step and the ends for one df, and the moments of `_exponent`."""

    step: float
    lowest: float
    highest: float
    log_total: float
    mean: float
    variance: float


def _exponent(log_precision: Array, df: float) -> Array:
    return df / 2 * (log_precision - np.expm1(log_precision))


def _grid(step: float, low: float, high: float) -> Array:
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)


@lru_cache(maxsize=8)
def _rule(df: float) -> _Rule:
    """Choose a step whose error, that of a gamma integral, is about 1e-8."""
    half = df / 2
    step = 2 * np.pi / np.sqrt(37 * half + 200)
    lowest = np.log(special.gammaincinv(half, _LEFT_OUT) / half)
    highest = np.log(special.gammainccinv(half + 0.5, _LEFT_OUT) / half)
    # Summed, and not from gamma functions, the constants don't cancel at a large df.
    exponent = _exponent(_grid(step, 1.5 * lowest, 1.5 * highest), df)
    weights = np.exp(exponent)
    mean = np.average(exponent, weights=weights)
    variance = np.average((exponent - mean) ** 2, weights=weights)
    return _Rule(step, lowest, highest, np.log(weights.sum()), mean, variance)


def pairs_of(keys: Sequence[str]) -> list[tuple[str, str]]:
    """Return the keys of second derivatives."""
    return list(combinations_with_replacement(keys, 2))


class RowIntegral(ABC):
    """A stack of results for each row, the first a log density or a probability."""

    @np.errstate(all="ignore")
    def __call__(self, r: Array, w: PerRow, *others: PerRow) -> Array:
        """Return a stack of results shaped as r; `others` are eta, mu and any more."""
        shape = np.broadcast(r, w, *others).shape
        r = np.broadcast_to(r, shape).ravel()
        given = [_flat(values, shape) for values in (w, *others)]
        if any(map(np.ndim, given)):
            found = self.by_rows(r, *given)
        else:  # all is then a function of r, which a table can hold
            key: Any = (self, *given)  # a table only hashes it, and hands it back
            found = evaluate(_tabulated, key, r, np.sqrt(given[:1]))
        return found.reshape(len(found), *shape)

    @abstractmethod
    def by_rows(self, r: Array, w: PerRow, *others: PerRow) -> Array:
        """Return a column for each row, without a table."""


@dataclass(frozen=True)
class Mixture(RowIntegral):
    """Something to be summed over the noise's precision.

    Attributes
    ----------
    law : Law
        The law of inefficiency, with normal noise.
    df : float
        The degrees of freedom.
    summand : callable
        What is summed.
    is_density : bool
        Whether that vanishes with the precision, which then needs fewer nodes.
    """

    law: Law
    df: float
    summand: Summand
    is_density: bool = True

    def by_rows(self, r: Array, w: PerRow, *others: PerRow) -> Array:
        """Sum in runs of like rows, since one that is far out needs more nodes."""
        distance = np.abs(r) + self.law.moments(*others[:2]).mean
        depth = np.fmin(np.log1p(distance * distance / (w * self.df)), _DEEPEST)
        runs = np.array_split(np.argsort(depth), len(r) // _CHUNK + 1)
        parts = [
            self._sum(depth[rows], *(take(each, rows) for each in (r, w, *others)))
            for rows in runs
        ]
        found = np.empty((len(parts[0]), len(r)))
        found[:, np.concatenate(runs)] = np.hstack(parts)
        return found

    def _sum(
        self, depth: Array, r: Array, w: PerRow, eta: PerRow, mu: PerRow, *more: PerRow
    ) -> Array:
        rule = _rule(self.df)
        lowest = _rule(self.df + 1).lowest if self.is_density else rule.lowest
        grid = _grid(rule.step, lowest - depth.max(initial=0), rule.highest)[:, None]
        exponent = _exponent(grid, self.df)
        slope = exponent - rule.mean
        nodes = Nodes(
            np.broadcast_to(r, (len(grid), len(r))),
            w * np.exp(-grid),
            eta,
            mu,
            exponent - rule.log_total,
            slope,
            slope - rule.variance,
        )
        return self.summand(self.law, nodes, *more)


def _flat(values: PerRow, shape: tuple[int, ...]) -> PerRow:
    """Return a vector, or one number if every row has the same."""
    if np.size(values) and np.min(values) == np.max(values):
        return float(np.min(values))
    return np.broadcast_to(values, shape).ravel() if np.ndim(values) else values


def _tabulated(key: Any, r: Array, _: Array) -> Array:
    integral, *others = key
    return integral.by_rows(r, *others)
