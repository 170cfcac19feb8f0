"""A constrained likelihood, in coordinates that suit a solver."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.likelihood.assemble import Totals, totals
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.reml import reml_terms
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.linalg import invert_triangle, null_space
from sfmastats.solvers.projection import project
from sfmastats.solvers.smoothing.roughness import Roughness
from sfmastats.typing import Array

# Sizes that trimming changes by less than this factor are left as they are.
_GROSS = 30.0
_PROBE_ROWS = 1000

CONTRADICTION = (
    "The constraints contradict each other: no coefficients satisfy all of "
    "constraints, frontier_bounds and the splines' shapes. Drop or relax one."
)


@dataclass(frozen=True)
class LinearRules:
    """What is imposed on the frontier's coefficients b.

    Attributes
    ----------
    rows, bounds : ndarray
        ``rows @ b >= bounds``.
    equal_rows, equal_values : ndarray
        ``equal_rows @ b == equal_values``.
    prior_rows, prior_means : ndarray
        ``prior_rows @ b - prior_means`` is standard normal a priori.
    """

    rows: Array
    bounds: Array
    equal_rows: Array
    equal_values: Array
    prior_rows: Array
    prior_means: Array


@dataclass(frozen=True)
class Problem:
    """A sample whose frontier is measured from the constrained least-squares fit.

    Equalities are eliminated, and ill-conditioned designs are whitened.

    Attributes
    ----------
    sample : Sample
        The data in these coordinates.
    rows, bounds, prior_rows, prior_means : ndarray
        As in `LinearRules`, in these coordinates.
    origin : ndarray
        The frontier's coefficients at zero.
    bases : dict
        For each predictor with a design, the map to the caller's coefficients.
    root : ndarray
        An upper triangle whose square is X'X / n.
    level : ndarray
        The coefficients that come closest to raising the frontier by one.
    scale : float
        The root mean square of the least-squares residuals.
    floor : float
        The noise variance that stands for none, when gamma is at zero.
    reml : bool
        Whether the likelihood is the restricted one.
    damping : float
        A ridge on the frontier's steps, for where the likelihood is linear in it.
    roughness : tuple
        The penalties of smooth terms, in the frontier or in any other predictor.
    law_shapes : dict
        For other predictors, rows whose products with the coefficients are at least 0.
    trims_beyond : bool
        Whether trimming takes only units beyond the frontier.
    """

    sample: Sample
    rows: Array
    bounds: Array
    prior_rows: Array
    prior_means: Array
    origin: Array
    bases: dict[str, Array]
    root: Array
    level: Array
    scale: float
    floor: float
    reml: bool = False
    damping: float = 1e-7
    roughness: tuple[Roughness, ...] = ()
    law_shapes: dict[str, Array] = field(default_factory=dict)
    trims_beyond: bool = False

    @cached_property
    def mass(self) -> float:
        """The number of rows, counting weights."""
        sample = self.sample
        if sample.weights is None:
            return float(len(sample.y))
        return float(sample.for_rows(sample.weights).sum())

    @cached_property
    def plain_curvature(self) -> Array:
        """The frontier's curvature, were the residuals normal."""
        variance = self.scale**2 + np.mean(self.sample.known)
        return self.root.T @ self.root * (self.mass / variance)

    @cached_property
    def ridge(self) -> Array:
        """What is added to the frontier's curvature to keep it definite."""
        return self.damping * self.plain_curvature

    def on(self, sample: Sample) -> "Problem":
        """Return the same problem for other rows, weights or parameters."""
        return self if sample is self.sample else replace(self, sample=sample)

    def keeping(self, keep: Array) -> "Problem":
        """Return the problem with each unit's weight times a factor."""
        weights = keep * (1.0 if self.sample.weights is None else self.sample.weights)
        kept = self.on(replace(self.sample, weights=weights))
        return kept.tempered(np.flatnonzero(keep), 0.0)

    def tempered(self, units: Array, share: float) -> "Problem":
        """Return the problem with `scale` and `root` freed of gross errors.

        They are measured on some units, less a share of the most extreme rows. One
        typing error could otherwise set the size of every step and tolerance.
        """
        stride = len(self.sample.y) // _PROBE_ROWS + 1
        part = self.sample.subset(units[:: min(stride, len(units) // 50 + 1)])
        x, y, count = part.x, part.y, int(len(part.y) * (1 - share))
        sizes = np.sqrt(np.sort(x.T**2)[:, :count].mean(axis=1))
        shrink = sizes / np.linalg.norm(self.root, axis=0)
        shrink[(shrink == 0) | (shrink > _GROSS**-2)] = 1
        x, rows = x / np.where(sizes > 0, sizes, 1), np.arange(len(y))
        for _ in range(4 if share else 1):  # concentration steps, as in trimming
            misfit = np.abs(y - x @ np.linalg.lstsq(x[rows], y[rows], rcond=None)[0])
            rows = np.argsort(misfit)[:count]
        scale = float(np.sqrt(np.mean(misfit[rows] ** 2)))
        is_gross = 1e-2 * np.sqrt(self.floor) < scale < self.scale / _GROSS
        if not is_gross and (shrink == 1).all():
            return self
        return replace(
            self, root=self.root * shrink, scale=scale if is_gross else self.scale
        )

    def at(self, point: Point) -> tuple["Problem", Array]:
        """Return the problem less the parameters that a point lacks, and its vector."""
        sample, theta = self.sample.at(point, self.floor)
        return self.on(sample), theta

    def __call__(self, theta: Array) -> Totals:
        """Return the objective, which is to be maximised, with its derivatives."""
        return self.penalised(totals(self.sample, theta), theta)

    @cached_property
    def span(self) -> int:
        """The number of leading parameters that priors and penalties reach."""
        is_wide = any(t.key != FRONTIER and self.holds(t) for t in self.roughness)
        return self.sample.n_params if is_wide else len(self.level)

    def holds(self, term: Roughness) -> bool:
        """Whether a term's predictor is here, and not made constant or zero."""
        return self.sample.designs.get(term.key) is not None

    def placed(self, key: str, rows: Array) -> Array:
        """Widen rows over a predictor to the `span`; zeros if it does not vary here."""
        wide = np.zeros((len(rows), self.span))
        if self.sample.designs.get(key) is not None:
            wide[:, self.sample.slices[key]] = rows
        return wide

    @cached_property
    def priors(self) -> tuple[Array, Array]:
        """The rows and means of priors and penalties, over the leading parameters."""
        if not self.roughness:
            return self.prior_rows, self.prior_means
        rows, means = [self.placed(FRONTIER, self.prior_rows)], [self.prior_means]
        for term in (term for term in self.roughness if term.is_applied):
            root = np.sqrt(term.weight or 0)
            rows.append(self.placed(term.key, np.vstack([term.ties, root * term.rows])))
            means += [term.tie_means, root * term.means]
        return np.vstack(rows), np.concatenate(means)

    def prior_cost(self, point: Point) -> float:
        """Return what priors and penalties take from the likelihood at a point."""
        problem, theta = self.at(point)
        rows, means = problem.priors
        return float(np.sum((rows @ theta[: rows.shape[1]] - means) ** 2) / 2)

    def penalised(self, likelihood: Totals, theta: Array) -> Totals:
        """Add the priors and the REML term to a likelihood."""
        value, gradient, hessian = likelihood
        if self.roughness or len(self.prior_means):
            size, (rows, means) = self.span, self.priors
            misfit = rows @ theta[:size] - means
            value -= misfit @ misfit / 2
            gradient[:size] -= misfit @ rows
            hessian[:size, :size] -= rows.T @ rows
        if self.reml:
            extra = reml_terms(self.sample, theta)
            return Totals(value + extra[0], gradient + extra[1], hessian + extra[2])
        return Totals(value, gradient, hessian)

    @cached_property
    def _leeway(self) -> Array:
        """How far rounding may break each constraint."""
        spread = self.rows @ invert_triangle(self.root, lower=False)
        return 1e-13 * self.scale * np.sqrt((spread * spread).sum(axis=1))

    def nearest_feasible(self, coefficients: Array) -> Array | None:
        """Return the feasible frontier closest to this one at the data, if any."""
        if not len(self.bounds):
            return coefficients
        if not (self.rows @ coefficients < self.bounds - self._leeway).any():
            return coefficients
        inverse = invert_triangle(self.root, lower=False)
        found = project(self.root @ coefficients, self.rows @ inverse, self.bounds)
        return None if found is None else inverse @ found[0]

    @cached_property
    def _law_blocks(self) -> list[tuple[slice, Array]]:
        """The shapes of the predictors that vary here, with their positions."""
        designs, slices = self.sample.designs, self.sample.slices
        shapes = self.law_shapes.items()
        return [(slices[k], rows) for k, rows in shapes if designs.get(k) is not None]

    @cached_property
    def inequalities(self) -> tuple[Array, Array]:
        """`rows` and `bounds`, then any law's shapes, over the leading parameters."""
        if not self._law_blocks:
            return self.rows, self.bounds
        parts = [(slice(len(self.level)), self.rows), *self._law_blocks]
        unit = np.eye(self.sample.n_params)
        rows = np.vstack([block @ unit[where] for where, block in parts])
        return rows, np.r_[self.bounds, np.zeros(len(rows) - len(self.bounds))]

    def weighted(self, weights: Iterable[float]) -> "Problem":
        """Return the problem with its penalties applied, at some weights."""
        if not self.roughness:
            return self
        pairs = zip(self.roughness, weights, strict=True)
        terms = (replace(t, weight=float(w), is_applied=True) for t, w in pairs)
        return replace(self, roughness=tuple(terms))

    def within_law_shapes(self, theta: Array) -> Array:
        """Return the nearest parameters that keep the shapes of eta, gamma and mu."""
        for where, rows in self._law_blocks:
            found = project(theta[where], rows, np.zeros(len(rows)))
            theta = theta.copy()
            theta[where] = 0 if found is None else found[0]
        return theta

    def outward(self, point: Point) -> Point:
        """Carry a point to the caller's coordinates."""
        moved = {
            k: self.bases[k] @ v if k in self.bases else v for k, v in point.items()
        }
        moved[FRONTIER] = moved[FRONTIER] + self.origin
        return moved

    def inward(self, point: Point) -> Point:
        """Carry a point from the caller's coordinates, and make it feasible."""
        moved = {**point, FRONTIER: point[FRONTIER] - self.origin}
        for key in moved.keys() & self.bases.keys():
            basis = self.bases[key]
            units = np.abs(basis).max(axis=1, initial=0)
            units[units == 0] = 1
            moved[key] = np.linalg.lstsq(
                basis / units[:, None], moved[key] / units, rcond=1e-15
            )[0]
        moved[FRONTIER] = feasible_or_origin(self, moved[FRONTIER])
        return moved


def feasible_or_origin(problem: Problem, coefficients: Array) -> Array:
    """Project on the constraints; the origin is feasible, should rounding fail it."""
    nearest = problem.nearest_feasible(coefficients)
    return np.zeros_like(coefficients) if nearest is None else nearest


def _times(design: Array, basis: Array) -> Array:
    """Return the product, with each column contiguous."""
    return design * basis if basis.shape == (1, 1) else (basis.T @ design.T).T


def _whitening(triangle: Array, rows: int) -> tuple[Array, Array]:
    """Return the root of X'X / n and its inverse, from the root of X'X."""
    root = triangle / np.sqrt(rows)
    return root, invert_triangle(root, lower=False)


def _solve_equalities(rules: LinearRules, basis: Array) -> tuple[Array, Array]:
    """Return one solution of the equalities, and a basis of the free directions."""
    rows = rules.equal_rows @ basis
    lengths = np.linalg.norm(rows, axis=1)
    rows, values = rows / lengths[:, None], rules.equal_values / lengths
    solution = np.linalg.lstsq(rows, values, rcond=1e-10)[0]
    if np.abs(rows @ solution - values).max() > 1e-8 * np.abs(values).max():
        raise InputError(CONTRADICTION)
    free = basis @ null_space(rows)
    pinned = np.linalg.norm(free, axis=1) < 1e-12 * np.linalg.norm(basis, axis=1)
    free[pinned] = 0
    return basis @ solution, free


def build_problem(
    sample: Sample, rules: LinearRules, factors: dict[str, tuple[Array, bool]]
) -> Problem:
    """Condition a sample of full rank, given each design's `triangular_factor`.

    Raises
    ------
    InputError
        If the constraints contradict each other, or nothing is left to noise.
    """
    x, count = sample.x, len(sample.y)
    triangle, is_tame = factors[FRONTIER]
    root, white = _whitening(triangle, count)
    origin, basis = np.zeros(x.shape[1]), np.eye(x.shape[1])
    rows, bounds = rules.rows, rules.bounds
    if len(rules.equal_rows) or not is_tame:
        basis = white
        if len(rules.equal_rows):
            origin, basis = _solve_equalities(rules, white)
        x = _times(x, basis)
        # What the equalities decide must not come back as a row of rounding errors.
        reach = np.linalg.norm(rows @ white, axis=1)
        rows, bounds = rows @ basis, bounds - rows @ origin
        decided = np.linalg.norm(rows, axis=1) <= 1e-10 * reach
        rounding = 1e-10 * (np.abs(rules.rows) @ np.abs(origin) + np.abs(rules.bounds))
        if (bounds > rounding)[decided].any():
            raise InputError(CONTRADICTION)
        rows, bounds = rows[~decided], bounds[~decided]
        root = white = np.eye(x.shape[1])

    y = sample.y - sample.x @ origin if origin.any() else sample.y
    found = project((y @ x) @ white / count, rows @ white, bounds)
    if found is None:
        raise InputError(CONTRADICTION)
    fitted = white @ found[0]
    origin = origin + basis @ fitted
    y = sample.y - sample.x @ origin
    scale = float(np.sqrt(y @ y / count))
    rounding = 1e-14 * max(sample.y.max(), -sample.y.min())
    if scale <= 100 * rounding:
        if np.min(sample.known) == 0:
            raise InputError(
                "The formula fits the outcome exactly, so there is no noise or "
                "inefficiency to estimate. Check that the outcome varies, and that "
                "it is not made from the terms on the right."
            )
        scale = float(np.sqrt(np.min(sample.known)))

    designs, bases = {**sample.designs, FRONTIER: x}, {FRONTIER: basis}
    for key, design in sample.designs.items():
        if key != FRONTIER and design is not None:
            bases[key] = _whitening(factors[key][0], len(design))[1]
            designs[key] = _times(design, bases[key])
    return Problem(
        replace(sample, y=y, designs=designs),
        rows,
        bounds - rows @ fitted,
        rules.prior_rows @ basis,
        rules.prior_means - rules.prior_rows @ origin,
        origin,
        bases,
        root,
        white @ (x.sum(axis=0) @ white) / count,
        scale,
        (1e-10 * scale + rounding) ** 2,
    )
