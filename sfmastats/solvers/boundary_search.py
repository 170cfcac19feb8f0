"""The maximum of a likelihood with up to four variances, any of which may be zero.

A boundary is named by the variances that are zero on it. Each can hold a peak that no
climb from the interior finds. Rough climbs go from one to the next, wherever a variance
is not clearly positive, and only the highest are finished.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.nested import TIE, Fitter, or_simpler, simpler_starts, vanishing
from sfmastats.solvers.newton import newton
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.starts import least_squares, moment_start
from sfmastats.solvers.step import newton_step
from sfmastats.typing import Array

Zeros = frozenset[str]

# A log variance known this well is far from zero; a lack of noise is plainer to see.
_SHARP, _SHARP_NOISE = 0.3, 0.45
# The decrement that ends a rough climb, and how far below the best one is finished.
_ROUGH, _CLOSE = 2e-3, 0.05
# The boundaries next to one that is this far below the best are not tried.
_HOPELESS = 2.0
_TIE_IF_DRIFTING = 1e-3
# Without noise the likelihood has kinks. They are smoothed by a noise whose variance
# is first this share of that of the rows, and then falls by this factor at a time.
_FIRST_NOISE, _NOISE_STEP = 1e-3, 0.02


@dataclass(frozen=True)
class _Peak:
    """Where a rough climb ended, and the variances that may be zero too."""

    solution: Solution
    vague: tuple[str, ...] = ()
    noise: float = 0.0
    is_final: bool = False


@dataclass
class BoundarySearch:
    """One search. `fit` is the general one, for the simpler models."""

    problem: Problem
    climb: Callable[[Problem, Point], Solution]
    maxiter: int
    fit: Fitter
    peaks: dict[Zeros, _Peak] = field(default_factory=dict)

    def __post_init__(self) -> None:
        sample = self.problem.sample
        self.weight = self.problem.mass / len(sample.y)
        self.optional = vanishing(sample)
        self.needs_noise = GAMMA in sample.designs and np.min(sample.known) == 0
        self.average = self._average()

    def run(self, starts: list[Point]) -> Solution:
        """Return the highest maximum; some starts may be given, on any boundary."""
        simpler = islice(simpler_starts(self.problem, self.fit), 1)
        given = [(self._zeros_of(start), start) for start in (*starts, *simpler)]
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

    def _on(self, zeros: Zeros, noise: float = 0.0) -> Problem:
        sample = self.problem.sample.without(*zeros)
        return self.problem.on(sample.floored(noise) if noise else sample)

    def _average(self) -> Array:
        """Fit a curve through the middle of the data, with every part normal."""
        problem, sample = self.problem, self.problem.sample
        added = {each.key for each in sample.structure.parameters}
        normal_parts = added - {*sample.structure.part_keys.values()}
        designs = {FRONTIER: sample.x, GAMMA: None, **dict.fromkeys(normal_parts)}
        normal = replace(sample.without(ETA), designs=designs)
        problem = replace(problem, sample=normal, reml=False)
        point = {FRONTIER: least_squares(problem)}
        for _ in range(2):  # effects that follow the inputs spoil the first variances
            start = moment_start(problem, point[FRONTIER])
            point = newton(problem, normal.pack(start), 1, _ROUGH).point
        return point[FRONTIER]

    def _starts(self, zeros: Zeros, near: Point | None) -> Iterator[Point]:
        problem = self._on(zeros)
        designs = problem.sample.designs
        fresh = moment_start(problem, self.average)
        has_mu = problem.sample.own("length")
        is_plain = not has_mu and all(
            design is None for design in list(designs.values())[1:]
        )
        if near is not None and (self._zeros_of(near) == zeros or not is_plain):
            yield {key: near.get(key, value) for key, value in fresh.items()}
        if zeros in self.peaks:
            return
        yield fresh
        if has_mu and not zeros:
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
        sample = self.problem.sample  # its windows would tie an entity's rows together
        if sample.windows is None and not sample.without(*zeros).has_effects:
            zeros = zeros - {ETA, GAMMA}  # the search over rows tries those itself
            if zeros not in self.peaks:
                rows = self.problem.on(self._on(zeros).sample.as_rows())
                self.peaks[zeros] = _Peak(self.fit(rows), is_final=True)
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

        found = newton(problem, sample.pack(start), self.maxiter, _ROUGH, objective)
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
            found = newton(problem, theta, self.maxiter, 1e-7)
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
            tie = TIE if best.status == "converged" else _TIE_IF_DRIFTING
            best = or_simpler(best, found, tie * self.weight, self.maxiter)
        assert best is not None
        return best


_NOWHERE = _Peak(Solution({}, np.nan, "stalled", 0, np.inf))
