"""Profile-likelihood intervals, for variances that are vague.

Skew alone tells inefficiency from a normal term. Among entity effects, and in the rows
that trimming leaves, it is weak. The likelihood is then a long ridge in the two
variances and the frontier's level, often with its top at one end. Wald intervals miss
too often, and a variance at zero has none.
"""

from collections.abc import Container, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import interpolate

from sfmastats.estimation.estimate import Estimates, maximised_problem
from sfmastats.estimation.panels.effects import intercept_column
from sfmastats.estimation.specification import Specification
from sfmastats.inference.covariance import covariance
from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import (
    ETA,
    FRONTIER,
    GAMMA,
)
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.solvers.newton import newton
from sfmastats.solvers.starts import constant
from sfmastats.typing import Array, PerRow

#: By a parameter's name, a row of signed roots of the likelihood ratio, which rise,
#: and a row of its values there. A variance's values are its square roots.
Profiles = dict[str, Array]

# The keys of the profile of the frontier's mean height, in standard errors from its
# estimate, and of the coefficients that raise the frontier by one such error.
_LEVEL, _LIFT = " level", " lift"
MOST_ROWS = 50_000
# A variance is vague when its error is this share of it.
_VAGUE, _VAGUE_AFTER_TRIMMING = 0.3, 0.2
# Its range is felt by another parameter if it spans this many of that one's errors.
_FELT = 1.5
# The signed root that a profile runs to, and what it should gain at a step.
_REACH, _STRIDE, _MOST_STEPS = 2.6, 0.75, 25
# Steps are shorter where limits lie, since a variance that reaches zero leaves a shelf.
_NEAR_LIMITS, _SHORT_STRIDE = (1.3, 2.1), 0.4
# The signed root at a limit that can't be passed.
_BEYOND = 40.0
# As shares of a level's variance: what stands for none, and the least to start from.
_NONE, _LEAST = 1e-4, 0.03
_ROUGH, _MOST_ITERATIONS, _STIFFNESS = 4e-3, 25, 100.0


def _mean(values: PerRow, weights: Array) -> float:
    return float(np.average(np.broadcast_to(values, weights.shape), weights=weights))


def _mean_row(sample: Sample) -> Array:
    return np.average(sample.x, axis=0, weights=sample.for_rows(sample.counts))


def _rising(side: Iterable[tuple[float, float]], estimate: float) -> Iterable:
    """Drop each root that is no lower than one farther out: its climb fell short."""
    kept: list[tuple[float, float]] = []
    for root, place in sorted(side, key=lambda p: (-abs(p[1] - estimate), -p[0])):
        if not kept or root < kept[-1][0]:
            kept.append((root, place))
    return kept


class _Profiler:
    """A fit's likelihood, with every variance free to leave zero."""

    def __init__(self, specification: Specification, estimates: Estimates) -> None:
        problem = maximised_problem(specification, estimates, guarded=True)
        point = problem.inward(estimates.point)
        fitted, theta = problem.at(point)
        at, structure = fitted.sample.predictors(theta), problem.sample.structure
        sample = specification.problem.sample  # with the trimmed units' weights
        rows = _mean(
            sample.by_row(ETA, at.eta) + at.noise, sample.for_rows(sample.counts)
        )
        added = [each.key for each in structure.parameters if each.kind == "variance"]
        entities = _mean(sum(at.of.get(key, 0.0) for key in added), sample.counts)
        entities += rows / _mean(structure.sizes, sample.counts)
        self.totals: dict[str, PerRow] = {
            ETA: rows,
            GAMMA: rows,
            **dict.fromkeys(added, entities),
        }
        self.keys = list(specification.variances)
        self.top, self.point = fitted(theta).value, point
        self.problem = problem.on(problem.sample.floored(_NONE**2 * rows))
        # What is held of the frontier: the intercept, or else the mean height.
        self.intercept = _mean_row(sample)
        column = intercept_column(specification.inputs)
        if column is not None and problem.sample.has_effects:
            self.intercept = problem.bases[FRONTIER][column]
        self.weight = problem.mass / len(problem.sample.y)

    def _lifted(self, point: Point, key: str, step: float) -> Point:
        """Return a start at which the variances that are to grow can be felt."""
        sample, lifted = self.problem.sample, dict(point)
        if key == FRONTIER:
            is_outward, parts = (
                step * sample.sign > 0,
                sample.structure.part_keys.values(),
            )
            growing = [other for other in self.keys if (other in parts) == is_outward]
        else:
            growing = [str(sample.parameters[key].rival) if step < 0 else key]
        for other in set(growing) & set(self.keys):
            least = np.log([_LEAST * self.totals[other]])
            lifted[other] = np.maximum(point.get(other, least), least)
        for other in sample.law.parameters[1:] if ETA in lifted else ():
            lifted.setdefault(other, constant(sample, other, 0.0))
        return lifted

    def _held(self, start: Point, key: str, target: float, unit: float) -> tuple:
        """Climb with a parameter held near a target; return that, and the root."""
        sample, theta = self.problem.sample.at(start)
        problem, row = self.problem.on(sample), np.zeros(len(theta))
        row[sample.slices[key]] = self.intercept if key == FRONTIER else 1.0
        stiffness = _STIFFNESS / unit**2

        def objective(theta: Array) -> Totals:
            (value, gradient, hessian), gap = problem(theta), row @ theta - target
            return Totals(
                float(value - stiffness * gap**2 / 2),
                gradient - stiffness * gap * row,
                hessian - stiffness * np.outer(row, row),
            )

        found = newton(
            problem, theta, _MOST_ITERATIONS, _ROUGH / self.weight, objective
        )
        reached = row @ sample.pack(found.point)
        value = found.value + stiffness * (reached - target) ** 2 / 2
        return found.point, reached, np.sqrt(2 * max(float(self.top - value), 0))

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
            is_near = height > _NEAR_LIMITS[0] and root < _NEAR_LIMITS[1]
            stride = _SHORT_STRIDE if is_near else _STRIDE
            is_too_far = gain > 1.5 * stride
            if is_too_far and not (is_last and step > 0):
                if (there - place) * step > 0:
                    yield height, there
                step = (target - place) * max(stride / gain, 0.2)
                continue
            if not (there - place) * step > 0:  # a constraint is in the way
                yield _BEYOND, place
                return
            point, root, place = found, max(height, root + 1e-6), there
            yield root, 0.0 if is_last and step < 0 else place
            if root > _REACH or (is_last and step < 0):
                return
            step *= np.clip(stride / max(gain, 1e-6), 0.4, 2.0)

    def profile(self, key: str, estimate: float, step: float, widen: float) -> Array:
        """Return the signed roots on both sides, over the parameter's values.

        The roots are divided by `widen`, the fit's error over the model-based one.
        """
        is_open = key == FRONTIER or estimate**2 > 2 * _NONE * self.totals[key]
        lower: Iterable = self._side(key, estimate, -step, widen) if is_open else ()
        upper: Iterable = self._side(key, estimate, step, widen)
        lower, upper = _rising(lower, estimate), _rising(upper, estimate)
        found = [(0.0, estimate), *((-root, place) for root, place in lower), *upper]
        return np.array(sorted(found)).T


