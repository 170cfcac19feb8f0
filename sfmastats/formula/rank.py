"""Checks that a design identifies its coefficients."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.design import Design
from sfmastats.formula.terms.expression import Columns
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


def _is_single(column: pd.Series) -> bool:
    """Whether numbers were once rounded to single precision, and use all of it."""
    if column.ndim > 1 or column.dtype.kind != "f":
        return False
    digits = np.frexp(column.to_numpy()[:: len(column) // 100 + 1])[0]
    return bool(not (digits * 2**24 % 1).any() and (digits * 2**20 % 1).any())


def check_rounding(
    design: Design, matrix: Array, columns: Columns, index: pd.Index
) -> None:
    """Raise if only the rounding of single-precision data keeps columns apart."""
    rounded = [
        name for name in design.variables(numeric=True) if _is_single(columns[name])
    ]
    if not rounded or len(matrix) < len(design.names):
        return
    triangle = triangular_factor(matrix)[0]
    _, values, vectors = np.linalg.svd(unit_columns(triangle))
    # Below these, `check_rank` speaks.
    is_weak = (values < 1e-4) & (values > 1e-11)
    if not is_weak.any():
        return
    rng, blur = np.random.default_rng(0), np.zeros(matrix.shape)
    for name in rounded:
        errors = columns[name].to_numpy() * rng.uniform(-1, 1, len(index)) * 2.0**-24
        with suppress(InputError):
            blur += design.derivative(columns, index, name) * errors[:, None]
    blur /= np.maximum(np.linalg.norm(triangle, axis=0), np.finfo(float).tiny)
    is_blur = is_weak & (values < 10 * np.linalg.norm(blur @ vectors.T, axis=0))
    involved = np.abs(vectors[is_blur]).max(axis=0, initial=0) > 1e-3
    if names := np.array(design.names)[involved].tolist():
        raise InputError(
            "These columns are collinear, but for the rounding of single precision, so "
            f"their effects can't be told apart: {list_names(names)}. "
            "Drop one of the terms."
        )
