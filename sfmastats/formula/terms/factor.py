"""One factor of a formula: numbers, a category or a spline."""

import ast
from copy import copy
from dataclasses import dataclass, replace
from math import prod
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import bs, cc, cr, te
from patsy.util import SortAnythingKey

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import (
    as_numbers,
    check_finite,
    check_not_numbers_as_text,
    name_rows,
)
from sfmastats.formula.data.file_mishaps import (
    warn_if_partly_labelled,
    warn_if_spelt_twice,
)
from sfmastats.formula.terms.expression import (
    IN_SCOPE,
    Boxed,
    Columns,
    Expression,
    syntax_tree,
    unboxed,
)
from sfmastats.formula.terms.row_wise import (
    examined,
    is_elementwise,
    with_totals_frozen,
)
from sfmastats.formula.terms.shaped_spline import bs_shape, learn_spline
from sfmastats.formula.terms.shaped_surface import TWO_INPUTS, learn_surface, te_shape
from sfmastats.formula.terms.transforms import translog
from sfmastats.limits import MAX_COLUMNS, MAX_DEGREE, MAX_DF, check_limit
from sfmastats.options import is_number
from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.surface import SurfaceBasis
from sfmastats.typing import Array

# The arguments that set the size of patsy's own splines, with their positions.
_SIZES = (("df", 1, MAX_DF), ("knots", 2, MAX_DF), ("degree", 3, MAX_DEGREE))
_SMOOTH = {"bs_shape": bs_shape, "te_shape": te_shape}


@dataclass(frozen=True)
class Factor:
    """What was learnt about a factor from the fitted rows.

    Attributes
    ----------
    name : str
        As the user wrote it.
    expression : Expression
        Its value; for a spline, that of its x, and for a surface its two inputs.
    width : int
        Its number of columns, or of levels.
    levels : tuple or None
        The levels of a category.
    spline : SplineBasis, SurfaceBasis or None
        The basis of a `bs_shape` or `te_shape` term.
    shape : tuple of str
        Its flags. Where a surface's inputs differ in them, they read "incr in x".
    penalty : "auto", float or None
        The weight of its roughness penalty.
    surface_inputs : tuple of Expression
        A surface's two inputs as written, for their names and variables.
    """

    name: str
    expression: Expression
    width: int = 1
    levels: tuple | None = None
    spline: SplineBasis | SurfaceBasis | None = None
    shape: tuple[str, ...] = ()
    penalty: float | str | None = None
    surface_inputs: tuple[Expression, ...] = ()

    @property
    def arguments(self) -> tuple[Expression, ...]:
        """The input of a spline, or the two of a surface."""
        return self.surface_inputs or (self.expression,)

    @property
    def brief(self) -> str:
        """The name of a smooth term without its options; else the name."""
        function = "te_shape" if self.surface_inputs else "bs_shape"
        codes = ", ".join(argument.code for argument in self.arguments)
        return f"{function}({codes})" if self.spline else self.name

    def values(self, columns: Columns, index: pd.Index) -> Array:
        """Return numbers, the codes of a category, or the x of a spline."""
        values = self.convert(self.expression(columns), index)
        width = values.shape[1] if values.ndim > 1 else 1
        if self.levels is None and not self.spline and width != self.width:
            raise InputError(
                f"{self.name} had {self.width} columns in the fit, and has {width} "
                "here. For dummies, fit C(g) instead, which remembers its levels."
            )
        return values

    def check_by_row(self) -> None:
        """Raise unless rows other than the fitted ones have a value."""
        if not self.expression.by_row:
            raise InputError(
                f"{self.name} depends on other rows, or on values from outside the "
                "data, so it has no value for new data. Compute it as a column of the "
                "data, and fit again."
            )

    def convert(self, value: Any, index: pd.Index) -> Array:
        """Turn the expression's value into what `values` returns."""
        if self.levels is None:
            return _numbers(self.expression.code, value, index)
        codes, present = pd.factorize(_labels(self.name, value, len(index)))
        position = {level: code for code, level in enumerate(self.levels)}
        codes = np.array([*(position.get(x, -1) for x in present.tolist()), -1])[codes]
        if (codes < 0).any():
            raise InputError(
                f"{self.name} has a value in {name_rows(index, codes < 0)} that is not "
                f"among its levels: {list(self.levels[:12])}. Correct or drop those "
                "rows."
            )
        return codes


def _check_length(name: str, value: Any, rows: int) -> None:
    if np.ndim(value) not in (1, 2) or len(value) != rows:
        raise InputError(
            f"{name} does not give one value for each of the {rows:,} rows: it is a "
            f"{type(value).__name__} of shape {np.shape(value)}."
        )


