"""The results of LatentClassSFMA."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from sfmastats.estimation.estimate import Estimates
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.latent.class_methods import Class, ClassMethods
from sfmastats.latent.estimate import Survey
from sfmastats.latent.state import ClassModel
from sfmastats.latent.summary import class_report, class_table
from sfmastats.likelihood.law import FRONTIER
from sfmastats.options import check_alpha, check_flag, reject_unknown
from sfmastats.results.sfma import SFMAResults
from sfmastats.tables.summary import Summary, Summary2
from sfmastats.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TABLE_OPTIONS = (
    "stars",
    "fold_splines",
    "digits",
    "title",
    "labels",
    "drop",
    "base_levels",
)
_SAVED = ("_covariance", "_digests", "_digest")


class LatentClassResults(ClassMethods):
    """A fit of `LatentClassSFMA`.

    Classes are numbered by falling share. Where a method takes ``cls=``, that is a
    class's number, from 1, or its name, such as ``"class2"``.

    Attributes
    ----------
    nobs : int or float
        The number of rows, counting weights.
    llf : float
        The log-likelihood, with its constants and without any priors.
    converged : bool
        Whether the optimality conditions hold at a finite point with noise.
    mle_retvals : dict
        With ``starts``, how many were tried, and ``reached``, how many led here.
    """

    def __init__(
        self,
        model: ClassModel,
        estimates: Estimates,
        survey: Survey,
        clusters: Array | None = None,
    ) -> None:
        # The base class would compute the covariance at once, so it is not called.
        self.model, self._estimates = model, estimates
        self._survey, self._clusters = survey, clusters
        self.nobs = int(estimates.nobs) if estimates.nobs % 1 == 0 else estimates.nobs
        self.converged = estimates.status == "converged"
        self.cov_type, self.scale = estimates.settings.cov_type, 1.0
        specification, self.k_constant = model.specification, model.k_constant
        errors = len(specification.shared.param_names)
        errors -= len(specification.shared.names[FRONTIER])
        self.df_resid = self.nobs - estimates.free
        self.df_model = (
            estimates.free - specification.classes * errors - self.k_constant
        )
        self.cov_kwds: dict[str, Any] = {}
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": estimates.iterations,
            "status": estimates.status,
            "starts": len(survey.endings),
            "reached": survey.reached,
        }
        self.mle_settings = {"optimizer": "newton", **vars(estimates.settings)}

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "estimates": self._estimates,
            "survey": self._survey,
            "clusters": self._clusters,
            "derived": {name: getattr(self, name) for name in _SAVED},
        }

    @classmethod
    def _from_state(cls, **state: Any) -> "LatentClassResults":
        clusters = state["clusters"] if state["model"].inputs.matrices else None
        results = cls(state["model"], state["estimates"], state["survey"], clusters)
        for name, value in state["derived"].items():
            setattr(results, name, value)
        return results

    @cached_property
    def params(self) -> pd.Series:
        """Each class's frontier and variances, and then the logits."""
        specification = self.model.specification
        values = specification.params_of(self._estimates.point)
        return pd.Series(values, specification.param_names)

    @property
    def llf(self) -> float:  # noqa: D102 - with the attributes
        return self._estimates.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Boundaries and inequalities do not lower the count."""
        return 2 * self._estimates.free - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, on the number of rows."""
        return float(self._estimates.free * np.log(self.nobs) - 2 * self.llf)

    @property
    def class_shares(self) -> pd.Series:
        """Each class's mean probability, over the rows or else the entities."""
        return self._by_class(self._survey.shares, "share")

    @property
    def on_boundary(self) -> list[str]:
        """The parameters on their boundary, which have no standard error."""
        return self.params.index[self._on_boundary].tolist()

    @property
    def active_constraints(self) -> list[str]:
        """The inequalities that hold with equality, each with its class."""
        return list(self._digest.active)

    @property
    def peaks(self) -> pd.DataFrame:
        """Where the starts led: ``llf``, ``status``, and how many ``starts``.

        Any priors' cost is taken from ``llf``. In a large sample the starts climb on a
        subsample, and those that are not followed up on the whole have NaN.
        """
        survey = self._survey
        ends = pd.DataFrame({"llf": survey.heights.round(3), "status": survey.endings})
        found = ends.value_counts(dropna=False).rename("starts").reset_index()
        return found.sort_values("llf", ascending=False, ignore_index=True)

    def equality_test(self) -> WaldTestResults:
        """Test whether each term of the frontier is the same in all classes, by Wald.

        The classes are taken to exist: `select_classes` judges their number. A term
        under a shape gets no p-value.
        """
        first, *others = self.model.specification.places[:-1]
        if not others:
            raise InputError("One class has no others to differ from. Use SFMA.")
        identity, table = np.eye(len(self.params)), {}
        for name, at in self.inputs.designs[PREDICTORS].term_columns().items():
            rows = np.vstack([(identity[first] - identity[p])[[*at]] for p in others])
            table[name] = (np.nan, np.nan, len(rows))
            if not self._is_constrained[rows.any(axis=0)].any():
                test = self.wald_test(rows)
                table[name] = (test.statistic, test.pvalue, len(rows))
        columns = ["statistic", "pvalue", "df_constraint"]
        frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
        return WaldTestResults(None, "chi2", None, table=frame)

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> WaldTestResults:
        """Refuse: each class has a copy of each term."""
        raise NotImplementedError(
            "wald_test_terms is not offered with classes. equality_test() asks if "
            'they share a term, and wald_test takes any hypothesis, as "class1:x = 0".'
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX; see `SFMAResults.summary`."""
        return class_report(self, yname, xname, title, alpha).summary()

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """Summarise the fit as `summary` does, with `tables` that are DataFrames."""
        return class_report(self, yname, xname, title, alpha).summary2(float_format)

    def class_table(self, **options: Any) -> Summary:
        """Return the table of a paper, with a column for each class.

        Parameters
        ----------
        **options
            `stars`, `fold_splines`, `digits`, `title`, `labels`, `drop` and
            `base_levels`, as in `compare_fits`.

        Returns
        -------
        Summary
        """
        unknown = {k: v for k, v in options.items() if k not in _TABLE_OPTIONS}
        reject_unknown(unknown, also=_TABLE_OPTIONS)
        return class_table(self, options)

    def plot_frontier(
        self,
        x: str | None = None,
        ax: "Axes | None" = None,
        *,
        cls: Class = None,
        alpha: float | None = 0.05,
        original_scale: bool = True,
        label: Any = None,
        highlight: Any = None,
        simultaneous: bool = False,
    ) -> "Figure":
        """Draw each class's frontier and band, over the rows likeliest to be in it.

        `cls` draws one class alone. The other arguments are those of
        `SFMAResults.plot_frontier`, but a category is held at its commonest level.
        """
        from sfmastats.latent.plots import plot_classes

        if (at_once := check_flag("simultaneous", simultaneous)) and alpha is None:
            raise InputError("simultaneous=True needs a band, and alpha=None has none.")
        everyone = list(range(self.model.specification.classes))
        shown = everyone if cls is None else [self._which(cls)]
        alpha = None if alpha is None else check_alpha(alpha)
        own_units = check_flag("original_scale", original_scale)
        return plot_classes(
            self, shown, x, ax, alpha, own_units, at_once, label, highlight
        )

    def plot_surface(self, *args: Any, cls: Class = None, **options: Any) -> "Figure":
        """Draw contours of the class `cls`; see `SFMAResults.plot_surface`."""
        return self._view(self._which(cls, "A surface")).plot_surface(*args, **options)

    def plot_efficiency(
        self,
        ax: "Axes | None" = None,
        *,
        cls: Class = None,
        alpha: float = 0.05,
        scale: str | None = None,
        label: Any = None,
        highlight: Any = None,
    ) -> "Figure":
        """Draw the rows' ranked efficiencies with their intervals.

        With `cls`, they are the rows likeliest to be in that class, scored in it. The
        other arguments are those of `SFMAResults.plot_efficiency`.
        """
        from sfmastats.plots.names import row_labels
        from sfmastats.plots.scores import plot_efficiency

        frame, shown = (
            self.efficiency_frame(alpha, scale, cls=cls),
            self.inputs.weights > 0,
        )
        units = "Rows"
        if cls is not None:
            which = self._which(cls)
            shown &= self._scores.posterior.argmax(axis=0) == which
            units += f" of {self.model.specification.labels[which]}"
            if not shown.any():
                raise InputError(f"No row has cls={cls!r} as its likeliest class.")
        frame = frame.assign(label=row_labels(self.inputs, label).array, trimmed=False)
        has_names = label is not None
        return plot_efficiency(
            frame[shown], units, alpha, ax, has_names, highlight, "overall"
        )

    def __getattr__(self, name: str) -> NoReturn:
        message = f"{type(self).__name__!r} object has no attribute {name!r}"
        if hasattr(SFMAResults, name) and not hasattr(type(self), name):
            message += (
                ", which belongs to a fit of one frontier. Each class's parameters are "
                "in params, and model.select_classes() compares models."
            )
        raise AttributeError(message)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        shares = ", ".join(f"{share:.0%}" for share in self._survey.shares)
        return (
            f"<LatentClassSFMA results: shares {shares}, llf = {self.llf:.3f}{state}; "
            "see summary()>"
        )
