"""The user's data and names, and the choice of the rows that are fitted."""

import ast
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import is_missing, name_rows, plain
from sfmastats.formula.data.file_mishaps import misread_header, missing_column
from sfmastats.formula.terms.expression import (
    IN_SCOPE,
    Expression,
    names_in,
    syntax_tree,
)
from sfmastats.formula.terms.flags import tokens
from sfmastats.splines.shapes import FLAGS
from sfmastats.typing import Array, PerRow

# An expression that calls one of these deals with missing values itself.
_HANDLES_MISSING = {
    "fillna",
    "isna",
    "isnan",
    "isnull",
    "nan_to_num",
    "notna",
    "notnull",
}


@dataclass(frozen=True)
class Rows:
    """Which of the given rows are fitted.

    Attributes
    ----------
    given : Index
        The index of the data as given.
    positions : ndarray or None
        The positions of the fitted rows, or None for all.
    dropped : int
        How many rows were left out for missing values.
    """

    given: pd.Index
    positions: Array | None = None
    dropped: int = 0

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self.given if self.positions is None else self.given[self.positions]

    def of(self, values: Any) -> Any:
        """Select the fitted rows from something with one entry for each given row."""
        if self.positions is None:
            return values
        return getattr(values, "iloc", values)[self.positions]

    def where(self, keep: Array) -> "Rows":
        """Drop the fitted rows where a mask is false."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        positions = kept if self.positions is None else self.positions[kept]
        return Rows(self.given, positions, self.dropped + len(keep) - len(kept))

    def aligned(self, name: str, values: Any) -> pd.Series:
        """Return the fitted rows of an array, or of a Series matched by label."""
        index = self.index
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series):
            return self._by_label(name, values)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.asarray(values)[:, 0]
        if np.ndim(values) != 1 or len(values) not in (len(self.given), len(index)):
            raise InputError(
                f"{name} has shape {np.shape(values)}, but the data have "
                f"{len(self.given):,} rows. Its length must match: one value a row."
            )
        column = pd.Series(values, copy=True)
        return self.of(column) if len(column) == len(self.given) else column

    def _by_label(self, name: str, values: pd.Series) -> pd.Series:
        if values.index.equals(self.given):
            return self.of(values).copy()
        index = self.index
        if values.index.equals(index):
            return values.copy()
        if (
            values.index.is_unique
            and index.is_unique
            and index.nlevels == values.index.nlevels
            and index.isin(values.index).all()
        ):
            return values.loc[index]
        raise InputError(
            f"{name} is a Series of length {len(values):,} whose index does not match "
            f"that of the data's {len(self.given):,} rows. Give it the same index, or "
            "pass .to_numpy() to match by position."
        )


def _are_keys(subset: Any, index: pd.Index) -> bool:
    """Whether a subset is a list of a MultiIndex's tuples."""
    return isinstance(subset, list) and np.shape(subset)[1:] == (index.nlevels,)


def choose_subset(index: pd.Index, subset: Any) -> Rows:
    """Return the rows that a boolean mask, or a list of labels, selects."""
    rows = Rows(index)
    if subset is None:
        return rows
    if isinstance(subset, slice):
        return Rows(index, pd.Series(range(len(index)), index).loc[subset].to_numpy())
    if np.ndim(subset) != 1 and not _are_keys(subset, index):
        raise InputError("subset must be a boolean mask or a list of index labels.")
    if pd.api.types.infer_dtype(subset) == "boolean":
        mask = rows.aligned("subset", subset).astype("boolean").fillna(False)
        return Rows(index, np.flatnonzero(mask.to_numpy(dtype=bool)))
    labels = pd.Index(subset)
    if not labels.is_unique:
        raise InputError(
            "subset repeats some labels, so it is unclear which rows it means. Give a "
            "boolean mask; zeros and ones need .astype(bool)."
        )
    positions = index.get_indexer_for(labels)
    if (positions < 0).any():
        raise InputError("subset holds labels that are not in the data's index.")
    return Rows(index, positions)


def complete_rows(rows: Rows, gaps: Mapping[str, PerRow], missing: str) -> Array:
    """Return a mask of the rows without missing values, as `missing` directs."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    index = rows.index
    complete = np.ones(len(index), dtype=bool)
    for name, gap in gaps.items():
        if missing != "drop" and gap.any():
            raise InputError(
                f"{name!r} is missing in {name_rows(index, gap)}. Fill those in, or "
                'use missing="drop".'
            )
        complete &= ~gap
    if not complete.any():
        counts = [
            f"{name!r} lacks {gap.sum():,}" for name, gap in gaps.items() if gap.any()
        ]
        detail = f": of {len(index):,} rows, {', '.join(counts)}" if counts else ""
        raise InputError(f"No complete rows are left to fit{detail}.")
    return complete


def caller_names(eval_env: Any) -> Any:
    """Return the names in scope where `from_formula`, which calls this, was called."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env == -1:  # as in statsmodels
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


