"""The parts of an expression that a row alone can't give.

A lag, a cumulative sum or another fit's residuals depend on other rows, or on the
rows' labels. Each such part is evaluated once, on all rows under their own labels and
before any is dropped, and is then held as a column. What is left of the expression
works row by row, so knots and centres are still learnt from the fitted rows.
"""

import ast
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import check_finite, is_missing
from sfmastats.formula.data.file_mishaps import missing_column
from sfmastats.formula.data.rows import is_array, keep_rows
from sfmastats.formula.data.source import TABLE_METHODS, Source, tables_in
from sfmastats.formula.terms.expression import (
    IN_SCOPE,
    Expression,
    names_in,
    syntax_tree,
)
from sfmastats.formula.terms.row_wise import (
    is_by_row,
    is_elementwise,
    with_totals_frozen,
)
from sfmastats.options import is_number
from sfmastats.typing import Array

# Beside numpy's ufuncs and stateful transforms, these pass their first argument on.
_WRAPPERS = (patsy.builtins.I, patsy.builtins.C, IN_SCOPE["logit"], pd.get_dummies)
_CENTRING = (patsy.builtins.center, patsy.builtins.standardize)
_NO_VALUE = (ast.Slice, ast.Starred, ast.JoinedStr)
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class _Holder:
    """Rewrites an expression's tree, so that held parts read ``Q("their code")``."""

    def __init__(self, whole: Expression, source: Source, tree: ast.expr) -> None:
        self.source, self.tables = source, tables_in(tree)
        self.variables, self.scope = list(whole.variables), dict(whole.scope)
        self.index = source.rows.index
        # A bare name that does not fit is more likely a column that is missing.
        self.name_alone = tree if isinstance(tree, ast.Name) else None
        self.optional: set[str] = set()
        self.changed = False

    def part(self, node: ast.expr) -> Expression:
        """Return a node as an expression of its own."""
        variables = tuple(n for n in names_in(node)[0] if n in self.variables)
        part = Expression("", variables, self.scope).part(node)
        is_quoted = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q"
        return replace(part, code=variables[0]) if is_quoted and variables else part

    def function(self, call: ast.Call) -> Any:
        return self.part(call).function(call)

    def is_learnt(self, node: ast.AST) -> bool:
        """Whether a node calls a transform that learns from the fitted rows."""
        if not isinstance(node, ast.Call):
            return False
        is_smooth = ast.unparse(node.func).endswith(("bs_shape", "te_shape"))
        return is_smooth or (
            isinstance(node.func, ast.Name)
            and hasattr(self.function(node), "__patsy_stateful_transform__")
        )

    def operands(self, node: ast.expr) -> list[ast.AST] | None:
        """Return what a node combines row by row, or None if it may do more."""
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            is_product = isinstance(getattr(node, "op", None), ast.MatMult)
            return None if is_product else list(ast.iter_child_nodes(node))
        if not isinstance(node, ast.Call):
            return None
        function = self.function(node)
        by_name = [k.value for k in node.keywords if k.arg in ("x", "z")]
        takes_several = (IN_SCOPE[name] for name in ("translog", "te", "te_shape"))
        if isinstance(function, np.ufunc) or any(function is f for f in takes_several):
            return [*node.args, *by_name]
        if self.is_learnt(node) or any(function is f for f in _WRAPPERS):
            return [*node.args[:1], *by_name]
        return None

    def visit(self, node: Any, per_row: bool = True, examine: bool = True) -> Any:
        """Rewrite a node.

        `per_row` says that it must have a value for each row, and `examine` that no
        larger part has been, or will be, tried for its dependence on other rows.
        """
        if isinstance(node, ast.keyword):
            node.value = self.visit(node.value, per_row, examine)
        pieces = getattr(node, "elts", [node])
        if not isinstance(node, ast.expr) or any(
            isinstance(p, _NO_VALUE) for p in pieces
        ):
            return node
        part = self.part(node)
        if part.code in self.source.held and not part.is_column:
            code, source = part.code, self.source
            return self.hold(code, source.columns[code], source.held[code])
        if part.is_column or node in self.tables or is_elementwise(part):
            return node
        operands = self.operands(node)
        if operands is None and not part.variables:
            return self.from_outside(node, part, per_row)
        if not isinstance(node, _OWN_SCOPE):
            self.visit_children(node, operands, examine or self.is_learnt(node))
        if operands is None and examine:
            return self.across_rows(node, part.code)
        return node

    def visit_children(
        self, node: ast.expr, operands: list[ast.AST] | None, examine: bool
    ) -> None:
        def visit(child: Any) -> Any:
            inner = child.value if isinstance(child, ast.keyword) else child
            is_operand = inner in (operands or ())
            if operands is not None and not is_operand:  # an option, such as knots
                return child
            before = set(self.variables)
            child = self.visit(child, is_operand, examine and is_operand)
            if isinstance(node, ast.Compare):  # as in patsy, NaN compares as False
                new = set(self.variables) - before
                self.optional |= {name for name in new if self.scope.get(name)}
            return child

        for field, old in ast.iter_fields(node):
            new = list(map(visit, old)) if isinstance(old, list) else visit(old)
            setattr(node, field, new)

    def hold(self, code: str, column: Any, origins: tuple[str, ...]) -> ast.expr:
        self.source.columns[code] = column
        self.source.held[code] = self.scope[code] = origins
        self.variables.append(code)
        return syntax_tree(f"Q({code!r})")

    def from_outside(self, node: ast.expr, part: Expression, per_row: bool) -> ast.expr:
        """Match something of the caller's to the rows, if it has a value for each."""
        try:
            value = part({})
        except InputError:
            return node
        sizes = (len(self.source.rows.given), len(self.index))
        is_labelled = per_row and isinstance(value, pd.Series | pd.DataFrame)
        if not is_array(value) or not (len(value) in sizes or is_labelled):
            return node
        try:
            column = self.source.matched(part.code, value)
        except InputError:
            if per_row and node is not self.name_alone:
                raise
            return node
        if not isinstance(node, ast.Name):
            return self.hold(part.code, column, ())
        self.source.columns[node.id] = column
        self.source.borrowed.add(node.id)
        self.variables.append(node.id)
        del self.scope[node.id]
        return node

    def columns(self, part: Expression, keep: Array, labelled: bool) -> dict[str, Any]:
        kept = keep_rows({n: self.source.columns[n] for n in part.variables}, keep)
        index = self.index[keep] if labelled else None
        return {n: c.set_axis(index) if labelled else c for n, c in kept.items()}

    def present(self, part: Expression) -> Array:
        gaps = [is_missing(self.source.columns[name]) for name in part.variables]
        return ~np.any(gaps, axis=0)

    def on_all_rows(self, node: ast.expr) -> tuple[Expression, Any]:
        """Return a node with its centres learnt, and its value; None if it has none."""
        part, everything = self.part(node), np.ones(len(self.index), bool)
        calls = (n for n in ast.walk(node) if isinstance(n, ast.Call))
        if any(self.is_learnt(c) and self.function(c) not in _CENTRING for c in calls):
            return part, None  # a spline's size must be vetted before it is made
        fitted = self.present(part) & self.source.complete()
        # If this fails, the fitted rows may do; if they don't, they will tell why.
        with suppress(InputError):
            if fitted.any():
                part = part.learnt(self.columns(part, fitted, labelled=False))
                return part, part(self.columns(part, everything, labelled=True))
        return part, None

    def needs_others(self, part: Expression, value: Any) -> bool:
        """Whether a value has an entry for each row that the row alone can't give."""
        if isinstance(value, pd.Series) and len(value) > len(self.index):
            return True  # it has been aligned with a longer Series
        if not is_array(value) or len(value) != len(self.index):
            return False
        return not self.stands_alone(part, self.present(part), value)

    def across_rows(self, node: ast.expr, code: str) -> ast.expr:
        """Hold a node whose value in a row depends on other rows, or on labels."""
        part, value = self.on_all_rows(node)
        if is_number(value) and np.isfinite(value):
            inner = (n for n in ast.walk(node) if isinstance(n, ast.Call))
            inner = (n for n in inner if n is not node and self.part(n).variables)
            if any(self.needs_others(*self.on_all_rows(n)) for n in inner):
                self.changed = True  # a total of lags, which need the dropped rows
                return syntax_tree(repr(np.asarray(value).item()))
        if not self.needs_others(part, value):
            return node
        if self.source.borrowed >= set(part.variables):  # in the caller's own order
            with suppress(InputError):
                value = part({n: self.source.caller[n] for n in part.variables})
        looks_up = any(child in self.tables for child in ast.iter_child_nodes(node))
        if looks_up or getattr(getattr(node, "func", 0), "attr", "") in TABLE_METHODS:
            value = getattr(value, "values", value)  # its labels are the keys
        column = self.source.matched(code, value, in_order_of_rows=True)
        for call in self.elementwise_calls(node):
            self.check_not_spoilt(call, is_missing(column))
        return self.hold(code, column, part.origins)

    def stands_alone(self, part: Expression, present: Array, value: Any) -> bool:
        """Whether rows keep their values when they are taken out and renumbered."""
        numbered = self.columns(part, present, labelled=False)
        part = part if part.states else with_totals_frozen(part, numbered)
        # A held variable is a column like any other here.
        scope = {n: v for n, v in part.scope.items() if n not in part.variables}
        part = replace(part, scope=scope)
        try:
            among_all = part(self.columns(part, present, labelled=True))
        except InputError:
            return False
        if np.shape(among_all)[:1] != (present.sum(),):
            return False
        if not is_by_row(part, numbered, among_all):
            return False
        # It may still fill a gap from other rows, as ffill does.
        is_filled = ~present & ~is_missing(pd.DataFrame(value))
        if not is_filled.any():
            return True
        with suppress(InputError):
            alone = part(self.columns(part, is_filled, labelled=False))
            return not is_missing(pd.DataFrame(alone)).all()
        return True

    def elementwise_calls(self, node: ast.expr) -> list[Expression]:
        calls = (n for n in ast.walk(node) if isinstance(n, ast.Call))
        parts = (self.part(c) for c in calls if isinstance(self.function(c), np.ufunc))
        return [part for part in parts if part.variables and is_elementwise(part)]

    def check_not_spoilt(self, part: Expression, is_gap: Array) -> None:
        """Raise if a gap comes from something like the log of a negative number."""
        suspect = is_gap & self.present(part)
        if suspect.any():
            value = np.asarray(part(self.columns(part, suspect, labelled=False)))
            if value.dtype.kind == "f":
                check_finite(part.code, value, self.index[suspect])


def read_expression(code: str, source: Source) -> Expression:
    """Read a column's name, or code, as an expression that works row by row."""
    if code not in source.held and source.column(code):
        return source.require(Expression(code, (code,)))
    expression, optional = source.resolved(code), set[str]()
    if not is_elementwise(expression):
        tree = syntax_tree(expression.code)
        holder = _Holder(expression, source, tree)
        tree = holder.visit(tree)
        if len(holder.variables) > len(expression.variables) or holder.changed:
            expression, optional = holder.part(tree), holder.optional
    if not expression.variables and expression.code in expression.scope:
        raise InputError(
            f"{missing_column(code, source.frame)} Your own variable {code} does not "
            f"have one value for each of the {len(source.frame):,} rows."
        )
    return source.require(expression, optional)
