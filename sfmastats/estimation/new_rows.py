"""Rows that were not in a fit, read as the fit read its own."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sfmastats.estimation.entities import Entities, group_rows
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.data.clock import Clock, count_periods
from sfmastats.formula.data.columns import as_frame, is_missing
from sfmastats.formula.data.file_mishaps import warn_if_spelt_twice
from sfmastats.formula.data.option_sources import LABELS, option_values
from sfmastats.formula.data.other_rows import read_expression
from sfmastats.formula.data.rows import Rows, has_labels, keep_rows
from sfmastats.formula.data.source import Source
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs, per_row
from sfmastats.formula.parse import check_text
from sfmastats.formula.terms.expression import Expression
from sfmastats.options import is_number
from sfmastats.typing import Array


@dataclass(frozen=True)
class ScoredSpecification(Specification):
    """A model on rows that are only scored, of which one entity is enough."""

    @cached_property
    def entities(self) -> Entities | None:
        """The grouping of a panel's rows."""
        labels = self.inputs.labels
        if "entity" not in labels:
            return None
        time, index = labels.get("time"), self.inputs.index
        return group_rows(labels["entity"], time, index, to_fit=False)


class NewRows(NamedTuple):
    """New rows, ready to be scored.

    Attributes
    ----------
    specification : Specification
        The model on the complete new rows, and after them their entities' fitted rows.
    index : Index
        The labels of all new rows.
    complete : ndarray
        Which of those lack nothing.
    cut : ndarray or None
        The rows of the specification that the fit trimmed out of their entity.
    """

    specification: Specification
    index: pd.Index
    complete: Array
    cut: Array | None = None


def refuse_rows_as(option: str, value: Any) -> None:
    """Raise if new rows were given by position, in the place of another option."""
    if _is_table(value):
        raise InputError(f"The first argument is {option}. Give new rows as new=.")


def _is_table(value: Any) -> bool:
    fields = getattr(getattr(value, "dtype", None), "names", None)
    return isinstance(value, Mapping) or hasattr(value, "columns") or bool(fields)


def _own_columns(design: Design, table: Any) -> pd.DataFrame:
    """Return what a design needs of a table that others read too, so by name alone."""
    frame = as_frame(table) if _is_table(table) else pd.DataFrame()
    if design.named and _is_table(table):
        return frame
    if not set(names := design.variables()) <= set(frame.columns):
        raise InputError(
            f"The new rows lack the columns {names}. Give (endog, exog), with any "
            "determinants of the variances as further columns of a DataFrame exog."
        )
    return frame[names]


def read_matrices(inputs: Inputs, new: Any) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Return the new rows' columns, and each design's matrix with NaN in its gaps."""
    sides, table = {}, new
    if isinstance(new, tuple) and len(new) == 2:
        sides, table = {OUTCOME: new[0], PREDICTORS: new[1]}, new[1]
    elif isinstance(new, pd.Series):
        table = new.to_frame().T.infer_objects()
    elif not _is_table(new):
        raise InputError(
            "Give new rows as a DataFrame that holds the outcome too, or as "
            f"(endog, exog), not as {type(new).__name__}."
        )
    found = {
        key: design.on_new(sides[key] if key in sides else _own_columns(design, table))
        for key, design in inputs.designs.items()
    }
    index, outcome_index = found[PREDICTORS][1], found[OUTCOME][1]
    if len(outcome_index) != len(index):
        raise InputError(
            f"The new exog has {len(index):,} rows, and endog {len(outcome_index):,}."
        )
    if sides and has_labels(sides[OUTCOME]):
        if has_labels(table) and not outcome_index.equals(index):
            raise InputError(
                "The indexes of the new endog and exog differ. Align them."
            )
        index = outcome_index
    frame = (
        as_frame(table).set_axis(index)
        if _is_table(table)
        else pd.DataFrame(index=index)
    )
    return frame, {key: matrix for key, (matrix, _) in found.items()}


def _options(
    sources: dict[str, Any], frame: pd.DataFrame, se: Any, labelled: bool
) -> dict[str, pd.Series | float]:
    """Find `se`, entity and time in the new rows; weights change no score."""
    sources = {key: value for key, value in sources.items() if key != "weights"}
    if se is not None:
        if "se" not in sources:
            raise InputError("se has no meaning here, as the model has none. Drop it.")
        rows = Rows(frame.index, labelled=labelled)
        if isinstance(se, str):
            se = read_expression(check_text("se", se), Source(frame, rows, {}))
        elif not is_number(se):
            se = rows.aligned("se", se).reset_index(drop=True)
        sources["se"] = se
    for option, source in sources.items():
        if source is None and option not in LABELS:
            raise InputError(
                f"The fit does not tell how to make {option} from a row's columns, so "
                f"give that of the new rows: {option}= takes a column's name, an "
                "expression or the values."
            )
        if isinstance(source, Expression | None):
            sources[option] = option_values(option, source, frame)
    return sources


def _is_among(rows: list[Any], others: list[Any]) -> Array:
    """Whether each row of some columns is also a row of others."""
    return pd.MultiIndex.from_arrays(rows).isin(pd.MultiIndex.from_arrays(others))


def _keys(inputs: Inputs, rows: Any, with_outcome: bool) -> list[Any]:
    """Return what a panel's rows are known by; an outcome, to single precision."""
    labels = [inputs.labels[key].iloc[rows] for key in LABELS if key in inputs.labels]
    outcome = inputs.matrices[OUTCOME][rows, 0].astype(np.float32)
    return [*labels, outcome] if with_outcome else labels


