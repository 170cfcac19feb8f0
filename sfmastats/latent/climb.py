"""One climb of a mixture's likelihood, on to any boundary that it heads for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from sfmastats.latent.joint import Joint, Mixture
from sfmastats.latent.mixture import Classes
from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, NOISE_DF
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.newton import LONGEST_STEP, line_search
from sfmastats.solvers.problem import feasible_or_origin
from sfmastats.solvers.progress import (
    FLAT_DECREMENT,
    FLAT_STEPS,
    STILL_MOVING,
    TOLERANCE,
    Status,
)
from sfmastats.solvers.step import NO_ROWS, newton_step
from sfmastats.typing import Array

#: A class has collapsed if it has fewer rows than this for each of its parameters...
FEWEST_ROWS = 2
# ...or fewer than this, and a spread under this share of the average class's.
_FEW_ROWS, _NARROW = 10, 0.25
# A falling variance is put at zero below this share of its class's: in a rough climb,
# and in a careful one.
_FAINT = {ETA: (0.08, 2e-3), GAMMA: (1e-3, 1e-5)}
# Rising degrees of freedom are put at infinity above these.
_NORMAL_DF = (50.0, 1e3)
# Noise that can't be put at zero is gone below this share of its class's variance.
_NO_NOISE = 1e-8
# A class without noise envelops the units that have this chance of being in it.
_MEMBER = 1e-3


@dataclass(frozen=True)
class Peak:
    """Where a climb ended.

    Attributes
    ----------
    classes : Classes
        The parameters, less those on the boundary.
    value : float
        The objective there.
    status : str
        Why it ended: as in `Solution`, or because a class had "collapsed".
    iterations : int
        The number of steps.
    """

    classes: Classes
    value: float
    status: Status | Literal["collapsed"]
    iterations: int


class _Spread(NamedTuple):
    """A class's mean variance from each source, and its least noise in any row."""

    of: dict[str, float]
    total: float
    least_noise: float


def without(mixture: Mixture, point: Point, key: str) -> Point:
    """Return a class with a parameter on its boundary, and its moments as before."""
    problem = mixture.problem
    sample, theta = problem.sample.at(point)
    kept = {k: point[k] for k in sample.without(key).designs}
    if key == ETA:
        at = sample.predictors(theta)
        moments = sample.law.moments(at.eta, at.mu)
        lowered = point[FRONTIER] - sample.sign * np.mean(moments.mean) * problem.level
        kept[FRONTIER] = feasible_or_origin(problem, lowered)
        if GAMMA in kept and sample.designs[GAMMA] is None:
            kept[GAMMA] = np.log([at.gamma + np.mean(moments.variance)])
    return kept


def may_vanish(mixture: Mixture, point: Point) -> list[str]:
    """Return the parameters that a class could do without, one at a time."""
    sample = mixture.problem.sample
    keys = [key for key in _FAINT if key in point and sample.designs[key] is None]
    if not mixture.has_known_noise:
        has_both = ETA in point and GAMMA in point
        has_pole = has_both and sample.law.has_pole(sample.law.own_at(point))
        keys = [key for key in keys if has_both and (key == ETA or not has_pole)]
    return keys + [NOISE_DF] * (NOISE_DF in point)


def _spreads(joint: Joint, theta: Array) -> list[_Spread]:
    found = []
    for sample, own in joint.split(theta)[0]:
        at = sample.predictors(own)
        parts = sample.law.moments(at.eta, at.mu).variance, at.gamma, at.noise
        eta, gamma, noise = (p.mean() if np.ndim(p) else p for p in parts)
        least = at.noise.min() if np.ndim(at.noise) else noise
        found.append(_Spread({ETA: eta, GAMMA: gamma}, eta + noise, least))
    return found


def _has_collapsed(mixture: Mixture, posterior: Array, spreads: list[_Spread]) -> bool:
    """Whether a class has shrunk onto a few rows, where the likelihood has no bound."""
    members, problem = mixture.members, mixture.problem
    # Weights that average under one are shares of the rows, and not a count of them.
    rows = posterior @ (members.weights * members.units.sizes) / min(mixture.weight, 1)
    each, widths = rows / problem.sample.n_params, np.sqrt([s.total for s in spreads])
    is_narrow = widths < _NARROW * (widths @ rows) / rows.sum()
    is_few = (each < FEWEST_ROWS) | (is_narrow & (each < _FEW_ROWS))
    return len(rows) > 1 and bool((is_few | (widths < 1e-6 * problem.scale)).any())


def _enveloped(mixture: Mixture, probabilities: Array) -> Array:
    """Return the rows without known noise, of the units that a class may hold."""
    is_member = mixture.members.units.for_rows(probabilities > _MEMBER)
    return np.flatnonzero(is_member & (mixture.problem.sample.known == 0))


