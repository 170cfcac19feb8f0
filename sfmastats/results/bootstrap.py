"""The bootstrap of a fit."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.covariance_options import check_one_way, check_reps
from sfmastats.estimation.estimate import Estimates, maximised_problem
from sfmastats.estimation.outcome_scale import scale_of
from sfmastats.estimation.resample import Resampler
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, SolverError, warn
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.covariance import Covariance, covariance_of_refits
from sfmastats.inference.prediction import Prediction
from sfmastats.inference.uncertainty.band import Band
from sfmastats.inference.uncertainty.clusters import cluster_doubts
from sfmastats.inference.uncertainty.refits import Refits, broken_down
from sfmastats.likelihood.sample import Point
from sfmastats.options import check_alpha, check_count
from sfmastats.parallel import parallel_map
from sfmastats.results.model import Model
from sfmastats.tables.fit_summary import short_names
from sfmastats.tables.summary import Report, Summary, Tabular
from sfmastats.typing import Array

_BROKE_DOWN = "outliers took the refit over"
_SWAMPED = "Outliers took over nearly every refit, which inflates the spread."
#: Each refit, or why it failed.
Outcomes = list[Point | str]


@dataclass(frozen=True, repr=False)
class BootstrapResults(Tabular):
    """The spread of a fit over resamples.

    Attributes
    ----------
    params : Series
        The estimates from the full sample.
    replicates : DataFrame
        The estimates from each refit that succeeded, by its number. In a refit with
        eta at zero, mu and decay are NaN.
    failures : dict
        How many refits failed, by cause. Those that broke down count as failed.
    resampled : str
        What was drawn: rows, entities or clusters.
    """

    params: pd.Series
    replicates: pd.DataFrame
    failures: dict[str, int]
    resampled: str
    _model: Model[object]
    _keeps_shape: bool = False  # as in the files of format 1
    _all: tuple[Array, Array] | None = None  # with any intercept that `params` hides
    _covariance: Covariance | None = None  # files before format 3 have only the refits

    @property
    def n_failed(self) -> int:
        """The number of refits that failed, and are left out."""
        return sum(self.failures.values())

    @property
    def reps(self) -> int:
        """The number of refits that were tried."""
        return len(self.replicates) + self.n_failed

    @cached_property
    def bse(self) -> pd.Series:
        """The standard deviation of each estimate over the refits."""
        return self._finite.std().mask(np.isinf(self.replicates).any(), np.inf)

    @property
    def _finite(self) -> pd.DataFrame:
        return self.replicates.replace(np.inf, np.nan)  # as noise_df can be

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates over the refits."""
        return self._finite.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, with the limits in columns 0 and 1."""
        half = check_alpha(alpha) / 2
        limits = self.replicates.clip(upper=1e300).quantile([half, 1 - half]).T
        return limits.mask(limits > 1e280, np.inf).set_axis([0, 1], axis=1)

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Return the frontier with a pointwise band.

        Its half-width is a quantile of the refits' distance from the fit. Plain
        percentiles would double a frontier's downward bias, and cover less often.
        Where such a band might run against a spline's direction, or the refits are
        too few for the quantile, it is a normal band from their mean square distance.
        It keeps the directions, and stays within `frontier_bounds`. Under a shape it
        is nowhere narrower than the analytic band.

        Parameters
        ----------
        exog : DataFrame, optional
            New data; by default the fitted rows.

        Returns
        -------
        Prediction
        """
        x, index = self._model.inputs.matrix_at(PREDICTORS, exog)
        kind = f"bootstrap of {self.resampled}"
        return Prediction.of(self._band, x, index, kind, scale_of(self._model))

    @cached_property
    def _band(self) -> Band:
        design = self._model.inputs.designs[PREDICTORS]
        params, refits = self._all or map(np.asarray, (self.params, self.replicates))
        return Band(
            design,
            params[: len(design.names)],
            self._covariance or covariance_of_refits(refits, self._keeps_shape),
            self._model.specification.settings.frontier_bounds,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_band"}

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table of the estimates with their percentile intervals."""
        limits = self.conf_int(alpha).set_axis(
            [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
        )
        table = pd.DataFrame({"coef": self.params, "std err": self.bse}).join(limits)
        design = self._model.inputs.designs[PREDICTORS]
        table = table.set_axis(short_names(list(table.index), design))
        facts = [
            ("Refits", str(self.reps)),
            ("Failed", str(self.n_failed)),
            ("Resampled", self.resampled),
            ("Intervals", "percentile"),
        ]
        notes = [f"{count} failed: {cause}." for cause, count in self.failures.items()]
        return Report("Bootstrap Results", facts, [table], notes).summary()


def _replicate(specification: Specification, point: Point) -> Array:
    """Return a refit's `params`; where eta is zero, mu and decay have no value."""
    params = specification.params_of(point)
    for key, each in specification.settings.parameters.items():
        if each.needs and key not in point:
            params[specification.slices[key]] = np.nan
    return params


def _refit(
    specification: Specification,
    estimates: Estimates,
    reps: int,
    seed: int,
    clusters: Array | None,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Outcomes, Outcomes]:
    """Return the refits after their correction for trimming, and before it."""
    problem = specification.problem
    if estimates.is_held:  # its own law did not choose the rows, so nor do its refits
        problem = maximised_problem(specification, estimates)
        settings = replace(estimates.settings, trim=0.0, trim_by="entity")
        estimates = replace(estimates, settings=settings, trimmed=None)
    weights = problem.sample.weights
    if clusters is not None:
        check_one_way(clusters.ndim)
    elif weights is not None and (weights % 1).any():
        raise InputError(
            "The bootstrap draws each of the units that a frequency weight stands for, "
            "so weights must be whole numbers. Or give groups, to draw whole clusters."
        )
    numbers = range(check_reps(reps))
    refit = Resampler.of(problem, estimates, clusters, check_count("seed", seed, 0))
    pairs = parallel_map(refit.with_raw, numbers, n_jobs, progress, "Bootstrap")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _gather(
    model: Model[object],
    estimates: Estimates,
    clusters: Array | None,
    outcomes: Outcomes,
) -> BootstrapResults:
    """Return the sound refits; the notes of their covariance are for a warning."""
    specification = model.specification
    failures = Counter(item for item in outcomes if isinstance(item, str))
    fits = {i: fit for i, fit in enumerate(outcomes) if not isinstance(fit, str)}
    broken = [*compress(fits, broken_down(specification, estimates, [*fits.values()]))]
    is_swamped = len(fits) - len(broken) < 2  # then a wide spread is better than none
    for number in () if is_swamped else broken:
        del fits[number]
        failures[_BROKE_DOWN] += 1
    names, params = specification.param_names, specification.params_of(estimates.point)
    draws = [_replicate(specification, fit) for fit in fits.values()]
    refits = np.reshape(draws, (-1, len(names)))
    causes = "; ".join(f"{cause} ({count})" for cause, count in failures.items())
    failed = f"{failures.total()} of {len(outcomes)} refits failed: {causes}"
    covariance = Covariance(np.full((len(names), 1), np.nan), failure=failed)
    if len(refits) > 1:
        doubt = f"{failed}. They are left out, so the spread may be understated."
        if _BROKE_DOWN in failures and estimates.settings.trim not in (0, "auto"):
            doubt += (
                " A resample can hold more outliers than the share trims, so trim a "
                'larger share, or use trim="auto".'
            )
        covariance = Refits.of(specification, estimates, clusters, refits)
        notes = (doubt,) * bool(failures) + (_SWAMPED,) * is_swamped
        covariance = replace(covariance, notes=notes)
    return BootstrapResults(
        pd.Series(params, names).iloc[specification.reported],
        pd.DataFrame(refits, list(fits), names).iloc[:, specification.reported],
        dict(failures),
        specification.unit_name if clusters is None else "clusters",
        model,
        _all=(params, refits),
        _covariance=covariance,
    )


def bootstrap(
    model: Model[object],
    estimates: Estimates,
    reps: int,
    seed: int,
    clusters: Array | None,
    n_jobs: int | None,
    progress: bool,
) -> BootstrapResults:
    """Refit a model on resamples; see ``SFMAResults.bootstrap``."""
    outcomes, _ = _refit(
        model.specification, estimates, reps, seed, clusters, n_jobs, progress
    )
    found = _gather(model, estimates, clusters, outcomes)
    if failure := found._band.covariance.failure:
        raise SolverError(f"{failure}. Simplify the model.")
    for doubt in found._band.covariance.notes:
        warn(doubt, InferenceWarning)
    return found


def _with_notes(
    found: BootstrapResults, estimates: Estimates, clusters: Array | None
) -> Covariance:
    """Return the refits' covariance, with what a fit's summary says of it."""
    covariance, asked = found._band.covariance, estimates.settings
    repeats = ", each trimmed again" * bool(asked.trim and not estimates.is_held)
    notes = (
        f"Standard errors are from {len(found.replicates)} bootstrap refits on "
        f"resampled {found.resampled}{repeats} (seed {asked.bootstrap_seed}).",
        *covariance.notes,
        *cluster_doubts(found._model.specification, estimates, clusters),
    )
    count = 0 if clusters is None else int(clusters.max()) + 1
    return replace(
        covariance, clusters=count, notes=() if covariance.failure else notes
    )


def bootstrap_covariances(
    model: Model[object], estimates: Estimates, clusters: Array | None
) -> tuple[Covariance, Covariance | None]:
    """Return what ``cov_type="bootstrap"`` gives a fit, and any raw fit behind it."""
    asked = estimates.settings
    outcomes, raw = _refit(
        model.specification,
        estimates,
        asked.reps,
        asked.bootstrap_seed,
        clusters,
        asked.n_jobs,
        asked.progress,
    )
    found = _gather(model, estimates, clusters, outcomes)
    for doubt in found._band.covariance.notes:
        warn(doubt, InferenceWarning)
    covariance = _with_notes(found, estimates, clusters)
    if estimates.raw is None:
        return covariance, None
    found = _gather(model, estimates.raw, clusters, raw)
    return covariance, _with_notes(found, estimates.raw, clusters)
