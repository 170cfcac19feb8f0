"""The estimates of any fit, as its own summary shows them."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Protocol, TypeGuard

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.tools.numdiff import approx_fprime

from sfmastats.exceptions import InputError
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.wald import WaldInference
from sfmastats.options import check_alpha
from sfmastats.typing import Array


class Fitted(Protocol):
    """Results with coefficients, ours or statsmodels'."""

    @property
    def params(self) -> pd.Series:
        """The estimates."""

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""


class Tested(Fitted, Protocol):
    """Results with tests and intervals too."""

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Return the limits, in two columns."""


class Mixed(Tested, Protocol):
    """The results of statsmodels' ``MixedLM``."""

    model: Model
    nobs: int
    k_fe: int
    k_re: int
    scale: float
    fe_params: Array
    cov_re: Array
    vcomp: Array

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""


def short_names(names: Sequence[str], design: Design) -> list[str]:
    """Write each spline as ``bs_shape(x)``, where that leaves the names distinct."""
    short = list(names)
    for factor in design.factors:
        short = [name.replace(factor.name, factor.brief) for name in short]
    return short if len(set(short)) == len(short) else list(names)


def check_has_estimates(label: str, fit: object) -> None:
    """Raise unless a fit has one column of coefficients with standard errors."""
    if np.ndim(getattr(fit, "params", 0)) != 1 or not hasattr(fit, "bse"):
        raise InputError(
            f"{label} is a {type(fit).__name__}, which has no one column of "
            "coefficients with standard errors. Give what fit() returns; for DEA "
            "and StoNED, see compare_efficiencies."
        )


def is_mixed(fit: Fitted) -> TypeGuard[Mixed]:
    """Whether a fit is of statsmodels' ``MixedLM``."""
    return all(hasattr(fit, name) for name in ("cov_re", "k_fe", "vcomp"))


def is_restricted(fit: Fitted) -> bool:
    """Whether a fit's likelihood is the restricted one."""
    settings = getattr(fit, "mle_settings", None) or {}
    return bool(settings.get("reml") or getattr(fit, "reml", False))


def _variance_errors(fit: Mixed) -> Array:
    """Return the standard errors of a mixed model's variances, by the delta method.

    Its params are their ratios to the scale, which is estimated with them. Its own
    summary multiplies their errors by the root of the scale, which has the wrong units.
    """
    ratios, lower = np.asarray(fit.params)[fit.k_fe :], np.tril_indices(fit.k_re)
    if fit.model.endog is None:
        return np.nan * ratios

    def scale(values: Array) -> float:
        matrix = np.zeros((fit.k_re, fit.k_re))
        matrix[lower] = matrix.T[lower] = values[: len(lower[0])]
        return fit.model.get_scale(
            np.asarray(fit.fe_params), matrix, values[len(lower[0]) :]
        )

    slopes = np.ravel(approx_fprime(ratios, scale))
    jacobian = fit.scale * np.eye(len(ratios)) + np.outer(ratios, slopes)
    covariance = np.asarray(fit.cov_params())[fit.k_fe :, fit.k_fe :]
    of_scale = 2 * fit.scale**2 / (fit.nobs - fit.k_fe * is_restricted(fit))
    variances = np.diag(jacobian @ covariance @ jacobian.T) + ratios**2 * of_scale
    return np.sqrt(np.where(covariance.diagonal() > 0, variances, np.nan).clip(0))


def shown_estimates(fit: Fitted) -> pd.DataFrame:
    """Return ``coef``, ``std err`` and ``P>|z|``, under the parameters' own names."""
    is_named = isinstance(fit.params, pd.Series)
    names = fit.params.index if is_named else attrgetter("model.data.param_names")(fit)
    values, errors = np.array(fit.params, float), np.array(fit.bse, float)
    pvalues = np.array(getattr(fit, "pvalues", np.nan * values), float)
    if is_mixed(fit):  # its params hold each variance as a multiple of the scale
        covariances = np.asarray(fit.cov_re)[np.tril_indices(fit.k_re)]
        values[fit.k_fe :] = np.r_[covariances, fit.vcomp]
        errors[fit.k_fe :] = _variance_errors(fit)
        pvalues[fit.k_fe :] = np.nan
    columns = {"coef": values, "std err": errors, "P>|z|": pvalues}
    return pd.DataFrame(columns, list(map(str, names)))


def estimates_of(
    fit: Tested, alpha: float, xname: Sequence[str] | None, use_t: bool | None = None
) -> pd.DataFrame:
    """Return a summary's table of coefficients, tests and intervals."""
    check_has_estimates("res", fit)
    table, limits = shown_estimates(fit), np.array(fit.conf_int(check_alpha(alpha)))
    is_tested = table["P>|z|"].notna().to_numpy()
    if is_mixed(fit):
        limits[fit.k_fe :] = np.nan
    table.insert(2, "z", np.where(is_tested, np.asarray(fit.tvalues), np.nan))
    table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = limits.T
    if getattr(fit, "use_t", False) if use_t is None else use_t:
        table = table.rename(columns={"z": "t", "P>|z|": "P>|t|"})
    if xname is None and isinstance(fit, WaldInference):
        xname = short_names(list(table.index), fit.inputs.designs[PREDICTORS])
    if xname is not None and len(xname) != len(table):
        raise InputError(f"xname needs {len(table)} names, one for each parameter.")
    return table if xname is None else table.set_axis(list(xname))
