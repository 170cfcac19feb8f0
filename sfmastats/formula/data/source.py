"""Finding a formula's names, in the user's data and among the caller's own."""

import ast
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.data.columns import is_missing, name_rows, standard
from sfmastats.formula.data.file_mishaps import misread_header, missing_column
from sfmastats.formula.data.rows import Rows, complete_rows, is_array, keep_rows, taken
from sfmastats.formula.terms.expression import (
    IN_SCOPE,
    Expression,
    names_in,
    syntax_tree,
)
from sfmastats.formula.terms.flags import tokens
from sfmastats.splines.shapes import FLAGS
from sfmastats.typing import Array

__all__ = ["Rows", "Source", "caller_names", "complete_rows", "keep_rows"]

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
# Where one of the caller's arrays is a table to look things up in, whatever its length.
_TABLE_KEYWORDS = {"knots", "levels", "bins", "labels", "categories", "contrast"}
TABLE_METHODS = {"loc", "iloc", "reindex", "get", "take", "searchsorted"}
_TAKES_TABLES = {"map", "isin", "replace", "interp", "digitize", "cut", "C"}


def tables_in(tree: ast.expr) -> set[ast.AST]:
    """Return the nodes that are looked into, and so are not matched to the rows."""
    found: list[ast.AST] = []
    for node in ast.walk(tree):
        match node:
            case ast.Subscript() if names_in(node.slice)[0]:
                found.append(node.value)
            case ast.Attribute() if node.attr in TABLE_METHODS:
                found.append(node.value)
            case ast.keyword() if node.arg in _TABLE_KEYWORDS:
                found.append(node.value)
            case ast.Call():
                *owner, word = ast.unparse(node.func).split(".")
                is_function = owner in ([], ["np"], ["pd"])
                if word in _TAKES_TABLES:
                    found += node.args[is_function:]
                elif is_function and word in ("take", "searchsorted"):
                    found += node.args[:1]
    return set(found)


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


def _is_own_function(name: str, value: Any) -> bool:
    """Whether the caller's object of some name is what a call to that name means."""
    if name not in IN_SCOPE:
        return True
    if name == "np":
        return value is not np and hasattr(value, "log")
    # statsmodels' logit is a model, which is no use in a formula.
    is_model = getattr(value, "__name__", "") == "from_formula"
    return value is not IN_SCOPE[name] and callable(value) and not is_model


def _contrasts_in(tree: ast.expr) -> set[str]:
    """Return the names of patsy's codings that stand bare, as in ``C(g, Sum)``."""
    codings = [
        node
        for call in ast.walk(tree)
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "C"
        for node in (*call.args[1:2], *(keyword.value for keyword in call.keywords))
    ]
    names = {getattr(node, "id", "") for node in codings}
    return names & {"Treatment", "Sum", "Poly", "Helmert", "Diff"}


