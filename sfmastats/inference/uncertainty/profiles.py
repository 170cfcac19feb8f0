"""Profile-likelihood intervals, for entity effects whose variances are vague.

Skew alone tells inefficiency from a normal term. Where it is weak, the likelihood is a
long ridge in the two variances and the intercept, often with its top at one end. Wald
intervals then miss too often, and a variance at zero has none.
"""

from collections.abc import Iterator

import numpy as np
from scipy import interpolate

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.panels.effects import intercept_column
from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA, ETA_ENTITY, FRONTIER, GAMMA, GAMMA_ENTITY
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.newton import newton
from sfmastats.typing import Array

#: By a parameter's name, a row of signed roots of the likelihood ratio, which rise,
#: and a row of its values there. A variance's values are its square roots.
Profiles = dict[str, Array]

MOST_ROWS = 50_000
_LEVELS = ((ETA, GAMMA), (GAMMA_ENTITY, ETA_ENTITY))
# A variance is vague when its error is this share of it.
_VAGUE = 0.3
# The signed root that a profile runs to, and the most that it should gain at a step.
_REACH, _STRIDE, _MOST_STEPS = 2.7, 0.95, 12
# The signed root at a limit that can't be passed.
_BEYOND = 40.0
# As shares of a level's variance: what stands for none, and the least to start from.
_NONE, _LEAST = 1e-4, 0.03
_ROUGH, _MOST_ITERATIONS, _STIFFNESS = 4e-3, 25, 100.0


class _Profiler:
    """A fit's likelihood, with every variance free to leave zero."""

    def __init__(self, specification: Specification, estimates: Estimates) -> None:
        problem = kept_problem(specification, estimates)
        point = problem.inward(estimates.point)
        fitted, theta = problem.at(point)
        at, structure = fitted.sample.predictors(theta), problem.sample.structure
        rows = float(np.mean(at.eta + at.noise))
        entities = np.mean(at.gamma_entity + at.eta_entity) + rows / np.mean(
            structure.sizes
        )
        self.totals = {
            ETA: rows,
            GAMMA: rows,
            GAMMA_ENTITY: entities,
            ETA_ENTITY: entities,
        }
        self.keys = list(specification.variances)
        self.top, self.point = fitted(theta).value, point
        self.problem = problem.on(problem.sample.floored(_NONE**2 * rows))
        self.weight = problem.mass / len(problem.sample.y)

    def _lifted(self, point: Point) -> Array:
        """Return a start whose variances are large enough to be felt."""
        sample = self.problem.sample
        lifted = {**sample.unpack(np.zeros(sample.n_params)), **point}
        for key in self.keys:
            least = np.log([_LEAST * self.totals[key]])
            lifted[key] = np.maximum(point.get(key, least), least)
        return sample.pack(lifted)

    def _held(self, theta: Array, row: Array, target: float, unit: float) -> tuple:
        """Climb with a linear function held near a target; return it, and the fall."""
        stiffness = _STIFFNESS * self.weight / unit**2

        def objective(theta: Array) -> Totals:
            (value, gradient, hessian), gap = self.problem(theta), row @ theta - target
            return Totals(
                value - stiffness * gap**2 / 2,
                gradient - stiffness * gap * row,
                hessian - stiffness * np.outer(row, row),
            )

        found = newton(self.problem, theta, _MOST_ITERATIONS, _ROUGH, objective)
        reached = row @ self.problem.sample.pack(found.point)
        value = found.value + stiffness * (reached - target) ** 2 / 2
        return found.point, reached, np.sqrt(2 * max(self.top - value, 0))

    def _side(self, key: str, row: Array, estimate: float, step: float) -> Iterator:
        """Walk one way from the estimate; a variance walks in its square root."""
        point, place, root = self.point, estimate, 0.0
        least = np.sqrt(_NONE * self.totals[key]) if key != FRONTIER else -np.inf
        for _ in range(_MOST_STEPS):
            theta, target = self._lifted(point), max(place + step, least)
            if key == FRONTIER:
                point, there, height = self._held(theta, row, target, abs(step))
            else:
                theta[row > 0] = 2 * np.log(target)
                point, there, height = self._held(theta, row, 2 * np.log(target), 0.1)
                there = np.exp(there / 2)
            if not (there - place) * step > 0:  # a constraint is in the way
                yield _BEYOND, place
                return
            gain, root, place = height - root, max(height, root + 1e-6), there
            yield root, 0.0 if target == least else place
            if root > _REACH or target == least:
                return
            step *= np.clip(_STRIDE / max(gain, 1e-6), 0.4, 2.0)

    def profile(self, key: str, row: Array, estimate: float, step: float) -> Array:
        """Return the signed roots on both sides, over the parameter's values."""
        is_open = key == FRONTIER or estimate**2 > 2 * _NONE * self.totals[key]
        lower = self._side(key, row, estimate, -step) if is_open else ()
        upper = self._side(key, row, estimate, step)
        found = [(0.0, estimate), *((-root, place) for root, place in lower), *upper]
        return np.array(sorted(found)).T


def vague_keys(
    specification: Specification, estimates: Estimates, root: Array
) -> list[str]:
    """Return the variances of each level, rows or entities, that has a vague one."""
    is_plain = (
        estimates.settings.cov_type == "nonrobust" and estimates.status == "converged"
    )
    if not (specification.settings.effects and is_plain) or np.isnan(root).any():
        return []
    if len(specification.sample.y) > MOST_ROWS:
        return []
    params, variances = (
        specification.params_of(estimates.point),
        specification.variances,
    )
    vague = {
        k
        for k, at in variances.items()
        if np.linalg.norm(root[at]) >= _VAGUE * params[at]
    }
    return [
        key
        for level in _LEVELS
        if vague & set(level)
        for key in level
        if key in variances
    ]


def find_profiles(
    specification: Specification, estimates: Estimates, root: Array
) -> Profiles:
    """Profile the vague variances, and the intercept if it moves with them."""
    if not (keys := vague_keys(specification, estimates, root)):
        return {}
    profiler, errors = _Profiler(specification, estimates), np.linalg.norm(root, axis=1)
    problem, params = profiler.problem, specification.params_of(estimates.point)
    identity, found = np.eye(problem.sample.n_params), {}
    for key in keys:
        at, unit = specification.variances[key], np.sqrt(profiler.totals[key])
        step = np.sqrt(params[at] + errors[at]) - np.sqrt(params[at]) or unit
        row = identity[problem.sample.slices[key].start]
        found[key] = profiler.profile(
            key, row, np.sqrt(params[at]), min(step, unit / 3)
        )
    at = intercept_column(specification.inputs)
    if at in specification.reported and errors[at] and {ETA, ETA_ENTITY} & set(keys):
        row = problem.bases[FRONTIER][at] @ identity[problem.sample.slices[FRONTIER]]
        table = profiler.profile(
            FRONTIER, row, params[at] - problem.origin[at], errors[at]
        )
        found[specification.param_names[at]] = table + np.c_[[0.0, problem.origin[at]]]
    return found


def profile_limits(table: Array, quantile: float, is_variance: bool) -> Array:
    """Return where a profile's signed root is minus and plus a normal quantile."""
    roots, values = table
    inside = np.clip([-quantile, quantile], roots[0], roots[-1])
    limits = interpolate.pchip_interpolate(roots, values, inside)
    slopes = (np.diff(values) / np.diff(roots))[[0, -1]]
    limits += slopes * ([-quantile, quantile] - inside)
    return np.maximum(limits, 0) ** 2 if is_variance else limits
