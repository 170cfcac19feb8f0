"""What SFMA and PanelSFMA share: the likelihood, and fitting it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from statsmodels.base.model import LikelihoodModel

from sfmastats.estimation import likelihood_in_params
from sfmastats.estimation.diagnosis import findings
from sfmastats.estimation.estimate import estimate
from sfmastats.estimation.panels.effects import check_trim_by
from sfmastats.estimation.settings import (
    check_fit_options,
)
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import check_choice, warn
from sfmastats.formula.data.source import caller_names
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.inference.uncertainty.clusters import cluster_codes
from sfmastats.likelihood.law import FRONTIER
from sfmastats.models import selection
from sfmastats.models.specified import SpecifiedModel
from sfmastats.models.specify import respecify
from sfmastats.options import check_flag, reject_unknown
from sfmastats.results.selections import DfSelection, LawSelection, TrimSensitivity
from sfmastats.results.sfma import SFMAResults
from sfmastats.typing import Array


class FrontierLikelihoodModel(SpecifiedModel):
    """A statsmodels likelihood model over a specification. It holds no fitted state."""

    def _attach(
        self, specification: Specification, missing: str, k_constant: int | None = None
    ) -> None:
        self.specification, self.missing = specification, missing
        inputs, names = specification.inputs, specification.names[FRONTIER]
        endog, exog = np.empty(0), np.empty((0, len(names)))
        if inputs.matrices:
            endog, exog = inputs.matrices[OUTCOME][:, 0], inputs.matrices[PREDICTORS]
        self.k_extra = len(specification.param_names) - len(names)
        reported = [specification.param_names[i] for i in specification.reported]
        if specification.settings.panel.free_levels:
            columns = specification.reported[: len(names) - 1]
            exog, names = exog[:, columns], reported[: len(columns)]
        # With hasconst=False, statsmodels does not search the columns once more.
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        if k_constant is None:
            # A new model is checked now; a saved one must open whatever it holds.
            problem = specification.problem
            if specification.homogeneity:
                specification.homogeneity.warn_of_lost_terms()
            k_constant = int(np.linalg.norm(problem.root @ problem.level) > 1 - 1e-9)
            k_constant -= problem.sample.structure.free_levels
        self.k_constant = k_constant
        self.data.ynames = inputs.designs[OUTCOME].names[0]
        self.data.xnames = list(names)
        self.data.param_names = reported
        if inputs.formulas:
            self.formula, self.data.frame = inputs.formulas[PREDICTORS], inputs.frame

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Return a new model of the same rows, with some changes.

        Rows that this model dropped stay out, so the two likelihoods compare unless a
        new column has missing values.

        Parameters
        ----------
        formula : str, optional
            The new formula. A dot stands for the old side, as in ``". ~ . + z"``.
        **options
            Any of `from_formula` but `data` and `subset`. None drops `se`, `weights`,
            a constraint or a parameter's formula.

        Returns
        -------
        SFMA or PanelSFMA

        Examples
        --------
        >>> from sfmastats import SFMA, datasets
        >>> data = datasets.rice.load_pandas().data
        >>> model = SFMA.from_formula("np.log(prod) ~ np.log(area)", data)
        >>> model.update(". ~ . + np.log(npk)", inefficiency="exponential").formula
        'np.log(prod) ~ np.log(area) + np.log(npk)'
        """
        caller = caller_names(options.pop("eval_env", 0))
        missing = options.pop("missing", self.missing)
        specification = self._updated(formula, caller, missing, options)
        return self._from_state(specification=specification, missing=missing)

    def _updated(
        self,
        formula: str | None,
        caller: Mapping[str, Any],
        missing: str,
        options: dict[str, Any],
    ) -> Specification:
        return respecify(self.specification, formula, caller, missing, options, {}, ())

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood of all rows, with all constants and no priors."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: Any) -> Array:
        """Return the weighted log-likelihood of each row, or of each entity."""
        return likelihood_in_params.by_unit(self.specification, params)

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`. At eta = 0 it has none in eta: NaN."""
        return likelihood_in_params.derivatives(self.specification, params)[0]

    def score_obs(self, params: Any) -> Array:
        """Return the gradient of `loglikeobs`, with a row for each of its entries."""
        return likelihood_in_params.score_by_unit(self.specification, params)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`."""
        return likelihood_in_params.derivatives(self.specification, params)[1]

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the frontier at some parameters; `exog` holds the design's columns."""
        if exog is None:
            x = self.inputs.matrix_at(PREDICTORS, None)[0]
        else:
            x = self._design_matrix(exog)[0]
        point = self.specification.at_mean_effect(self.specification.point_of(params))
        return x @ point[FRONTIER]

    def _design_matrix(self, exog: Any) -> tuple[Array, Any]:
        """Read columns like those of `exog`, and add any intercept that they hide."""
        named = self.inputs.designs[PREDICTORS].named
        given, index = Design.of_columns(tuple(self.data.xnames), named).on_new(exog)
        x = np.ones((len(given), len(self.specification.names[FRONTIER])))
        x[:, self.specification.reported[: given.shape[1]]] = given
        return x, index

    def fit(
        self,
        method: str = "newton",
        trim: float | str = 0,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        reml: bool = False,
        start_params: Any = None,
        maxiter: int = 200,
        seed: int = 0,
        disp: bool = False,
        debias: bool = True,
        trim_by: str | None = None,
        trim_side: str = "both",
        **unknown: Any,
    ) -> SFMAResults:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"newton", "block"}
            Constrained Newton steps, or the paper's block-coordinate algorithm.
        trim : float or "auto"
            A share below 0.5; ``floor(trim * n + 0.5)`` rows, or a panel's entities,
            are trimmed. "auto" trims those that the fitted law finds implausible.
        cov_type : {"nonrobust", "opg", "HC0", "cluster", "bootstrap", "knapp-hartung"}
            The inverse Hessian, the outer product of scores, a sandwich, or refits on
            resamples. The last is for a meta-analysis of few studies. Errors, tests,
            bands and draws all follow it.
        cov_kwds : dict, optional
            For clusters: ``groups``, a column's name or an array, or two of them for
            two-way clusters; and ``use_correction``, statsmodels' small-sample factor,
            on by default. For the bootstrap: ``groups``, the clusters to draw, if any;
            ``reps`` (200); ``seed`` (the fit's); ``n_jobs`` (1); ``progress`` (True).
        reml : bool
            Use the restricted likelihood, in a meta-analysis.
        start_params : array_like, optional
            A start, in the order of `params`. Others are tried if it is not enough.
        maxiter : int
            The most steps in one climb.
        seed : int
            Seeds the random starts of trimming.
        disp : bool
            Show the progress of trimming, and print the outcome.
        debias : bool
            After a fixed share is trimmed, correct the estimates for the good rows that
            were cut. False gives the estimator of Zheng et al., as does ``raw``.
        trim_by : {"entity", "row"}, optional
            What a panel loses; by default whole entities. With entity effects and
            ``trim="auto"``, "row" cuts the rows that their entity's others discredit.
        trim_side : {"both", "beyond"}
            "beyond" trims only rows above a production frontier, or below a cost
            frontier, so very inefficient ones stay. If fewer than the share lie there,
            fewer are trimmed.

        Returns
        -------
        SFMAResults
        """
        reject_unknown(unknown, self.fit)
        settings, groups = check_fit_options(
            method, trim, reml, maxiter, seed, cov_type, cov_kwds, debias
        )
        trim_by = check_trim_by(trim_by, settings.trim, self.specification.sample)
        check_choice("trim_side", trim_side, ("both", "beyond"))
        settings = replace(settings, trim_by=trim_by, trim_side=trim_side)
        model, clusters = self, None
        if groups:
            model, ways = self._where_grouped(groups)
            clusters = cluster_codes(model.specification, ways)
        specification, start = model.specification, None
        if start_params is not None:
            start = specification.point_of(start_params, "start_params")
            start = specification.at_mean_effect(start)
        disp = check_flag("disp", disp)
        estimates = estimate(specification, settings, start, disp, clusters)
        for message, category in findings(specification, estimates):
            if category:
                warn(message, category)
        if disp:
            print(f"Log-likelihood {estimates.llf:.6f}; status: {estimates.status}.")
        results = SFMAResults(model, estimates, clusters)
        results._begin_inference(cov_kwds)
        return results

    def select_df(
        self,
        dfs: Iterable[int] | None = None,
        criterion: str = "bic",
        variable: str | None = None,
        n_jobs: int | None = 1,
        **fit_options: Any,
    ) -> DfSelection:
        """Choose the `df` of the formula's splines by an information criterion.

        Parameters
        ----------
        dfs : iterable of int, optional
            The candidates; by default from no inner knot up to ``df=12``.
        criterion : {"bic", "aic"}
            What to minimise.
        variable : str, optional
            Change only the spline in this variable; by default all, together.
        n_jobs : int or None
            As in joblib.
        **fit_options
            Passed to `fit`. With `trim`, every candidate trims as many rows.

        Returns
        -------
        DfSelection
            The chosen ``df``, its fit as ``results``, a ``table``, and all ``fits``.
        """
        return selection.select_df(self, dfs, criterion, variable, n_jobs, fit_options)

    def select_law(
        self,
        laws: Iterable[Any] | None = None,
        criterion: str = "aic",
        n_jobs: int | None = 1,
        **fit_options: Any,
    ) -> LawSelection:
        """Choose the law of inefficiency by an information criterion.

        Parameters
        ----------
        laws : iterable, optional
            Values of `inefficiency`; by default every named law that suits the model.
        criterion : {"aic", "bic"}
            What to minimise.
        n_jobs : int or None
            As in joblib.
        **fit_options
            Passed to `fit`. With `trim`, every candidate trims as many rows.

        Returns
        -------
        LawSelection
            The chosen ``law``, its fit as ``results``, and a ``table`` of all.
        """
        return selection.select_law(self, laws, criterion, n_jobs, fit_options)

    def trim_sensitivity(
        self,
        shares: Iterable[float] = (0, 0.01, 0.025, 0.05, 0.1, 0.15),
        n_jobs: int | None = 1,
        **fit_options: Any,
    ) -> TrimSensitivity:
        """Fit with each of several shares trimmed.

        Parameters
        ----------
        shares : iterable of float
            The values of `trim`.
        n_jobs : int or None
            As in joblib.
        **fit_options
            Passed to `fit`, such as ``trim_side``.

        Returns
        -------
        TrimSensitivity
            A ``table``, the ``fits``, and ``plot()``.
        """
        return selection.trim_sensitivity(self, shares, n_jobs, fit_options)
