"""The derivative of a formula's expression, by the chain rule.

Arithmetic, the usual functions and `translog` have exact rules. Any other call is
differenced in its own argument, and what is left in the variable itself.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import I

from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.terms.differences import difference_quotient
from sfmastats.formula.terms.expression import (
    IN_SCOPE,
    Columns,
    Expression,
    names_in,
    syntax_tree,
)
from sfmastats.formula.terms.transforms import Translog, logit
from sfmastats.typing import Array

_SLOPES: tuple[tuple[Any, Callable[[Array], Any]], ...] = (
    (I, lambda x: 1.0),
    (np.log, lambda x: 1 / x),
    (np.log2, lambda x: 1 / (x * np.log(2))),
    (np.log10, lambda x: 1 / (x * np.log(10))),
    (np.log1p, lambda x: 1 / (1 + x)),
    (np.exp, np.exp),
    (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    (np.square, lambda x: 2 * x),
    (logit, lambda x: 1 / (x * (1 - x))),
)
# For each operator, its slope in the left operand and in the right one.
_OPERATORS: dict[type, tuple[Callable[[Array, Array], Any], ...]] = {
    ast.Add: (lambda a, b: 1.0, lambda a, b: 1.0),
    ast.Sub: (lambda a, b: 1.0, lambda a, b: -1.0),
    ast.Mult: (lambda a, b: b, lambda a, b: a),
    ast.Div: (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    ast.Pow: (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
}
_LEARNT_CALL = re.compile(r"_patsy_stobj\d+__(\w+?)__\.transform")
_MOVED = "_moved_"


def _text(node: ast.AST) -> str:
    """Return code in one spelling, with stateful transforms under their own names."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
        return str(getattr(node.args[0], "value", ""))
    return _LEARNT_CALL.sub(r"\1", ast.unparse(node))


def _tree(expression: Expression) -> ast.expr:
    if expression.is_column:
        return syntax_tree(f"Q({expression.code!r})")
    return syntax_tree(expression.program[0])


class _Chain(ast.NodeTransformer):
    """Differentiates a tree in one of its parts, which it first renames `_MOVED`."""

    def __init__(self, expression: Expression, columns: Columns, part: str) -> None:
        self.part, self.rows = part, len(columns[expression.variables[0]])
        self.names = {**expression.program[1], **expression.inputs(columns)}
        self.tree = self.visit(_tree(expression))

    def visit(self, node: ast.AST) -> Any:
        is_value = isinstance(node, ast.expr) and not isinstance(node, ast.Constant)
        if not is_value or _text(node) != self.part:
            return self.generic_visit(node)
        self.names[_MOVED] = pd.Series(as_numbers(self.part, self.value(node)))
        return ast.Name(_MOVED, ast.Load())

    def value(self, node: Any, **instead: Any) -> Any:
        return eval(ast.unparse(node), {**self.names, **instead})

    def matrix(self, value: Any) -> Array:
        numbers = np.asarray(value, dtype=float)
        return numbers.reshape(self.rows, -1) if numbers.ndim else numbers

    @staticmethod
    def moves(node: ast.AST) -> bool:
        return any(getattr(part, "id", "") == _MOVED for part in ast.walk(node))

    def rate(self, node: ast.expr) -> Array:
        """Return a node's derivative, with a row for each row."""
        if isinstance(node, ast.Name):
            return np.ones((self.rows, 1))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -self.rate(node.operand)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            sides = (node.left, node.right)
            values = [self.matrix(self.value(side)) for side in sides]
            rates = (
                slope(*values) * self.rate(side)
                for side, slope in zip(sides, _OPERATORS[type(node.op)], strict=True)
                if self.moves(side)
            )
            return sum(rates, 0 * values[0] * values[1])
        if isinstance(node, ast.Call) and self._takes_numbers(node):
            rates = (
                self._through(node, position)
                for position, argument in enumerate(node.args)
                if self.moves(argument)
            )
            return sum(rates, np.zeros((self.rows, 1)))
        return difference_quotient(
            lambda x: self.matrix(self.value(node, **{_MOVED: pd.Series(x)})),
            self.names[_MOVED].to_numpy(),
        )

    def _takes_numbers(self, call: ast.Call) -> bool:
        """Whether only positional arguments move, and each is a column or several."""
        starred = any(isinstance(argument, ast.Starred) for argument in call.args)
        if starred or any(map(self.moves, (call.func, *call.keywords))):
            return False
        values = (self.value(a) for a in call.args if self.moves(a))
        return all(
            isinstance(value, pd.Series | pd.DataFrame | np.ndarray)
            and np.asarray(value).dtype.kind == "f"
            and value.shape[:1] == (self.rows,)
            for value in values
        )

    def _through(self, call: ast.Call, position: int) -> Array:
        """Return the part of a call's derivative that comes through one argument."""
        function, inner = self.value(call.func), self.rate(call.args[position])
        arguments = [self.value(argument) for argument in call.args]
        given, at = arguments[position], self.matrix(arguments[position])
        for known, slope in _SLOPES:
            if function is known:
                return slope(at) * inner
        if isinstance(getattr(function, "__self__", None), Translog):
            return function.__self__.partial(position, *arguments) * inner
        # Several columns move together, along their own derivative.
        x, speed, direction = at[:, 0], inner, np.ones((1, 1))
        if at.shape[1] > 1:
            x, speed = np.abs(at).max(axis=1), np.abs(inner).max(axis=1)[:, None]
            direction = inner / np.where(speed > 0, speed, 1)
        options: dict[str, Any] = {}
        for keyword in call.keywords:
            value = self.value(keyword.value)
            options.update({keyword.arg: value} if keyword.arg else value)

        def moved_to(new: Array) -> Array:
            shift = (new - x)[:, None] * direction
            arguments[position] = given + shift.reshape(given.shape)
            return self.matrix(function(*arguments, **options))

        return difference_quotient(moved_to, x) * speed


