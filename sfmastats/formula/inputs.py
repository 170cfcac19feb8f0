"""The checked input of any model, from a formula and a frame."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.coding import Side, learn_design
from sfmastats.formula.data.clock import count_periods
from sfmastats.formula.data.columns import (
    as_frame,
    as_numbers,
    check_finite,
    is_missing,
)
from sfmastats.formula.data.file_mishaps import (
    missing_column,
    warn_if_shifted,
    warn_if_spelt_twice,
    warn_if_totals,
    without_blanks,
)
from sfmastats.formula.data.lags import Lagger
from sfmastats.formula.data.option_sources import OptionSource, option_sources
from sfmastats.formula.data.rows import (
    Rows,
    choose_subset,
    complete_rows,
    has_labels,
    keep_rows,
)
from sfmastats.formula.data.source import Source
from sfmastats.formula.data.weighted import row_counts
from sfmastats.formula.design import Design, DesignRows
from sfmastats.formula.meaning import (
    check_option,
    warn_if_bitwise,
    warn_if_ratio,
    warn_if_unweighted,
)
from sfmastats.formula.rank import check_rounding
from sfmastats.formula.roles import Roles, read_roles
from sfmastats.formula.sides import OUTCOME, PREDICTORS, read_option, read_sides
from sfmastats.formula.terms.expression import Columns, Expression
from sfmastats.formula.terms.row_wise import examined
from sfmastats.formula.terms.transforms import naming_rows
from sfmastats.options import is_number
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Inputs:
    """Complete rows, with a design and a matrix for each side of each formula.

    Attributes
    ----------
    rows : Rows
        Which of the given rows these are.
    designs, matrices : dict
        By key: `OUTCOME`, `PREDICTORS`, and any others that the model asked for.
    numbers : dict
        Options with a number for each row, or one for all, such as `se`.
    labels : dict
        Options with a label for each row, such as `entity`.
    formulas : dict
        The formulas as written; empty for arrays.
    sides : dict
        Their terms, from which the designs can be learnt again.
    frame : DataFrame or None
        All of the user's columns, on these rows.
    used : dict
        The columns that the formulas use.
    sources : dict
        The expressions that options were given as; see `option_sources`.
    times : Series or None
        Where `labels` are not the fitted rows', the distinct times of those.
    kept_roles : Roles or None
        `roles`, once the rows that show them are removed.
    unfitted : DataFrame or None
        The other rows of a panel's entities, in which a later ``lag`` may look.
    """

    rows: Rows
    designs: dict[str, Design]
    matrices: dict[str, Array]
    numbers: dict[str, PerRow] = field(default_factory=dict)
    labels: dict[str, pd.Series] = field(default_factory=dict)
    formulas: dict[str, str] = field(default_factory=dict)
    sides: dict[str, Side] = field(default_factory=dict)
    frame: pd.DataFrame | None = None
    used: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, OptionSource] = field(default_factory=dict)
    times: pd.Series | None = None
    kept_roles: Roles | None = None
    unfitted: pd.DataFrame | None = None

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return self.rows.index

    @cached_property
    def columns(self) -> Columns:
        """The columns from which the designs make their matrices."""
        given = {
            name: pd.Series(self.matrices[key][:, position])
            for key, design in self.designs.items()
            if design.from_array
            for position, name in enumerate(design.names)
        }
        return {**given, **self.used}

    @property
    def weights(self) -> Array:
        """What each row counts for; ones in a model without weights."""
        return np.broadcast_to(self.numbers.get("weights", 1.0), len(self.index))

    def table(self) -> pd.DataFrame:
        """Return the user's columns, or for arrays the matrices' columns."""
        if self.frame is not None:
            return self.frame
        extra = {
            name: values for name, values in self.numbers.items() if np.ndim(values)
        }
        return pd.DataFrame({**self.labels, **self.columns, **extra}).set_axis(
            self.index
        )

    def matrix_at(self, key: str, new: Any) -> tuple[Array, pd.Index]:
        """Return a design's matrix on new data, or for None on these rows."""
        if new is None:
            return self.with_rows().matrices[key], self.index
        return self.designs[key].on_new(new)

    def rows_at(self, key: str, new: Any) -> DesignRows:
        """Return a design's columns in new data, or for None in these rows."""
        if new is not None:
            return self.designs[key].read(new)
        return DesignRows(
            self.with_rows().columns, self.index, np.ones(len(self.index), bool)
        )

    @cached_property
    def roles(self) -> Roles:
        """Which of the frontier's variables are inputs, and which are time."""
        if self.kept_roles:
            return self.kept_roles
        periods, outcomes = None, self.designs[OUTCOME].variables()
        if "time" in self.labels:
            try:
                periods = count_periods(self.labels["time"])
            except InputError:  # labels in no known order
                periods = pd.factorize(self.labels["time"], sort=True)[0]
        columns = self.columns if self.matrices else {}
        design = self.designs[PREDICTORS]
        return read_roles(design, outcomes, columns, self.weights > 0, periods)

    def labels_for(self, option: str, given: Any) -> pd.Series:
        """Return a label for each row, from a column's name, an array or a Series."""
        if isinstance(given, str):
            table = self.table()
            found = Source(table, Rows(table.index), {}).find(given)
            if found is None:
                raise missing_column(given, table)
        else:
            found = self.rows.aligned(option, given)
        if option != "groups":
            return found
        warn_if_spelt_twice(option, without_blanks(found))
        return without_blanks(found)

    def where(self, keep: Array) -> "Inputs":
        """Drop the rows where a mask is false, and learn the designs again."""
        return self if keep.all() else _learn(self.cut(keep))

    def cut(self, keep: Array) -> "Inputs":
        """Drop the rows where a mask is false, and keep the designs."""
        return replace(
            self,
            rows=self.rows.where(keep),
            matrices={key: matrix[keep] for key, matrix in self.matrices.items()},
            numbers={k: v[keep] if np.ndim(v) else v for k, v in self.numbers.items()},
            labels=keep_rows(self.labels, keep),
            frame=None if self.frame is None else self.frame[keep],
            used=keep_rows(self.used, keep),
        )

    def with_rows(self) -> "Inputs":
        """Return these inputs, unless their rows have been removed."""
        if not self.matrices:
            raise InputError(
                "This needs the fitted rows, which remove_data() took away. Fit the "
                "model again."
            )
        return self

    def check_rounding(self) -> None:
        """Raise if a design's columns differ only by the rounding of the data."""
        for key in self.matrices.keys() - {OUTCOME}:
            check_rounding(
                self.designs[key], self.matrices[key], self.columns, self.index
            )

    def check_one_outcome(self) -> None:
        """Raise if the left side has several columns."""
        names = self.designs[OUTCOME].names
        if len(names) != 1:
            raise InputError(
                f"This model takes one outcome, not {', '.join(names)}. For their sum, "
                "write I(a + b); only DEA takes several."
            )

    @cached_property
    def option_sources(self) -> dict[str, OptionSource]:
        """Where new rows hold each of `numbers` and `labels`."""
        if not self.matrices:
            return self.sources
        values = {**self.numbers, **self.labels}
        return option_sources(values, self.sources, self.frame)

    @cached_property
    def fitted_times(self) -> pd.Series | None:
        """The distinct times of the fitted rows, from which decay is measured."""
        if self.times is not None or "time" not in self.labels:
            return self.times
        return self.labels["time"].drop_duplicates().reset_index(drop=True)

    def without_rows(self) -> "Inputs":
        """Return only what prediction needs."""
        rows = Rows(pd.RangeIndex(0), None, self.rows.dropped)
        return Inputs(
            rows,
            {key: design.without_rows() for key, design in self.designs.items()},
            {},
            formulas=self.formulas,
            sources=self.option_sources,
            times=self.fitted_times,
            kept_roles=self.roles,
        )