def _vague_keys(
    specification: Specification, estimates: Estimates, params: Array, errors: Array
) -> list[str]:
    variances = specification.variances
    if estimates.raw is None or specification.sample.has_effects:
        return [k for k, at in variances.items() if errors[at] >= _VAGUE * params[at]]
    # With mu or a shape the ridge is wider still, and so are the Wald intervals.
    has_more = specification.settings.law.own and ETA in estimates.point
    if has_more or not {ETA, GAMMA} <= variances.keys():
        return []
    at = variances[ETA]
    return [ETA] if errors[at] >= _VAGUE_AFTER_TRIMMING * params[at] else []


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
                rival = str(specification.settings.parameters[key].rival)
                ratios[at] = ratios[specification.variances.get(rival, at)]
    return ratios


def find_profiles(
    specification: Specification, estimates: Estimates, root: Array
) -> Profiles:
    """Profile the vague variances, and the parameters that plainly move with them."""
    has_effects = specification.settings.panel.integrates(specification.names)
    # Few clusters say as little of the skew. Their smooth curve gets the level alone.
    is_level_alone = not has_effects and estimates.raw is None
    if is_level_alone and not (estimates.smooths and estimates.settings.group_names):
        return {}
    params = specification.params_of(estimates.point)
    errors, variances = np.linalg.norm(root, axis=1), specification.variances
    vague = _vague_keys(specification, estimates, params, errors)
    if (
        not vague
        or (is_level_alone and ETA not in vague)
        or estimates.settings.cov_type == "bootstrap"
        or estimates.status != "converged"
        or len(specification.sample.y) > MOST_ROWS
    ):
        return {}
    profiler, found = _Profiler(specification, estimates), {}
    widen, chosen = _widening(specification, estimates, errors), 1.0
    if estimates.raw is not None and estimates.trimmed is not None:
        # Windows that were chosen on few rows overstate what those say of the skew.
        share = _mean(estimates.trimmed, specification.sample.counts)
        chosen = 1 / max(1 - 2 * share, 0.25)

    def add(key: str) -> Array:
        at, unit = variances[key], np.sqrt(profiler.totals[key])
        step = np.sqrt(params[at] + errors[at]) - np.sqrt(params[at]) or unit
        found[key] = profiler.profile(
            key, np.sqrt(params[at]), min(step, unit / 3), chosen * widen[at]
        )
        return profile_limits(found[key], 2.0, is_variance=True)

    ranges = {key: add(key) for key in vague if not is_level_alone}
    for key, limits in ranges.items():
        other = str(specification.settings.parameters[key].rival)
        is_new = other in variances and other not in found
        if is_new and np.ptp(limits) > _FELT * errors[variances[other]]:
            add(other)
    if not has_effects:
        mean = _mean_row(specification.sample)
        error = float(np.linalg.norm(mean @ root[: len(mean)]))
        if error > 0:
            height = float(profiler.intercept @ profiler.point[FRONTIER])
            table = profiler.profile(FRONTIER, height, error, widen[variances[ETA]])
            found[_LEVEL] = np.array([table[0], (table[1] - height) / error])
            problem = profiler.problem
            found[_LIFT] = error * problem.bases[FRONTIER] @ problem.level
        return found
    at = intercept_column(specification.inputs)
    parts = ranges.keys() & specification.structure.part_keys.values()
    shift = sum(np.ptp(np.sqrt(ranges[key])) for key in parts)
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


def parameter_limits(
    profiles: Profiles, quantile: float, variances: Container[str]
) -> Iterator[tuple[str, Array]]:
    """Yield the name and the limits of each parameter that has a profile."""
    for name, table in profiles.items():
        if name not in (_LEVEL, _LIFT):
            yield name, profile_limits(table, quantile, name in variances)


def level_room(profiles: Profiles, x: Array, quantile: float) -> tuple[PerRow, PerRow]:
    """Return what the level's profile adds to Wald limits of rows, down and up."""
    if _LEVEL not in profiles:
        return 0.0, 0.0
    low, high = profile_limits(profiles[_LEVEL], quantile, is_variance=False)
    lift = x @ profiles[_LIFT]
    moves = np.outer([min(low + quantile, 0), max(high - quantile, 0)], lift)
    return -moves.min(axis=0), moves.max(axis=0)
