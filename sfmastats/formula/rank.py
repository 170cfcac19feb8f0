"""Checks that a design identifies its coefficients."""

from collections.abc import Sequence

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.limits import MAX_MAGNITUDE
from sfmastats.linalg import triangular_factor, unit_columns
from sfmastats.typing import Array


def list_names(names: Sequence[str]) -> str:
    """Join names, the first twenty of them."""
    return ", ".join(names[:20]) + f" and {len(names) - 20} more" * (len(names) > 20)


def _collinear_columns(
    triangle: Array, is_tame: bool, names: Sequence[str]
) -> list[str]:
    """Return the names of columns that depend on each other, if any do."""
    sizes = np.abs(triangle).max(axis=0, initial=0)
    for position in np.flatnonzero((sizes > 0) & (sizes < 1 / MAX_MAGNITUDE)).tolist():
        raise InputError(
            f"{names[position]} is below {1 / MAX_MAGNITUDE:g}. Rescale it."
        )
    if is_tame:
        return []
    _, values, vectors = np.linalg.svd(unit_columns(triangle))
    involved = np.abs(vectors[values <= 1e-11]).max(axis=0, initial=0) > 1e-6
    return [name for name, chosen in zip(names, involved, strict=True) if chosen]


def check_rank(matrix: Array, names: Sequence[str]) -> tuple[Array, bool]:
    """Return a design's `triangular_factor`; raise if columns are collinear."""
    factor = triangular_factor(matrix)
    involved = _collinear_columns(*factor, names)
    if len(involved) == 1:
        problem = f"The column {involved[0]} is zero in every fitted row. Drop it"
    elif involved:
        problem = (
            "These columns are collinear, so their effects can't be told apart: "
            f"{list_names(involved)}. Drop one of the terms"
        )
    else:
        return factor
    if any("bs_shape" in name for name in involved):
        problem += " (a spline already holds the straight line), or use a smaller df"
    raise InputError(problem + ".")
