"""The cross-section model."""

from typing import Any

from sfmastats.formula.data.source import caller_names
from sfmastats.models.likelihood_model import FrontierLikelihoodModel
from sfmastats.models.specify import specify_arrays, specify_formula


class SFMA(FrontierLikelihoodModel):
    r"""Stochastic frontier meta-analysis.

    .. math:: y_i = x_i'b + u_i - v_i + e_i

    Here :math:`e_i` is normal with a known standard error, :math:`u_i` is normal with
    variance ``gamma``, and :math:`v_i \ge 0` is inefficiency with variance parameter
    ``eta``.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like, optional
        The frontier's columns. No constant is added; by default it is the only one.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    **options
        Those below.

    Other Parameters
    ----------------
    se : float or array_like, optional
        Known standard errors. In `from_formula`, also a column or an expression.
    inefficiency : str, frozen scipy.stats distribution or None
        The law of inefficiency: "half-normal" (the default), "exponential",
        "truncated-normal", "rayleigh", "gamma", "weibull" or "lognormal", or any
        continuous distribution of positive values, which is scaled by the square root
        of eta. None gives a meta-analysis.
    random_effect : bool, optional
        Whether gamma is estimated. By default it is, unless there are both `se` and
        an inefficiency.
    cost : bool
        Whether inefficiency raises the outcome.
    weights : array_like, optional
        Frequency weights, given as `se` is.
    constraints : str, optional
        Linear restrictions on coefficients, such as ``"x1 + x2 = 1, x1 >= 0"``.
    priors : dict, optional
        Normal priors, ``{name: (mean, sd)}``. A name is a coefficient's, or
        ``"left_slope(x)"`` or ``"right_slope(x)"`` for a tail of the spline in x.
    frontier_bounds : tuple, optional
        ``(low, high)`` for the frontier over the range of the data; None for no bound.
    homogeneous : list of str, optional
        Columns, such as prices, in which the frontier is homogeneous of degree one at
        every point. It needs `from_formula`.
    outcome_scale : {"level", "log", "logit", "log10", "log2"}, optional
        What the left side holds; efficiencies, bands and plots follow it. By default
        it is read from ``np.log(y)``, ``np.log10(y)``, ``np.log2(y)`` or ``logit(y)``.
    se_scale : {"level"}, optional
        Says that `se` belongs to the untransformed outcome. It is carried over by the
        delta method, at the observed value. By default it belongs to the left side.
    noise : {"normal", "t"}
        With "t", a row's noise is ``sqrt(se**2 + gamma)`` times Student's t.
    noise_df : float, optional
        Its degrees of freedom. By default they are estimated, and may be infinite.
    endogenous : list of str, optional
        Expressions, such as ``"np.log(labor)"``, that move with the noise. For arrays,
        names of columns of `exog`.
    instruments : str or array_like, optional
        What moves them, and not the noise: a right-hand side, or for arrays a matrix.
    exog_eta, exog_gamma, exog_mu : array_like, optional
        The columns of log eta, log gamma and mu. `from_formula` takes right-hand sides
        instead, as `eta_formula`, `gamma_formula` and `mu_formula`.

    Examples
    --------
    >>> from sfmastats import SFMA, datasets
    >>> data = datasets.front41.load_pandas().data
    >>> formula = "np.log(output) ~ np.log(capital) + np.log(labour)"
    >>> round(SFMA.from_formula(formula, data).fit().llf, 4)
    -17.0272
    """

    def __init__(
        self, endog: Any, exog: Any = None, *, missing: str = "drop", **options: Any
    ) -> None:
        self._attach(specify_arrays(endog, exog, missing, options, {}), missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> "SFMA":
        """Make the model from a formula.

        Parameters
        ----------
        formula : str
            A patsy formula. ``np``, ``bs_shape`` and the caller's names are in scope.
        data : DataFrame or dict
            The data.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        eval_env : int or dict
            How many frames above the caller its names are found, or the names.
        **options
            `se`, `inefficiency`, `random_effect`, `cost`, `weights`, `constraints`,
            `priors`, `frontier_bounds`, `outcome_scale`, `se_scale`, `homogeneous`,
            `noise`, `noise_df`, `endogenous`, `instruments`, `eta_formula`,
            `gamma_formula` and `mu_formula`; see `SFMA`.

        Returns
        -------
        SFMA
        """
        caller = caller_names(eval_env)
        specification = specify_formula(
            formula, data, caller, subset, missing, options, {}
        )
        return cls._from_state(specification=specification, missing=missing)
