"""Limits for the frontier that keep its direction and its bounds.

A normal limit is the frontier's extreme over an ellipsoid of coefficients. Here the
curves that run against a spline's direction are first cut from that ellipsoid. Limits
then rise or fall as every curve does, and a row's owe nothing to the other rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy import special, stats

from sfmastats.estimation.specification import Specification
from sfmastats.formula.design import Design
from sfmastats.formula.imposed.constraint_parser import parse_constraints
from sfmastats.formula.imposed.restrictions import shape_constraints
from sfmastats.inference.constrained_spread import narrow_root
from sfmastats.inference.covariance import Covariance, covariance_of_refits
from sfmastats.inference.uncertainty.directions import monotone_rows
from sfmastats.inference.uncertainty.extremes import largest_values
from sfmastats.inference.uncertainty.profiles import Profiles, level_room
from sfmastats.inference.uncertainty.refits import Refits, analytic_beside
from sfmastats.inference.uncertainty.region import Region
from sfmastats.linalg import take
from sfmastats.options import check_alpha
from sfmastats.solvers.projection import project
from sfmastats.typing import Array, PerRow

_CHUNK_CELLS = 250_000
# The draws behind a simultaneous band: a power of two, as Sobol's points need.
_MAXIMA = 4096
_LEAST_BEYOND = 20
# A refit has broken down if it lies this many times as far out as any ordinary one.
_WILD = 3


def normal_quantile(alpha: float) -> float:
    """Return the half-width of a two-sided normal interval, in standard errors."""
    return float(-special.ndtri(check_alpha(alpha) / 2))


def _even_normals(count: int, size: int) -> Array:
    """Return fixed standard normal points, spread more evenly than random ones."""
    points = stats.qmc.Sobol(size, rng=0).random(count)
    return special.ndtri(points + 2.0**-31)


def _principal(root: Array, units: Array) -> Array:
    """Turn a root so that its first columns matter most, and drop the empty ones."""
    _, values, turn = np.linalg.svd(root / units[:, None], full_matrices=False)
    root = root @ turn[values >= 1e-12 * values.max()].T
    # A sign that rounding could choose would change the points.
    return root * np.where((root / units[:, None]).sum(axis=0) < 0, -1, 1)


def _chunks(x: Array, width: int) -> Iterator[Array]:
    step = _CHUNK_CELLS // width + 1
    return (x[start : start + step] for start in range(0, max(len(x), 1), step))


def _by_chunk(function: Callable[[Array], Array], x: Array, width: int) -> Array:
    return np.concatenate([function(chunk) for chunk in _chunks(x, width)])


def _lengths(x: Array, roots: list[Array]) -> Array:
    """Return each row's standard error, under the root that makes it largest."""

    def of(rows: Array) -> Array:
        return np.max([np.linalg.norm(rows @ root, axis=1) for root in roots], axis=0)

    return _by_chunk(of, x, roots[0].shape[1] + 1)