def _learn(inputs: Inputs, settled: Container[str] = ()) -> Inputs:
    """Make the design and the matrix of each side, but for those that are settled."""
    weights, counts = inputs.weights, None
    # The model refuses other weights.
    if "weights" in inputs.numbers and weights.min() >= 0 and weights.any():
        counts = row_counts(weights)
    designs, matrices = dict(inputs.designs), dict(inputs.matrices)
    for key, side in inputs.sides.items():
        if key in settled:
            continue
        if key == OUTCOME:
            designs[key], matrices[key] = _outcomes(side, inputs.used, inputs.index)
        else:
            designs[key], matrices[key] = learn_design(
                side, inputs.used, inputs.index, counts
            )
    return replace(inputs, designs=designs, matrices=matrices)


def _outcomes(side: Side, columns: Columns, index: pd.Index) -> tuple[Design, Array]:
    """Learn the left side, where booleans are numbers and text is a mistake."""
    columns = dict(columns)
    for code in side.expressions.values():
        if code.is_column:
            columns[code.code] = pd.Series(
                as_numbers(code.code, columns[code.code]), copy=False
            )
    design, matrix = learn_design(side, columns, index)
    for factor in design.factors:
        if factor.levels is not None or factor.spline:
            raise InputError(f"The outcome {factor.name} must be plain numbers.")
    return design, matrix


