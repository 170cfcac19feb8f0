"""Where new rows hold what a fit was given for each row, such as `se`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.formula.terms.expression import Expression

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
