"""The scale that an outcome is on, and the way back to its own units."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.inputs import OUTCOME
from sfmastats.typing import Array

_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "log1p": np.expm1,
}


class OutcomeLog(NamedTuple):
    """The log that wraps an outcome, or "", with what is inside and the way back."""

    function: str
    inner: str
    undo: Callable[[Array], Array]


def outcome_log(name: str) -> OutcomeLog:
    """Read an outcome's name, such as ``np.log(cost / price)``."""
    try:
        tree = ast.parse(name, mode="eval").body
    except (SyntaxError, ValueError):  # the name of an array's column
        tree = ast.Constant(None)
    if isinstance(tree, ast.Call) and len(tree.args) == 1:
        function = ast.unparse(tree.func).removeprefix("np.").removeprefix("numpy.")
        if function in _INVERSES:
            return OutcomeLog(function, ast.unparse(tree.args[0]), _INVERSES[function])
    return OutcomeLog("", name, np.asarray)


def outcome_name(fit: Any) -> str:
    """Return the name of a fit's first outcome, without any log around it."""
    return outcome_log(fit.inputs.designs[OUTCOME].names[0]).inner


def outcome_values(fit: Any) -> Array:
    """Return a fit's first outcome, with any log undone."""
    inputs = fit.inputs
    undo = outcome_log(inputs.designs[OUTCOME].names[0]).undo
    return undo(inputs.matrices[OUTCOME][:, 0])


def level_efficiency(shortfall: Array, frontier: pd.Series, cost: bool) -> Array:
    """Return (f - v) / f for production, and f / (f + v) for cost."""
    level = frontier.to_numpy()
    if (level <= 0).any():
        raise InputError(
            'scale="level" is a ratio to the frontier, which is not positive in '
            f"{name_rows(frontier.index, level <= 0)}. Use inefficiency(), or bound "
            "the frontier."
        )
    return level / (level + shortfall) if cost else np.maximum(1 - shortfall / level, 0)


def check_scale(scale: str) -> None:
    """Raise unless `scale` is one that efficiencies can be on."""
    check_choice("scale", scale, ("log", "level"))
