"""The latent-class model."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from sfmastats.estimation.settings import check_fit_options
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.formula.data.source import caller_names
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.formula.update import updated
from sfmastats.inference.uncertainty.clusters import cluster_codes
from sfmastats.latent import likelihood_in_params
from sfmastats.latent.covariance import doubts
from sfmastats.latent.estimate import estimate, findings
from sfmastats.latent.results import LatentClassResults
from sfmastats.latent.selection import ClassSelection, check_classes, select_classes
from sfmastats.latent.specification import MEMBERSHIP, ClassSpecification
from sfmastats.likelihood.law import FRONTIER
from sfmastats.limits import check_limit
from sfmastats.models import selection
from sfmastats.models.specified import SpecifiedModel
from sfmastats.models.specify import respecify, specify_arrays, specify_formula
from sfmastats.options import check_count, check_flag, reject_unknown
from sfmastats.results.selections import DfSelection
from sfmastats.typing import Array

MAX_STARTS = 100_000
# The options of SFMA that are known to hold in each class. Any other is refused.
_IN_EACH_CLASS = [
    "se",
    "weights",
    "inefficiency",
    "random_effect",
    "cost",
    "constraints",
    "priors",
    "frontier_bounds",
    "homogeneous",
    "outcome_scale",
    "se_scale",
    "noise",
    "noise_df",
]
_VARYING = ("eta", "gamma", "mu")
_COV_TYPES = ("nonrobust", "opg", "HC0", "cluster", "bootstrap")
_NO_INSTRUMENTS = "each class would need first stages of its own. Use SFMA."
_NO_PANEL = (
    "entity= only keeps an entity in one class, and each row has its own "
    "inefficiency. For a trend in that, use eta_formula."
)
_NO_TRIMMING = (
    "which rows fit worst depends on their class, and a small class would be trimmed "
    'away. For outliers, use noise="t".'
)
_REFUSED = {
    **dict.fromkeys(("endogenous", "instruments"), _NO_INSTRUMENTS),
    **dict.fromkeys(("time", "decay", "effects", "persistent"), _NO_PANEL),
    **dict.fromkeys(("trim", "trim_by", "trim_side", "debias"), _NO_TRIMMING),
    "reml": "a mixture has no restricted likelihood.",
    "method": "only Newton steps move all classes together.",
}
# What asks for nothing, and so is not refused.
_IDLE = {"trim": 0, "reml": False, "method": "newton"}


def _check_options(options: Mapping[str, Any], valid: Iterable[str]) -> dict[str, Any]:
    """Return the options that have a meaning here, and refuse the others."""
    for name, value in options.items():
        is_idle = value is None or (np.isscalar(value) and value == _IDLE.get(name))
        if name in _REFUSED and not is_idle:
            raise InputError(
                f"{name} is not offered with latent classes: {_REFUSED[name]}"
            )
    known = {k: v for k, v in options.items() if k not in _REFUSED}
    valid = list(valid)
    reject_unknown({k: v for k, v in known.items() if k not in valid}, also=valid)
    return known


def _model_options(options: Mapping[str, Any], has_formula: bool) -> dict[str, Any]:
    pattern = "{}_formula" if has_formula else "exog_{}"
    own = ("classes", pattern.format(MEMBERSHIP), "entity", "missing")
    return _check_options(
        options, [*own, *_IN_EACH_CLASS, *map(pattern.format, _VARYING)]
    )


def _with_membership(
    one: Specification, given: Any, caller: Mapping[str, Any], missing: str
) -> Inputs:
    """Add the design of the log-odds; a constant needs none."""
    design = None if isinstance(given, str) and given.strip() == "1" else given
    if design is None and MEMBERSHIP not in one.inputs.designs:
        return one.inputs
    return updated(one.inputs, {MEMBERSHIP: design}, caller, missing, {}, {})


class LatentClassSFMA(SpecifiedModel):
    r"""Several frontiers, with no record of which rows belong to which.

    .. math:: f(y_i) = \sum_c \pi_c(z_i) f_c(y_i), \quad
       \pi_c(z) \propto \exp(z'\delta_c)

    Each :math:`f_c` is the density of `SFMA`, with its own coefficients and variances,
    and under the formula's shapes. The last class has :math:`\delta = 0`.

    Parameters
    ----------
    endog, exog : array_like
        As in `SFMA`.
    classes : int
        The number of classes.
    exog_class : array_like, optional
        The columns z of the log-odds; by default a constant. `from_formula` takes a
        right-hand side instead, as `class_formula`.
    entity : array_like, optional
        A label for each row. An entity's rows share a class, and each has its own
        noise and inefficiency. Weights and z must be constant within an entity.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    **options
        Those of `SFMA`, which hold in every class; but for instruments.

    Examples
    --------
    >>> from sfmastats import LatentClassSFMA, datasets
    >>> data = datasets.rice.load_pandas().data
    >>> formula = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
    >>> res = LatentClassSFMA.from_formula(formula, data, entity="farm").fit()
    >>> res.class_probabilities().shape
    (344, 2)
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        classes: int = 2,
        exog_class: Any = None,
        entity: Any = None,
        *,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        count, options = check_classes(classes), _model_options(options, False)
        one = specify_arrays(endog, exog, missing, options, {"entity": entity})
        inputs = _with_membership(one, exog_class, {}, missing)
        self._attach(ClassSpecification(inputs, one.settings, count), missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        classes: int = 2,
        class_formula: str | None = "1",
        entity: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> "LatentClassSFMA":
        """Make the model from a formula.

        The arguments are those of `SFMA.from_formula` and of `LatentClassSFMA`.
        `class_formula` is the right-hand side of the log-odds, and `entity` may also
        name a column or a level of the index.

        Returns
        -------
        LatentClassSFMA
        """
        caller, labels = caller_names(eval_env), {"entity": entity}
        count, options = check_classes(classes), _model_options(options, True)
        one = specify_formula(formula, data, caller, subset, missing, options, labels)
        inputs = _with_membership(one, class_formula, caller, missing)
        specification = ClassSpecification(inputs, one.settings, count)
        return cls._from_state(specification=specification, missing=missing)

    def _attach(
        self,
        specification: ClassSpecification,
        missing: str,
        k_constant: int | None = None,
    ) -> None:
        self.specification, self.missing = specification, missing
        inputs, names = specification.inputs, specification.shared.names[FRONTIER]
        endog, exog = np.empty(0), np.empty((0, len(names)))
        if inputs.matrices:
            endog, exog = inputs.matrices[OUTCOME][:, 0], inputs.matrices[PREDICTORS]
        LikelihoodModel.__init__(self, endog, exog, hasconst=False)
        if k_constant is None:
            # A new model is checked now; a saved one must open whatever it holds.
            problem = specification.mixture.problem
            if specification.shared.homogeneity:
                specification.shared.homogeneity.warn_of_lost_terms()
            k_constant = int(np.linalg.norm(problem.root @ problem.level) > 1 - 1e-9)
        self.k_constant = k_constant
        self.data.ynames, self.data.xnames = (
            inputs.designs[OUTCOME].names[0],
            list(names),
        )
        self.data.param_names = specification.param_names
        if inputs.formulas:
            self.formula, self.data.frame = inputs.formulas[PREDICTORS], inputs.frame

    @property
    def classes(self) -> int:
        """The number of classes."""
        return self.specification.classes

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Return a new model of the same rows, with some changes.

        As `SFMA.update`, with `classes`, `class_formula` and `entity` too.
        """
        caller, old = caller_names(options.pop("eval_env", 0)), self.specification
        options = _model_options(options, bool(old.inputs.formulas))
        missing = options.pop("missing", self.missing)
        count = check_classes(options.pop("classes", old.classes))
        labels = {name: options.pop(name) for name in ["entity"] if name in options}
        odds = [options.pop(k) for k in ("class_formula", "exog_class") if k in options]
        one = respecify(old.shared, formula, caller, missing, options, labels, ())
        inputs = _with_membership(one, odds[0], caller, missing) if odds else one.inputs
        specification = ClassSpecification(inputs, one.settings, count)
        return self._from_state(specification=specification, missing=missing)

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood, with all constants and no priors."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: ArrayLike) -> Array:
        """Return the weighted log-likelihood of each row, or of each entity."""
        return likelihood_in_params.by_unit(self.specification, params)

    def score(self, params: ArrayLike) -> Array:
        """Return the gradient of `loglike`; NaN for a parameter on its boundary."""
        return likelihood_in_params.derivatives(self.specification, params)[0]

    def hessian(self, params: ArrayLike) -> Array:
        """Return the Hessian of `loglike`; NaN for a parameter on its boundary."""
        return likelihood_in_params.derivatives(self.specification, params)[1]

    def information(self, params: ArrayLike) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def fit(
        self,
        *,
        starts: int | None = None,
        seed: int = 0,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: ArrayLike | None = None,
        maxiter: int = 200,
        disp: bool = False,
        **others: Any,
    ) -> LatentClassResults:
        """Maximise the likelihood from many starts.

        Peaks at which a class has shrunk onto a few rows are passed over.

        Parameters
        ----------
        starts : int, optional
            The number of random starts. By default it is ten for each class, and up to
            three times that until three have reached the best, if that is regular.
        seed : int
            Seeds them.
        cov_type, cov_kwds
            As in `SFMA.fit`. With `entity`, a cluster must hold whole entities. The
            bootstrap refits from the estimates, and does not search again.
        start_params : array_like, optional
            One more start, in the order of `params`. With ``starts=0`` it is the only.
        maxiter : int
            The most steps in one climb.
        disp : bool
            Print the peaks that were found.

        Returns
        -------
        LatentClassResults
        """
        valid = (
            "starts",
            "seed",
            "cov_type",
            "cov_kwds",
            "start_params",
            "maxiter",
            "disp",
        )
        _check_options(others, valid)
        check_choice("cov_type", cov_type, _COV_TYPES)
        settings, groups = check_fit_options(
            "newton", 0, False, maxiter, seed, cov_type, cov_kwds, False
        )
        if starts is not None:
            starts = check_count("starts", starts, int(start_params is None))
            check_limit(
                "starts", starts, MAX_STARTS, "A few hundred serve most purposes."
            )
        disp, model, clusters = check_flag("disp", disp), self, None
        if groups:
            model, ways = self._where_grouped(groups)
            clusters = cluster_codes(model.specification.shared, ways)
        specification, start = model.specification, None
        if start_params is not None:
            start = specification.classes_of(start_params, "start_params")
        estimates, survey = estimate(specification, settings, starts, start)
        for message, category in findings(specification, estimates, survey):
            if category:
                warn(message, category)
        results = LatentClassResults(model, estimates, survey, clusters)
        results.cov_kwds = dict(cov_kwds or {})
        for doubt in doubts(specification, estimates, clusters):
            warn(doubt, InferenceWarning)
        if cov_type == "bootstrap":  # the wait belongs in fit
            _ = results._covariance
        if disp:
            print(results.peaks.to_string(index=False))
        return results

    def select_classes(
        self,
        classes: Iterable[int] = range(1, 5),
        criterion: str = "bic",
        n_jobs: int | None = 1,
        **fit_options: Any,
    ) -> ClassSelection:
        """Choose the number of classes by an information criterion.

        A likelihood ratio has no chi-square law here, as a class that is absent has no
        parameters to find.

        Parameters
        ----------
        classes : iterable of int
            The candidates. One class is the fit of `SFMA`.
        criterion : {"bic", "aic"}
            What to minimise. AIC tends to choose too many.
        n_jobs : int or None
            As in joblib.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        ClassSelection
            The chosen ``classes``, its fit as ``results``, a ``table``, and ``fits``.
        """
        return select_classes(self, classes, criterion, n_jobs, fit_options)

    def select_df(
        self,
        dfs: Iterable[int] | None = None,
        criterion: str = "bic",
        variable: str | None = None,
        n_jobs: int | None = 1,
        **fit_options: Any,
    ) -> DfSelection:
        """Choose one `df` for the splines of all classes; see `SFMA.select_df`."""
        model: Any = self  # it has all that the selection asks of an SFMA
        return selection.select_df(model, dfs, criterion, variable, n_jobs, fit_options)
