"""The maximum of a likelihood with up to four variances, any of which may be zero.

A boundary is named by the variances that are zero on it. Each can hold a peak that no
climb from the interior finds. Rough climbs go from one to the next, wherever a variance
is not clearly positive, and only the highest are finished.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA, ETA_ENTITY, FRONTIER, GAMMA, GAMMA_ENTITY, MU
from sfmastats.likelihood.sample import Point
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.solvers.newton import newton
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.starts import constant, least_squares, moment_start
from sfmastats.solvers.step import newton_step
from sfmastats.typing import Array

Zeros = frozenset[str]

_VARIANCES = (GAMMA_ENTITY, ETA_ENTITY, ETA, GAMMA)
# A log variance known this well is far from zero; a lack of noise is plainer to see.
_SHARP, _SHARP_NOISE = 0.3, 0.45
# The decrement that ends a rough climb, and how far below the best one is finished.
_ROUGH, _CLOSE = 2e-3, 0.05
# The boundaries next to one that is this far below the best are not tried.
_HOPELESS = 2.0
# A simpler model wins unless it is lower by more than this.
_TIE, _TIE_IF_DRIFTING = 1e-6, 1e-3
# Without noise the likelihood has kinks. They are smoothed by a noise whose variance
# is first this share of that of the rows, and then falls by this factor at a time.
_FIRST_NOISE, _NOISE_STEP = 1e-3, 0.02
_ENOUGH_STEPS = 100


@dataclass(frozen=True)
class _Peak:
    """Where a rough climb ended, and the variances that may be zero too."""

    solution: Solution
    vague: tuple[str, ...] = ()
    noise: float = 0.0
    is_final: bool = False


@dataclass
class BoundarySearch:
    """One search. `maximise` is the general one, for the simpler models."""

    problem: Problem
    climb: Any
    maximise: Callable[..., Solution]
    peaks: dict[Zeros, _Peak] = field(default_factory=dict)

    def __post_init__(self) -> None:
        sample = self.problem.sample
        self.weight = self.problem.mass / len(sample.y)
        self.optional = [k for k in _VARIANCES if sample.designs.get(k, 0) is None]
        self.needs_noise = GAMMA in sample.designs and np.min(sample.known) == 0
        self.average = self._average()

    def run(self, starts: list[Point]) -> Solution:
        """Return the highest maximum; some starts may be given, on any boundary."""
        if self._has_no_effect(Zeros()):
            return self._as_rows(self.problem)
        given = [
            (self._zeros_of(start), start) for start in (*starts, *self._simpler())
        ]
        queue: list[tuple[Zeros, Point | None]] = [(Zeros(), None)]
        queue += [(f, s) for f, s in given if self._is_possible(f)]
        while queue:
            zeros, start = queue.pop(0)
            if self._visit(zeros, start):
                peak = self.peaks[zeros]
                beside = (zeros | {key} for key in peak.vague)
                queue += [(f, peak.solution.point) for f in beside if self._is_new(f)]
            queue.sort(key=lambda item: self._has_kinks(item[0]))
        return self._finish()

    def _zeros_of(self, point: Point) -> Zeros:
        return Zeros(key for key in self.optional if key not in point)

    def _is_possible(self, zeros: Zeros) -> bool:
        return not (
            self._has_kinks(zeros) and ETA not in self._on(zeros).sample.designs
        )

    def _is_new(self, zeros: Zeros) -> bool:
        return zeros not in self.peaks and self._is_possible(zeros)

    def _has_kinks(self, zeros: Zeros) -> bool:
        return self.needs_noise and GAMMA in zeros

    def _has_no_effect(self, zeros: Zeros) -> bool:
        sample = self.problem.sample
        keys = sample.designs.keys() - zeros
        return not (sample.structure.free_levels or keys & {GAMMA_ENTITY, ETA_ENTITY})

    def _on(self, zeros: Zeros, noise: float = 0.0) -> Problem:
        sample = self.problem.sample.without(*zeros)
        return self.problem.on(sample.floored(noise) if noise else sample)

    def _as_rows(self, problem: Problem) -> Solution:
        sample = problem.sample
        weights = sample.for_rows(sample.weights)
        rows = replace(sample, structure=IndependentRows(), weights=weights)
        return self.maximise(problem.on(rows), self.climb)

    def _average(self) -> Array:
        """Fit a curve through the middle of the data, with every part normal."""
        problem, sample = self.problem, self.problem.sample
        designs = {FRONTIER: sample.x, GAMMA: None}
        designs |= {} if sample.structure.free_levels else {GAMMA_ENTITY: None}
        normal = replace(sample.without(ETA), designs=designs)
        problem = replace(problem, sample=normal, reml=False)
        point = {FRONTIER: least_squares(problem)}
        for _ in range(2):  # effects that follow the inputs spoil the first variances
            start = moment_start(problem, point[FRONTIER])
            point = newton(problem, normal.pack(start), 1, _ROUGH).point
        return point[FRONTIER]

    def _simpler(self) -> Iterator[Point]:
        """Yield the fit of the next simpler model, so that likelihoods are ordered."""
        sample = self.problem.sample
        for key in (GAMMA, ETA_ENTITY, ETA, MU):
            if sample.designs.get(key) is not None:
                simpler = replace(sample, designs={**sample.designs, key: None})
            elif key == MU and MU in sample.designs:
                simpler = sample.without(MU)
            else:
                continue
            point = self.maximise(self.problem.on(simpler), self.climb).point
            if key in point or (key == MU and ETA in point):
                value = point[key][0] if key in point else 0.0
                yield {**point, key: constant(sample, key, value)}
            return

    def _starts(self, zeros: Zeros, near: Point | None) -> Iterator[Point]:
        problem = self._on(zeros)
        designs = problem.sample.designs
        fresh = moment_start(problem, self.average)
        is_plain = MU not in designs and all(
            design is None for design in list(designs.values())[1:]
        )
        if near is not None and (self._zeros_of(near) == zeros or not is_plain):
            yield {key: near.get(key, value) for key, value in fresh.items()}
        if zeros in self.peaks:
            return
        yield fresh
        if MU in designs and not zeros:
            yield moment_start(problem, self.average, 0.9, -3.0)
            yield moment_start(problem, self.average, 0.9, 2.0)
        if ETA not in designs and np.ptp(problem.sample.known) > 0:
            # Unequal known errors can make a second peak, at other variances.
            for shift in (-3.0, 2.0):
                keys = fresh.keys() & self.optional
                yield {**fresh, **{key: fresh[key] + shift for key in keys}}

    def _top(self) -> float:
        return max(
            (peak.solution.value for peak in self.peaks.values()), default=-np.inf
        )

    def _visit(self, zeros: Zeros, near: Point | None) -> bool:
        """Climb on a boundary; return whether that is news worth following."""
        before = self.peaks.get(zeros)
        if self._has_no_effect(zeros):
            zeros = zeros - {ETA, GAMMA}  # the search over rows tries those itself
            if zeros not in self.peaks:
                self.peaks[zeros] = _Peak(self._as_rows(self._on(zeros)), is_final=True)
            return False
        for start in self._starts(zeros, near):
            peak = self._rough(zeros, start)
            if (
                not peak.solution.value
                <= self.peaks.get(zeros, _NOWHERE).solution.value
            ):
                self.peaks[zeros] = peak
        peak = self.peaks[zeros]
        hope = self._top() - _HOPELESS * self.weight
        return peak is not before and peak.solution.value > hope

    def _rough(self, zeros: Zeros, start: Point) -> _Peak:
        if not self._has_kinks(zeros):
            return self._rough_on(self._on(zeros), start)
        problem = self._on(zeros)
        at = problem.sample.predictors(problem.sample.pack(start))
        rows = problem.sample.structure.split(problem.sample, at.resid).rows
        noise = _FIRST_NOISE * np.mean(rows**2)
        # Each parameter can tie two rows of an entity, which the noise then costs.
        gain = problem.sample.n_params * np.mean(problem.sample.structure.sizes)
        for _ in range(2):
            peak = replace(self._rough_on(self._on(zeros, noise), start), noise=noise)
            if peak.solution.value + 0.05 * gain * self.weight < self._top():
                break
            start, noise = peak.solution.point, noise * _NOISE_STEP
        return peak

    def _rough_on(self, problem: Problem, start: Point) -> _Peak:
        sample = problem.sample
        last: list = []

        def objective(theta: Array) -> Totals:
            last[:] = theta, problem(theta)
            return last[1]

        found = newton(
            problem, sample.pack(start), self.climb.maxiter, _ROUGH, objective
        )
        keys = [key for key in self.optional if key in sample.designs]
        if found.status != "stalled" and (ETA in start or np.ptp(sample.known) == 0):
            root = newton_step(problem, *last).inverse_root
            errors = np.linalg.norm(root, axis=0) * np.sqrt(self.weight)
            sharp = {GAMMA: _SHARP_NOISE} if self.needs_noise else {}
            keys = [
                k for k in keys if errors[sample.slices[k]][0] > sharp.get(k, _SHARP)
            ]
        return _Peak(found, tuple(keys))

    def _polished(self, zeros: Zeros, peak: _Peak) -> Solution:
        found, noise, floor = peak.solution, peak.noise, self.problem.floor
        if peak.is_final:
            return found
        if not noise:
            last = self.climb(self._on(zeros), found.point)
            return replace(last, iterations=found.iterations + last.iterations)
        while noise > floor:
            noise = max(noise * _NOISE_STEP, floor)
            problem, before = self._on(zeros, noise), found.value
            theta = problem.sample.pack(found.point)
            found = newton(problem, theta, self.climb.maxiter, 1e-7)
            if found.value + abs(found.value - before) + _CLOSE < self._top():
                return replace(found, value=-np.inf)
        return found

    def _finish(self) -> Solution:
        top, best = self._top(), None
        for zeros, peak in sorted(self.peaks.items(), key=lambda item: len(item[0])):
            margin = (_HOPELESS if peak.noise else _CLOSE) * self.weight
            if peak.solution.value < top - margin:
                continue
            found = self._polished(zeros, peak)
            if best is None:
                best = found
                continue
            tie = _TIE if best.status == "converged" else _TIE_IF_DRIFTING
            if found.value >= best.value - tie * self.weight:
                # A climb that was cut short might have passed this boundary.
                cut_short = (
                    best.status == "maxiter" and self.climb.maxiter < _ENOUGH_STEPS
                )
                best = replace(found, status="maxiter") if cut_short else found
        assert best is not None
        return best


_NOWHERE = _Peak(Solution({}, np.nan, "stalled", 0, np.inf))
