"""The fit that is checked, and its comparison with other models of the same rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.held import Held
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.checks.covariates import Covariate, covariates
from sfmastats.inference.checks.outcome import Outcome, Untestable, cure_code
from sfmastats.inference.quantile_residuals import quantile_residuals
from sfmastats.inference.uncertainty.clusters import clustered_products, count_clusters
from sfmastats.likelihood.assemble import Totals, log_likelihoods
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.solvers.newton import newton
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

#: Makes another version of the model, from the arguments of ``update``.
Update = Callable[..., Specification]

#: Takes a problem, a start and a count of parameters.
Climb = Callable[[Problem, Array, int], "Peak"]

# A climb ends this near its maximum, and nearer once its gain may tell.
_ROUGH, _FINE, _TELLING_GAIN = 0.05, 1e-3, 1.0
_FIRST_STEPS, _MOST_STEPS = 2, 13
# Where steps are dear and the verdict is plain, a few more are enough for the cure.
_MANY_ROWS, _PLAIN_GAIN, _STEPS_IF_PLAIN = 4_000, 50.0, 4
_FEWEST_SPARE_UNITS = 5
# Noise this far below the residuals' variance makes a wall, in some rows at least.
_NO_NOISE = 1e-4


@dataclass(frozen=True)
class Rival:
    """Another model, and what is wrong with the fit if that does better.

    Attributes
    ----------
    changes : dict
        The arguments of ``update`` that make it.
    fault : str
        The finding.
    df : int or None
        The degrees of freedom of the test; by default the parameters that it adds.
    one_sided : bool
        Whether the fit is on its edge, or is not a case of it at all. Half a
        chi-square on one degree of freedom bounds the likelihood ratio in both.
    beyond : dict
        The changes of a model in between, which it has to beat as well as the fit.
    climb : callable or None
        A quicker way to its maximum than `climb_to_peak`.
    """

    changes: dict[str, Any]
    fault: str
    df: int | None = None
    one_sided: bool = False
    beyond: dict[str, Any] = field(default_factory=dict)
    climb: Climb | None = None


@dataclass(frozen=True)
class Peak:
    """A model's maximum on the held rows."""

    problem: Problem
    theta: Array
    value: float
    size: int

    @cached_property
    def is_wall(self) -> bool:
        """Whether it has lost its noise somewhere, which doubles chance gains."""
        sample = self.problem.sample
        noise = np.min(sample.predictors(self.theta).noise)
        return bool(
            noise < _NO_NOISE * self.problem.scale**2
            and np.min(sample.known) <= self.problem.floor
        )

    @cached_property
    def resid(self) -> Array:
        """The outcome less the frontier."""
        sample = self.problem.sample
        return sample.y - sample.linear(FRONTIER, self.theta)

    @cached_property
    def by_unit(self) -> Array:
        """Each unit's log-likelihood."""
        return log_likelihoods(self.problem.sample, self.theta)


class Trial(NamedTuple):
    """A rival with its maximum, and the test of the fit against it."""

    rival: Rival
    peak: Peak
    statistic: float
    pvalue: float


