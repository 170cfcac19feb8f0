"""What a fit with endogenous inputs adds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.estimation.endogenous import FirstStages
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.inference.hypothesis_tests import FrontierTest, warn_of_clusters
from sfmastats.inference.instruments import likelihood_ratios
from sfmastats.inference.instruments.conditional_ratio import (
    ConditionalRatio,
    conditional_ratio,
)
from sfmastats.inference.instruments.strength import Rows, Strength, strength
from sfmastats.likelihood.structures.instrumented import keys_of
from sfmastats.options import check_alpha
from sfmastats.results.fit_state import FitState
from sfmastats.tables.first_stage import FirstStage
from sfmastats.tables.summary import Report


class NoFirstStage(InputError, AttributeError):
    """A model has no endogenous input; an AttributeError too, for ``hasattr``."""


class InstrumentMethods(FitState):
    """First stages, their tests, and intervals that allow for weak instruments."""

    @property
    def _stages(self) -> FirstStages:
        if not (stages := self.model.specification.first_stages):
            raise NoFirstStage(
                "This model has no first stage. Give it endogenous and instruments."
            )
        return stages

    @property
    def _is_weak(self) -> bool:
        return bool(self.model.specification.first_stages and self._strength.doubt)

    @property
    def _is_robust(self) -> bool:
        return self._estimates.settings.cov_type not in ("nonrobust", "opg")

    @cached_property
    def _strength(self) -> Strength:
        return strength(Rows(self.model.specification, self._clusters), self._is_robust)

    @cached_property
    def _conditional_ratio(self) -> ConditionalRatio:
        rows = Rows(self.model.specification, self._clusters)
        return conditional_ratio(rows, self._estimates)

    @cached_property
    def _exogeneity(self) -> FrontierTest:
        return likelihood_ratios.exogeneity_test(
            self.model.specification, self._estimates
        )

    @cached_property
    def _validity(self) -> FrontierTest:
        return likelihood_ratios.overidentification_test(
            self.model.specification, self._estimates
        )

    def _instrument_state(self) -> dict[str, Any]:
        """Return the attributes that need the rows and have to outlive them."""
        names = ("_strength", "_conditional_ratio", "_exogeneity", "_validity")
        if not self.model.specification.first_stages:
            return {}
        return {"instruments": {name: getattr(self, name) for name in names}}

    def _begin_inference(self, cov_kwds: Mapping[str, Any] | None) -> None:
        super()._begin_inference(cov_kwds)
        if self._is_weak:
            warn(self._strength.doubt, InferenceWarning)

    @cached_property
    def first_stage(self) -> FirstStage:
        """The first stages of the endogenous inputs, with their F statistics."""
        stages, point = self._stages, self._estimates.point
        names, slices = list(stages.endogenous), self.model.specification.slices
        errors, every = np.linalg.norm(self._covariance.root, axis=1), keys_of(names)
        rest = np.eye(len(names))
        for at, keys in enumerate(every):
            rest[at, :at] = [-point[key][0] for key in keys.earlier]
        root = np.linalg.inv(rest) * np.exp([point[k.variance][0] / 2 for k in every])
        params, bse = (
            pd.DataFrame(np.column_stack(columns), list(stages.terms), names)
            for columns in (
                [point[keys.mean] for keys in every],
                [errors[slices[keys.mean]] for keys in every],
            )
        )
        omega = pd.DataFrame(root @ root.T, names, names)
        return FirstStage(params, bse, omega, tuple(stages.instruments), self._strength)

    def _check_ratio(self, test: str, cure: str = "") -> None:
        _ = self._stages
        if self.model.specification.settings.priors:
            raise InputError(
                f"{test} compares maxima of the likelihood, so fit without priors."
            )
        if self._clusters is not None:
            warn_of_clusters(test, cure)

    def exogeneity_test(self) -> FrontierTest:
        """Test by the likelihood ratio that no input is endogenous.

        Returns
        -------
        FrontierTest
            A small ``pvalue`` says that the fit without instruments is biased.
        """
        self._check_ratio(
            "exogeneity_test", " The summary's Wald test allows for them."
        )
        return self._exogeneity

    def overidentification_test(self) -> FrontierTest:
        """Test by the likelihood ratio that the instruments are valid.

        Returns
        -------
        FrontierTest
            A small ``pvalue`` says that an instrument acts on the outcome itself. It is
            NaN if there are no more instruments than endogenous expressions.
        """
        self._check_ratio("overidentification_test")
        return self._validity

    def weak_instrument_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals that hold however weak the instruments.

        They invert the conditional likelihood-ratio test (Moreira, 2003), which is
        Anderson and Rubin's if there is no instrument to spare.
        `conf_int` gives the same when a first-stage F is under 10.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            For each coefficient of an endogenous input, other than a spline's, the
            limits in columns 0 and 1. They are infinite if the data set none.
        """
        _ = self._stages
        found = self._conditional_ratio
        return pd.DataFrame(found.limits(check_alpha(alpha)), list(found.names))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:  # noqa: D102
        limits = super().conf_int(alpha, cols)
        if self._is_weak:
            for name, found in self.weak_instrument_interval(alpha).iterrows():
                limits.loc[limits.index == name] = found.to_numpy()
        return limits

    conf_int.__doc__ = FitState.conf_int.__doc__

    @cached_property
    def pvalues(self) -> pd.Series:  # noqa: D102
        pvalues = super().pvalues
        if self._is_weak:
            found = self._conditional_ratio
            pvalues[list(found.names)] = found.pvalues()
        return pvalues

    pvalues.__doc__ = FitState.pvalues.__doc__

    def _with_first_stages(self, report: Report, alpha: float) -> Report:
        """Add any first stages and their tests to the fit's report."""
        specification, tests = self.model.specification, {}
        if not specification.first_stages:
            return report
        if not specification.settings.priors:
            tests["Exogenous inputs (LR)"] = self._exogeneity
            tests["Valid instruments (LR)"] = self._validity
        if (self._is_robust or not tests) and not self._covariance.failure:
            controls = self._stages.controls
            values = self.params[controls].to_numpy()
            inverse = np.linalg.pinv(self.cov_params().loc[controls, controls])
            statistic, df = values @ inverse @ values, len(controls)
            tests["Exogenous inputs (Wald)"] = FrontierTest(
                "", statistic, special.chdtrc(df, statistic), "", df
            )
        if self._is_robust:
            note = "The LR tests ignore cov_type, and the Wald test follows it."
            report = replace(report, notes=[*report.notes, note])
        return self.first_stage.added_to(report, tests, alpha)
