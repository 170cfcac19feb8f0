"""The estimates of any fit, as its own summary shows them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.wald import WaldInference
from sfmastats.options import check_alpha


def short_names(names: Sequence[str], design: Design) -> list[str]:
    """Write each spline as ``bs_shape(x)``, where that leaves the names distinct."""
    short = list(names)
    for factor in design.factors:
        short = [name.replace(factor.name, factor.brief) for name in short]
    return short if len(set(short)) == len(short) else list(names)


def check_has_estimates(label: str, fit: Any) -> None:
    """Raise unless a fit has one column of coefficients with standard errors."""
    if np.ndim(getattr(fit, "params", 0)) != 1 or not hasattr(fit, "bse"):
        raise InputError(
            f"{label} is a {type(fit).__name__}, which has no one column of "
            "coefficients with standard errors. Give what fit() returns; for DEA "
            "and StoNED, see compare_efficiencies."
        )


def is_mixed(fit: Any) -> bool:
    """Whether a fit is of statsmodels' ``MixedLM``."""
    return all(hasattr(fit, name) for name in ("cov_re", "k_fe", "vcomp"))


def shown_estimates(fit: Any) -> pd.DataFrame:
    """Return ``coef``, ``std err`` and ``P>|z|``, under the parameters' own names."""
    is_named = isinstance(fit.params, pd.Series)
    names = fit.params.index if is_named else fit.model.data.param_names
    values, errors = np.array(fit.params, float), np.array(fit.bse, float)
    pvalues = np.array(getattr(fit, "pvalues", np.nan * values), float)
    if is_mixed(fit):  # its params hold each variance as a multiple of the scale
        covariances = np.asarray(fit.cov_re)[np.tril_indices(fit.k_re)]
        values[fit.k_fe :] = np.r_[covariances, fit.vcomp]
        errors[fit.k_fe :] *= np.sqrt(fit.scale)
        pvalues[fit.k_fe :] = np.nan
    columns = {"coef": values, "std err": errors, "P>|z|": pvalues}
    return pd.DataFrame(columns, list(map(str, names)))


def estimates_of(fit: Any, alpha: float, xname: Sequence[str] | None) -> pd.DataFrame:
    """Return a summary's table of coefficients, tests and intervals."""
    check_has_estimates("res", fit)
    table, limits = shown_estimates(fit), np.array(fit.conf_int(check_alpha(alpha)))
    is_tested = table["P>|z|"].notna().to_numpy()
    if is_mixed(fit):
        limits[fit.k_fe :] = np.nan
    table.insert(2, "z", np.where(is_tested, np.asarray(fit.tvalues), np.nan))
    table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = limits.T
    if xname is None and isinstance(fit, WaldInference):
        xname = short_names(list(table.index), fit.inputs.designs[PREDICTORS])
    if xname is not None and len(xname) != len(table):
        raise InputError(f"xname needs {len(table)} names, one for each parameter.")
    return table if xname is None else table.set_axis(list(xname))
