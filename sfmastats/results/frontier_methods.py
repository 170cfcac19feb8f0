"""What a fit says about its frontier, and how sure that is."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.covariance_options import groupings
from sfmastats.estimation.outcome_scale import scale_of
from sfmastats.exceptions import InferenceWarning, warn
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.marginal_effects import MarginalEffects
from sfmastats.inference.prediction import Prediction
from sfmastats.inference.questions.draws import frontier_draws
from sfmastats.inference.questions.elasticities import Elasticities
from sfmastats.inference.questions.regularity import regularity
from sfmastats.inference.questions.required import required
from sfmastats.inference.uncertainty.clusters import cluster_codes, cluster_doubts
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, GAMMA_ENTITY, NOISE_DF
from sfmastats.options import check_flag
from sfmastats.results.bootstrap import BootstrapResults, bootstrap
from sfmastats.results.fit_state import FitState
from sfmastats.typing import Array


class FrontierMethods(FitState):
    """Predictions, effects and their uncertainty."""

    def _frontier_matrix(self, exog: Any, transform: bool) -> tuple[Array, pd.Index]:
        if exog is None or check_flag("transform", transform):
            return self.inputs.matrix_at(PREDICTORS, exog)
        return self.model._design_matrix(exog)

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
        settings = self.model.specification.settings
        if ETA not in self.model.specification.names and not settings.endogenous:
            if GAMMA not in self.inputs.designs:
                between = self.gamma
            elif transform and not self.inputs.designs[GAMMA].from_array:
                between = np.exp(self.inputs.matrix_at(GAMMA, exog)[0] @ point[GAMMA])
            if between is not None and GAMMA_ENTITY in point:  # a new entity's new row
                between = between + np.exp(point[GAMMA_ENTITY][0])
            if settings.effects == "fixed":
                between = None  # a new entity's effect has no law
        spread, scale = self._uncertainty, scale_of(self.model)
        df = settings.noise_df or float(np.exp(point.get(NOISE_DF, [np.inf])[0]))
        return Prediction.of(spread.band, x, index, spread.kind, scale, between, df)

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

    def draws(
        self,
        new: Any = None,
        size: int = 1000,
        seed: int = 0,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Draw frontiers that the data allow, to carry into a later analysis.

        Each keeps the shape and the bounds. With ``cov_type="bootstrap"`` they are the
        refits, which repeat when `size` exceeds their number.

        Parameters
        ----------
        new : DataFrame, optional
            New data; by default the fitted rows.
        size : int
            The number of draws.
        seed : int
            Seeds them. With one seed, a column is the same curve for any `new`.
        original_scale : bool
            Undo a log or a logit of the outcome.

        Returns
        -------
        DataFrame
            A row for each row of the data, and a column for each draw.
        """
        undo = check_flag("original_scale", original_scale)
        x, index = self.inputs.matrix_at(PREDICTORS, new)
        scale = scale_of(self.model) if undo else None
        return frontier_draws(self._uncertainty, x, index, size, seed, scale)

    def required(
        self,
        variable: str,
        target: Any,
        at: Any = None,
        alpha: float = 0.05,
        divided: bool | None = None,
    ) -> pd.DataFrame:
        """Return the least input at which the frontier reaches each target.

        The interval holds the inputs at which the band holds the target. A falling
        frontier reaches a target by falling to it.

        Parameters
        ----------
        variable : str
            The input, as the data name it. The frontier must be monotone in it.
        target : float or array_like
            In the outcome's own units, with any log or logit undone.
        at : dict, Series or DataFrame, optional
            The other variables, by default at their medians or commonest levels.
            Several rows give an answer for each.
        alpha : float
            One less the confidence level.
        divided : bool, optional
            For a left side such as ``np.log(y / land)``, with ``land`` among the
            inputs: whether `target` is for that ratio. By default it is for ``y``, with
            a warning that False turns off.

        Returns
        -------
        DataFrame
            ``required``, ``lower`` and ``upper``, by target. The search keeps to the
            data's range: ``inf`` if the target is not reached there, and the least
            input in the data if it is reached throughout.
        """
        band, scale = self._uncertainty.band, scale_of(self.model)
        return required(self.inputs, band, scale, variable, target, at, alpha, divided)

    def elasticities(
        self, new: Any = None, inputs: Any = None, outputs: Any = None
    ) -> pd.DataFrame:
        """Return the frontier's elasticity in each input, and returns to scale.

        An elasticity is the percentage change of the outcome, in its own units, for
        one percent more of a variable, through all of the terms that hold it. Where
        the left side is divided by an input or a price, that is undone.

        Parameters
        ----------
        new : DataFrame, optional
            New data; by default the fitted rows.
        inputs : str or list of str, optional
            By default the variables that enter through a log or a spline, but for time
            and dummies. Name a column of logs as ``"np.exp(lnx)"``.
        outputs : str or list of str, optional
            The outputs of a cost frontier.

        Returns
        -------
        DataFrame
            A column for each input, and ``returns_to_scale``, their sum. For cost,
            that is one over the sum for `outputs`, and is left out without them.
        """
        found = Elasticities(self.model.specification, new, inputs, outputs)
        return found.by_row(self._estimates.point)

    def average_elasticities(
        self, alpha: float = 0.05, inputs: Any = None, outputs: Any = None
    ) -> pd.DataFrame:
        """Return the mean of `elasticities` in the kept rows, with its errors.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        inputs, outputs : str or list of str, optional
            As in `elasticities`.

        Returns
        -------
        DataFrame
            ``elasticity``, ``std_err``, ``lower``, ``upper``, and ``share_negative``,
            the share of rows in which it is below zero. The errors take the rows'
            inputs as given.
        """
        found = Elasticities(self.model.specification, None, inputs, outputs)
        return found.average(self._uncertainty, alpha)

    def regularity(
        self, new: Any = None, inputs: Any = None, outputs: Any = None
    ) -> pd.DataFrame:
        """Return whether the frontier at each row behaves as theory asks.

        Parameters
        ----------
        new, inputs
            As in `elasticities`.
        outputs : str or list of str, optional
            The outputs of a cost frontier, whose other inputs are then its prices. By
            default the prices are the model's `homogeneous`, or the numeraire and
            what stands over it.

        Returns
        -------
        DataFrame
            ``monotone``, whether no elasticity is negative; ``curvature``, whether the
            outcome is quasi-concave in the inputs, or cost concave in the prices; and
            ``regular``, whether both hold. Its ``mean()`` gives the shares of rows.
            ``attrs`` names the variables.
        """
        specification = self.model.specification
        found = Elasticities(specification, new, inputs, outputs)
        return regularity(specification, found, self._estimates.point)

    def marginal_effects(self) -> pd.DataFrame:
        """Return the derivative of each row's mean inefficiency in each determinant.

        For a category, it is the change from its first level, through all of its terms.
        """
        effects = MarginalEffects(self.model.specification, self._estimates)
        return effects.by_row(self._estimates.point)

    def average_marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean of `marginal_effects` in the kept rows, with its errors."""
        effects = MarginalEffects(self.model.specification, self._estimates)
        return self._uncertainty.table(effects.mean, "effect", alpha)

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
            The clusters to draw. By default they are those in the fit's
            ``cov_kwds``, and otherwise rows or a panel's entities.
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
            specification = self.model.specification
            clusters = cluster_codes(specification, groupings(groups))
            for doubt in cluster_doubts(specification, self._estimates, clusters):
                warn(doubt, InferenceWarning)
        return bootstrap(
            self.model, self._estimates, reps, seed, clusters, n_jobs, progress
        )
