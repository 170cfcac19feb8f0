"""One Python expression of a formula: the names it uses, and its value."""

import ast
import builtins
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from sfmastats.exceptions import InputError, SFMAWarning, warn
from sfmastats.formula.data.columns import check_not_numbers_as_text
from sfmastats.formula.terms.shaped_spline import bs_shape
from sfmastats.formula.terms.shaped_surface import te_shape
from sfmastats.formula.terms.transforms import OutOfDomain, logit, translog
from sfmastats.typing import Array

#: Columns by name, without missing values and numbered from zero.
Columns = Mapping[str, Any]

IN_SCOPE: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "bs_shape": bs_shape,
    "te_shape": te_shape,
    "logit": logit,
    "translog": translog,
}
#: What patsy's ``C`` returns.
Boxed = type(patsy.builtins.C(None))
_MAKES_LABELS = re.compile(r"\bC\s*\(|\b(str|string|category|format)\b")


def unboxed(value: Any) -> Any:
    """Return the data inside ``C(...)``, or any other value as it is."""
    return value.data if isinstance(value, Boxed) else value


@dataclass(frozen=True)
class Unavailable:
    """Stands for one of the caller's objects that a saved fit could not bring."""

    reason: str


def syntax_tree(code: str) -> ast.expr:
    """Parse an expression, or say how odd names are written."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"{code[:200]!r} is not a valid expression "
            f"({getattr(error, 'msg', error)}). Write a column whose name has spaces "
            'or signs, or is a Python keyword, as Q("its name").'
        ) from error


def _plain_text(node: ast.expr) -> str:
    """Write an argument without ``I()`` around it or ``Q()`` in it."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "I" and node.args:
        node = node.args[0]
    return re.sub(r"\bQ\('([^']*)'\)", r"\1", ast.unparse(node))


def names_in(tree: ast.AST) -> tuple[list[str], list[str]]:
    """Return the names that an expression uses as values, and those that it calls."""
    values: dict[Any, None] = {}
    called: dict[str, None] = {}
    heads = set()
    # Each node comes with the names that a lambda or a comprehension has bound.
    queue: list[tuple[ast.AST, set[str]]] = [(tree, set())]
    for node, bound in queue:
        if isinstance(node, ast.Call):
            heads.add(node.func)
            if getattr(node.func, "id", "") == "Q":
                quoted = (a.value for a in node.args if isinstance(a, ast.Constant))
                values.update(dict.fromkeys(quoted))
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "np":
            heads.add(node.value)
        elif isinstance(node, ast.Name) and node.id not in bound:
            (called if node in heads else values)[node.id] = None
        elif isinstance(node, ast.Lambda):
            arguments = ast.walk(node.args)
            bound = bound | {a.arg for a in arguments if isinstance(a, ast.arg)}
        for position, loop in enumerate(getattr(node, "generators", ())):
            if not position:  # the first iterable is evaluated outside
                queue.append((loop.iter, bound))
            targets = ast.walk(loop.target)
            bound = bound | {t.id for t in targets if isinstance(t, ast.Name)}
        queue += [(child, bound) for child in ast.iter_child_nodes(node)]
    return list(values), list(called)


def is_fixed(value: Any) -> bool:
    """Whether one of the caller's objects is safe from the caller's later edits."""
    if isinstance(value, Real | str | tuple | np.ufunc):
        return True
    name = value.__name__ if isinstance(value, ModuleType) else ""
    return name.split(".")[0] in ("numpy", "pandas", "patsy", "scipy", "math")


def same_values(one: Array, other: Array, share: float, whole: Any = None) -> bool:
    """Whether two arrays agree, to a share of the largest number in `whole`."""
    if one.shape != other.shape or (pd.isna(one) != pd.isna(other)).any():
        return False
    one, other = one[~pd.isna(one)], other[~pd.isna(other)]
    if not one.dtype.kind == other.dtype.kind == "f":
        return np.array_equal(one, other)
    sizes = np.abs(other if whole is None else whole)
    return np.allclose(
        one, other, 0, share * sizes.max(initial=0, where=sizes < np.inf)
    )


