"""The derivative of a formula's expression, by finite differences."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.terms.expression import Columns, Expression
from sfmastats.typing import Array


def rate_of_change(expression: Expression, columns: Columns, variable: str) -> Array:
    """Differentiate an expression numerically, by the better of two step sizes."""
    x = as_numbers(variable, columns[variable])
    if expression.is_column:
        return np.ones((len(x), 1))

    def at(shift: Array) -> Array:
        moved = {**columns, variable: pd.Series(x + shift)}
        return as_numbers(expression.code, expression(moved)).reshape(len(x), -1)

    here = at(0 * x)
    estimates, errors = [], []

    def central(h: Array) -> Array:
        return (at(h) - at(-h)) / (2 * h[:, None])

    def one_sided(h: Array) -> Array:
        return (4 * at(h) - at(2 * h) - 3 * here) / (2 * h[:, None])

    def attempt(difference: Callable[[Array], Array], step: Array) -> None:
        with np.errstate(all="ignore"), suppress(InputError):
            wide, narrow = difference(step), difference(step / 2)
            error = np.abs(narrow - wide) + 1e-13 * np.abs(here / step[:, None])
            # Across a jump, the quotient doubles when the step is halved.
            size = np.maximum(np.abs(here), np.abs(at(step))).max(axis=1)[:, None]
            is_jump = np.abs(narrow) > 1.5 * np.abs(wide)
            error[is_jump & (error * np.abs(step[:, None]) > 1e-3 * size)] = np.inf
            estimates.append((4 * narrow - wide) / 3)
            errors.append(np.where(np.isfinite(error), error, np.inf))

    # A step in proportion to x suits logs, and a fixed one suits x near zero.
    fixed = np.full(len(x), 3e-5 * (np.ptp(x) or 1.0))
    attempt(central, 1e-3 * np.abs(x))
    attempt(central, fixed)
    if len(errors) < 2:  # patsy's bs refuses to step past its bounds
        inward = np.where(2 * x > x.min() + x.max(), -fixed, fixed)
        attempt(one_sided, inward)
        attempt(one_sided, -inward)
    if not errors or np.isinf(np.min(errors, axis=0)).any():
        raise InputError(
            f"{expression.code} has no slope in {variable!r} at some rows."
        )
    return np.choose(np.argmin(errors, axis=0), estimates)