@dataclass(frozen=True)
class Climb:
    """Newton steps on all classes at once.

    Attributes
    ----------
    mixture : Mixture
        The data.
    maxiter : int
        The most steps.
    careful : bool
        Whether a variance must be all but gone before it is put at zero.
    known : sequence of Peak
        A climb that is plainly about to reach one of these returns it.
    """

    mixture: Mixture
    maxiter: int
    careful: bool = True
    known: Sequence[Peak] = ()

    def __call__(self, start: Classes) -> Peak:
        """Climb from a start. A variance that it lacks stays at zero."""
        walled = self.mixture.walls(start)
        return self._from(
            start, self.mixture.posterior(start)[1] if walled else None, 0
        )

    def _from(self, start: Classes, posterior: Array | None, steps: int) -> Peak:
        mixture, weight = self.mixture, self.mixture.weight
        walls = {
            which: _enveloped(mixture, shares)
            for which, shares in enumerate(() if posterior is None else posterior)
            if mixture.is_wall(start.points[which])
        }
        joint, theta = Joint.at_classes(mixture, start, walls)
        for _ in range(2):  # the second projection removes the rounding of the first
            theta = joint.moved(theta, theta, 0.0)
        with np.errstate(all="ignore"):
            at, posterior = joint.evaluate(theta)
        if not np.isfinite(at.value + at.hessian.sum()):
            return Peak(start, -np.inf, "stalled", steps)

        def objective(trial: Array) -> Totals:
            nonlocal posterior
            totals, posterior = joint.evaluate(trial)
            return totals

        binding, flat_steps, first = NO_ROWS, 0, steps
        while True:
            here = Peak(joint.classes(theta), at.value, "stalled", steps)
            spreads = _spreads(joint, theta)
            if _has_collapsed(mixture, posterior, spreads):
                return replace(here, status="collapsed")
            step = newton_step(joint, theta, at, binding)
            path = partial(joint.moved, theta, step.direction)
            slope, reach = (
                at.gradient @ step.direction,
                joint.reach(theta, step.direction),
            )
            if reach < STILL_MOVING:
                top = at.value + slope - step.decrement / 2
                if step.decrement < TOLERANCE * weight:
                    return Peak(joint.classes(path(1.0)), top, "converged", steps)
                for peak in self.known if step.decrement < 0.05 * weight else ():
                    if abs(peak.value - top) < step.decrement / 20:
                        return peak
            moves = joint.classes(step.direction)
            if steps > first and (simpler := self._faded(here.classes, moves, spreads)):
                return self._from(simpler, posterior, steps)
            is_flat = reach >= STILL_MOVING and step.decrement < FLAT_DECREMENT * weight
            flat_steps = flat_steps + 1 if is_flat else 0
            if ending := self._run_off(here.classes, spreads):
                return replace(here, status=ending)
            if flat_steps >= FLAT_STEPS:
                return replace(here, status="drifting")
            if steps >= self.maxiter:
                return replace(here, status="maxiter")
            length = LONGEST_STEP / max(reach, LONGEST_STEP)
            found = line_search(objective, path, at.value, float(slope), length)
            if found is None or not np.isfinite(step.decrement):
                return here
            (theta, at), binding, steps = found, step.binding, steps + 1

    def _faded(
        self, classes: Classes, moves: Classes, spreads: list[_Spread]
    ) -> Classes | None:
        """Return the classes without a parameter that is faint, and still fading."""
        for which, (point, spread) in enumerate(
            zip(classes.points, spreads, strict=True)
        ):
            for key in may_vanish(self.mixture, point):
                fall = -moves.points[which][key][0]
                if key == NOISE_DF:
                    is_faint = point[key][0] > np.log(_NORMAL_DF[self.careful])
                    fall = -fall
                else:
                    is_faint = spread.of[key] < _FAINT[key][self.careful] * spread.total
                if is_faint and fall > STILL_MOVING:
                    return classes.with_point(which, without(self.mixture, point, key))
        return None

    def _run_off(
        self, classes: Classes, spreads: list[_Spread]
    ) -> Literal["collapsed", "drifting"] | None:
        """Say how a climb ends once a class's noise is gone, or its shape is wild."""
        sample = self.mixture.problem.sample
        law = sample.law
        for point, spread in zip(classes.points, spreads, strict=True):
            if GAMMA in point and spread.least_noise < _NO_NOISE * spread.total:
                is_spike = ETA not in point or law.has_pole(law.own_at(point))
                return "collapsed" if is_spike else "drifting"
            for key in point.keys() & sample.keys_of("positive"):
                low, high = sample.parameters[key].limits
                if not low < np.exp(point[key][0]) < high:
                    return "drifting"
        return None
