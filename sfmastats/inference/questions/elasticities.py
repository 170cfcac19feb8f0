"""Elasticities of the frontier, and returns to scale."""

import ast
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import row_weights
from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError, SFMAWarning, suggestion, warn
from sfmastats.formula.data.columns import as_numbers, name_rows
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.formula.terms.expression import Columns, names_in, syntax_tree
from sfmastats.inference.prediction import warn_if_unknown
from sfmastats.inference.uncertainty.spread import Uncertainty
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.typing import Array

RETURNS = "returns_to_scale"
_LOGS = {"log", "log2", "log10", "log1p", "translog"}
_SPLINES = {"bs", "cr", "cc", "te", "bs_shape", "te_shape"}
_NAMED_AS_LOG = re.compile(r"ln_?[^\W\d]|log[_A-Z]")
# A curve that a shape holds flat has slopes that round to either side of zero.
_ROUNDING = 1e-9


def default_inputs(design: Design) -> list[str]:
    """Return the variables that enter through a log or a spline."""
    found: set[str] = set()
    for factor in (f for f in design.factors if f.levels is None):
        expression = factor.expression
        if factor.spline:
            found.update(expression.variables)
        elif not expression.is_column:
            for node in ast.walk(syntax_tree(expression.code)):
                if isinstance(node, ast.Call):
                    word = getattr(node.func, "id", getattr(node.func, "attr", ""))
                    word = getattr(expression.scope.get(word), "__name__", word)
                    if word in _LOGS | _SPLINES:
                        found.update(names_in(node)[0])
    return [name for name in design.variables(numeric=True) if name in found]


def _names(option: str, given: Any, design: Design) -> list[str]:
    numeric = design.variables(numeric=True)
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    for name in (name for name in names if name not in numeric):
        raise InputError(
            f"{option} has {name!r}, which is not a numeric variable of the frontier; "
            f"those are {numeric}.{suggestion(name, numeric)}"
        )
    if not names or len(set(names)) < len(names):
        raise InputError(f"{option} must name one or more variables, each once.")
    return names


def _choose(
    specification: Specification, inputs: Any, outputs: Any
) -> tuple[list[str], list[str]]:
    """Return the variables that get a column, and those whose sum gives the returns."""
    designs = specification.inputs.designs
    design = designs[PREDICTORS]
    usual = default_inputs(design)
    shown = usual if inputs is None else _names("inputs", inputs, design)
    summed = [] if specification.settings.cost else shown
    if outputs is not None:
        if not specification.settings.cost:
            raise InputError(
                "outputs is for a cost frontier. Here, returns to scale are the sum "
                "over the inputs, which inputs= can name."
            )
        summed = _names("outputs", outputs, design)
        shown = shown if inputs is not None else list(dict.fromkeys(shown + summed))
    if not shown:
        raise InputError(
            "No variable enters the frontier through a log or a spline. Name those "
            "that are levels in inputs=; for a column of logs, use slope()."
        )
    if RETURNS in shown:
        raise InputError(f"The variable {RETURNS!r} clashes with the sum. Rename it.")
    for name in dict.fromkeys(shown + summed):
        if name not in usual and _NAMED_AS_LOG.match(name):
            warn(
                f"{name} is taken as a level. If it is a log already, its elasticity "
                f"is slope({name!r}); or write the log in the formula.",
                SFMAWarning,
            )
    if both := [name for name in summed if name in designs[OUTCOME].variables()]:
        warn(
            f"{', '.join(both)} also stands on the left, so these are elasticities of "
            f"{designs[OUTCOME].names[0]} as a whole, and {RETURNS} is not that of the "
            "outcome alone. Keep it on the right only, and use homogeneous= if needed.",
            SFMAWarning,
        )
    return shown, summed


def _in_log(design: Design, name: str, columns: Columns, index: pd.Index) -> Array:
    """Return the design's derivative in a variable, times that variable."""
    derivative = design.derivative(columns, index, name)
    return derivative * as_numbers(name, columns[name])[:, None]


class Elasticities:
    """Each row's elasticities, as a function of the parameters."""

    def __init__(
        self,
        specification: Specification,
        scale: OutcomeScale,
        new: Any,
        inputs: Any,
        outputs: Any,
    ) -> None:
        self.shown, self.summed = _choose(specification, inputs, outputs)
        self.scale, self.is_cost = scale, specification.settings.cost
        self.names = self.shown + [RETURNS] * bool(self.summed)
        rows = specification.inputs
        design = rows.designs[PREDICTORS]
        self.x, self.index = rows.matrix_at(PREDICTORS, new)
        self.rates = {
            name: _in_log(design, name, rows.columns, self.index)
            if new is None
            else design.on_new(new, partial(_in_log, design, name))[0]
            for name in dict.fromkeys(self.shown + self.summed)
        }
        warn_if_unknown(scale, "its elasticities take it as a level")

    def values(self, point: Point) -> Array:
        """Return a row for each of `names`, and a column for each row of the data."""
        coefficients = point[FRONTIER]
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = self.scale.log_slope(self.x @ coefficients)
            found = {n: factor * (r @ coefficients) for n, r in self.rates.items()}
            if self.summed:
                total = sum(found[name] for name in self.summed)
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
        negative = self.values(point)[:, kept] < -_ROUNDING
        return table.assign(share_negative=negative @ shares)
