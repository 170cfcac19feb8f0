"""The checked input of any model, from arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sfmastats.exceptions import InputError
from sfmastats.formula.coding import check_size
from sfmastats.formula.data.columns import (
    all_finite,
    as_frame,
    as_numbers,
    check_finite,
    is_missing,
    native,
)
from sfmastats.formula.data.file_mishaps import warn_if_spelt_twice, without_blanks
from sfmastats.formula.data.rows import Rows, complete_rows, has_labels, keep_rows
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs, per_row
from sfmastats.options import is_number
from sfmastats.typing import Array

_ARGUMENTS = {OUTCOME: "endog", PREDICTORS: "exog"}
_COPY_ROWS = 4096


def _matrix(argument: str, given: Any) -> Array:
    """Copy an argument into a matrix whose columns are contiguous."""
    try:
        shape = np.shape(given)
    except ValueError as error:
        raise InputError(f"{argument} is not a rectangular array.") from error
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(f"{argument} must be a vector or a matrix with some rows.")
    check_size(shape[0], shape[1] if len(shape) > 1 else 1, argument)
    numbers = as_numbers(argument, given).reshape(shape[0], -1)
    matrix = np.empty(numbers.shape, order="F")
    # In pieces, because a transpose is faster in the cache.
    for start in range(0, len(matrix), _COPY_ROWS):
        matrix[start : start + _COPY_ROWS] = numbers[start : start + _COPY_ROWS]
    return matrix


def _own_names(given: Any) -> tuple[str, ...]:
    """Return the names that an argument's columns came with, if any."""
    if isinstance(given, pd.DataFrame):
        names = tuple(map(str, given.columns))
        if len(set(names)) < len(names):
            raise InputError(f"Two columns have the same name in {list(names)}.")
        return names
    if isinstance(given, patsy.DesignMatrix) and hasattr(given, "design_info"):
        return tuple(given.design_info.column_names)
    if isinstance(given, pd.Series) and given.name is not None:
        return (str(given.name),)
    return ()


def _made_up_names(key: str, matrix: Array) -> tuple[str, ...]:
    """Name columns as statsmodels does."""
    if key == OUTCOME:
        count = matrix.shape[1]
        return ("y",) if count == 1 else tuple(f"y{i + 1}" for i in range(count))
    letter, found = "x" if key == PREDICTORS else f"{key}_z", list[str]()
    for column in matrix.T:
        is_one = column[0] == 1 and "const" not in found and (column == 1).all()
        found.append(
            "const" if is_one else f"{letter}{len(found) + ('const' not in found)}"
        )
    return tuple(found)


def read_arrays(
    arrays: Mapping[str, Any],
    missing: str = "drop",
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
) -> Inputs:
    """Read the complete rows of some arrays; the arguments are as in `read_formula`."""
    with_labels = [key for key, given in arrays.items() if has_labels(given)]
    arrays = {
        key: as_frame(given) if hasattr(given, "columns") else native(given)
        for key, given in arrays.items()
    }
    arguments = {key: _ARGUMENTS.get(key, f"exog_{key}") for key in arrays}
    matrices = {key: _matrix(arguments[key], given) for key, given in arrays.items()}
    count = len(matrices[OUTCOME])
    indexes = [arrays[key].index for key in with_labels]
    for key, matrix in matrices.items():
        if len(matrix) != count:
            raise InputError(
                f"{arguments[key]} has {len(matrix):,} rows, and endog {count:,}."
            )
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise InputError("The indexes of endog and exog differ. Align them first.")
    rows = Rows(indexes[0] if indexes else pd.RangeIndex(count), labelled=bool(indexes))

    options, columns = {**(numbers or {}), **(labels or {})}, {}
    for option, given in options.items():
        if isinstance(given, str):
            raise InputError(
                f"{option}={given!r} names a column, which needs from_formula. "
                "Here, pass the values themselves."
            )
        if given is not None and not (is_number(given) and option in (numbers or {})):
            column = rows.aligned(option, given)
            columns[option] = (
                without_blanks(column) if option in (labels or {}) else column
            )
    suspect = [key for key, matrix in matrices.items() if not all_finite(matrix)]
    gaps = {arguments[key]: np.isnan(matrices[key]).any(axis=1) for key in suspect}
    gaps.update({option: is_missing(column) for option, column in columns.items()})
    complete = complete_rows(rows, gaps, missing)

    rows = rows.where(complete)
    options.update(keep_rows(columns, complete))
    for option in columns.keys() & (labels or {}).keys():
        warn_if_spelt_twice(option, options[option])
    designs = {}
    for key, matrix in matrices.items():
        if rows.dropped:
            matrices[key] = matrix = np.asfortranarray(matrix[complete])
        names = _own_names(arrays[key])
        designs[key] = Design.of_columns(
            names or _made_up_names(key, matrix), named=bool(names)
        )
        if key in suspect:
            for name, column in zip(designs[key].names, matrix.T, strict=True):
                check_finite(
                    f"The column {name} of {arguments[key]}", column, rows.index
                )
    given_options = {
        name: value for name, value in options.items() if value is not None
    }
    return Inputs(
        rows,
        designs,
        matrices,
        {
            k: per_row(k, v, rows.index)
            for k, v in given_options.items()
            if k in (numbers or {})
        },
        {k: v for k, v in given_options.items() if k in (labels or {})},
    )