def read_formula(
    formulas: Mapping[str, str],
    data: Any,
    caller: Any,
    subset: Any = None,
    missing: str = "drop",
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
) -> Inputs:
    """Read the complete rows of a frame.

    Parameters
    ----------
    formulas : dict
        The main formula under `PREDICTORS`, and right-hand sides under other keys.
    data : DataFrame or dict
        The data.
    caller : mapping
        The caller's own names.
    subset : array_like, optional
        A mask, or the labels of the rows to use.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    numbers, labels : dict, optional
        Options given as a column's name, an expression, an array or a Series.

    Returns
    -------
    Inputs
    """
    frame = as_frame(data)
    rows = choose_subset(Rows(frame.index, labelled=has_labels(data)), subset)
    lags = Lagger(Source(frame, rows, caller), frame, rows, labels or {})
    warn_if_shifted(frame)
    inputs = extended(
        Inputs(rows, {}, {}), lags, formulas, missing, numbers or {}, labels or {}
    )
    warn_if_totals(inputs.table())
    return inputs


def extended(
    old: Inputs,
    lags: Lagger,
    formulas: Mapping[str, str],
    missing: str,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
) -> Inputs:
    """Add formulas and options to some inputs, on the rows that stay complete."""
    source = lags.source
    sides, nested = read_sides(formulas, lags)
    options = {
        option: read_option(option, given, lags)
        for option, given in {**numbers, **labels}.items()
        if given is not None
    }
    given_columns = {k: v for k, v in options.items() if isinstance(v, pd.Series)}
    gaps = {option: is_missing(column) for option, column in given_columns.items()}
    gaps.update(source.gaps())
    complete = complete_rows(old.rows, gaps, missing)
    source.warn_if_unmatched(gaps)

    settled = old.designs.keys() - sides.keys() if complete.all() else set()
    old = replace(old, frame=source.chosen(source.frame))
    old = old if complete.all() else old.cut(complete)
    rows, used = old.rows, keep_rows(source.columns, complete)
    options.update(keep_rows(given_columns, complete))
    found_numbers, found_labels, written = {}, {}, {}
    for option, value in options.items():
        name = option
        if isinstance(value, Expression):
            name = option if value.code == option else f"{option} ({value.code})"
            with naming_rows(rows.index):
                value = value(used)
            check_option(option, options[option], used, value)
            warn_if_bitwise(options[option], used)
            written[option] = examined(options[option], used, value)
        if option in numbers:
            found_numbers[option] = per_row(name, value, rows.index)
        else:
            in_order = Rows(rows.index, labelled=False)
            found_labels[option] = in_order.aligned(name, value).reset_index(drop=True)
            warn_if_spelt_twice(name, found_labels[option])
    inputs = replace(
        old,
        numbers=old.numbers | found_numbers,
        labels=old.labels | found_labels,
        formulas={**old.formulas, **formulas},
        used=used,
        sources=old.sources | written,
    )
    if lags.lagged:
        sources = option_sources(inputs.labels, inputs.sources, inputs.frame)
        histories = {
            key: lags.history(side.expressions.values(), sources)
            for key, side in sides.items()
        }
        sides = {k: replace(side, history=histories[k]) for k, side in sides.items()}
    inputs = replace(inputs, sides=old.sides | sides, unfitted=lags.unfitted(complete))
    inputs = _learn(inputs, settled)
    for key in inputs.sides if "weights" in found_numbers else ():
        warn_if_unweighted(inputs.designs[key].factors, inputs.weights)
    for key, found in nested.items():
        for nesting in found:
            warn_if_ratio(nesting, inputs.designs[key].factors, used)
    return inputs


def per_row(name: str, value: Any, index: pd.Index) -> PerRow:
    """Return one finite number, or one for each row."""
    if is_number(value):
        if not np.isfinite(value):
            raise InputError(f"{name} must be finite, not {value!r}.")
        return float(value)
    if np.shape(value) != (len(index),):
        raise InputError(f"{name} must be one number, or one for each row.")
    numbers = as_numbers(name, value)
    check_finite(name, numbers, index)
    return numbers
