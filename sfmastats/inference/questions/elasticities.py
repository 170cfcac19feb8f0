"""Elasticities of the frontier, and returns to scale."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError, SFMAWarning, warn
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.prediction import warn_if_unknown
from sfmastats.inference.questions.quantities import choose_quantities
from sfmastats.inference.uncertainty.spread import Uncertainty
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.typing import Array

RETURNS = "returns_to_scale"
#: A curve that a shape holds flat has slopes that round to either side of zero.
ROUNDING = 1e-9


class Elasticities:
    """Each row's elasticities, as a function of the parameters."""

    def __init__(
        self,
        specification: Specification,
        new: Any = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        self.quantities = found = choose_quantities(specification, inputs, outputs)
        if not found.names:
            raise InputError(
                "No variable enters the frontier through a log or a spline, but for "
                "time and dummies. Name the inputs in inputs=, a column of logs as "
                '"np.exp(column)".'
            )
        if RETURNS in found.names:
            raise InputError(
                f"The variable {RETURNS!r} clashes with the sum. Rename it."
            )
        self.scale, self.is_cost = found.scale, specification.settings.cost
        self.names = found.names + [RETURNS] * bool(found.summed)
        rows = specification.inputs.rows_at(PREDICTORS, new)
        self.columns, self.index, self.complete = rows
        self.x = found.design.on_rows(rows)
        self.rates = {
            name: found.design.on_rows(rows, partial(found.rate, name))
            for name in dict.fromkeys(found.names + found.summed)
        }
        warn_if_unknown(self.scale, "its elasticities take it as a level")

    def values(self, point: Point) -> Array:
        """Return a row for each of `names`, and a column for each row of the data."""
        coefficients, quantities = point[FRONTIER], self.quantities
        frontier = self.x @ coefficients
        found = {
            name: quantities.elasticity(name, frontier, rate @ coefficients)
            for name, rate in self.rates.items()
        }
        if quantities.summed:
            with np.errstate(divide="ignore", invalid="ignore"):
                total = np.sum([found[name] for name in quantities.summed], axis=0)
                found[RETURNS] = 1 / total if self.is_cost else total
        return np.array([found[name] for name in self.names])

    def _not_positive(self, point: Point) -> Array:
        if self.scale.transformed and not self.scale.shift:
            return np.zeros(len(self.x), dtype=bool)
        return self.x @ point[FRONTIER] <= 0

    def _no_ratio(self, rows: Array) -> str:
        return (
            "An elasticity is a ratio to the frontier, which is not positive in "
            f"{name_rows(self.index, rows)}. Use slope(), or bound the frontier."
        )

    def by_row(self, point: Point) -> pd.DataFrame:
        """Tabulate `values`; NaN where the frontier is not positive."""
        values, undefined = self.values(point), self._not_positive(point)
        if undefined.any():
            warn(self._no_ratio(undefined), SFMAWarning)
            values[:, undefined] = np.nan
        return pd.DataFrame(values.T, self.index, self.names)

    def average(self, spread: Uncertainty, alpha: float) -> pd.DataFrame:
        """Tabulate the means over the kept rows, with their uncertainty."""
        point = spread.estimates.point
        weights = row_weights(spread.specification, spread.estimates)
        kept = weights > 0
        shares = weights[kept] / weights.sum()
        if (undefined := self._not_positive(point) & kept).any():
            raise InputError(self._no_ratio(undefined))

        def mean(at: Point) -> pd.Series:
            return pd.Series(self.values(at)[:, kept] @ shares, self.names)

        table = spread.table(mean, "elasticity", alpha).drop(columns=["z", "pvalue"])
        negative = self.values(point)[:, kept] < -ROUNDING
        return table.assign(share_negative=negative @ shares)