def _history(fitted: Inputs, new: Inputs) -> Array:
    """Return the fitted rows of the new rows' entities, less those that they repeat."""
    if "entity" not in fitted.labels:
        return np.empty(0, dtype=int)
    rows = np.flatnonzero(fitted.labels["entity"].isin(new.labels["entity"]))
    if not len(rows):
        return rows
    timeless = "time" not in fitted.labels
    return rows[
        ~_is_among(_keys(fitted, rows, timeless), _keys(new, slice(None), timeless))
    ]


def _as_fitted(fitted: Inputs, new: Inputs) -> Inputs:
    """Write each time that the fit has as the fit does, whatever its zone or form."""
    known, time = fitted.fitted_times, new.labels.get("time")
    if time is None or known is None or time.dtype.kind in "iuf":
        return new
    with suppress(InputError):  # labels that are no dates are compared as they are
        places = pd.Index(count_periods(known, known))
        if places.is_unique:
            found = places.get_indexer(count_periods(time, known))
            if (found >= 0).all():
                time = known.iloc[found].reset_index(drop=True)
            elif getattr(known.dtype, "tz", None) and time.dtype.kind == "M":
                time = Clock.of(known).in_zone(time)
            elif known.dtype.kind == time.dtype.kind == "M":
                time = time.dt.tz_localize(None)
            else:
                time = time.astype(object).mask(
                    found >= 0, known.to_numpy(object)[found]
                )
    return replace(new, labels={**new.labels, "time": time})


def _with_history(fitted: Inputs, new: Inputs) -> Inputs:
    rows = _history(fitted, new)
    if not len(rows):
        return new
    count, more = len(new.index), len(fitted.index)
    return replace(
        new,
        rows=Rows(new.index.to_flat_index().append(fitted.index[rows].to_flat_index())),
        matrices={
            key: np.vstack([matrix, fitted.matrices[key][rows]])
            for key, matrix in new.matrices.items()
        },
        numbers={
            key: np.r_[
                np.broadcast_to(values, count),
                np.broadcast_to(fitted.numbers[key], more)[rows],
            ]
            for key, values in new.numbers.items()
        },
        labels={
            key: pd.concat([column, fitted.labels[key].iloc[rows]], ignore_index=True)
            for key, column in new.labels.items()
        },
    )


def _check_kinds(fitted: Inputs, new: Inputs) -> None:
    """Refuse labels such as "7" for 7, which would pass for others in silence."""

    def kind(column: pd.Series) -> str:
        first = column.iloc[0]
        if isinstance(first, str):
            return "text"
        return "numbers" if is_number(first) else f"{type(first).__name__}s"

    for option, column in fitted.labels.items():
        if kind(column) != kind(new.labels[option]):
            raise InputError(
                f"{option} holds {kind(new.labels[option])} in the new rows, and "
                f"{kind(column)} in the fit. Convert it."
            )
        if option == "entity" and kind(column) == "text":
            strangers = new.labels[option][~new.labels[option].isin(column)]
            warn_if_spelt_twice(option, strangers, column)


def read_new_rows(
    specification: Specification,
    new: Any,
    se: Any,
    sources: dict[str, Any],
    cut: Array | None = None,
) -> NewRows:
    """Read new rows; `sources` says where they hold `se`, entity and time.

    A fitted row that `cut` marks stays cut, even if it is given again.
    """
    fitted = specification.inputs
    if specification.settings.decay and fitted.fitted_times is None:
        raise InputError(
            "This fit was saved without its last period, from which decay is measured. "
            "Fit the model again."
        )
    frame, matrices = read_matrices(fitted, new)
    labelled = any(map(has_labels, new if isinstance(new, tuple) else [new]))
    options = _options(sources, frame, se, labelled)
    columns = {k: v for k, v in options.items() if isinstance(v, pd.Series)}
    gaps = [np.isnan(matrix).any(axis=1) for matrix in matrices.values()]
    complete = ~np.any([*gaps, *map(is_missing, columns.values())], axis=0)
    rows = Rows(frame.index).where(complete)
    options.update(keep_rows(columns, complete))
    inputs = Inputs(
        rows,
        fitted.designs,
        {key: matrix[complete] for key, matrix in matrices.items()},
        labels={key: options[key] for key in LABELS if key in options},
        formulas=fitted.formulas,
        times=fitted.fitted_times,
    )
    if complete.any():
        numbers = {k: v for k, v in options.items() if k not in LABELS}
        numbers = {k: per_row(k, v, rows.index) for k, v in numbers.items()}
        inputs = replace(inputs, numbers=numbers)
        _check_kinds(fitted, inputs)
        inputs = _with_history(fitted, _as_fitted(fitted, inputs))
        if cut is not None:
            cut = _is_among(_keys(inputs, slice(None), True), _keys(fitted, cut, True))
    scored = ScoredSpecification(inputs, specification.settings)
    return NewRows(scored, frame.index, complete, cut)