@dataclass(frozen=True)
class Expression:
    """Code to be evaluated on columns.

    Attributes
    ----------
    code : str
        Valid Python, or the name of a column.
    variables : tuple of str
        The columns that it uses.
    scope : dict
        The caller's objects that it uses. A variable is also listed here if it was
        computed on all rows and then held, with the columns that it came from.
    states : dict
        What its stateful transforms, such as ``center``, have learnt.
    by_row : bool
        Whether a row's value depends on that row alone, as prediction needs.
    frozen : str
        The code with totals such as ``x.mean()`` as numbers, if it has any.
    categories : dict
        The list of categories of each column, where the value depends on that list.
    probe : tuple
        If it calls the user's own code: some columns, and its value there at the fit.
    """

    code: str
    variables: tuple[str, ...]
    scope: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    by_row: bool = True
    frozen: str = ""
    categories: dict[str, tuple] = field(default_factory=dict)
    probe: tuple = ()

    @classmethod
    def _from_state(cls, **fields: Any) -> "Expression":
        expression = cls(**fields)
        expression.warn_if_changed()
        return expression

    @property
    def is_column(self) -> bool:
        """Whether this is one column, as it stands."""
        return self.variables == (self.code,)

    @property
    def held(self) -> dict[str, tuple[str, ...]]:
        """The variables that new rows can't have, with the columns behind each."""
        return {name: self.scope[name] for name in self.variables if name in self.scope}

    @property
    def origins(self) -> tuple[str, ...]:
        """The data's columns on which the value depends."""
        found = (o for name in self.variables for o in self.held.get(name, (name,)))
        return tuple(dict.fromkeys(found))

    @cached_property
    def _names(self) -> dict[str, Any]:
        for name, value in self.scope.items():
            if isinstance(value, Unavailable):
                raise InputError(
                    f"{self.code} can't be evaluated on new data, because {name!r} "
                    f"did not survive saving: {value.reason}. Fit the model again."
                )
        return {**IN_SCOPE, **self.scope}

    @cached_property
    def _called(self) -> list[str]:
        return names_in(syntax_tree(self.code))[1]

    @property
    def is_stateful(self) -> bool:
        """Whether it calls a transform that learns from rows, such as ``center``."""
        called = () if self.is_column else map(self._names.get, self._called)
        return any(hasattr(f, "__patsy_stateful_transform__") for f in called)

    def _patsy_factor(self) -> tuple[Any, dict[str, Any], int]:
        factor, state = patsy.EvalFactor(self.frozen or self.code), dict[str, Any]()
        passes = factor.memorize_passes_needed(
            state, patsy.EvalEnvironment([self._names])
        )
        for name, learnt in self.states.items():
            state["transforms"][name].__dict__ = dict(learnt)
        return factor, state, passes

    @cached_property
    def program(self) -> tuple[str, dict[str, Any]]:
        """Plain code, and the names that it needs beside the columns."""
        if not self.states:
            return self.frozen or self.code, self._names
        state = self._patsy_factor()[1]
        return state["eval_code"], {**self._names, **state["transforms"]}

    def part(self, node: ast.expr) -> "Expression":
        """Return a piece of the code, with only the names that it uses."""
        values, called = names_in(node)
        variables = tuple(name for name in self.variables if name in values)
        scope = {n: self.scope[n] for n in (*values, *called) if n in self.scope}
        return Expression(ast.unparse(node), variables, scope)

    def function(self, call: ast.Call) -> Any:
        """Return what a call in the code calls; None for a method of a column."""
        first, *rest = ast.unparse(call.func).split(".")
        found = self.scope.get(first, IN_SCOPE.get(first))
        for attribute in rest:
            found = getattr(found, attribute, None)
        return None if first in self.variables else found

    def is_call_to(self, function: Any) -> bool:
        """Whether the whole expression is one call to a function."""
        head = None if self.is_column else getattr(syntax_tree(self.code), "func", None)
        return self._names.get(getattr(head, "id", "")) is function

    def arguments_of(self, function: Any) -> list[list[str]]:
        """Return the positional arguments of each call to a function, as text."""
        calls = () if self.is_column else ast.walk(syntax_tree(self.code))
        return [
            [_plain_text(argument) for argument in call.args]
            for call in calls
            if isinstance(call, ast.Call)
            and self._names.get(getattr(call.func, "id", "")) is function
        ]

    def inputs(self, columns: Columns) -> dict[str, Any]:
        """Return the columns that the code uses, in the types that it gets."""
        # Integers would overflow in products, but they make better labels.
        keep_integers = _MAKES_LABELS.search(self.code)
        inputs = {name: columns[name] for name in self.variables}
        for name, column in inputs.items():
            if getattr(column, "dtype", None) == np.int64 and not keep_integers:
                is_key = "groupby" in self.code and np.abs(column).max() > 2**53
                inputs[name] = column if is_key else column.astype(float)
        for name, fitted in self.categories.items():
            inputs[name] = self._as_fitted(name, inputs[name], fitted)
        return inputs

    def _as_fitted(self, name: str, column: pd.Series, fitted: tuple) -> pd.Series:
        column = column.astype("category")
        if set(found := column.cat.categories.tolist()) != set(fitted):
            raise InputError(
                f"{self.code} depends on the list of categories of {name}, which was "
                f"{list(fitted[:12])} in the fit and is {found[:12]} here. Give {name} "
                f"the fitted categories with pd.Categorical, or fit C({name}) instead."
            )
        return column.cat.reorder_categories(list(fitted))

    def _guarded(self, columns: Columns, action: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # the caller names the rows instead
                try:
                    return action(self.inputs(columns))
                except (IndexError, TypeError):  # an index must stay an integer
                    return action({name: columns[name] for name in self.variables})
        except Exception as error:
            cause = error.__cause__ if isinstance(error, patsy.PatsyError) else error
            if isinstance(cause, OutOfDomain):
                calls = self.arguments_of(IN_SCOPE[cause.function])
                if len(calls) == 1 and cause.position < len(calls[0]):
                    cause.argument = calls[0][cause.position]
            if isinstance(cause, InputError):
                raise cause from None
            for name in self.variables:
                if isinstance(columns[name], pd.Series):
                    check_not_numbers_as_text(name, columns[name])
            clashes = "".join(
                f"\nYour own {name} hides the formulas' function of that name. If you "
                "meant the latter, rename yours."
                for name in self._called
                if name in self.scope and name in IN_SCOPE
            )
            raise InputError(
                f"Can't evaluate {self.code}: {cause or error}{clashes}"
            ) from error

    def __call__(self, columns: Columns) -> Any:
        """Evaluate the expression."""
        if self.is_column:
            return columns[self.code]
        code, names = self.program
        return self._guarded(columns, lambda data: eval(code, {**names, **data}))

    def warn_if_changed(self) -> None:
        """Warn if the user's code no longer gives the values that it gave."""
        scope = self.scope.items()
        if not self.probe or any(isinstance(v, Unavailable) for _, v in scope):
            return
        columns, expected = self.probe
        with suppress(InputError):
            if same_values(np.asarray(unboxed(self(columns))), expected, 1e-9):
                return
        names = ", ".join(name for name, value in scope if not is_fixed(value))
        warn(
            f"{self.code} no longer gives the values that it gave in the fit, because "
            f"{names} has changed. Predictions and all else on new data have changed "
            "with it, and are wrong. Restore the code, or fit the model again.",
            SFMAWarning,
        )

    def learnt(self, columns: Columns) -> "Expression":
        """Return the expression with its stateful transforms fitted to these rows."""
        if not self.is_stateful:
            return self

        def memorize(data: Columns) -> dict[str, dict[str, Any]]:
            factor, state, passes = self._patsy_factor()
            for which in range(passes):
                factor.memorize_chunk(state, which, data)
                factor.memorize_finish(state, which)
            return {name: vars(fitted) for name, fitted in state["transforms"].items()}

        return replace(self, states=self._guarded(columns, memorize))
