"""The inputs that a question is about, and the outcome's response to each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError, SFMAWarning, suggestion, warn
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.design import Design
from sfmastats.formula.imposed.homogeneity import column_of_logs
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.formula.roles import NAMED_AS_LOG
from sfmastats.formula.terms.expression import Columns
from sfmastats.typing import Array


def check_names(option: str, given: Any, valid: Sequence[str]) -> list[str]:
    """Return one name or several as a list, if each is valid or the exp of one."""
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    for name in names:
        if name not in valid and column_of_logs(str(name)) not in valid:
            raise InputError(
                f"{option} has {name!r}, which is not a numeric variable of the "
                f"frontier; those are {list(valid)}.{suggestion(name, valid)}"
            )
    if not names or len(set(names)) < len(names):
        raise InputError(f"{option} must name one or more variables, each once.")
    return names


@dataclass(frozen=True)
class Quantities:
    """Some of a frontier's variables, as amounts that can grow by one percent.

    A name is a column of levels, or ``np.exp(column)`` for a column of logs.

    Attributes
    ----------
    design : Design
        The frontier's.
    scale : OutcomeScale
        What the left side holds, and by what it is divided.
    names : list of str
        The inputs; for cost, the outputs and the prices.
    summed : list of str
        Those that make the scale: all inputs, or the outputs that were named.
    """

    design: Design
    scale: OutcomeScale
    names: list[str]
    summed: list[str]

    def column(self, name: str) -> str:
        """Return the column that holds a quantity, or its log."""
        return name if name in self.design.variables() else column_of_logs(name) or name

    def rate(self, name: str, columns: Columns, index: pd.Index) -> Array:
        """Return the design's derivative in a quantity's log."""
        column = self.column(name)
        if column not in self.design.variables():  # it only divides the outcome
            return np.zeros((len(index), len(self.design.names)))
        derivative = self.design.derivative(columns, index, column)
        if column != name:
            return derivative
        return derivative * as_numbers(name, columns[name])[:, None]

    def elasticity(self, name: str, frontier: Array, change: Array) -> Array:
        """Return the outcome's elasticity, given the frontier's `change` at `rate`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self.scale.log_slope(frontier) * change
        return found + dict(self.scale.divisors).get(name, 0.0)


def _warn_of_doubts(
    found: Quantities, specification: Specification, chosen: bool
) -> None:
    inputs, scale = specification.inputs, found.scale
    left, divisors = inputs.designs[OUTCOME], dict(scale.divisors)
    asked = dict.fromkeys(found.names + found.summed)
    for name in asked:
        if name not in inputs.roles.inputs and NAMED_AS_LOG.match(name):
            warn(
                f"{name} is taken as a level. If it is a log already, name it as "
                f'"np.exp({name})".',
                SFMAWarning,
            )
        if found.column(name) in left.variables() and name not in divisors:
            warn(
                f"{name} also stands on the left, and not as a plain divisor. So these "
                f"are elasticities of {left.names[0]} as a whole, and returns to scale "
                "are not those of the outcome alone. Keep it on the right only.",
                SFMAWarning,
            )
    if chosen or specification.settings.cost or not asked:
        return
    doubts = {
        n: why for n, why in inputs.roles.doubts.items() if f"np.exp({n})" not in asked
    }
    for name in (name for name in divisors if name not in asked):
        doubts[name] = "is left out, but it divides the outcome, and may be an input"
    if doubts:
        reasons = "; ".join(f"{name} {why}" for name, why in doubts.items())
        warn(
            f"Returns to scale are summed over {found.summed}: {reasons}. Name the "
            'inputs with inputs=, a column of logs as "np.exp(column)".',
            SFMAWarning,
        )


def choose_quantities(
    specification: Specification,
    inputs: Any = None,
    outputs: Any = None,
    scale: OutcomeScale | None = None,
) -> Quantities:
    """Return the quantities that were named, or else those that the formula shows."""
    settings, scale = specification.settings, scale or specification.outcome_scale
    design = specification.inputs.designs[PREDICTORS]
    left = specification.inputs.designs[OUTCOME].variables()
    numeric = design.variables(numeric=True)
    divisors = [n if n in left else column_of_logs(n) or n for n, _ in scale.divisors]
    valid = list(dict.fromkeys(numeric + divisors))
    if inputs is None:
        usual = {name: name for name in specification.inputs.roles.inputs}
        usual |= {n: n for n, _ in scale.divisors if n in numeric}
        usual |= {column_of_logs(n) or n: n for n in settings.homogeneous}
        names = [usual[name] for name in valid if name in usual]
    else:
        names = check_names("inputs", inputs, valid)
    summed = [] if settings.cost else names
    if outputs is not None:
        if not settings.cost:
            raise InputError(
                "outputs is for a cost frontier. Here, returns to scale are the sum "
                "over the inputs, which inputs= can name."
            )
        summed = check_names("outputs", outputs, valid)
        names = names if inputs is not None else list(dict.fromkeys(names + summed))
    found = Quantities(design, scale, names, summed)
    _warn_of_doubts(found, specification, inputs is not None)
    return found