@dataclass
class Subject:
    """A fit, with all that its tests share.

    Attributes
    ----------
    specification : Specification
        The model, on the rows that are checked.
    estimates : Estimates
        Its fit.
    update : callable
        Makes other versions of it.
    clusters : ndarray or None
        The cluster of each counted unit, as declared or as the check has found.
    errors : callable
        Gives the standard errors of the frontier at rows of its design.
    """

    specification: Specification
    estimates: Estimates
    update: Update
    clusters: Array | None
    errors: Callable[[Array], Array]
    _peaks: dict[str, Peak | None] = field(default_factory=dict)

    @cached_property
    def held(self) -> Held:
        """The fit on its kept units."""
        return Held.of(self.specification, self.estimates)

    @cached_property
    def rows(self) -> Array:
        """The position in the data of each row of the held sample."""
        specification = self.specification
        rows = specification.units.sorted(np.arange(len(specification.sample.y)))
        if specification.counted is not None:
            rows = rows[specification.structure.subset(specification.counted)[1]]
        if (cut := self.estimates.cut_rows) is not None:
            kept, sample = (
                ~specification.units.unsorted(cut)[rows],
                specification.problem.sample,
            )
            rows = rows[kept | ~sample.for_rows(sample.total(1.0 * kept) > 0)]
        return rows

    @cached_property
    def weights(self) -> Array:
        """What each row of the held sample counts for."""
        sample = self.held.problem.sample
        return sample.for_rows(sample.counts)

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The frontier's inputs, on the rows of the held sample."""
        return covariates(self.specification.inputs, self.rows, self.weights > 0)

    @cached_property
    def null(self) -> Peak:
        """The fit itself, at the maximum of the likelihood that the tests use."""
        problem, theta = self.held.problem.at(self.held.point)
        size = self.held.problem.sample.n_params
        found = Peak(problem, theta, problem(theta).value, size)
        return found if found.is_wall else climb_to_peak(problem, theta, size)

    @cached_property
    def _start(self) -> Held:
        return replace(
            self.held, point=self.null.problem.sample.unpack(self.null.theta)
        )

    def peak(self, changes: dict[str, Any], climb: Climb | None = None) -> Peak | None:
        """Return the maximum of another version, or None if there is no such model."""
        if not changes:
            return self.null
        key = repr(changes)
        if key not in self._peaks:
            try:
                self._peaks[key] = self._fit(
                    self.update(**changes),
                    climb or partial(climb_to_peak, floor=self.null.value),
                )
            except (InputError, np.linalg.LinAlgError):
                self._peaks[key] = None
        return self._peaks[key]

    def _fit(self, other: Specification, climb: Climb) -> Peak | None:
        if len(other.sample.y) != len(self.specification.sample.y):
            return None
        problem, own = self.held.problem_for(other), self.specification.names
        zeros = {
            k for k in own if k not in self.held.point and other.names.get(k) == own[k]
        }
        if np.min(problem.sample.known) == 0:
            zeros -= {GAMMA}
        if other.hidden_keys:  # what a new term gains in a first stage is no fault
            old, new = self.held.problem.sample, problem.sample
            keys = {each.key for each in old.structure.parameters} & new.designs.keys()
            designs = new.designs | {key: old.designs[key] for key in keys}
            problem = problem.on(replace(new, designs=designs, structure=old.structure))
        start = self._start.start_for(problem, zeros)
        return climb(*problem.at(start), problem.sample.n_params)

    def trial(self, rival: Rival) -> Trial | None:
        """Test the fit against a rival by the likelihood ratio, if it can be fitted."""
        sample = self.held.problem.sample
        if self.null.problem.mass < self.null.size + _FEWEST_SPARE_UNITS:
            raise Untestable("there are too few rows")
        peak, base = self.peak(rival.changes, rival.climb), self.peak(rival.beyond)
        if peak is None or base is None or not np.isfinite(peak.value):
            return None
        df = 1 if rival.one_sided else rival.df or peak.size - base.size
        spare = (
            self.null.problem.mass
            - peak.size
            - sample.structure.free_levels * sample.counts.sum()
        )
        if df < 1 or spare < _FEWEST_SPARE_UNITS:
            return None
        base = max(base, self.null, key=lambda each: each.value)
        # Bartlett's factor, as for a linear model, keeps a small sample from nagging.
        factor = (spare + df / 2 - 1) / (spare + peak.size)
        statistic = 2 * max(peak.value - base.value, 0.0) * factor
        df *= 1 + (peak.is_wall or base.is_wall)
        if self.clusters is None:
            pvalue = special.chdtrc(df, statistic)
        else:
            statistic /= self.design_effect(peak.by_unit - base.by_unit)
            count = count_clusters(self.clusters, sample.counts)
            pvalue = special.fdtrc(df, max(count - 1, 1), statistic / df)
        share = 0.5 if rival.one_sided and statistic > 0 else 1.0
        return Trial(rival, peak, float(statistic), float(share * pvalue))

    def design_effect(self, gains: Array) -> float:
        """Return how many times the clusters multiply the variance of a total gain."""
        assert self.clusters is not None
        counts = self.held.problem.sample.counts
        gains = np.where(counts > 0, gains, 0.0)
        gains = gains - np.average(gains, weights=counts)
        together = clustered_products(
            (counts * gains)[None], counts, self.clusters, 1.0
        )
        return max(float(together[0, 0] / (counts @ gains**2 + 1e-300)), 1.0)

    def judge(
        self,
        test: str,
        rivals: Iterable[Rival],
        sound: str,
        tries: int | None = None,
        also: Iterable[Rival] = (),
    ) -> Outcome:
        """Test the fit against some rivals, and offer the best by BIC as the cure.

        `tries` counts the rivals that these were chosen from. Those in `also` are no
        part of the test, but may be the cure if it is in doubt.
        """
        trials = [trial for trial in map(self.trial, rivals) if trial]
        if not trials:
            raise Untestable("no wider model can be fitted to these rows")
        sharpest = min(trials, key=lambda trial: (trial.pvalue, -trial.statistic))
        pvalue = min(sharpest.pvalue * (tries or len(trials)), 1.0)
        if pvalue < 0.05:
            trials += [trial for trial in map(self.trial, also) if trial]
        price = np.log(self.null.problem.mass)
        rival, peak, *_ = max(
            trials,
            key=lambda t: (
                t.pvalue < 0.05,
                not t.peak.is_wall,
                2 * t.peak.value - price * t.peak.size,
            ),
        )
        refit = {"reml": None} if "noise" in rival.changes else {}
        return Outcome(
            sharpest.statistic,
            pvalue,
            rival.fault,
            sound,
            cure_code(test, self.estimates.settings, rival.changes, **refit),
            rival.changes,
            2 * (peak.value - self.null.value - peak.size + self.null.size),
            self.shift(self.null.resid - peak.resid),
        )

    @cached_property
    def _errors(self) -> Array:
        return self.errors(self.specification.inputs.matrices[PREDICTORS][self.rows])

    def shift(self, move: Array) -> float:
        """Return the root mean square of a move of the frontier, in its errors."""
        weights = self.weights * (self._errors > 0)
        if not weights.any():
            return np.nan
        moves = move / np.where(weights > 0, self._errors, 1.0)
        return float(np.sqrt(np.average(moves**2, weights=weights)))

    @cached_property
    def residuals(self) -> Array:
        """The quantile residuals of the held sample, within any windows."""
        return quantile_residuals(self.null.problem.sample, self.null.theta)


def climb_to_peak(
    problem: Problem, theta: Array, size: int, floor: float = np.inf
) -> Peak:
    """Climb as far as a test against the value `floor` needs.

    `size` counts the parameters, with those on a boundary.
    """
    # The solver's tolerance grows with the mean weight, and a test's must not.
    finer = problem.mass / len(problem.sample.y)
    seen: dict[bytes, Totals] = {}

    def objective(theta: Array) -> Totals:
        if (key := theta.tobytes()) not in seen:
            seen[key] = problem(theta)
        return seen[key]

    found = newton(problem, theta, _FIRST_STEPS, _ROUGH / finer, objective)
    gain, is_dear = found.value - floor, len(problem.sample.y) > _MANY_ROWS
    if found.status == "maxiter" or gain > _TELLING_GAIN:
        is_plain = is_dear and gain > _PLAIN_GAIN
        steps = _STEPS_IF_PLAIN if is_plain else _MOST_STEPS
        tolerance = _FINE if gain > _TELLING_GAIN and not is_dear else _ROUGH
        theta = problem.sample.pack(found.point)
        found = newton(problem, theta, steps, tolerance / finer, objective)
    return Peak(problem, problem.sample.pack(found.point), found.value, size)
