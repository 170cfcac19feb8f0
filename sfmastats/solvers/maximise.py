"""The maximum of an untrimmed likelihood, over the interior and its boundaries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA
from sfmastats.likelihood.quadrature.law import QuadratureLaw
from sfmastats.likelihood.sample import BLOCK_ROWS, Point
from sfmastats.linalg import take
from sfmastats.solvers.block import block_ascent
from sfmastats.solvers.boundary_search import BoundarySearch
from sfmastats.solvers.heavy_tails import core_of
from sfmastats.solvers.nested import TIE, Fitter, or_simpler, simpler_starts, vanishing
from sfmastats.solvers.newton import newton
from sfmastats.solvers.other_peaks import decay_starts, variance_starts
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import TOLERANCE, Solution
from sfmastats.solvers.starts import constant, least_squares, moment_start
from sfmastats.solvers.weak_instruments import restarts
from sfmastats.typing import Array

METHODS: dict[str, Callable[[Problem, Array, int, float], Solution]] = {
    "newton": newton,
    "block": block_ascent,
}

# Log variances known this well are far from any boundary, which is then not tried.
_SHARP = 0.3
# With gamma at zero, rows stay this many deviations of the floor below the frontier.
_CLEARANCE = 12.0
# A frontier without noise has been seen to win with up to 2.4 rows beyond the inner
# peak's frontier for each coefficient.
_ROWS_TO_ENVELOP = 4
_PILOT_ABOVE = 16 * BLOCK_ROWS


@dataclass(frozen=True)
class Climber:
    """A local method with its limit on iterations, and the decrement that ends it."""

    method: str = "newton"
    maxiter: int = 200
    tolerance: float = TOLERANCE

    def __call__(self, problem: Problem, start: Point) -> Solution:
        """Climb from a start that has all of the problem's parameters."""
        method, theta = METHODS[self.method], problem.sample.pack(start)
        found = method(problem, theta, self.maxiter, self.tolerance)
        if found.status == "drifting" and self.tolerance > TOLERANCE:  # or only vague
            return replace(self, tolerance=TOLERANCE)(problem, found.point)
        return found


def maximise(problem: Problem, climb: Climber, start: Point | None = None) -> Solution:
    """Find the highest maximum.

    One climb settles it when it ends at a sharp interior peak. Otherwise other
    starts are tried, and the models with a parameter on its boundary. Entity effects
    make each climb dear and the boundaries many, so they go to `BoundarySearch`.
    """
    sample = problem.sample
    if start is None and len(sample.y) > _PILOT_ABOVE:
        start = _pilot(problem, climb)
    found, fit = [], partial(maximise, climb=climb)
    if start is not None and start.keys() >= sample.designs.keys():
        found.append(climb(problem, start))
        if _is_decisive(found[0]):
            return found[0]
    if sample.has_effects:
        near = [found[0].point] if found else [] if start is None else [start]
        return BoundarySearch(problem, climb, climb.maxiter, fit).run(near)
    first = len(found)
    starts = () if _is_enough(problem, found) else _starts(problem, fit)
    for position, point in enumerate(starts):
        found.append(climb(problem, point))
        if position == 0:
            found += [climb(problem, other) for other in variance_starts(problem)]
            if _has_one_peak(problem) and all(map(_is_decisive, found[first:])):
                best = _highest(found)
                if not _may_envelop(problem, best.point):
                    return best
        if _is_enough(problem, found):
            break
    found += [climb(problem, other) for other in decay_starts(problem)]
    found += [climb(problem, other) for other in restarts(problem, _highest(found))]
    best = _highest([s for s in found if not _is_at_pole(problem, s)] or found)
    for edge in _boundaries(problem, climb):
        if not _is_at_pole(problem, edge):
            tie = TIE * problem.mass / len(sample.y)
            best = or_simpler(best, edge, tie, climb.maxiter)
    if best.status == "drifting" and _has_only_variances(problem, best):
        # It is above every boundary, so there is a peak, at a tiny variance.
        best = _highest([best, climb(problem, best.point)])
    return best


