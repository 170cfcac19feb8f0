"""Stochastic nonparametric envelopment of data."""

from typing import Any

import pandas as pd

from sfmastats.estimation.outcome_scale import OutcomeScale, read_scale, stored_scale
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.arrays import read_arrays
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.data.source import caller_names
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs, read_formula
from sfmastats.models.nonparametric import NonparametricModel
from sfmastats.options import check_flag, reject_unknown
from sfmastats.stoned.cnls import fit_cnls
from sfmastats.stoned.cnls_logs import fit_cnls_in_logs
from sfmastats.stoned.decomposition import METHODS
from sfmastats.stoned.results import StoNEDResults, second_stage
from sfmastats.typing import Array


def _options(inputs: Inputs, cost: bool, scale: str | None, error: str) -> dict:
    """Return a model's state; a multiplicative error implies an outcome in levels."""
    check_choice("error", error, ("additive", "multiplicative"))
    found = read_scale(inputs, scale)
    if error == "multiplicative" and found.kind is None:
        found = read_scale(inputs, "level")
    return {"cost": cost, "scale": found, "error": error}


class StoNED(NonparametricModel):
    r"""Stochastic nonparametric envelopment of data.

    .. math:: y_i = f(x_i) + u_i - v_i

    Here :math:`f` is any increasing, concave function, :math:`u_i` is normal with
    variance ``gamma``, and :math:`v_i` is half-normal with variance parameter ``eta``.
    Convex nonparametric least squares gives the shape of :math:`f`, and the skew of
    its residuals gives the height.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The inputs, one column each, without a constant. With several, there may be
        at most 5,000 distinct rows.
    cost : bool
        Whether inefficiency raises the outcome; :math:`f` is then convex.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    outcome_scale : {"level", "log", "logit", "log10", "log2"}, optional
        What the left side holds, as in `SFMA`.
    error : {"additive", "multiplicative"}
        With the second, :math:`\log y_i = \log f(x_i) + u_i - v_i`. The outcome is
        given in levels and must be positive, and so the frontier is too.

    Examples
    --------
    >>> from sfmastats import StoNED, simulate
    >>> res = StoNED.from_formula("y ~ x", simulate.paper(1)).fit("qle")
    >>> res.eta > res.gamma > 0
    True
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        cost: bool = False,
        missing: str = "drop",
        outcome_scale: str | None = None,
        error: str = "additive",
        **unknown: Any,
    ) -> None:
        reject_unknown(unknown, StoNED.__init__)
        inputs = read_arrays({OUTCOME: endog, PREDICTORS: exog}, missing)
        self._attach(inputs, **_options(inputs, cost, outcome_scale, error))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        cost: bool = False,
        missing: str = "drop",
        eval_env: Any = 0,
        outcome_scale: str | None = None,
        error: str = "additive",
        **unknown: Any,
    ) -> "StoNED":
        """Make the model from a formula.

        Parameters
        ----------
        formula : str
            The outcome and the inputs, as in ``"y ~ x1 + x2"``. The intercept is not
            an input. The shape holds in the terms as written, logs included.
        data : DataFrame or dict
            The data.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        cost, missing, outcome_scale, error
            See `StoNED`.
        eval_env : int or dict
            How many frames above the caller its names are found, or the names.

        Returns
        -------
        StoNED
        """
        reject_unknown(unknown, cls.from_formula)
        caller = caller_names(eval_env)
        inputs = read_formula({PREDICTORS: formula}, data, caller, subset, missing)
        options = _options(inputs, cost, outcome_scale, error)
        return cls._from_state(inputs=inputs, **options)

    def _updated(self, inputs: Inputs, options: dict[str, Any]) -> "StoNED":
        chosen = {"cost": self.cost, "error": self.error, **options}
        scale = options.get("outcome_scale")
        state = _options(inputs, chosen["cost"], scale, chosen["error"])
        is_same = inputs.designs[OUTCOME].names[0] == self.endog_names
        if is_same and "outcome_scale" not in options and self._scale.kind:
            state["scale"] = self._stored_scale
        return self._from_state(inputs=inputs, **state)

    def _attach(self, inputs: Inputs, **options: Any) -> None:
        self.inputs, self.cost = inputs, check_flag("cost", options["cost"])
        self._stored_scale: OutcomeScale | None = options.get("scale")
        self._scale = stored_scale(inputs, self._stored_scale)
        inputs.check_one_outcome()
        self._check_terms()
        self.error: str = options.get("error", "additive")
        if inputs.matrices:
            self._check_inputs_vary()
        if self.error == "multiplicative" and self._scale.transformed:
            raise InputError(
                'error="multiplicative" takes the log itself, and the left side is '
                f"already a {self._scale.kind}. Give the outcome in its own units."
            )
        if self.error == "multiplicative" and inputs.matrices:
            self._check_positive(self.endog, inputs.index)

    def _check_positive(self, outcome: Array, index: pd.Index) -> None:
        if (outcome <= 0).any():
            raise InputError(
                f'error="multiplicative" takes the log of {self.endog_names}, which is '
                f"zero or negative in {name_rows(index, outcome <= 0)}. Leave those "
                'rows out, or use error="additive".'
            )

    def _state(self) -> dict[str, Any]:
        options = {"cost": self.cost, "scale": self._stored_scale, "error": self.error}
        return {"inputs": self.inputs, **options}

    @property
    def outcome_scale(self) -> str | None:
        """What the left side holds: "level", "log", "logit", or None if unknown."""
        return self._scale.kind

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self.inputs.designs[OUTCOME].names[0]

    @property
    def endog(self) -> Array:
        """The outcome of the complete rows."""
        return self._outcomes[:, 0]

    def fit(self, method: str = "moments", **unknown: Any) -> StoNEDResults:
        """Fit the curve, then split its residuals into noise and inefficiency.

        Parameters
        ----------
        method : {"moments", "qle"}
            The method of moments, or the quasi-likelihood.

        Returns
        -------
        StoNEDResults
        """
        reject_unknown(unknown, self.fit)
        check_choice("method", method, METHODS)
        solve = fit_cnls if self.error == "additive" else fit_cnls_in_logs
        curve = solve(self.exog, self.endog, cost=self.cost)
        return second_stage(self, curve, method)
