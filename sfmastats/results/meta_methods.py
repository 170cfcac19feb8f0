"""What a meta-analysis offers: its two figures, and the test that goes with one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sfmastats.estimation.estimate import estimate
from sfmastats.estimation.outcome_scale import OutcomeScale, scale_of
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.inference.meta import egger, knapp_hartung
from sfmastats.inference.meta.studies import Studies, check_has_studies
from sfmastats.options import check_alpha, check_flag
from sfmastats.results.frontier_methods import FrontierMethods

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MetaMethods(FrontierMethods):
    """Forest and funnel plots, and Egger's test."""

    def _begin_inference(self, cov_kwds: Mapping[str, Any] | None) -> None:
        knapp_hartung.check(self.model.specification, self._estimates)
        super()._begin_inference(cov_kwds)

    def _studies(self, method: str) -> Studies:
        check_has_studies(self.model.specification, method)
        return Studies.of(self._scores)

    def _shown_scale(self, original_scale: bool, ratios: bool) -> OutcomeScale:
        scale, left = scale_of(self.model), self.inputs.designs[OUTCOME].names[0]
        undo = check_flag("original_scale", original_scale)
        if not check_flag("ratios", ratios):
            return scale if undo else OutcomeScale(None, left)
        if not undo or scale.kind == "level":
            raise InputError(
                "ratios=True undoes a log, which contradicts "
                + ('outcome_scale="level".' if undo else "original_scale=False.")
            )
        return scale if scale.kind == "log" else OutcomeScale("log", f"exp({left})")

    def egger_test(self, kind: str = "mixed", alpha: float = 0.05) -> egger.EggerTest:
        """Test for funnel asymmetry, by adding the standard error as a moderator.

        Asymmetry may come from unpublished studies, or from real differences between
        small and large ones.

        Parameters
        ----------
        kind : {"mixed", "classical"}
            "mixed" refits this model with this fit's options, `cov_type` included, as
            metafor's ``regtest`` does. "classical" is Egger's weighted regression,
            which has a multiplicative dispersion in place of gamma.
        alpha : float
            One less the level of the interval for ``limit``.

        Returns
        -------
        EggerTest
            With ``statistic``, ``pvalue``, ``df``, ``slope`` and ``limit``.
        """
        check_choice("kind", kind, ("mixed", "classical"))
        specification, settings = self.model.specification, self._estimates.settings
        check_has_studies(specification, "egger_test")
        alpha, terms = check_alpha(alpha), self.inputs.matrices[PREDICTORS]
        if kind == "classical":
            specification, settings = egger.as_classical(specification, self._estimates)
        specification = egger.with_se_as_moderator(specification)
        if self._estimates.is_trimmed:
            warn(
                "Trimming cuts the studies that make a funnel lopsided, so egger_test "
                "may miss that. Test an untrimmed fit.",
                InferenceWarning,
            )
        try:
            settings = replace(settings, progress=False)
            estimates = estimate(specification, settings, clusters=self._clusters)
        except InputError as error:
            raise InputError(
                f"egger_test adds se as the term {egger.ADDED}, and that model can't "
                f"be fitted. {error}"
            ) from error
        state = {**self.model._state(), "specification": specification}
        fit = type(self)(self.model._from_state(**state), estimates, self._clusters)
        if not fit.converged:
            warn("The fit of egger_test did not converge.", InferenceWarning)
        limit = [np.nan] * 3
        if (terms == 1).all() and fit.params.index[0] != egger.ADDED:
            limit = [fit.params.iloc[0], *fit.conf_int(alpha).iloc[0]]
        return egger.EggerTest(
            kind,
            float(fit.tvalues[egger.ADDED]),
            float(fit.pvalues[egger.ADDED]),
            fit._covariance.df,
            float(fit.params[egger.ADDED]),
            float(fit.bse[egger.ADDED]),
            float(limit[0]),
            float(limit[1]),
            float(limit[2]),
            gamma=fit.gamma,
            nobs=fit.nobs,
        )

    def plot_forest(
        self,
        label: Any = None,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        ratios: bool = False,
        original_scale: bool = True,
        sort: Any = None,
        new: Any = None,
        xlabel: str | None = None,
    ) -> "Figure":
        """Draw each study with its interval and weight, and then the pooled effect.

        Moderators that are all categories give subgroups, each with its diamond. With
        others, each study has a grey diamond for its fitted value. An entity's rows
        stand together. The figure grows with the studies; where names would be too
        small to read, they are left out, and the studies are sorted by effect.

        Parameters
        ----------
        label : str, list of str or array_like, optional
            The names of the studies, or their columns, as in ``["author", "year"]``; by
            default a panel's entities, or else the index.
        ax : Axes, optional
            Where to draw.
        alpha : float
            One less the level of all intervals.
        ratios : bool
            Take the effects for logs, and show their ratios on a log axis.
        original_scale : bool
            Undo a log or a logit that the formula or `outcome_scale` declares.
        sort : {"effect", "weight"}, str or array_like, optional
            What to order the studies by, such as a column; by default the data's order.
        new : DataFrame or dict, optional
            Values of the moderators, each row of which gets a diamond. By default,
            numeric moderators get one at their weighted mean.
        xlabel : str, optional
            The name of the effect, such as "Risk ratio".

        Returns
        -------
        Figure
        """
        from sfmastats.plots.forest import draw_forest
        from sfmastats.plots.forest_lines import Forest

        studies = self._studies("plot_forest")
        scale = self._shown_scale(original_scale, ratios)
        forest = Forest.of(self, studies, check_alpha(alpha), label, sort, new)
        return draw_forest(forest, scale, xlabel, ax)

    def plot_funnel(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        ratios: bool = False,
        original_scale: bool = True,
        contours: bool = False,
        label: Any = None,
        highlight: Any = None,
        xlabel: str | None = None,
    ) -> "Figure":
        """Draw the effects against their standard errors, the smallest at the top.

        With moderators, the residuals are drawn. The funnel holds 1 - `alpha` of the
        studies if they have one true effect, and the dashed curves if they vary as
        fitted.

        Parameters
        ----------
        ax, alpha, ratios, original_scale, xlabel
            As in `plot_forest`. A logit stays as it is, so that the funnel is straight.
        contours : bool
            Shade where a study's own p-value is below 0.1, 0.05 and 0.01. Gaps outside
            the shading suggest that studies went unpublished.
        label, highlight : optional
            Names on the points, as in `plot_frontier`. The furthest are those that lie
            the most standard deviations from the fit.

        Returns
        -------
        Figure
        """
        from sfmastats.plots.funnel import Funnel, draw_funnel

        studies = self._studies("plot_funnel")
        scale = self._shown_scale(original_scale, ratios)
        funnel = Funnel.of(self, studies, scale, label, highlight)
        shaded = check_flag("contours", contours)
        return draw_funnel(funnel, check_alpha(alpha), shaded, xlabel, ax)
