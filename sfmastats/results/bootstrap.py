"""The bootstrap of a fit."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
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
from sfmastats.likelihood.sample import Point
from sfmastats.options import check_alpha, check_count
from sfmastats.parallel import parallel_map
from sfmastats.results.model import Model
from sfmastats.tables.fit_summary import short_names
from sfmastats.tables.summary import Report, Summary
from sfmastats.typing import Array

_BLOWN_UP = 10
#: Each refit, or why it failed.
Outcomes = list[Point | str]


@dataclass(frozen=True, repr=False)
class BootstrapResults:
    """The spread of a fit over resamples.

    Attributes
    ----------
    params : Series
        The estimates from the full sample.
    replicates : DataFrame
        The estimates from each refit that succeeded, by its number. In a refit with
        eta at zero, mu and decay are NaN.
    failures : dict
        How many refits failed, by cause.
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
        It keeps the directions, and stays within `frontier_bounds`.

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
            covariance_of_refits(refits, self._keeps_shape),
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

    def __repr__(self) -> str:
        return self.summary().as_text()


def _replicate(specification: Specification, point: Point) -> Array:
    """Return a refit's `params`; where eta is zero, mu and decay have no value."""
    params = specification.params_of(point)
    for key, each in specification.settings.parameters.items():
        if each.needs and key not in point:
            params[specification.slices[key]] = np.nan
    return params


def _breakdown(specification: Specification, estimates: Estimates, draws: Array) -> str:
    """Report refits that outliers have taken over, which shows in their variances."""
    if estimates.trimmed is None or estimates.settings.trim == "auto":
        return ""
    where = list(specification.variances.values())
    total = specification.params_of(estimates.point)[where].sum()
    count = np.sum(draws[:, where].sum(axis=1) > _BLOWN_UP * total)
    if not (total and count):
        return ""
    return (
        f"{count} of {len(draws)} refits have over {_BLOWN_UP} times the fit's "
        "variance, as a resample can hold more outliers than the share trims. That "
        'inflates the spread, so trim a larger share, or use trim="auto".'
    )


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
) -> tuple[BootstrapResults, list[str]]:
    """Return the refits that succeeded, and what a user should be warned of."""
    specification = model.specification
    failures = dict(Counter(item for item in outcomes if isinstance(item, str)))
    fits = {i: fit for i, fit in enumerate(outcomes) if not isinstance(fit, str)}
    names, params = specification.param_names, specification.params_of(estimates.point)
    draws = [_replicate(specification, fit) for fit in fits.values()]
    refits = np.reshape(draws, (-1, len(names)))
    found = BootstrapResults(
        pd.Series(params, names).iloc[specification.reported],
        pd.DataFrame(refits, list(fits), names).iloc[:, specification.reported],
        failures,
        specification.unit_name if clusters is None else "clusters",
        model,
        _keeps_shape=True,
        _all=(params, refits),
    )
    doubts = []
    if failures:
        doubts.append(
            f"{_failed(found)}. They are left out, so the spread may be understated."
        )
    if breakdown := _breakdown(specification, estimates, refits):
        doubts.append(breakdown)
    return found, doubts


def _failed(found: BootstrapResults) -> str:
    causes = "; ".join(f"{cause} ({count})" for cause, count in found.failures.items())
    return f"{found.n_failed} of {found.reps} refits failed: {causes}"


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
    found, doubts = _gather(model, estimates, clusters, outcomes)
    if len(found.replicates) < 2:
        raise SolverError(f"{_failed(found)}. Simplify the model.")
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    return found


def _as_covariance(
    model: Model[object],
    estimates: Estimates,
    clusters: Array | None,
    outcomes: Outcomes,
) -> tuple[Covariance, list[str]]:
    found, doubts = _gather(model, estimates, clusters, outcomes)
    count, asked = 0 if clusters is None else clusters.max() + 1, estimates.settings
    if len(found.replicates) < 2:
        root = np.full((len(model.specification.param_names), 1), np.nan)
        return Covariance(root, int(count), _failed(found)), []
    repeats = ", each trimmed again" * bool(asked.trim and not estimates.is_held)
    notes = (
        f"Standard errors are from {len(found.replicates)} bootstrap refits on "
        f"resampled {found.resampled}{repeats} (seed {asked.bootstrap_seed}).",
        *doubts,
        *cluster_doubts(model.specification, estimates, clusters),
    )
    assert found._all
    covariance = covariance_of_refits(found._all[1])
    return replace(covariance, clusters=int(count), notes=notes), doubts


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
    covariance, doubts = _as_covariance(model, estimates, clusters, outcomes)
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    if estimates.raw is None:
        return covariance, None
    return covariance, _as_covariance(model, estimates.raw, clusters, raw)[0]