def _hull(limits: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    lower, upper = zip(*limits, strict=True)
    return reduce(np.minimum, lower), reduce(np.maximum, upper)


def _wild_refits(moves: Array, alpha: float) -> Array:
    """Mark refits that broke down, and are too few to move a quantile at alpha."""

    def distances(ordinary: Array) -> Array:
        units = np.linalg.norm(ordinary, axis=0)
        return np.linalg.norm(moves[:, units > 0] / units[units > 0], axis=1)

    spare = max(int(alpha * (len(moves) + 1)) - 1, 0)
    ordinary = np.argsort(distances(moves))[: len(moves) - spare]
    distance = distances(moves[ordinary])
    return distance > _WILD * distance[ordinary].max()


@dataclass(frozen=True)
class Band:
    """Errors and limits of ``x @ coefficients``, for any rows x.

    Attributes
    ----------
    design : Design
        The frontier's.
    coefficients : ndarray
        Its estimates.
    covariance : Covariance
        Their spread, analytic or from refits.
    bounds : tuple or None
        The model's `frontier_bounds`.
    profiles : dict
        The fit's. One of the frontier's level widens the limits.
    """

    design: Design
    coefficients: Array
    covariance: Covariance
    bounds: tuple[float, float] | None
    profiles: Profiles = field(default_factory=dict)

    @cached_property
    def _roots(self) -> list[Array]:
        """Around a shaped spline, the mixture alone is too narrow at the ends."""
        roots = self.covariance.root, self.covariance.scatter_root
        return [root[: len(self.coefficients)] for root in roots if root is not None]

    @cached_property
    def _band_roots(self) -> list[Array]:
        """The ellipsoids. That of refits is about the fit, and so counts their bias."""
        if self._moves is None:
            return self._roots
        return [narrow_root(self._moves.T) / np.sqrt(len(self._moves) - 1)]

    @cached_property
    def _lean(self) -> Array:
        """The likelihood's mean less its mode, kept to the splines' directions."""
        lean, (rows, room) = self.covariance.lean, self._monotone
        if lean is None:
            return np.zeros(len(self.coefficients))
        lean = lean[: len(self.coefficients)]
        root = np.hstack(self._roots)
        left = room - rows @ lean
        found = project(np.zeros(root.shape[1]), rows @ root, left)
        return 0 * lean if found is None else lean + root @ found[0]

    @cached_property
    def _moves(self) -> Array | None:
        """Each refit's coefficients less the fit's."""
        refits, size = self.covariance.refits, len(self.coefficients)
        return None if refits is None else refits[:, :size] - self.coefficients

    def errors(self, x: Array) -> Array:
        """Return the standard error at each row."""
        return _lengths(x, self._roots)

    def limits(
        self, x: Array, alpha: float, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Return the limits of the frontier at rows of its design."""
        if tamed := self._without_wild_refits(check_alpha(alpha)):
            return tamed[0].limits(x, tamed[1], simultaneous)
        stretch = self._stretch(x, alpha) if simultaneous else 1.0
        found = [self._own_limits(x, alpha, stretch)]
        if simultaneous and self._moves is not None:  # the two may differ in method
            found.append(self._own_limits(x, alpha, 1.0))
        if self._analytic:
            found.append(self._analytic.limits(x, alpha, simultaneous))
        lower, upper = _hull(found)
        if self.bounds is None or not self.covariance.keeps_shape:
            return lower, upper
        return np.clip(lower, *self.bounds), np.clip(upper, *self.bounds)

    @cached_property
    def _analytic(self) -> "Band | None":
        """The band that this one must hold; see `Refits`."""
        analytic = analytic_beside(self.covariance)
        return replace(self, covariance=analytic) if analytic else None

    def _without_wild_refits(self, alpha: float) -> tuple["Band", float] | None:
        """Return the band of the other refits, and the alpha that is left for it.

        This is for refits that nothing has screened: those of latent classes, and of
        files of format 2. One wild refit can swamp an ellipsoid, so it counts as a miss
        instead. Files of format 1, whose bands don't keep shapes, keep their limits.
        """
        refits, moves = self.covariance.refits, self._moves
        if refits is None or moves is None or not self.covariance.keeps_shape:
            return None
        if isinstance(self.covariance, Refits):
            return None
        if not (wild := _wild_refits(moves, alpha)).any():
            return None
        others = covariance_of_refits(refits[~wild])
        share = wild.sum() / (len(wild) + 1)
        return replace(self, covariance=others), (alpha - share) / (1 - share)

    def unbounded_limits(self, x: Array, alpha: float) -> tuple[Array, Array]:
        """Return the pointwise limits of any linear functions."""
        bands = filter(None, (self, self._analytic))
        return _hull([band._own_limits(x, alpha, 1.0) for band in bands])

    def _own_limits(
        self, x: Array, alpha: float, stretch: float
    ) -> tuple[Array, Array]:
        mean = x @ self.coefficients
        quantile = stretch * self.covariance.widened(normal_quantile(alpha))
        if self._suits_quantiles(alpha, stretch):
            half = stretch * self._refit_reach(x, alpha)
            return mean - half, mean + half
        width = len(self.coefficients) + len(self._monotone[0])
        below = _by_chunk(lambda rows: self._reach(-rows, quantile), x, width)
        above = _by_chunk(lambda rows: self._reach(rows, quantile), x, width)
        down, up = level_room(self.profiles, x, quantile)
        return mean - below - down, mean + above + up

    def _reach(self, x: Array, quantile: float) -> Array:
        """Return the limit less the fit, to which a lean adds at most one error."""
        upright = np.zeros_like(self._lean)
        if not self._lean.any():
            return self._extreme(x, quantile, [upright], np.inf)
        leaning = self._extreme(x, quantile, [upright, self._lean], np.inf)
        return self._extreme(x, quantile + 1, [upright], leaning)

    def _extreme(
        self, x: Array, radius: float, leans: list[Array], cap: PerRow
    ) -> Array:
        """Return the largest change, up to a cap, over each root's cut ellipsoids."""
        rows, room = self._monotone
        sets = [(radius * root, lean) for root in self._band_roots for lean in leans]
        uncut = np.array([np.linalg.norm(x @ r, axis=1) + x @ lean for r, lean in sets])
        if not len(rows):
            return np.minimum(uncut.max(axis=0), cap)
        best = 0 * uncut[0]
        # The most promising set is solved first, and often rules out the others.
        for order in np.argsort(-uncut, axis=0):
            for i, (root, lean) in enumerate(sets):
                at = np.flatnonzero((order == i) & (uncut[i] > best) & (best < cap))
                left, shift = np.minimum(room - rows @ lean, 0), x[at] @ lean
                enough = take(cap, at) - shift
                found = largest_values(x[at] @ root, rows @ root, left, enough)
                best[at] = np.maximum(best[at], found + shift)
        return np.minimum(best, cap)

    def _refit_reach(self, x: Array, alpha: float) -> Array:
        """Return a quantile of the refits' distance from the fit.

        Plain percentiles would double a frontier's downward bias, and cover less often.
        """
        moves = self._moves
        assert moves is not None

        def of(rows: Array) -> Array:
            distances = np.abs(rows @ moves.T)
            return np.quantile(distances, 1 - alpha, axis=1, method="weibull")

        return _by_chunk(of, x, len(moves))

    @cached_property
    def _monotone(self) -> tuple[Array, Array]:
        """The rows that keep the directions, and how far each may fall from the fit."""
        rows = monotone_rows(self.design)
        if not self.covariance.keeps_shape or self.covariance.failure:
            rows = rows[:0]
        rows = rows[self._can_move(rows)]
        return rows, -np.maximum(rows @ self.coefficients, 0)

    def _can_move(self, rows: Array) -> Array:
        """Return which rows vary by more than rounding, as what is pinned does not."""
        sizes = np.abs(rows) @ self.errors(np.eye(len(self.coefficients)))
        return self.errors(rows) > 1e-9 * sizes

    def _suits_quantiles(self, alpha: float, stretch: float) -> bool:
        """Whether there are refits enough, and their mirror images keep directions."""
        if self._moves is None:
            return False
        if alpha * (len(self._moves) + 1) < 1 and self.covariance.keeps_shape:
            return False
        rows, room = self._monotone
        return bool((stretch * np.abs(self._moves @ rows.T) <= -room).all())

    @cached_property
    def _units(self) -> Array:
        errors = self.errors(np.eye(len(self.coefficients)))
        return np.where(errors > 0, errors, 1.0)

    def _stretch(self, x: Array, alpha: float) -> float:
        """Return by how much pointwise limits must widen to hold at all rows."""
        x = x[np.isfinite(x).all(axis=1)]
        if self.covariance.failure or not len(x := x[self._can_move(x)]):
            return 1.0
        x = x / _lengths(x, self._band_roots)[:, None]
        level, critical = max(alpha, _LEAST_BEYOND / _MAXIMA), 0.0
        for root in (_principal(root, self._units) for root in self._band_roots):
            moves, largest = _even_normals(_MAXIMA, root.shape[1]) @ root.T, np.zeros(1)
            for rows in _chunks(x, _MAXIMA):
                largest = np.maximum(largest, np.abs(rows @ moves.T).max(axis=0))
            # Past the last level that the points can show, keep the tails' ratio.
            tail = special.ndtr(-np.quantile(largest, 1 - level)) * alpha / level
            critical = max(critical, -special.ndtri(tail))
        pointwise, bonferroni = normal_quantile(alpha), normal_quantile(alpha / len(x))
        widened = self.covariance.widened
        return widened(min(max(critical, pointwise), bonferroni)) / widened(pointwise)

    def region_of(self, specification: Specification) -> Region:
        """Return where draws may lie, for a covariance that carries no region."""
        root, size = self.covariance.root, len(self.coefficients)
        given = specification.settings.constraints
        found = shape_constraints(self.design)
        found += [] if given is None else parse_constraints(given, self.design.names)
        rows = np.reshape([c.row for c in found], (len(found), size))
        slack = rows @ self.coefficients - [c.bound for c in found]
        used = self._can_move(rows)
        room = -np.maximum(slack[used], 0)
        return Region(root, np.eye(root.shape[1]), rows[used] @ root[:size], room)
