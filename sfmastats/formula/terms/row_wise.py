"""Whether an expression gives a row the same value in new data as in the fit."""

import ast
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.terms.expression import (
    Columns,
    Expression,
    is_fixed,
    names_in,
    same_values,
    syntax_tree,
    unboxed,
)
from sfmastats.options import is_number
from sfmastats.typing import Array

_TRIAL_ROWS, _PROBE_ROWS = 200, 64
_BY_ROW = {"I", "Q", "C", "logit", "translog", "center", "standardize", "scale"}
_BY_ROW |= {"bs", "cr", "cc", "te", "bs_shape", "te_shape"}


def is_elementwise(expression: Expression) -> bool:
    """Whether all is arithmetic, ufuncs and our transforms, so no trial is needed."""
    if expression.is_column:
        return True
    own = {n: v for n, v in expression.scope.items() if n not in expression.variables}
    if not all(is_number(v) or isinstance(v, np.ufunc) for v in own.values()):
        return False
    called = _plain_calls(expression.code)
    return called is not None and called <= _BY_ROW | own.keys()


@lru_cache(maxsize=256)
def _plain_calls(code: str) -> frozenset[str] | None:
    """Return the names that some code calls, or None if it may do more than that."""
    called = set()
    for node in ast.walk(syntax_tree(code)):
        if isinstance(node, ast.Attribute):
            is_numpy = getattr(node.value, "id", "") == "np"
            if not (is_numpy and isinstance(getattr(np, node.attr, 0), np.ufunc)):
                return None
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            called.add(getattr(node.func, "id", ""))
        elif isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension):
            return None
    return frozenset(called)


def with_totals_frozen(expression: Expression, columns: Columns) -> Expression:
    """Replace parts such as ``x.mean()`` by their value on the fitted rows."""
    if is_elementwise(expression):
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


def _trials(values: Array) -> list[Any]:
    """Return sets of rows that differ, since any one may have its value by chance."""
    rows = {0, len(values) // 2, len(values) - 1}
    first = values.reshape(len(values), -1)[:, :1].ravel()
    if first.dtype.kind in "biuf" and len(first):
        finite = np.nan_to_num(first.astype(float))
        rows |= {int(finite.argmin()), int(finite.argmax())}
    elif len(first):
        rows.add(int(pd.factorize(first)[0].argmax()))
    scattered = np.arange(len(values))[:: -max(2, len(values) // _TRIAL_ROWS)]
    # Twice, as a single row might be squeezed to a number.
    return [*([row, row] for row in rows), np.r_[scattered, 0]]


def is_by_row(
    expression: Expression, columns: Columns, value: Any, shorn: Sequence[str] = ()
) -> bool:
    """Whether some rows get the same values alone as they do among all.

    Alone, the columns in `shorn` also lose the categories that those rows lack.
    """
    if expression.held or is_elementwise(expression):
        return not expression.held
    whole = np.asarray(unboxed(value))
    for rows in _trials(whole):
        alone = {
            name: columns[name].iloc[rows].reset_index(drop=True)
            for name in expression.variables
        }
        alone |= {name: alone[name].cat.remove_unused_categories() for name in shorn}
        try:
            found = np.asarray(unboxed(expression(alone)))
        except InputError:
            return False
        if not same_values(found, whole[rows], 1e-12, whole):
            return False
    return True


def _spread(column: pd.Series, seed: int) -> pd.Series:
    """Return values from all over a column, in an order that reveals no row."""
    distinct = column.drop_duplicates()
    with suppress(TypeError):
        distinct = distinct.sort_values()
    chosen = np.linspace(0, len(distinct) - 1, _PROBE_ROWS).round().astype(int)
    order = np.random.default_rng(seed).permutation(chosen)
    return distinct.iloc[order].reset_index(drop=True)


def examined(expression: Expression, columns: Columns, value: Any) -> Expression:
    """Note what new rows must know: `by_row`, `categories` and `probe`."""
    if np.ndim(unboxed(value)) and not is_by_row(expression, columns, value):
        return replace(expression, by_row=False)
    own = {name: columns[name] for name in expression.variables}
    names = [n for n, c in own.items() if getattr(c, "dtype", None) == "category"]
    if names and not is_by_row(expression, columns, value, names):  # as dummies
        lists = {name: tuple(own[name].cat.categories.tolist()) for name in names}
        expression = replace(expression, categories=lists)
    can_be_edited = not all(map(is_fixed, expression.scope.values()))
    if can_be_edited and {column.ndim for column in own.values()} == {1}:
        spread = {name: _spread(own[name], i) for i, name in enumerate(own)}
        # The code may take only those combinations of values that rows have.
        for trial in (spread, {name: c.iloc[:2] for name, c in own.items()}):
            with suppress(InputError):
                probe = (trial, np.array(unboxed(expression(trial))))
                return replace(expression, probe=probe)
    return expression
