"""The bootstrap of a fit."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.resample import Resampler
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, SolverError, warn
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.constrained_spread import narrow_root
from sfmastats.inference.prediction import Prediction
from sfmastats.likelihood.law import DECAY, MU
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import take
from sfmastats.options import check_alpha, check_count
from sfmastats.parallel import parallel_map
from sfmastats.tables.fit_summary import short_names
from sfmastats.tables.summary import Report, Summary
from sfmastats.typing import Array

_CHUNK_CELLS = 2_000_000
_BLOWN_UP = 10


def cluster_codes(specification: Specification, groups: Any) -> Array:
    """Return a code for each counted unit, from a column's name or from labels."""
    labels = specification.inputs.labels_for("groups", groups)
    codes = pd.factorize(labels)[0]
    if (codes < 0).any():
        rows = name_rows(specification.inputs.index, codes < 0)
        raise InputError(
            f"groups is missing in {rows}. Drop those rows, and fit again."
        )
    codes = specification.units.one_each(
        "groups", codes, "a cluster must hold whole entities."
    )
    if specification.counted is not None:
        codes = pd.factorize(take(codes, specification.counted))[0]
    if not codes.any():
        raise InputError("groups has one value, and clustering needs two or more.")
    return codes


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
    _model: Any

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
        return self.replicates.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates over the refits."""
        return self.replicates.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, with the limits in columns 0 and 1."""
        half = check_alpha(alpha) / 2
        return self.replicates.quantile([half, 1 - half]).T.set_axis([0, 1], axis=1)

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Return the frontier with a pointwise band.

        Its half-width is a quantile of the refits' distance from the fit. Plain
        percentiles would double a frontier's downward bias, and cover less often.

        Parameters
        ----------
        exog : DataFrame, optional
            New data; by default the fitted rows.

        Returns
        -------
        Prediction
        """
        x, index = self._model.inputs.matrix_at(PREDICTORS, exog)
        draws = self.replicates.to_numpy()[:, : x.shape[1]]
        root = narrow_root((draws - draws.mean(axis=0)).T) / np.sqrt(len(draws) - 1)

        coefficients = self.params.to_numpy()[: x.shape[1]]
        mean, moves = x @ coefficients, (draws - coefficients).T

        def interval(alpha: float) -> tuple[Array, Array]:
            chunks = np.array_split(x, len(x) * len(draws) // _CHUNK_CELLS + 1)
            distances = (np.abs(chunk @ moves) for chunk in chunks)
            half = np.concatenate(
                [np.quantile(d, 1 - alpha, axis=1, method="weibull") for d in distances]
            )
            return mean - half, mean + half

        return Prediction(mean, np.linalg.norm(x @ root, axis=1), index, interval)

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
    for key in {MU, DECAY} & specification.slices.keys() - point.keys():
        params[specification.slices[key]] = np.nan
    return params


def _warn_of_breakdown(
    specification: Specification, params: Array, draws: Array
) -> None:
    """Warn of refits that outliers have taken over, which shows in their variances."""
    where = list(specification.variances.values())
    total = params[where].sum()
    if total and (count := np.sum(draws[:, where].sum(axis=1) > _BLOWN_UP * total)):
        warn(
            f"{count} of {len(draws)} refits have over {_BLOWN_UP} times the fit's "
            "variance, as a resample can hold more outliers than the share trims. That "
            'inflates the spread, so trim a larger share, or use trim="auto".',
            InferenceWarning,
        )


def bootstrap(
    model: Any,
    estimates: Estimates,
    reps: int,
    seed: int,
    clusters: Array | None,
    n_jobs: int | None,
    progress: bool,
) -> BootstrapResults:
    """Refit a model on resamples; see ``SFMAResults.bootstrap``."""
    specification = model.specification
    problem = specification.problem
    weights = problem.sample.weights
    if clusters is None and weights is not None and (weights % 1).any():
        raise InputError(
            "The bootstrap draws each of the units that a frequency weight stands for, "
            "so weights must be whole numbers. Or give groups, to draw whole clusters."
        )
    start, seed = problem.inward(estimates.point), check_count("seed", seed, 0)
    refit = Resampler(problem, estimates.settings, start, clusters, seed)
    numbers = range(check_count("reps", reps, 2))
    outcomes = parallel_map(refit, numbers, n_jobs, progress, "Bootstrap")

    failures = dict(
        Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    )
    fits = {i: fit for i, fit in enumerate(outcomes) if not isinstance(fit, str)}
    causes = "; ".join(f"{cause} ({count})" for cause, count in failures.items())
    message = f"{len(outcomes) - len(fits)} of {len(outcomes)} refits failed: {causes}."
    if len(fits) < 2:
        raise SolverError(f"{message} Simplify the model.")
    if failures:
        warn(
            f"{message} They are left out, so the spread may be understated.",
            InferenceWarning,
        )
    names, params = specification.param_names, specification.params_of(estimates.point)
    draws = np.array([_replicate(specification, fit) for fit in fits.values()])
    if estimates.trimmed is not None and estimates.settings.trim != "auto":
        _warn_of_breakdown(specification, params, draws)
    return BootstrapResults(
        pd.Series(params, names),
        pd.DataFrame(draws, list(fits), names),
        failures,
        specification.unit_name if clusters is None else "clusters",
        model,
    )
