"""What a latent-class fit says about frontiers and rows, by class or weighted."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sfmastats.estimation.new_rows import refuse_rows_as
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.inference.efficiency import Efficiency, choose_efficiency
from sfmastats.inference.prediction import Prediction
from sfmastats.latent.known_rows import fitted_places, outcome_of
from sfmastats.latent.mixture import Membership
from sfmastats.latent.specification import MEMBERSHIP
from sfmastats.latent.state import ClassState
from sfmastats.likelihood.law import ETA
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.options import check_alpha, check_flag
from sfmastats.results.sfma import SFMAResults
from sfmastats.typing import Array

Table = TypeVar("Table", pd.Series, pd.DataFrame)
#: A class's number from 1, or its name; None for all.
Class = int | str | None


class ClassMethods(ClassState):
    """The questions of `SFMAResults`, each with ``cls=`` to pick one class."""

    def _prior(self, new: Any, rows: int) -> Array:
        """Return each class's probability for some rows, before their outcomes."""
        z = np.ones((rows, 1))
        if MEMBERSHIP in self.inputs.designs:
            try:
                z = self.inputs.matrix_at(MEMBERSHIP, new)[0]
            except InputError as error:
                why = "class_formula weights the classes, unless cls= picks one."
                raise InputError(f"{error} {why}") from error
        members = Membership(IndependentRows(), z, np.ones(rows))
        return members.prior(self._classes.logits)[1]

    def class_probabilities(
        self, new: Any = None, *, prior: bool = False, se: Any = None
    ) -> pd.DataFrame:
        """Return each row's probability of being in each class.

        Parameters
        ----------
        new : DataFrame, optional
            Other rows, with their outcome. An entity's fitted rows count too.
        prior : bool
            Use `class_formula` alone, and not the outcome.
        se : str, float or array_like, optional
            The standard errors of `new`, if they are not found as the fit's were.

        Returns
        -------
        DataFrame
            Columns ``class1``, ``class2`` and so on. ``idxmax(axis=1)`` gives each
            row's likeliest class.
        """
        if not check_flag("prior", prior):
            return self._scores_of(new, se).probabilities()
        if se is not None:
            raise InputError("se has no effect with prior=True. Drop it.")
        key = MEMBERSHIP if MEMBERSHIP in self.inputs.designs else None
        index = self.inputs.matrix_at(key, new)[1] if key else self.predict(new).index
        labels = self.model.specification.labels
        return pd.DataFrame(self._prior(new, len(index)).T, index, labels)

    def _weights(self, new: Any, index: pd.Index) -> Array:
        """Return the classes' probabilities for rows whose frontier is asked for."""
        if new is None:
            return self._scores.posterior
        if self.inputs.matrices:
            places = fitted_places(self.inputs, new, index)
            known = self._scores.posterior[:, places]
            if (places >= 0).all():
                return known
            return np.where(places >= 0, known, self._prior(new, len(index)))
        if outcome_of(self.inputs, new) is None:
            return self._prior(new, len(index))
        warn(
            "remove_data() took away which rows were fitted, so these are classed by "
            "their own outcomes. For a forecast, drop the outcome or give cls=.",
            InferenceWarning,
        )
        return self.class_probabilities(new).to_numpy().T

    def _weighted(
        self, ask: Callable[[SFMAResults], Table], new: Any, cls: Class
    ) -> Table:
        """Return one class's answer, or the mean of all under their probabilities."""
        if cls is not None:
            return ask(self._view(self._which(cls)))
        answers = [ask(self._view(i)) for i in range(len(self._classes.points))]
        shares = self._weights(new, answers[0].index)
        parts = [each.mul(p, axis=0) for each, p in zip(answers, shares, strict=True)]
        return sum(parts[1:], parts[0])

    def predict(
        self, exog: Any = None, transform: bool = True, *, cls: Class = None
    ) -> pd.Series:
        """Return one class's frontier, or the classes' mean.

        Parameters
        ----------
        exog, transform
            As in `SFMAResults.predict`.
        cls : int or str, optional
            The class. Without it, the fitted rows are weighted by their
            `class_probabilities`. So are rows of a fitted entity, and fitted rows that
            are given again with their label and outcome, whatever their inputs. Others
            are weighted by `class_formula` alone, as their outcome is to be predicted.

        Returns
        -------
        Series
        """
        return self._weighted(lambda fit: fit.predict(exog, transform), exog, cls)

    def _moved(self, outcome: Array, rows: pd.DataFrame) -> Array:
        moved = self._weighted(lambda fit: fit.predict(rows), None, None)
        return outcome + moved.to_numpy() - self.fittedvalues.to_numpy()

    def slope(self, variable: str, new: Any = None, *, cls: Class = None) -> pd.Series:
        """Return the frontiers' derivative in a variable, weighted as in `predict`."""
        return self._weighted(lambda fit: fit.slope(variable, new), new, cls)

    def elasticities(
        self,
        new: Any = None,
        inputs: Any = None,
        outputs: Any = None,
        *,
        cls: Class = None,
    ) -> pd.DataFrame:
        """Return each row's elasticities, weighted as in `predict`."""
        return self._weighted(
            lambda fit: fit.elasticities(new, inputs, outputs), new, cls
        )

    def marginal_effects(self, *, cls: Class = None) -> pd.DataFrame:
        """Return the determinants' effects on inefficiency, with the classes held."""
        return self._weighted(lambda fit: fit.marginal_effects(), None, cls)

    def _averaged(
        self, ask: Callable[[SFMAResults], pd.DataFrame], cls: Class
    ) -> pd.DataFrame:
        if cls is not None:
            return ask(self._with_errors(self._which(cls), of_members=True))
        labels = self.model.specification.labels
        return pd.concat({label: self._averaged(ask, label) for label in labels})

    def average_elasticities(
        self,
        alpha: float = 0.05,
        inputs: Any = None,
        outputs: Any = None,
        *,
        cls: Class = None,
    ) -> pd.DataFrame:
        """Return each class's mean elasticities, with their errors.

        A row counts by its probability of being in the class, which the errors take as
        given. Without `cls`, the index has the class as its first level.
        """
        return self._averaged(
            lambda fit: fit.average_elasticities(alpha, inputs, outputs), cls
        )

    def average_marginal_effects(
        self, alpha: float = 0.05, *, cls: Class = None
    ) -> pd.DataFrame:
        """Return each class's mean `marginal_effects`, as in `average_elasticities`."""
        return self._averaged(lambda fit: fit.average_marginal_effects(alpha), cls)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, cls: Class = None
    ) -> Prediction:
        """Return the frontier of the class `cls`, with its confidence band.

        The band allows for not knowing which rows are in the class.
        """
        view = self._with_errors(self._which(cls, "A band"))
        return view.get_prediction(exog, transform)

    def draws(self, *args: Any, cls: Class = None, **options: Any) -> pd.DataFrame:
        """Draw frontiers of the class `cls`; see `SFMAResults.draws`.

        With one seed, the same column of each class is one joint draw.
        """
        return self._with_errors(self._which(cls, "A draw")).draws(*args, **options)

    def required(self, *args: Any, cls: Class = None, **options: Any) -> pd.DataFrame:
        """Return the input that the class `cls` needs; see `SFMAResults.required`."""
        return self._with_errors(self._which(cls, "required")).required(
            *args, **options
        )

    def regularity(self, *args: Any, cls: Class = None, **options: Any) -> pd.DataFrame:
        """Return where the class `cls` is regular; see `SFMAResults.regularity`."""
        return self._view(self._which(cls, "regularity")).regularity(*args, **options)

    def _check_frontier(self, method: str) -> None:
        if ETA not in self.model.specification.shared.names:
            raise InputError(f"{method} has no meaning with inefficiency=None.")

    def _ratio(self, scale: str | None) -> Efficiency:
        shared = self.model.specification.shared
        return choose_efficiency(shared.outcome_scale, scale, shared.settings.cost)

    def inefficiency(
        self,
        method: str = "mean",
        new: Any = None,
        *,
        cls: Class = None,
        se: Any = None,
    ) -> pd.Series:
        """Return each row's distance from its frontier, in the left side's units.

        Parameters
        ----------
        method, new, se
            As in `SFMAResults.inefficiency`.
        cls : int or str, optional
            Score every row as if it were in this class. By default the classes' scores
            are weighted by `class_probabilities`.

        Returns
        -------
        Series
        """
        self._check_frontier("inefficiency")
        if cls is not None:
            return self._view(self._which(cls)).inefficiency(method, new, se=se)
        refuse_rows_as("method", method)
        check_choice("method", method, ("mean", "mode"))
        return self._scores_of(new, se).inefficiency(method)

    def efficiency(
        self,
        scale: str | None = None,
        new: Any = None,
        *,
        cls: Class = None,
        se: Any = None,
    ) -> pd.Series:
        """Return each row's efficiency, at most one.

        `cls` is as in `inefficiency`, and the rest as in `SFMAResults.efficiency`.
        """
        self._check_frontier("efficiency")
        if cls is not None:
            return self._view(self._which(cls)).efficiency(scale, new, se=se)
        refuse_rows_as("scale", scale)
        return self._scores_of(new, se).efficiency(self._ratio(scale))

    def efficiency_frame(
        self,
        alpha: float = 0.05,
        scale: str | None = None,
        new: Any = None,
        *,
        cls: Class = None,
        estimation_error: bool = False,
        se: Any = None,
    ) -> pd.DataFrame:
        """Return inefficiency and efficiency, with intervals and ranks.

        Without `cls`, the intervals are quantiles of the mixture, and so allow for
        doubt about a row's class. The rest is as in `SFMAResults.efficiency_frame`, but
        `estimation_error` needs `cls`.
        """
        self._check_frontier("efficiency_frame")
        if check_flag("estimation_error", estimation_error):
            view = self._with_errors(self._which(cls, "estimation_error=True"))
            return view.efficiency_frame(
                alpha, scale, new, estimation_error=True, se=se
            )
        if cls is not None:
            return self._view(self._which(cls)).efficiency_frame(
                alpha, scale, new, se=se
            )
        refuse_rows_as("alpha", alpha)
        return self._scores_of(new, se).frame(self._ratio(scale), check_alpha(alpha))
