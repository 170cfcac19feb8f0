"""The data that DEA can't score."""

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.typing import Array

_SHOWN = 10


def quantities(values: Array, name: str, width: int | None = None) -> Array:
    """Return finite, non-negative floats in two dimensions; a vector is a column."""
    array = np.asarray(values, dtype=float)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise InputError(f"The {name} must be a table with at least one column.")
    if width is not None and array.shape[1] != width:
        raise InputError(
            f"The {name} have {array.shape[1]} columns, but the fit had {width}."
        )
    if not 0 <= array.min(initial=0) <= array.max(initial=0) < np.inf:
        _refuse(~np.isfinite(array).all(axis=1), f"DEA needs finite {name}")
        _refuse((array < 0).any(axis=1), f"DEA can't take negative {name}")
    # Adding zero turns -0.0 into 0.0, and leaves the caller's array alone.
    return array + 0.0


def check_rows(x: Array, y: Array, rts: str, orientation: str) -> None:
    """Raise unless every row has a score that is finite and above zero."""
    if len(x) != len(y):
        raise InputError(f"There are {len(x)} rows of inputs but {len(y)} of outputs.")
    setting = f"With rts={rts!r} and orientation={orientation!r}, DEA can't score"
    for side in sides_above_zero(rts, orientation):
        values = x if side == "inputs" else y
        if not values.all():
            _refuse(~values.any(axis=1), f"{setting} a row whose {side} are all zero")


def sides_above_zero(rts: str, orientation: str) -> list[str]:
    """Return which of "inputs" and "outputs" may not be all zero in a row."""
    needed = {
        "inputs": orientation == "input" or rts in ("crs", "ndrs"),
        "outputs": orientation == "output" or rts in ("crs", "nirs"),
    }
    return [side for side, is_needed in needed.items() if is_needed]


def _refuse(bad: Array | np.bool_, problem: str) -> None:
    rows = np.flatnonzero(bad)
    if len(rows):
        listed = ", ".join(map(str, rows[:_SHOWN]))
        more = f" and {len(rows) - _SHOWN} more" if len(rows) > _SHOWN else ""
        label = "positions" if len(rows) > 1 else "position"
        raise InputError(f"{problem}: see row {label} {listed}{more}.")