def _numbers(name: str, value: Any, index: pd.Index) -> Array:
    _check_length(name, value, len(index))
    numbers = as_numbers(name, value)
    check_finite(name, numbers, index)
    return numbers[:, 0] if numbers.shape[1:] == (1,) else numbers


def _labels(name: str, value: Any, rows: int) -> pd.Series:
    value = unboxed(value)
    _check_length(name, value, rows)
    if np.ndim(value) != 1:
        raise InputError(f"{name} has several columns, so it can't be a category.")
    return pd.Series(value)


def _levels(name: str, value: Any, rows: int) -> tuple | None:
    """Return the levels in patsy's order, or None if the value is numeric."""
    what = f"The number of levels of {name}"
    if isinstance(value, Boxed):
        if value.levels is not None:
            check_limit(what, length_hint(value.levels), MAX_COLUMNS, "List fewer.")
            return tuple(value.levels)
    elif np.ndim(value) != 1 or pd.Series(value).dtype.kind in "iufcmM":
        return None
    labels = _labels(name, value, rows)
    if not isinstance(value, Boxed):
        check_not_numbers_as_text(name, labels)
    present = labels.dropna().unique()
    check_limit(
        what,
        len(present),
        MAX_COLUMNS,
        "Is it an identifier, or numbers read as text?",
    )
    if isinstance(labels.dtype, pd.CategoricalDtype):
        if not isinstance(value, Boxed):
            warn_if_partly_labelled(name, labels)
        return tuple(labels.cat.remove_unused_categories().cat.categories.tolist())
    warn_if_spelt_twice(name, labels)
    return tuple(sorted(present.tolist(), key=SortAnythingKey))


def _check_sizes(
    name: str, whole: Expression, call: ast.Call, columns: Columns, sizes: tuple
) -> None:
    """Vet one of patsy's own splines, which would take the memory first."""
    given: dict[Any, ast.expr] = dict(enumerate(call.args))
    given.update({keyword.arg: keyword.value for keyword in call.keywords})
    for option, position, limit in sizes:
        node = given.get(option, given.get(position))
        if node is not None:
            value = whole.part(node)(columns)
            size = value if is_number(value) and option != "knots" else np.size(value)
            check_limit(f"The size of {option} in {name}", size, limit, "Lower it.")


def _smooth_call(
    name: str, whole: Expression, columns: Columns
) -> tuple[str, ast.Call] | None:
    """Return the smooth term that is the whole factor, and vet the other calls."""
    if whole.is_column:
        return None
    tree, found = syntax_tree(whole.code), None
    for node in reversed(list(ast.walk(tree))):  # inner calls are vetted first
        if not isinstance(node, ast.Call):
            continue
        keywords = {keyword.arg: keyword.value for keyword in node.keywords}
        word = getattr(node.func, "id", getattr(node.func, "attr", ""))
        kinds = [
            k for k, f in _SMOOTH.items() if word == k or whole.scope.get(word) is f
        ]
        if kinds:
            if node is tree:
                found = kinds[0], copy(node)
            elif (
                keywords.keys() & {"shape", "penalty", None}
                or kinds[0] == "te_shape"
                or len(node.args) > 9
                or word != ast.unparse(node.func)
            ):
                raise InputError(
                    f"The penalty or shape in {name} can't be guaranteed, because "
                    f"{kinds[0]} stands inside another expression. Make it a term of "
                    "its own."
                )
        elif (function := whole.scope.get(word, IN_SCOPE.get(word))) is bs:
            _check_sizes(name, whole, node, columns, _SIZES)
        elif function is cr or function is cc:
            _check_sizes(name, whole, node, columns, _SIZES[:2])
        elif function is te:
            width = prod(prod(np.shape(whole.part(a)(columns))[1:]) for a in node.args)
            what = f"The number of columns of {name}"
            check_limit(what, width, MAX_COLUMNS, "Use a smaller df.")
    return found


def _take_inputs(name: str, kind: str, call: ast.Call) -> list[ast.expr]:
    """Remove a smooth term's inputs from its call, and return them."""
    wanted = ("x", "z") if kind == "te_shape" else ("x",)
    inputs, call.args = call.args[: len(wanted)], call.args[len(wanted) :]
    missing = wanted[len(inputs) :]
    by_name = {keyword.arg: keyword.value for keyword in call.keywords}
    inputs += [by_name[key] for key in missing if key in by_name]
    call.keywords = [keyword for keyword in call.keywords if keyword.arg not in missing]
    if kind == "te_shape" and (len(inputs) < 2 or call.args):
        cure = "For a third, add a bs_shape term; give options by name"
        raise InputError(
            f"In {name}: {TWO_INPUTS}, and there are {len(inputs) + len(call.args)}. "
            f"{cure if call.args else 'For one, use bs_shape'}."
        )
    if not inputs:
        raise InputError(f"{name} needs a variable as its first argument.")
    return inputs