def depends_on(expression: Expression, part: str) -> bool:
    """Whether an expression holds a variable, or a part from `read_term`."""
    if part in expression.variables:
        return True
    return len(expression.variables) > 1 and part in map(
        _text, _calculations(expression)
    )


def _calculations(expression: Expression) -> list[ast.AST]:
    kinds = ast.Call | ast.BinOp | ast.UnaryOp | ast.Subscript
    return [node for node in ast.walk(_tree(expression)) if isinstance(node, kinds)]


def rate_of_change(expression: Expression, columns: Columns, variable: str) -> Array:
    """Differentiate an expression in a variable, or in a part from `read_term`."""
    if expression.is_column:
        return np.ones((len(as_numbers(variable, columns[variable])), 1))
    with np.errstate(all="ignore"):
        chain = _Chain(expression, columns, variable)
        if not chain.moves(chain.tree):  # it stands only in a total, such as x.mean()
            return 0 * chain.matrix(chain.value(chain.tree))
        rate = chain.rate(chain.tree)
    if not np.isfinite(rate).all():
        raise InputError(
            f"{expression.code} has no slope in {variable!r} at some rows."
        )
    return rate


def _find_term(code: str, known: Sequence[Expression]) -> Expression | None:
    """Return a piece of the formula as it was learnt, or a new function of columns."""
    try:
        tree = syntax_tree(code)
    except InputError:
        return None
    text, (values, called) = _text(tree), names_in(tree)
    variables = tuple(v for v in values if any(v in e.variables for e in known))
    scope = {name: value for e in known for name, value in e.scope.items()}
    for whole in (e for e in known if not e.is_column):
        if _text(syntax_tree(whole.code)) == text:
            return whole
        for node in _calculations(whole) if whole.states else ():
            if _text(node) == text:
                return Expression(ast.unparse(node), variables, whole.program[1])
    # The names of translog's columns are written with a bare log.
    scope = {"log": np.log, **scope}
    functions = [
        {**IN_SCOPE, **scope}.get(name) for name in {*values, *called} - {*variables}
    ]
    if not variables or any(
        function is None or hasattr(function, "__patsy_stateful_transform__")
        for function in functions
    ):
        return None
    return Expression(ast.unparse(tree), variables, scope)


def _core(term: Expression) -> str:
    """Return the least part of a term that holds all of its variables."""
    node: ast.AST = _tree(term)
    while True:
        inside = [
            child
            for child in ast.iter_child_nodes(node)
            if set(names_in(child)[0]) & set(term.variables)
        ]
        if len(inside) != 1:
            return _text(node)
        (node,) = inside


def read_term(code: str, known: Sequence[Expression]) -> tuple[Expression, str]:
    """Read what a slope is asked in, given the formula's numeric expressions.

    Returns
    -------
    term : Expression
        Its value.
    part : str
        What moves it: its variable, or for several their combination, such as the
        ratio in ``np.log(a / b)``. All else in the formula is held still.
    """
    variables = list(dict.fromkeys(v for e in known for v in e.variables))
    term = _find_term(str(code), known)
    if term is None or not term.variables:
        raise InputError(
            f"{code!r} is not a numeric variable of the formula, or a function of one; "
            f"those are {variables}.{suggestion(code, variables)}"
        )
    if len(term.variables) == 1:
        return term, term.variables[0]
    part = _core(term)
    elsewhere = (
        set(names_in(syntax_tree(_text(_tree(e)).replace(part, _MOVED)))[0])
        for e in known
        if len(e.variables) > 1
    )
    if not any(depends_on(e, part) for e in known) or any(
        set(term.variables) <= names for names in elsewhere
    ):
        raise InputError(
            f"There is no one slope in {code}, because the formula combines "
            f"{' and '.join(term.variables)} otherwise than as {part}. Ask for that in "
            f"one variable, such as 'np.log({term.variables[0]})'."
        )
    return term, part
