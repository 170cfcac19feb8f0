"""What every group of the results' methods can count on."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import pandas as pd

from sfmastats.exceptions import InferenceWarning, warn
from sfmastats.inference.covariance import Covariance, covariance
from sfmastats.inference.fit_facts import Digest, digest
from sfmastats.inference.row_scores import RowScores
from sfmastats.inference.uncertainty.band import normal_quantile
from sfmastats.inference.uncertainty.clusters import cluster_doubts, codes_of_rows
from sfmastats.inference.uncertainty.free_shape import with_shape_note
from sfmastats.inference.uncertainty.profiles import (
    Profiles,
    find_profiles,
    parameter_limits,
)
from sfmastats.inference.uncertainty.spread import Uncertainty
from sfmastats.inference.wald import WaldInference
from sfmastats.results.base import FrontierResults
from sfmastats.results.bootstrap import bootstrap_covariances
from sfmastats.results.model import Model
from sfmastats.typing import Array


class FitState(FrontierResults, WaldInference):
    """The estimates, and what is derived from them when it is first needed."""

    model: Model[Self]
    _clusters: Array | None

    @property
    def raw(self) -> "FitState":
        """The results before any correction for trimming."""
        raise NotImplementedError

    @cached_property
    def _scores(self) -> RowScores:
        return RowScores(self.model.specification, self._estimates)

    @cached_property
    def _digest(self) -> Digest:  # type: ignore[override]
        return digest(self._scores)

    @cached_property
    def _covariance(self) -> Covariance:  # type: ignore[override]
        model, estimates, clusters = self.model, self._estimates, self._clusters
        if estimates.settings.cov_type == "bootstrap":
            found, raw = bootstrap_covariances(model, estimates, clusters)
            if raw:
                self.raw._covariance = raw
        else:
            found = covariance(model.specification, estimates, clusters)
        if found.failure:
            warn(f"There are no standard errors: {found.failure}.", InferenceWarning)
        return with_shape_note(model.specification, estimates, found)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        fit = self.model.specification, self._estimates
        return Uncertainty(*fit, self._covariance, self._profiles)

    @cached_property
    def _profiles(self) -> Profiles:
        fit = self.model.specification, self._estimates
        return find_profiles(*fit, self._covariance.root)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return Wald intervals; those of variances are formed on the log scale.

        With entity effects, and after the correction for trimming, variances that are
        vague or zero get profile-likelihood intervals instead. With entity effects, so
        does the intercept that moves with them. A robust `cov_type` widens them as it
        does the errors. Past 50,000 rows, and after a bootstrap, there are none. A
        variance that some refits put at zero gets percentiles.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        cols : array_like, optional
            The parameters to return, by name, by position or as a mask.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1; NaN for any other variance on its boundary.
        """
        limits, quantile = super().conf_int(alpha, cols), normal_quantile(alpha)
        variances = self.model.specification.variances
        for name, found in parameter_limits(self._profiles, quantile, variances):
            limits.loc[limits.index == name] = found
        return limits

    def _begin_inference(self, cov_kwds: Mapping[str, Any] | None) -> None:
        """Do what belongs in `fit`: warn of too few clusters, and run any refits."""
        self.cov_kwds.update(cov_kwds or {})
        specification = self.model.specification
        for doubt in cluster_doubts(specification, self._estimates, self._clusters):
            warn(doubt, InferenceWarning)
        if self._estimates.settings.cov_type == "bootstrap":
            _ = self._covariance

    @cached_property
    def cov_kwds(self) -> dict[str, Any]:
        """The options of the covariance, with their defaults filled in.

        In a fit that was loaded, ``groups`` that were given as labels are codes.
        """
        settings, found = self._estimates.settings, dict[str, Any]()
        names = settings.group_names
        if names and all(names):
            found["groups"] = names[0] if len(names) == 1 else list(names)
        elif self._clusters is not None:
            found["groups"] = codes_of_rows(self.model.specification, self._clusters)
        if settings.cov_type == "cluster":
            found["use_correction"] = settings.use_correction
        if settings.cov_type == "bootstrap":
            found.update(reps=settings.reps, seed=settings.bootstrap_seed)
            found.update(n_jobs=settings.n_jobs, progress=settings.progress)
        return found