class Source:
    """Finds the names of a formula, in the data first and then among the caller's.

    Attributes
    ----------
    is_cut : bool
        Whether the frame has only the chosen rows, and not all given ones.
    columns : dict
        The columns found so far, on the chosen rows.
    borrowed : set
        Those of them that are the caller's own arrays.
    held : dict
        Those that are parts of expressions, each with the columns that it came from.
    """

    def __init__(
        self, frame: pd.DataFrame, rows: Rows, caller: Any, is_cut: bool = False
    ) -> None:
        self.frame, self.rows, self.caller = frame, rows, caller
        self.is_cut = is_cut
        self.columns: dict[str, Any] = {}
        self.borrowed: set[str] = set()
        self.held: dict[str, tuple[str, ...]] = {}
        self._required: list[str] = []
        self._lacking: dict[str, Array] = {}

    def find(self, name: Any) -> pd.Series | None:
        """Return a column or an index level, on all given rows."""
        frame = self.frame
        if name in frame.columns:
            if isinstance(column := frame[name], pd.DataFrame):
                raise InputError(
                    f"The data have several columns named {name!r}. Keep one."
                )
            return standard(column)
        if name in frame.index.names:
            level = frame.index.get_level_values(name)
            return standard(pd.Series(level, index=frame.index))
        for header in frame.columns:  # Python normalises the names in code
            if (
                isinstance(header, str)
                and unicodedata.normalize("NFKC", header) == name
            ):
                return self.find(header)
        return None

    def chosen(self, values: Any) -> Any:
        """Return the frame, or one of its columns, on the chosen rows."""
        return values if self.is_cut else self.rows.of(values)

    def column(self, name: str) -> bool:
        """Take up a column, if there is one of that name."""
        if name not in self.columns and (found := self.find(name)) is not None:
            self.columns[name] = self.chosen(found)
        return name in self.columns

    def require(self, expression: Expression, optional: Any = ()) -> Expression:
        """Note that rows which lack one of an expression's columns are incomplete."""
        if expression.is_column or not _HANDLES_MISSING & set(tokens(expression.code)):
            self._required += [v for v in expression.variables if v not in optional]
        return expression

    def resolved(self, code: str) -> Expression:
        """Sort an expression's names into columns and the caller's other objects."""
        tree = syntax_tree(code)
        if "^" in code:
            _refuse_caret(code, tree)
        values, called = names_in(tree)
        variables, scope = [], {}
        contrasts = _contrasts_in(tree) if "C" in called else set()
        for name in values:
            if name in contrasts and not hasattr(
                self.caller.get(name), "code_with_intercept"
            ):
                continue
            if self.column(name):
                variables.append(name)
            elif misread_header(name, self.frame):  # no other object may stand in
                raise missing_column(name, self.frame)
            elif self._borrow(name, tree):
                variables.append(name)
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
            if name in variables or not callable(scope.get(name, callable)):
                kind = "column" if name in self.frame.columns else "variable"
                raise InputError(
                    f"The {kind} {name!r} hides the function of that name in {code}. "
                    f"Rename the {kind}."
                )
            if name in self.caller and _is_own_function(name, self.caller[name]):
                scope[name] = self.caller[name]
            elif name not in IN_SCOPE:
                cure = f" Did you mean np.{name}?" if hasattr(np, name) else ""
                raise InputError(f"There is no function {name!r} for {code}.{cure}")
        code = tree.id if isinstance(tree, ast.Name) else code.strip()
        return Expression(code, tuple(variables), scope)

    def is_logical(self, code: str) -> bool:
        """Whether some code gives truth values."""
        try:
            expression = self.resolved(code)
            value = expression(self.columns)
        except InputError:
            return False
        return np.ndim(value) == 1 and pd.api.types.infer_dtype(value) == "boolean"

    def _borrow(self, name: str, tree: ast.expr) -> bool:
        """Take up one of the caller's arrays, if it has a value for each row."""
        value = self.caller.get(name)
        if not is_array(value) or len(value) != len(self.rows.given):
            return False
        looked_into = tables_in(tree)
        if np.ndim(value) == 2:  # only the parts that are picked are matched
            kinds = ast.Attribute | ast.Subscript
            looked_into |= {n.value for n in ast.walk(tree) if isinstance(n, kinds)}
        if any(getattr(node, "id", "") == name for node in looked_into):
            return False
        self.columns[name] = self.matched(name, value)
        self.borrowed.add(name)
        return True

    def matched(self, name: str, value: Any, in_order_of_rows: bool = False) -> Any:
        """Return a term's values on the chosen rows; a Series may lack some.

        `in_order_of_rows` says that they were computed from the chosen rows.
        """
        rows = self.rows
        if in_order_of_rows and len(value) == len(rows.index):
            rows = replace(rows, given=rows.index, positions=None, labelled=True)
        positions = rows.match(name, value, may_lack=True)
        if positions is not None and (positions < 0).any():
            self._lacking[name] = positions < 0
        return taken(value, positions)

    def gaps(self) -> dict[str, Array]:
        """Return, for each column that must be present, where it is missing."""
        columns = {name: self.columns[name] for name in self._required}
        # Of a whole table, only some columns may be used.
        return {
            n: is_missing(c)
            for n, c in columns.items()
            if c.ndim == 1 or n in self.held
        }

    def complete(self) -> Array:
        """Return which rows have every column that must be present."""
        nowhere = np.zeros(len(self.rows.index), bool)
        return ~np.any([nowhere, *self.gaps().values()], axis=0)

    def warn_if_unmatched(self, gaps: Mapping[str, Array]) -> None:
        """Warn of rows that are lost only because a Series lacks their labels."""
        for name, lacks in self._lacking.items():
            others = [gap for other, gap in gaps.items() if other != name]
            if (lost := ~np.any([~lacks, *others], axis=0)).any():
                warn(
                    f"{name} is matched to the data by label, and has no value for "
                    f"{name_rows(self.rows.index, lost)}, which count as missing. If "
                    "it has been renumbered, give it the data's index.",
                    DataWarning,
                )
