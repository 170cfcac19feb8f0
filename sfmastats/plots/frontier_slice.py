"""The frontier along one variable, with the others held."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sfmastats.estimation.outcome_scale import HasInputs
from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.data import weighted
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.typing import Array

_GRID = 200
_MOST_GROUPS = 10


class Drawable(HasInputs, Protocol):
    """A fit whose frontier can be drawn."""

    @property
    def model(self) -> HasInputs:
        """What was fitted."""

    @property
    def fittedvalues(self) -> pd.Series:
        """The frontier at each row."""

    @property
    def resid(self) -> pd.Series:
        """The outcome less the frontier."""

    def predict(self, exog: pd.DataFrame | None = None) -> pd.Series:
        """Return the frontier at new data."""

    def _moved(self, outcome: Array, rows: pd.DataFrame) -> Array: ...


@dataclass(frozen=True)
class Partial:
    """The rows at which a frontier is drawn.

    Attributes
    ----------
    variable : str
        The one that moves.
    x : ndarray
        Its value in each row.
    held : dict
        The values at which other variables are held.
    groups : dict
        For each curve's label, which rows belong to it.
    rows : DataFrame
        The rows, with the held variables replaced.
    counted : ndarray
        Which rows have any weight. No others are in a group.
    """

    variable: str
    x: Array
    held: dict[str, Any]
    groups: dict[str, Array]
    rows: pd.DataFrame
    counted: Array

    def steps(self, members: Array, also: Array) -> Array:
        """Return values along the range of one group, denser where the data are."""
        x, shares = self.x[members], np.linspace(0, 1, _GRID)
        parts = [np.linspace(x.min(), x.max(), _GRID), np.quantile(x, shares), also]
        if x.min() > 0:  # for an axis on logs
            parts.append(np.geomspace(x.min(), x.max(), _GRID // 2)[1:-1])
        return np.unique(np.concatenate(parts))

    def grid(self, members: Array, steps: Array) -> pd.DataFrame:
        """Return rows of one group, with the variable at each step."""
        grid = self.rows.iloc[np.full(len(steps), members.argmax())]
        grid = grid.reset_index(drop=True)
        grid[self.variable] = steps
        return grid

    def outcome(self, results: Drawable) -> Array:
        """Return the outcome, moved to where the held variables would put it."""
        y = results.inputs.matrices[OUTCOME][:, 0]
        return results._moved(y, self.rows) if self.held else y


def counted_rows(inputs: Inputs) -> Array:
    """Return whether each row has any weight."""
    return inputs.with_rows().weights > 0


def moving_variables(inputs: Inputs) -> list[str]:
    """Return the numeric variables that vary, those of splines first."""
    design, columns = inputs.designs[PREDICTORS], inputs.with_rows().columns
    in_splines = [v for f in design.factors if f.spline for v in f.expression.variables]
    names = dict.fromkeys(in_splines + design.variables(numeric=True))
    series = {name: columns[name] for name in names if columns[name].ndim == 1}
    return [
        name for name, c in series.items() if c.dtype.kind in "if" and c.min() < c.max()
    ]


def partial_along(
    inputs: Inputs, variable: str | None, by_group: bool = True
) -> Partial:
    """Choose the variable, the groups and the values to hold."""
    inputs.check_one_outcome()
    moving = moving_variables(inputs)
    if not moving:
        raise InputError("The frontier has no numeric variable to be drawn against.")
    variable = moving[0] if variable is None else variable
    if variable not in moving:
        raise InputError(
            f"x={variable!r} is not one of {moving}.{suggestion(variable, moving)}"
        )
    names = inputs.designs[PREDICTORS].variables()
    if any(inputs.columns[name].ndim > 1 for name in names):
        raise InputError(
            "To be drawn, a formula must take its variables from the data."
        )
    rows = pd.DataFrame({name: inputs.columns[name] for name in names})
    grouping: list[str] = []
    held, count, counted = {}, 1, counted_rows(inputs)
    weights = inputs.weights[counted]
    for name in names:
        if name == variable or rows[name].nunique() == 1:
            continue
        column = rows[name][counted]
        if name in moving:
            held[name] = weighted.quantile(column, weights, 0.5, "lower")
        elif by_group and count * column.nunique() <= _MOST_GROUPS:
            grouping, count = [*grouping, name], count * column.nunique()
        else:
            held[name] = weighted.commonest(column, weights)
    for name, value in held.items():
        rows[name] = value
    groups = {"": counted}
    if grouping:
        groups = {}
        for key, part in rows[counted].groupby(grouping, observed=True):
            label = ", ".join(f"{n} = {v}" for n, v in zip(grouping, key, strict=True))
            groups[label] = rows.index.isin(part.index)
    x = rows[variable].to_numpy(dtype=float)
    return Partial(variable, x, held, groups, rows, counted)
