"""The results of SFMA and PanelSFMA."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference import hypothesis_tests
from sfmastats.inference.covariance import Covariance, covariance
from sfmastats.inference.fit_facts import Digest, digest
from sfmastats.inference.hypothesis_tests import FrontierTest, Heterogeneity
from sfmastats.inference.marginal_effects import MarginalEffects
from sfmastats.inference.prediction import Prediction, analytic_prediction
from sfmastats.inference.row_scores import RowScores
from sfmastats.inference.wald import WaldInference
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA
from sfmastats.options import check_alpha, check_flag
from sfmastats.results.base import FrontierResults
from sfmastats.results.bootstrap import BootstrapResults, bootstrap, cluster_codes
from sfmastats.tables.fit_summary import sfma_report
from sfmastats.tables.summary import Summary, Summary2
from sfmastats.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from sfmastats.plots.frontier import Decoration


class SFMAResults(FrontierResults, WaldInference):
    """A fit of `SFMA` or `PanelSFMA`.

    Values for rows are on the data's own index, for every complete row, trimmed or
    not. Whatever needs another pass over the rows waits until it is asked for.

    Attributes
    ----------
    nobs : int or float
        The number of kept rows, counting weights.
    converged : bool
        Whether the optimality conditions hold at a finite point.
    """

    def __init__(
        self, model: Any, estimates: Estimates, clusters: Array | None = None
    ) -> None:
        # The base class would compute the covariance at once, so it is not called.
        self.model, self._estimates, self._clusters = model, estimates, clusters
        self.nobs = int(estimates.nobs) if estimates.nobs % 1 == 0 else estimates.nobs
        self.converged = estimates.status == "converged"
        self.cov_type, self.cov_kwds = estimates.settings.cov_type, dict[str, Any]()
        self.scale, self.k_constant = 1.0, model.k_constant
        self.df_resid = self.nobs - estimates.free
        self.df_model = estimates.free - model.k_extra - model.k_constant
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": estimates.iterations,
            "status": estimates.status,
        }
        self.mle_settings = {
            "optimizer": estimates.settings.method,
            **vars(estimates.settings),
        }

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: results are made by ``fit``, and do not change."""
        raise NotImplementedError(
            "Results do not change once made. Call the model's fit."
        )

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "estimates": self._estimates,
            "clusters": self._clusters,
            "covariance": self._covariance,
            "digest": self._digest,
        }

    @classmethod
    def _from_state(cls, **state: Any) -> "SFMAResults":
        clusters = state["clusters"] if state["model"].inputs.matrices else None
        results = cls(state["model"], state["estimates"], clusters)
        results._covariance, results._digest = state["covariance"], state["digest"]
        return results

    @cached_property
    def _scores(self) -> RowScores:
        return RowScores(self.model.specification, self._estimates)

    @cached_property
    def _digest(self) -> Digest:  # type: ignore[override]
        return digest(self._scores)

    @cached_property
    def _covariance(self) -> Covariance:  # type: ignore[override]
        found = covariance(self.model.specification, self._estimates, self._clusters)
        if found.failure:
            warn(f"There are no standard errors: {found.failure}.", InferenceWarning)
        return found

    @cached_property
    def params(self) -> pd.Series:
        """The frontier's coefficients, then any of eta, gamma, mu and decay."""
        specification = self.model.specification
        return pd.Series(
            specification.params_of(self._estimates.point), specification.param_names
        )

    @property
    def llf(self) -> float:
        """The log-likelihood of the kept rows, with all constants and no priors."""
        return self._estimates.llf

    def _variance(self, key: str) -> float:
        if key in self.inputs.designs:
            return float(getattr(self._digest, key))
        return float(np.exp(self._estimates.point.get(key, [-np.inf])[0]))

    @property
    def eta(self) -> float:
        """The variance parameter of inefficiency; with a formula, its mean."""
        return self._variance(ETA)

    @property
    def gamma(self) -> float:
        """The variance of the random effect; with a formula, its mean."""
        return self._variance(GAMMA)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Inequalities do not lower the count of parameters."""
        return 2 * self._estimates.free - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion; after REML, on the residual degrees of freedom."""
        spent = (self.df_model + self.k_constant) * self._estimates.settings.reml
        return float(self._estimates.free * np.log(self.nobs - spent) - 2 * self.llf)

    @property
    def active_constraints(self) -> list[str]:
        """The inequalities that hold with equality."""
        return list(self._digest.active)

    @property
    def trimmed(self) -> pd.Series:
        """Whether each row was trimmed."""
        return self._by_row(self._scores.trimmed, "trimmed")

    def _frontier_matrix(self, exog: Any, transform: bool) -> tuple[Array, pd.Index]:
        if exog is None or check_flag("transform", transform):
            return self.inputs.matrix_at(PREDICTORS, exog)
        return Design.of_columns(self.inputs.designs[PREDICTORS].names).on_new(exog)

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """Return the frontier.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            New data; by default the fitted rows. A missing value gives NaN.
        transform : bool
            If False, `exog` holds the columns of the design, not of the data.

        Returns
        -------
        Series
        """
        x, index = self._frontier_matrix(exog, transform)
        return pd.Series(x @ self._estimates.point[FRONTIER], index, name="frontier")

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Return the frontier with its confidence band; see `predict`."""
        x, index = self._frontier_matrix(exog, transform)
        point, between = self._estimates.point, None
        if ETA not in self.model.specification.names:
            if GAMMA not in self.inputs.designs:
                between = self.gamma
            elif transform and not self.inputs.designs[GAMMA].from_array:
                between = np.exp(self.inputs.matrix_at(GAMMA, exog)[0] @ point[GAMMA])
        return analytic_prediction(x, index, point[FRONTIER], self._covariance, between)

    def slope(self, variable: str, new: Any = None) -> pd.Series:
        """Return the frontier's derivative in a variable.

        Parameters
        ----------
        variable : str
            A column, or a function of one as the formula has it. In a log-log model,
            ``"np.log(x)"`` gives the elasticity.
        new : DataFrame, optional
            New data; by default the fitted rows.

        Returns
        -------
        Series
        """
        design = self.inputs.designs[PREDICTORS]
        derivative = partial(design.derivative, variable=variable)
        if new is None:
            index = self.inputs.with_rows().index
            x = derivative(self.inputs.columns, index)
        else:
            x, index = design.on_new(new, derivative)
        return pd.Series(x @ self._estimates.point[FRONTIER], index, name="slope")

    def _need_inefficiency(self, method: str) -> RowScores:
        if ETA not in self.model.specification.names:
            raise InputError(
                f"{method} has no meaning with inefficiency=None. For how far each "
                "study lies from the mean, see random_effects()."
            )
        return self._scores

    def inefficiency(self, method: str = "mean") -> pd.Series:
        """Return each row's distance from the frontier, in the units of the outcome.

        Parameters
        ----------
        method : {"mean", "mode"}
            Which summary of inefficiency given the residual; the paper uses the mode.

        Returns
        -------
        Series
        """
        check_choice("method", method, ("mean", "mode"))
        law = self._need_inefficiency("inefficiency").conditional
        return self._by_row(
            law.mean() if method == "mean" else law.mode(), "inefficiency"
        )

    def efficiency(self, scale: str = "log") -> pd.Series:
        """Return each row's efficiency, at most one.

        Parameters
        ----------
        scale : {"log", "level"}
            For an outcome in logs, E[exp(-v)] given the residual. For one in levels,
            (f - v) / f, or f / (f + v) for cost, with v at its conditional mean.

        Returns
        -------
        Series
        """
        scores = self._need_inefficiency("efficiency")
        return self._by_row(scores.efficiency(scale, self.fittedvalues), "efficiency")

    def efficiency_frame(self, alpha: float = 0.05, scale: str = "log") -> pd.DataFrame:
        """Return inefficiency and efficiency, with intervals and ranks.

        The intervals are Horrace and Schmidt's, which take the parameters as known.
        Rank 1 is the most efficient row, or entity where its rows share one score.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.
        scale : {"log", "level"}
            As in `efficiency`.

        Returns
        -------
        DataFrame
        """
        scores = self._need_inefficiency("efficiency_frame")
        return scores.efficiency_frame(check_alpha(alpha), scale, self.fittedvalues)

    def random_effects(self) -> pd.Series:
        """Return the conditional mean of each row's random effect u."""
        return self._by_row(self._scores.random_effects(), "random_effect")

    def trimmed_report(self) -> pd.DataFrame:
        """Return the trimmed rows, most extreme first.

        Returns
        -------
        DataFrame
            The data's columns, then ``frontier``, ``residual``, ``side`` and the
            two-sided ``tail_probability``. A name that the data use gains ``_fit``.
        """
        return self._scores.trimmed_report(self.fittedvalues, self.resid)

    def marginal_effects(self) -> pd.DataFrame:
        """Return the derivative of each row's mean inefficiency in each determinant.

        For a category, it is the change from its first level.
        """
        effects = MarginalEffects(self.model.specification, self._estimates)
        return effects.by_row(self._estimates.point)

    def average_marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean of `marginal_effects` in the kept rows, with its errors."""
        effects = MarginalEffects(self.model.specification, self._estimates)
        return effects.average(self._covariance.root, alpha)

    def lr_test(self) -> FrontierTest:
        """Test for no inefficiency by the likelihood ratio, on a chi-square mixture."""
        return hypothesis_tests.lr_test(self.model.specification, self._estimates)

    def skew_test(self) -> FrontierTest:
        """Test for no inefficiency by the skew of the residuals (Coelli, 1995)."""
        return hypothesis_tests.skew_test(self.model.specification, self._estimates)

    def heterogeneity(self, alpha: float = 0.05) -> Heterogeneity:
        """Return a meta-analysis's Q, I2 and 1 - alpha interval for gamma."""
        arguments = (self.model.specification, self._estimates, self.gamma)
        return hypothesis_tests.heterogeneity(*arguments, check_alpha(alpha))

    def bootstrap(
        self,
        reps: int = 500,
        seed: int = 0,
        groups: Any = None,
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> BootstrapResults:
        """Refit on resamples, trimming included, with the knots held.

        Parameters
        ----------
        reps : int
            The number of refits.
        seed : int
            Seeds the draws. The numbers do not depend on `n_jobs`.
        groups : str or array_like, optional
            The clusters to draw. By default they are those of a fit with
            ``cov_type="cluster"``, and otherwise rows or a panel's entities.
        n_jobs : int or None
            As in joblib; -1 uses every core, or every worker of a Dask cluster.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        BootstrapResults
        """
        clusters = self._clusters
        if groups is not None:
            clusters = cluster_codes(self.model.specification, groups)
        return bootstrap(
            self.model, self._estimates, reps, seed, clusters, n_jobs, progress
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the names of the outcome and of the parameters, and the title.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        Summary
        """
        return sfma_report(self, yname, xname, title, alpha).summary()

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """Summarise the fit as `summary` does, with `tables` that are DataFrames."""
        return sfma_report(self, yname, xname, title, alpha).summary2(float_format)

    def _decoration(self, alpha: float | None) -> "Decoration":
        from sfmastats.plots.frontier import Decoration

        se = self.inputs.with_rows().numbers.get("se")
        curve = "Frontier" if ETA in self.model.specification.names else "Mean"
        return Decoration(self._scores.trimmed, se, self.get_prediction, alpha, curve)

    def plot_efficiency(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, scale: str = "log"
    ) -> "Figure":
        """Draw the ranked efficiencies with their intervals; see `efficiency_frame`.

        A panel shows each entity once, in its last period.
        """
        from sfmastats.plots.scores import plot_efficiency

        frame = self.efficiency_frame(alpha, scale)
        return plot_efficiency(frame, self._scores, alpha, ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw the residuals against the fitted law, in three panels."""
        from sfmastats.plots.scores import plot_diagnostics

        return plot_diagnostics(self._scores, self.fittedvalues.to_numpy())

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        name = type(self.model).__name__
        return f"<{name} results: llf = {self.llf:.3f}{state}; see summary()>"
