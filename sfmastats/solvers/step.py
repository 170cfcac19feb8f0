"""One constrained Newton step, which is also the test of optimality."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA
from sfmastats.linalg import cholesky, invert_triangle, unit_columns
from sfmastats.solvers.problem import Problem, feasible_or_origin
from sfmastats.solvers.projection import project
from sfmastats.solvers.shape_valley import Valley, straighten
from sfmastats.typing import Array

NO_ROWS = np.empty(0, dtype=int)


@dataclass(frozen=True)
class Step:
    """The maximiser of the objective's quadratic model under the constraints.

    Attributes
    ----------
    direction : ndarray
        The step.
    decrement : float
        Its squared length in standard errors. It is zero just where the
        Karush-Kuhn-Tucker conditions hold.
    reach : float
        The largest relative change that it makes in a variance, mu or decay factor.
    binding : ndarray
        The constraints that stop it.
    inverse_root : ndarray
        The inverse Cholesky factor of the curvature that was used.
    eta_mean : ndarray or None
        Set where mu moves in proportion to eta: see `move`.
    valley : Valley or None
        Set where the frontier's level follows the law's shape.
    """

    direction: Array
    decrement: float
    reach: float
    binding: Array
    inverse_root: Array
    eta_mean: Array | None
    valley: Valley | None = None


def parameter_units(problem: Problem) -> Array:
    """Return a typical size for each parameter after the frontier's."""
    sample = problem.sample
    units = np.ones(sample.n_params)
    for key in sample.keys_of("length"):
        units[sample.slices[key]] = problem.scale
    return units[len(problem.level) :]


def make_definite(matrix: Array, units: Array, least: float) -> Array:
    """Flip negative curvature, and raise what is nearly flat."""
    scaling = np.outer(units, units)
    values, vectors = np.linalg.eigh(matrix * scaling)
    values = np.maximum(np.abs(values), max(least, 1e-14 * np.abs(values).max()))
    return (vectors * values) @ vectors.T / scaling


def stiffen(problem: Problem, curvature: Array, binding: Array) -> Array | None:
    """Factor the curvature after adding some across the binding constraints.

    A step along those constraints is unchanged, so convergence stays quadratic.
    """
    if not len(binding):
        return None
    rows, plain = problem.inequalities[0], problem.plain_curvature
    size = rows.shape[1]
    if size > len(plain):
        plain = block_diag(plain, np.diag(problem.mass / parameter_units(problem) ** 2))
    own = curvature[:size, :size]
    root = cholesky(own + plain)
    if root is None:  # the likelihood is far from concave, perhaps only across them
        root = cholesky(make_definite(own, plain.diagonal() ** -0.5, 0) + plain)
    if root is None:
        return None
    across = root @ unit_columns(invert_triangle(root) @ rows[binding].T)
    for strength in (3.0, 1e3):
        stiffer = curvature.copy()
        stiffer[:size, :size] += strength * across @ across.T
        if (factor := cholesky(stiffer)) is not None:
            return factor
    # Mending what is convex across the constraints would stiffen the way along them.
    return _repair(problem, stiffer) if cholesky(own) is None else None


def _repair(problem: Problem, curvature: Array) -> Array:
    """Factor the curvature after mending only what the frontier's block leaves.

    That block is definite if the law's density is log-concave, and else is made so.
    """
    size, extra = len(problem.level), 1e-12
    own = curvature[:size, :size]
    while (root := cholesky(own)) is None:  # definite but for rounding
        if extra > 1e-6:
            own = make_definite(own, problem.plain_curvature.diagonal() ** -0.5, 1e-6)
        own = own + extra * np.diag(np.abs(own.diagonal())) + problem.ridge
        extra *= 100
    factor = np.zeros_like(curvature)
    factor[:size, :size] = root
    if size < len(curvature):
        units, own = parameter_units(problem), curvature[size:, size:]
        cross = curvature[size:, :size] @ invert_triangle(root).T
        rest = own - cross @ cross.T
        if (
            -rest.diagonal() > 100 * np.abs(own.diagonal()) + problem.mass / units**2
        ).any():
            # The frontier's block is all but flat, and a flip would freeze the rest.
            cross, rest = 0 * cross, own
        least = 1e-12 * problem.mass / len(problem.sample.y)
        factor[size:, :size] = cross
        factor[size:, size:] = np.linalg.cholesky(make_definite(rest, units, least))
    return factor


def newton_step(
    problem: Problem, theta: Array, at: Totals, binding: Array = NO_ROWS
) -> Step:
    """Solve the quadratic model at theta; `binding` is from the step before."""
    size = len(problem.level)
    curvature = -at.hessian
    curvature[:size, :size] += problem.ridge
    eta_mean = _straighten(problem, theta, at.gradient, curvature)
    valley = straighten(problem, theta, at.gradient, curvature)
    factor = cholesky(curvature)
    if factor is None:
        factor = stiffen(problem, curvature, binding)
    if factor is None:
        factor = _repair(problem, curvature)
    inverse = invert_triangle(factor)
    target, likely, binding = inverse @ at.gradient, binding, NO_ROWS
    rows, bounds = problem.inequalities
    if len(bounds):
        room = np.minimum(bounds - rows @ theta[: rows.shape[1]], 0)
        found = project(target, rows @ inverse[:, : rows.shape[1]].T, room, likely)
        if found is None:  # rounding: no step can be trusted, so the search stalls
            return Step(0 * theta, np.inf, 0.0, binding, inverse, eta_mean)
        target, binding = found
    direction, decrement = target @ inverse, float(target @ target)
    change = reach(problem, theta, direction)
    return Step(direction, decrement, change, binding, inverse, eta_mean, valley)


def _straighten(
    problem: Problem, theta: Array, gradient: Array, curvature: Array
) -> Array | None:
    """Where mu is negative, change the curvature to that in mu / eta and log eta.

    The valley toward the exponential law is straight in those coordinates.
    """
    sample, key = problem.sample, problem.sample.own("length")
    if not key or np.mean(sample.linear(key, theta)) >= 0:
        return None
    mu, eta, design = sample.slices[key], sample.slices[ETA], sample.designs[ETA]
    eta_mean = np.ones(1) if design is None else design.mean(axis=0)
    cross = np.outer(gradient[mu], eta_mean)
    curvature[mu, eta] -= cross
    curvature[eta, mu] -= cross.T
    curvature[eta, eta] += (gradient[mu] @ theta[mu]) * np.outer(eta_mean, eta_mean)
    return eta_mean


def move(problem: Problem, theta: Array, step: Step, length: float) -> Array:
    """Follow a step for some share of its length."""
    moved, size = theta + length * step.direction, len(problem.level)
    if step.valley:
        moved[:size] += step.valley.lift(problem, theta, moved)
    # Where curvatures differ by many orders, a step can miss a constraint.
    moved[:size] = feasible_or_origin(problem, moved[:size])
    if step.eta_mean is not None and (key := problem.sample.own("length")):
        mu, eta = problem.sample.slices[key], problem.sample.slices[ETA]
        growth = length * step.eta_mean @ step.direction[eta]
        moved[mu] = (moved[mu] - growth * theta[mu]) * np.exp(growth)
    return problem.within_law_shapes(moved)


def reach(problem: Problem, theta: Array, direction: Array) -> float:
    """Return the largest relative change in a variance, mu or decay factor."""
    sample, largest = problem.sample, 0.0
    for key, each in sample.parameters.items():
        change = np.abs(sample.linear(key, direction))
        if not each.is_log:
            change = change / (problem.scale + np.abs(sample.linear(key, theta)))
        largest = max(largest, change.max())
    return float(largest)