def _side_by_side(whole: Expression, inputs: list[ast.expr]) -> Expression:
    """Return one expression whose columns are a surface's inputs."""
    x, z = map(ast.unparse, inputs)
    return whole.part(syntax_tree(f"np.column_stack([{x}, {z}])"))


def _with_basis(factor: Factor, values: Array, args: list, kwargs: dict) -> Factor:
    """Learn a smooth term's basis from its inputs' values and its options."""
    inputs = factor.surface_inputs
    if values[0].size != len(factor.arguments):
        raise InputError(f"{'each input' if inputs else 'x'} must be one column.")
    if not inputs:
        basis, shape, penalty = learn_spline(values, *args, **kwargs)
    elif len(inputs[0].variables) == 1 and inputs[0].variables == inputs[1].variables:
        raise InputError(
            "the two inputs are identical, or functions of the same variable, "
            f"{inputs[0].variables[0]}. Use bs_shape for a curve in one input."
        )
    else:
        names = [(each.code, *each.variables) for each in inputs]
        basis, shape, penalty = learn_surface(values, names, **kwargs)
    return replace(factor, width=basis.size, spline=basis, shape=shape, penalty=penalty)


def _repeated(whole: Expression, columns: Columns, counts: Array | None) -> Columns:
    """Return an expression's columns, with each row as often as it counts."""
    if counts is None:
        return columns
    rows = np.repeat(np.arange(len(counts)), counts)
    return {n: columns[n].iloc[rows].reset_index(drop=True) for n in whole.variables}


def _learnt(
    expression: Expression, columns: Columns, counts: Array | None
) -> Expression:
    """Fit the stateful transforms, as if each row were there as often as it counts."""
    plain = expression.learnt(columns)
    if counts is None or not plain.states:
        return plain
    if expression.is_call_to(translog) and len(plain.states) == 1:  # a far quicker way
        ((name, state),) = plain.states.items()
        logs = np.asarray(plain(columns))[:, : len(state["centres"])]
        centres = state["centres"] + np.average(logs, axis=0, weights=counts)
        return replace(plain, states={name: {**state, "centres": centres}})
    states = dict(expression.learnt(_repeated(expression, columns, counts)).states)
    # patsy's bs refuses rows beyond its bounds, so its end pieces must reach those that
    # have no weight. The curves among the others stay the same.
    for name in (name for name in states if "_degree" in states[name]):
        knots, order = states[name]["_all_knots"], states[name]["_degree"] + 1
        ends = knots if counts.all() else plain.states[name]["_all_knots"]
        knots = np.r_[ends[:order], knots[order:-order], ends[-order:]]
        states[name] = {**states[name], "_all_knots": knots}
    return replace(expression, states=states)


def learn_factor(
    name: str,
    whole: Expression,
    columns: Columns,
    index: pd.Index,
    counts: Array | None,
) -> tuple[Factor, Array, Any]:
    """Learn a factor from the fitted rows, each of which has its count.

    Returns
    -------
    tuple
        The factor, its values, and the contrast that a category asks for.
    """
    smooth, expression = _smooth_call(name, whole, columns), whole
    inputs = _take_inputs(name, *smooth) if smooth else []
    if inputs:
        is_curve = len(inputs) == 1
        expression = whole.part(*inputs) if is_curve else _side_by_side(whole, inputs)
    counted = columns if is_elementwise(whole) else _repeated(whole, columns, counts)
    expression = _learnt(with_totals_frozen(expression, counted), columns, counts)
    value = expression(columns)
    levels = None if smooth else _levels(name, value, len(index))
    factor = Factor(name, expression, levels=levels)
    values = factor.convert(value, index)
    factor = replace(
        factor,
        expression=examined(expression, columns, value),
        width=len(levels) if levels else values[0].size,
    )
    if smooth:
        call = smooth[1]
        args = [whole.part(node)(counted) for node in call.args]
        kwargs = {k.arg or "": whole.part(k.value)(counted) for k in call.keywords}
        if len(inputs) > 1:
            parts = tuple(whole.part(node) for node in inputs)
            factor = replace(factor, surface_inputs=parts)
        try:
            kwargs.update(kwargs.pop("", {}))  # from **options
            fitted = values if counts is None else np.repeat(values, counts, axis=0)
            factor = _with_basis(factor, fitted, args, kwargs)
        except (InputError, TypeError) as error:
            raise InputError(f"In {name}: {error}") from error
    return factor, values, getattr(value, "contrast", None) if levels else None
