"""Egger's test: whether a meta-analysis's effects change with their standard errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.covariance_options import KNAPP_HARTUNG
from sfmastats.estimation.estimate import Estimates, row_weights
from sfmastats.estimation.settings import FitSettings
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.design import Block
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.terms.expression import Expression
from sfmastats.formula.terms.factor import Factor
from sfmastats.likelihood.law import GAMMA

#: The name of the added moderator.
ADDED = "egger_se"
_ENOUGH_STUDIES = 10


@dataclass(frozen=True, repr=False)
class EggerTest:
    """A test of funnel asymmetry, from ``egger_test``.

    Attributes
    ----------
    kind : {"mixed", "classical"}
        The regression that was fitted.
    statistic, pvalue : float
        The two-sided test that `slope` is zero.
    df : float
        The degrees of freedom of the statistic's t law; infinite for the normal.
    slope, std_err : float
        The change in the effect for each unit of standard error, and its own error.
    limit, limit_lower, limit_upper : float
        The effect of a study without sampling error, and its interval. They are NaN
        with moderators.
    gamma : float
        The variance between studies that is left.
    nobs : float
        The number of studies.
    """

    kind: str
    statistic: float
    pvalue: float
    df: float
    slope: float
    std_err: float
    limit: float
    limit_lower: float
    limit_upper: float
    gamma: float
    nobs: float

    def __repr__(self) -> str:
        law = f"t({self.df:g})" if np.isfinite(self.df) else "z"
        lines = [
            f"Egger's test of funnel asymmetry ({self.kind}): {law} = "
            f"{self.statistic:.4f}, p-value = {self.pvalue:.4g}"
        ]
        if np.isfinite(self.limit):
            lines.append(
                f"The effect as se goes to zero: {self.limit:.4f} "
                f"[{self.limit_lower:.4f}, {self.limit_upper:.4f}]"
            )
        if self.nobs < _ENOUGH_STUDIES:
            lines.append(f"With under {_ENOUGH_STUDIES} studies it has little power.")
        return "\n".join(lines)


def with_se_as_moderator(specification: Specification) -> Specification:
    """Return the same model with the standard error as its last term."""
    inputs = specification.inputs
    if specification.settings.frontier_bounds or specification.settings.endogenous:
        raise InputError(
            "egger_test adds a term, which frontier_bounds would hold back and a first "
            "stage would lack. Test a fit without those."
        )
    se = np.broadcast_to(specification.se, len(inputs.index))
    if np.ptp(se[inputs.weights > 0]) <= 1e-12 * se.max():
        raise InputError(
            "egger_test compares precise studies with imprecise ones, and here all "
            "have the same se."
        )
    design, size = inputs.designs[PREDICTORS], len(inputs.designs[PREDICTORS].names)
    block = Block(ADDED, (len(design.factors),), (None,), size, size + 1)
    design = replace(
        design,
        names=(*design.names, ADDED),
        factors=(*design.factors, Factor(ADDED, Expression(ADDED, (ADDED,)))),
        blocks=(*design.blocks, block),
    )
    matrix = np.column_stack([inputs.matrices[PREDICTORS], se])
    inputs = replace(
        inputs,
        designs={**inputs.designs, PREDICTORS: design},
        matrices={**inputs.matrices, PREDICTORS: matrix},
        used={**inputs.used, ADDED: pd.Series(se)},
    )
    return replace(specification, inputs=inputs)


def as_classical(
    specification: Specification, estimates: Estimates
) -> tuple[Specification, FitSettings]:
    """Return the regression of the kept rows, weighted by 1 / se**2 alone.

    With Knapp and Hartung's scale, that is weighted least squares. Clusters stay.
    """
    if specification.entities:
        raise InputError(
            'kind="classical" takes the rows as independent, and those of an entity '
            'are not. Use kind="mixed".'
        )
    inputs, settings = specification.inputs, estimates.settings
    if estimates.is_trimmed:
        numbers = {**inputs.numbers, "weights": row_weights(specification, estimates)}
        inputs = replace(inputs, numbers=numbers)
    without_gamma: dict[str, Any] = {
        name: {key: each for key, each in getattr(inputs, name).items() if key != GAMMA}
        for name in ("designs", "matrices", "formulas", "sides")
    }
    equal = replace(
        specification.settings, random_effect=False, noise="normal", noise_df=None
    )
    cov_type = settings.cov_type if settings.group_names else KNAPP_HARTUNG
    return (
        Specification(replace(inputs, **without_gamma), equal),
        replace(settings, trim=0, trim_side="both", reml=False, cov_type=cov_type),
    )