def _has_only_variances(problem: Problem, solution: Solution) -> bool:
    """Whether all that could run off are constant variances, beside known errors."""
    designs = problem.sample.designs
    others = (key for key in designs if key != FRONTIER)
    is_plain = all(key in (ETA, GAMMA) and designs[key] is None for key in others)
    is_whole = solution.point.keys() == designs.keys()
    return is_plain and is_whole and bool(np.all(problem.sample.known))


def _is_decisive(solution: Solution) -> bool:
    return solution.status == "converged" and solution.vagueness < _SHARP


def _is_enough(problem: Problem, found: list[Solution]) -> bool:
    """Whether a costly law has had starts enough: a clear peak, or one met twice."""
    if problem.sample.law.closed_form or not found:
        return False
    best = _highest(found)
    again = sum(solution.value > best.value - 1e-4 for solution in found) > 1
    return best.status == "converged" and (best.vagueness < 1 or again)


def _is_at_pole(problem: Problem, solution: Solution) -> bool:
    """Whether a climb has lost its noise where the likelihood has no bound."""
    point, sample = solution.point, problem.sample
    if ETA not in point or not sample.law.has_pole(sample.law.own_at(point)):
        return False
    sample, theta = sample.at(point, problem.floor)
    return bool(np.min(sample.predictors(theta).noise) < 1e-8 * problem.scale**2)


def _has_one_peak(problem: Problem) -> bool:
    """Whether a sharp peak may be trusted: known errors can make a second one."""
    sample = problem.sample
    return not (
        sample.own("length") or (GAMMA in sample.designs and np.any(sample.known))
    )


