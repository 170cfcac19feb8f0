"""Making an expression give a row the same value in new data as in the fit."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.formula.terms.expression import (
    Columns,
    Expression,
    names_in,
    syntax_tree,
    unboxed,
)
from sfmastats.options import is_number
from sfmastats.typing import Array


def _is_elementwise(expression: Expression) -> bool:
    """Whether there is only arithmetic and numpy's ufuncs, so no trial is needed."""
    if expression.is_column:
        return True
    if not all(map(is_number, expression.scope.values())):
        return False
    for node in ast.walk(syntax_tree(expression.code)):
        if isinstance(node, ast.Attribute):
            is_numpy = getattr(node.value, "id", "") == "np"
            if not (is_numpy and isinstance(getattr(np, node.attr, 0), np.ufunc)):
                return False
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            if getattr(node.func, "id", "") not in ("I", "Q", "C"):
                return False
        elif isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension):
            return False
    return True


def with_totals_frozen(expression: Expression, columns: Columns) -> Expression:
    """Replace parts such as ``x.mean()`` by their value on the fitted rows."""
    if _is_elementwise(expression):
        return expression
    tree = syntax_tree(expression.code)

    class Freezer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.Lambda):  # its names may hide the columns'
                return node
            if (
                isinstance(node, ast.Call | ast.Subscript | ast.Attribute)
                and set(names_in(node)[0]) & set(expression.variables)
                and (total := _total(expression, node, columns))
            ):
                return total
            return self.generic_visit(node)

    before, after = ast.unparse(tree), ast.unparse(Freezer().generic_visit(tree))
    return expression if after == before else replace(expression, frozen=after)


def _total(whole: Expression, node: ast.expr, columns: Columns) -> ast.expr | None:
    try:
        value = replace(whole, frozen=ast.unparse(node))(columns)
    except InputError:
        return None
    if not (is_number(value) and np.isfinite(value)):
        return None
    return syntax_tree(repr(np.asarray(value).item()))


def _telling_rows(values: Array) -> set[int]:
    """Return rows that differ, since any one row may have its value by chance."""
    rows = {0, len(values) // 2, len(values) - 1}
    first = values.reshape(len(values), -1)[:, 0]
    if first.dtype.kind in "biuf":
        return rows | {int(first.argmin()), int(first.argmax())}
    return rows | {int((first != first[0]).argmax())}


def is_by_row(expression: Expression, columns: Columns, value: Any) -> bool:
    """Whether some rows get the same values alone as they do among all."""
    if _is_elementwise(expression):
        return True
    whole = np.asarray(unboxed(value))
    for row in _telling_rows(whole):
        twice = [row, row]  # a single row might be squeezed to a number
        alone = {
            name: columns[name].iloc[twice].reset_index(drop=True)
            for name in expression.variables
        }
        try:
            found = np.asarray(unboxed(expression(alone)))
        except InputError:
            return False
        if not _same(found, whole[twice], whole):
            return False
    return True


def _same(one: Array, other: Array, whole: Array) -> bool:
    if one.dtype.kind == other.dtype.kind == "f" and one.shape == other.shape:
        rounding = 1e-12 * max(whole.max(), -whole.min())
        return bool((np.abs(one - other) <= rounding).all())
    return np.array_equal(one, other)
