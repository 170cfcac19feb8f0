"""Where new rows hold what a fit was given for each row, such as `se`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.file_mishaps import missing_column, without_blanks
from sfmastats.formula.data.rows import Rows, keep_rows
from sfmastats.formula.data.source import Source
from sfmastats.formula.terms.expression import Expression
from sfmastats.options import is_number

#: The options of a panel, in the order of a MultiIndex's levels.
LABELS = ("entity", "time")
#: An expression of the data's columns, one number for all rows, or unknown.
OptionSource = Expression | float | None


def option_sources(
    values: Mapping[str, Any],
    written: Mapping[str, OptionSource],
    frame: pd.DataFrame | None,
) -> dict[str, OptionSource]:
    """Return the source of each option, from its text or else from its values."""
    sources: dict[str, OptionSource] = {}
    for option, value in values.items():
        expression = written.get(option)
        if not np.ndim(value):
            sources[option] = value
        elif isinstance(expression, Expression):
            sources[option] = (
                expression if expression.by_row and not expression.held else None
            )
        else:
            name = option if frame is None else _column_of(option, value, frame)
            sources[option] = None if name is None else Expression(name, (name,))
    return sources


def option_values(
    option: str, expression: Expression | None, frame: pd.DataFrame
) -> pd.Series:
    """Return an option's value in each row, missing where one of its columns is."""
    expression = expression or Expression(option, (option,))
    source = Source(frame, Rows(frame.index), {})
    for name in expression.variables:
        if source.column(name):
            continue
        if name == option in LABELS and frame.index.nlevels == 2:  # as in the fit
            return without_blanks(
                pd.Series(frame.index.get_level_values(LABELS.index(option)))
            )
        cure = ", or give se=" * (option == "se")
        raise InputError(
            f"The new rows need their {option}. {missing_column(name, frame)} Add it"
            f"{cure}."
        )
    if expression.is_column:
        column = source.columns[expression.code].reset_index(drop=True)
        return without_blanks(column) if option in LABELS else column
    source.require(expression)
    known = source.complete()
    if not known.any():
        return pd.Series(np.full(len(frame), np.nan))
    values = expression(keep_rows(source.columns, known))
    if is_number(values):
        values = np.full(known.sum(), values)
    values = Rows(pd.RangeIndex(known.sum())).aligned(option, values)
    return values.set_axis(np.flatnonzero(known)).reindex(range(len(frame)))


def _column_of(option: str, value: Any, frame: pd.DataFrame) -> Any:
    """Find the column that holds an array; else one may take the option's name."""
    levels = [name for name in frame.index.names if name is not None]
    found = [
        *frame.items(),
        *((name, frame.index.get_level_values(name)) for name in levels),
    ]
    wanted = pd.Series(value).reset_index(drop=True).astype(object)
    found.sort(key=lambda item: item[0] not in (option, getattr(value, "name", None)))
    for name, column in found:
        column = pd.Series(column).reset_index(drop=True)
        if all(column[:n].astype(object).equals(wanted[:n]) for n in (10, None)):
            return name
    return None if option in frame.columns else option