def _may_envelop(problem: Problem, point: Point) -> bool:
    """Whether the frontier has coefficients enough to reach the few rows beyond it."""
    sample, freedom = problem.sample, float(len(problem.level))
    if not sample.may_be_wall or sample.windows is not None:
        return False
    if problem.roughness:
        rows, plain = (
            problem.priors[0][:, : len(problem.level)],
            problem.plain_curvature,
        )
        freedom = np.trace(np.linalg.solve(plain + rows.T @ rows, plain))
    some = slice(None, None, len(sample.y) // (1000 * len(problem.level) + 1000) + 1)
    resid = sample.sign * (sample.y[some] - sample.x[some] @ point[FRONTIER])
    if sample.weights is not None:
        resid = resid[sample.weights[some] > 0]
    beyond = np.unique(resid[resid > 0].astype(np.float32))  # copies count once
    return len(beyond) < _ROWS_TO_ENVELOP * freedom


def _highest(found: list[Solution]) -> Solution:
    return max(found, key=lambda s: s.value + TIE * (s.status == "converged"))


def pilot_problem(problem: Problem) -> Problem | None:
    """Return the problem on a subsample, if it is large enough to gain by one."""
    sample = problem.sample
    count = -(-sample.n_units * 2 * BLOCK_ROWS // len(sample.y))
    has_huge_units = count > sample.n_units / 4
    if len(sample.y) <= _PILOT_ABOVE or has_huge_units:
        return None
    units = np.sort(np.random.default_rng(0).integers(sample.n_units, size=count))
    return problem.on(sample.subset(units))


def _pilot(problem: Problem, climb: Climber) -> Point:
    """Fit a subsample, which leaves a large sample only a few steps."""
    sample, smaller = problem.sample, pilot_problem(problem)
    if smaller is None:
        return moment_start(problem)
    pilot = maximise(smaller, climb)
    is_plain = sum(design is not None for design in sample.designs.values()) == 1
    if is_plain and _has_one_peak(problem) and 0 < pilot.iterations <= 2:
        # Moments were nearly right there, and those of all rows are closer still.
        return moment_start(problem)
    return pilot.point


def _starts(problem: Problem, fit: Fitter) -> Iterator[Point]:
    """Yield starts, first from the simpler models."""
    sample, law = problem.sample, problem.sample.law
    designs = sample.designs
    yield from (p for p in simpler_starts(problem, fit) if p.keys() == designs.keys())
    average = None if sample.weights is None else least_squares(problem)
    if sample.has_t_noise:
        problem = core_of(problem)
        average = least_squares(problem)
    if mu := sample.own("length"):
        if law.limit:
            yield from _near_limit(problem, mu, fit)
        for mode in (1.0, 3.0):
            yield moment_start(problem, average, 0.9, mode)
    yield moment_start(problem, average)
    for mode in law.own_starts()[1:]:
        yield moment_start(problem, average, 0.8, mode)
    if ETA in designs and GAMMA in designs:
        yield moment_start(problem, average, 0.98)
        yield moment_start(problem, average, 0.5)


def _near_limit(problem: Problem, key: str, fit: Fitter) -> Iterator[Point]:
    """Yield a start beside the exponential fit, which is the limit as mu falls."""
    sample, mode = problem.sample, -6.0
    assert sample.law.limit
    limit = replace(sample.without(key), law=sample.law.limit)
    point = fit(problem.on(limit)).point
    if point.keys() == limit.designs.keys():
        # The limit's mean is eta / -mu, so log eta moves half as much here.
        log_eta = float(np.mean(limit.linear(ETA, limit.pack(point))))
        shift = log_eta / 2 - 2 * np.log(sample.law.moments(1.0, mode).mean)
        eta = point[ETA] / 2 + constant(sample, ETA, shift)
        mu = mode * np.exp((log_eta / 2 + shift) / 2)
        yield {**point, ETA: eta, key: constant(sample, key, mu)}


def _boundaries(problem: Problem, climb: Climber) -> Iterator[Solution]:
    """Yield a fit with each constant on its boundary; eta's, which wins ties, last."""
    sample = problem.sample
    for key in reversed(vanishing(sample)):
        if key != GAMMA or np.min(sample.known) > 0:
            yield maximise(problem.on(sample.without(key)), climb)
        elif sample.may_be_wall and sample.windows is None:
            yield from _without_noise(problem, climb)


def _without_noise(problem: Problem, climb: Climber) -> Iterator[Solution]:
    """Yield the fit in which no row without noise may cross the frontier."""
    sample = problem.sample
    exact = np.broadcast_to(sample.known == 0, sample.y.shape)
    if sample.weights is not None:
        exact = exact & (sample.weights > 0)
    rows = np.flatnonzero(exact)
    clearance = _CLEARANCE * np.sqrt(problem.floor)
    walled = replace(
        problem,
        sample=sample.without(GAMMA).floored(problem.floor),
        rows=np.vstack([problem.rows, sample.sign * take(sample.x, rows)]),
        bounds=np.r_[problem.bounds, sample.sign * sample.y[rows] + clearance],
        damping=1e-3,
    )
    law = sample.law
    humped = np.log(law.own.humped if law.own else 1.0)
    for mode in (-2.0, 1.5) if sample.own("length") else (humped,):
        start = moment_start(problem.on(walled.sample), mode=mode)
        # The second projection removes the rounding of the first.
        for _ in range(2):
            frontier = walled.nearest_feasible(start[FRONTIER])
            if frontier is None:
                return
            start[FRONTIER] = frontier
        if isinstance(law, QuadratureLaw) or not law.closed_form:
            # Its density may vanish at the wall, so keep clear.
            lifted = start[FRONTIER] + 0.2 * sample.sign * problem.scale * problem.level
            frontier = walled.nearest_feasible(lifted)
            start[FRONTIER] = start[FRONTIER] if frontier is None else frontier
        yield Climber("newton", climb.maxiter)(walled, start)