def _refuse_caret(code: str, tree: ast.expr) -> None:
    """Refuse R's power sign, which on integers would silently be exclusive or."""
    for node in ast.walk(tree):
        is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_caret and not any(isinstance(n, ast.Compare) for n in ast.walk(node)):
            raise InputError(f"^ is not a power in {code}. Write it as in I(x ** 2).")


class Source:
    """Finds the names of a formula, in the data first and then among the caller's.

    Attributes
    ----------
    columns : dict
        The columns found so far, on the chosen rows.
    """

    def __init__(self, frame: pd.DataFrame, rows: Rows, caller: Any) -> None:
        self.frame, self.rows, self.caller = frame, rows, caller
        self.columns: dict[str, Any] = {}
        self._required: list[str] = []

    def find(self, name: Any) -> pd.Series | None:
        """Return a column or an index level, on all given rows."""
        frame = self.frame
        if name in frame.columns:
            if isinstance(frame[name], pd.DataFrame):
                raise InputError(
                    f"The data have several columns named {name!r}. Keep one."
                )
            return frame[name]
        if name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), index=frame.index)
        for header in frame.columns:  # Python normalises the names in code
            if (
                isinstance(header, str)
                and unicodedata.normalize("NFKC", header) == name
            ):
                return self.find(header)
        return None

    def column(self, name: str) -> bool:
        """Take up a column, if there is one of that name."""
        if name not in self.columns and (found := self.find(name)) is not None:
            self.columns[name] = self.rows.of(found)
        return name in self.columns

    def require(self, expression: Expression) -> Expression:
        """Note that rows which lack one of an expression's columns are incomplete."""
        if expression.is_column or not _HANDLES_MISSING & set(tokens(expression.code)):
            self._required += expression.variables
        return expression

    def expression(self, code: str) -> Expression:
        """Resolve the names of an expression, or take it as a column's name."""
        if self.column(code):
            return self.require(Expression(code, (code,)))
        tree = syntax_tree(code)
        _refuse_caret(code, tree)
        values, called = names_in(tree)
        variables, scope = [], {}
        for name in values:
            if self.column(name):
                variables.append(name)
            elif misread_header(name, self.frame):  # no other object may stand in
                raise missing_column(name, self.frame)
            elif self._from_caller(name):
                variables.append(name)
            elif name in self.caller and name == code:
                raise InputError(
                    f"{missing_column(name, self.frame)} Your own variable {name} does "
                    f"not have one value for each of the {len(self.frame):,} rows."
                )
            elif name in self.caller:
                scope[name] = self.caller[name]
            elif name in FLAGS and "_shape" in code:
                raise InputError(
                    f"There is no column {name!r} for {code}. A flag stands bare after "
                    f"the variable, as in bs_shape(x, {name}), or quoted in shape=."
                )
            elif name not in IN_SCOPE or name == code:
                raise missing_column(
                    name, self.frame, FLAGS if "_shape" in code else ()
                )
        for name in called:
            if name in variables:
                raise InputError(
                    f"The column {name!r} hides the function of that name in {code}. "
                    "Rename the column."
                )
            if name in self.caller and self.caller[name] is not IN_SCOPE.get(name):
                scope[name] = self.caller[name]
            elif name not in IN_SCOPE:
                cure = f" Did you mean np.{name}?" if hasattr(np, name) else ""
                raise InputError(f"There is no function {name!r} for {code}.{cure}")
        code = tree.id if isinstance(tree, ast.Name) else code.strip()
        return self.require(Expression(code, tuple(variables), scope))

    def _from_caller(self, name: str) -> bool:
        """Take up one of the caller's arrays, if it has a value for each row."""
        value = self.caller.get(name)
        kinds = (np.ndarray, pd.Series, pd.DataFrame, list)
        if not isinstance(value, kinds) or not np.ndim(value):
            return False
        if len(value) != len(self.frame):
            return False
        if np.ndim(value) == 1:
            self.columns[name] = self.rows.aligned(name, value)
        else:
            table = pd.DataFrame(value, copy=True)
            order = np.arange(len(table))
            if isinstance(value, pd.DataFrame):
                order = pd.Series(order, index=table.index)
            self.columns[name] = table.iloc[self.rows.aligned(name, order).to_numpy()]
        return True

    def gaps(self) -> dict[str, Array]:
        """Return, for each column that must be present, where it is missing."""
        columns = {name: self.columns[name] for name in self._required}
        # Of a whole table, only some columns may be used.
        return {n: is_missing(c) for n, c in columns.items() if c.ndim == 1}


def keep_rows(columns: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """Return some rows of each column, in plain types and numbered from zero."""
    kept = {}
    for name, column in columns.items():
        column = column if keep.all() else column[keep]
        if isinstance(column, pd.DataFrame) or column.hasnans:
            kept[name] = column.reset_index(drop=True)
        else:
            kept[name] = plain(column)
    return kept
