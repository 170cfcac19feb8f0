"""Profile-likelihood intervals, for entity effects whose variances are vague.

Skew alone tells inefficiency from a normal term. Where it is weak, the likelihood is a
long ridge in the two variances and the intercept, often with its top at one end. Wald
intervals then miss too often, and a variance at zero has none.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import interpolate

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.panels.effects import intercept_column
from sfmastats.estimation.specification import Specification
from sfmastats.inference.covariance import covariance
from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA, ETA_ENTITY, FRONTIER, GAMMA, GAMMA_ENTITY, MU
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.newton import newton
from sfmastats.solvers.starts import constant
from sfmastats.typing import Array

#: By a parameter's name, a row of signed roots of the likelihood ratio, which rise,
#: and a row of its values there. A variance's values are its square roots.
Profiles = dict[str, Array]

MOST_ROWS = 50_000
_SIBLINGS = {ETA: GAMMA, GAMMA: ETA, ETA_ENTITY: GAMMA_ENTITY, GAMMA_ENTITY: ETA_ENTITY}
# A variance is vague when its error is this share of it.
_VAGUE = 0.3
# Its range is felt by another parameter if it spans this many of that one's errors.
_FELT = 1.5
# The signed root that a profile runs to, and what it should gain at a step.
_REACH, _STRIDE, _MOST_STEPS = 2.6, 0.75, 20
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
        if (column := intercept_column(specification.inputs)) is not None:
            self.intercept = problem.bases[FRONTIER][column]
        self.weight = problem.mass / len(problem.sample.y)

    def _lifted(self, point: Point, key: str, step: float) -> Point:
        """Return a start at which the variances that are to grow can be felt."""
        if key == FRONTIER:
            is_outward = step * self.problem.sample.sign > 0
            growing = [ETA, ETA_ENTITY] if is_outward else [GAMMA, GAMMA_ENTITY]
        else:
            growing = [_SIBLINGS[key] if step < 0 else key]
        lifted = dict(point)
        for other in set(growing) & set(self.keys):
            least = np.log([_LEAST * self.totals[other]])
            lifted[other] = np.maximum(point.get(other, least), least)
        if ETA in lifted and MU in self.problem.sample.designs:
            lifted.setdefault(MU, constant(self.problem.sample, MU, 0.0))
        return lifted

    def _held(self, start: Point, key: str, target: float, unit: float) -> tuple:
        """Climb with a parameter held near a target; return that, and the root."""
        sample, theta = self.problem.sample.at(start)
        problem, row = self.problem.on(sample), np.zeros(len(theta))
        row[sample.slices[key]] = self.intercept if key == FRONTIER else 1.0
        stiffness = _STIFFNESS * self.weight / unit**2

        def objective(theta: Array) -> Totals:
            (value, gradient, hessian), gap = problem(theta), row @ theta - target
            return Totals(
                value - stiffness * gap**2 / 2,
                gradient - stiffness * gap * row,
                hessian - stiffness * np.outer(row, row),
            )

        found = newton(problem, theta, _MOST_ITERATIONS, _ROUGH, objective)
        reached = row @ sample.pack(found.point)
        value = found.value + stiffness * (reached - target) ** 2 / 2
        return found.point, reached, np.sqrt(2 * max(self.top - value, 0))

    def _side(self, key: str, estimate: float, step: float, widen: float) -> Iterator:
        """Walk one way from the estimate; a variance walks in its square root."""
        point, place, root = self.point, estimate, 0.0
        least = np.sqrt(_NONE * self.totals[key]) if key != FRONTIER else -np.inf
        for _ in range(_MOST_STEPS):
            start, target = self._lifted(point, key, step), max(place + step, least)
            if key == FRONTIER:
                found, there, height = self._held(start, key, target, abs(step))
            else:
                start[key] = 2 * np.log([target])
                found, there, height = self._held(start, key, start[key][0], 0.1)
                there = np.exp(there / 2)
            height /= widen
            gain, is_last = height - root, target == least
            if gain > 1.5 * _STRIDE and not (
                is_last and step > 0
            ):  # too far to join up
                step = (target - place) * max(_STRIDE / gain, 0.2)
                continue
            if not (there - place) * step > 0:  # a constraint is in the way
                yield _BEYOND, place
                return
            point, root, place = found, max(height, root + 1e-6), there
            yield root, 0.0 if is_last and step < 0 else place
            if root > _REACH or (is_last and step < 0):
                return
            step *= np.clip(_STRIDE / max(gain, 1e-6), 0.4, 2.0)

    def profile(self, key: str, estimate: float, step: float, widen: float) -> Array:
        """Return the signed roots on both sides, over the parameter's values.

        The roots are divided by `widen`, the fit's error over the model-based one.
        """
        is_open = key == FRONTIER or estimate**2 > 2 * _NONE * self.totals[key]
        lower = self._side(key, estimate, -step, widen) if is_open else ()
        upper = self._side(key, estimate, step, widen)
        found = [(0.0, estimate), *((-root, place) for root, place in lower), *upper]
        return np.array(sorted(found)).T


def _vague_keys(
    specification: Specification, params: Array, errors: Array
) -> list[str]:
    variances = specification.variances.items()
    return [key for key, at in variances if errors[at] >= _VAGUE * params[at]]


def _widening(
    specification: Specification, estimates: Estimates, errors: Array
) -> Array:
    """Return each error over the model-based one; at zero, that of the sibling."""
    ratios = np.ones(len(errors))
    if estimates.settings.cov_type != "nonrobust":
        settings = replace(estimates.settings, cov_type="nonrobust")
        plain = covariance(specification, replace(estimates, settings=settings), None)
        own = np.linalg.norm(plain.root, axis=1)
        np.divide(errors, own, ratios, where=own * errors > 0)
        for key, at in specification.variances.items():
            if key not in estimates.point:
                ratios[at] = ratios[specification.variances.get(_SIBLINGS[key], at)]
    return ratios


def find_profiles(
    specification: Specification, estimates: Estimates, root: Array
) -> Profiles:
    """Profile the vague variances, and the parameters that plainly move with them."""
    params, errors = (
        specification.params_of(estimates.point),
        np.linalg.norm(root, axis=1),
    )
    vague, variances = (
        _vague_keys(specification, params, errors),
        specification.variances,
    )
    if (
        not vague
        or estimates.settings.cov_type == "bootstrap"
        or estimates.status != "converged"
        or len(specification.sample.y) > MOST_ROWS
    ):
        return {}
    profiler, found = _Profiler(specification, estimates), {}

    widen = _widening(specification, estimates, errors)

    def add(key: str) -> Array:
        at, unit = variances[key], np.sqrt(profiler.totals[key])
        step = np.sqrt(params[at] + errors[at]) - np.sqrt(params[at]) or unit
        found[key] = profiler.profile(
            key, np.sqrt(params[at]), min(step, unit / 3), widen[at]
        )
        return profile_limits(found[key], 2.0, is_variance=True)

    ranges = {key: add(key) for key in vague}
    for key, limits in ranges.items():
        other = _SIBLINGS[key]
        is_new = other in variances and other not in found
        if is_new and np.ptp(limits) > _FELT * errors[variances[other]]:
            add(other)
    at = intercept_column(specification.inputs)
    shift = sum(
        np.ptp(np.sqrt(ranges[key])) for key in ranges.keys() & {ETA, ETA_ENTITY}
    )
    if at in specification.reported and shift > _FELT * errors[at] > 0:
        origin = profiler.problem.origin[at]
        table = profiler.profile(FRONTIER, params[at] - origin, errors[at], widen[at])
        found[specification.param_names[at]] = table + np.c_[[0.0, origin]]
    return found


def profile_limits(table: Array, quantile: float, is_variance: bool) -> Array:
    """Return where a profile's signed root is minus and plus a normal quantile."""
    roots, values = table
    inside = np.clip([-quantile, quantile], roots[0], roots[-1])
    limits = interpolate.pchip_interpolate(roots, values, inside)
    slopes = (np.diff(values) / np.diff(roots))[[0, -1]]
    limits += slopes * ([-quantile, quantile] - inside)
    return np.maximum(limits, 0) ** 2 if is_variance else limits
