"""The scale that an outcome is on, and the way to and from its own units."""

import ast
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import special

from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.inputs import OUTCOME, Inputs
from sfmastats.formula.terms.expression import IN_SCOPE, Columns, Expression
from sfmastats.formula.terms.logs import LogForm, log_form
from sfmastats.typing import Array, PerRow

#: The natural logs in one unit of each logarithm.
RATES = {"log": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}
SCALES = ("level", "log", "logit", "log10", "log2")
_TRIAL_ROWS = 200
Judge = Callable[[ast.Call], LogForm]


@dataclass(frozen=True)
class OutcomeScale:
    """How the left side of a model depends on the outcome.

    Attributes
    ----------
    kind : {"level", "log", "logit", None}
        What the left side holds. None is unknown, and converts as "level" does.
    name : str
        The outcome in its own units, such as ``y`` for ``np.log(y)``.
    rate : float
        The natural logs in one unit of a log: 2.30 for ``np.log10``.
    shift : float
        What is added to the outcome inside a log: 1 for ``np.log1p``.
    top : float
        The upper limit of an outcome under a logit.
    doubt : str
        Why efficiency may not be what it seems, if the left side has two readings.
    divisors : tuple
        Each variable that divides the outcome, with its power: ``("land", 1.0)`` for
        ``np.log(y / land)``. A column of logs is named as ``np.exp(column)``.
    """

    kind: str | None
    name: str
    rate: float = 1.0
    shift: float = 0.0
    top: float = 1.0
    doubt: str = ""
    divisors: tuple[tuple[str, float], ...] = ()

    @property
    def transformed(self) -> bool:
        """Whether the left side is known to differ from the outcome."""
        return self.kind in ("log", "logit")

    def to_level(self, left: PerRow) -> Array:
        """Return values of the left side in the outcome's own units. It increases."""
        left = np.asarray(left, dtype=float)
        if self.kind == "logit":
            return self.top * special.expit(left)
        if self.kind == "log":
            with np.errstate(over="ignore"):
                return (np.expm1 if self.shift else np.exp)(self.rate * left)
        return left

    def from_level(self, level: PerRow) -> Array:
        """Undo `to_level`. The outcome's limits give infinities, and beyond is NaN."""
        level = np.asarray(level, dtype=float)
        if self.kind == "logit":
            return special.logit(level / self.top)
        if self.kind == "log":
            with np.errstate(divide="ignore", invalid="ignore"):
                return (np.log1p if self.shift else np.log)(level) / self.rate
        return level

    def level_slope(self, left: PerRow) -> Array:
        """Return the derivative of `to_level`."""
        left = np.asarray(left, dtype=float)
        if self.kind == "logit":
            return self.top * special.expit(left) * special.expit(-left)
        if self.kind == "log":
            return self.rate * np.exp(self.rate * left)
        return np.ones_like(left)

    def log_slope(self, left: PerRow) -> Array:
        """Return the derivative of the outcome's natural log in the left side."""
        left = np.asarray(left, dtype=float)
        if self.kind == "logit":
            return special.expit(-left)
        if self.kind == "log" and not self.shift:
            return np.full_like(left, self.rate)
        with np.errstate(divide="ignore"):
            return self.level_slope(left) / self.to_level(left)


def _form(call: ast.Call, whole: Expression, columns: Columns) -> LogForm:
    """Judge a call; the name of an array's column may spell numpy out."""
    if whole.function(call) is IN_SCOPE["I"] and len(call.args) == 1:
        return LogForm("I")
    return log_form(replace(whole, scope={"numpy": np, **whole.scope}), call, columns)


def _number(node: ast.expr) -> float | None:
    value = getattr(node, "value", None)
    return float(value) if isinstance(value, int | float) else None


def _logs(node: ast.expr, form: Judge) -> list[tuple[float, ast.expr]]:
    """Read a sum of multiples of natural logs; nothing if it is anything else."""

    def times(factor: float | None, part: ast.expr) -> list[tuple[float, ast.expr]]:
        return [(factor * c, of) for c, of in _logs(part, form)] if factor else []

    match node:
        case ast.Call(args=[inner, *_]):
            kind, rate = form(node)
            return [(1 / rate, inner)] if kind == "log" else times(kind == "I", inner)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            first = times(1, left)
            second = times(1 if isinstance(op, ast.Add) else -1, right)
            return first + second if first and second else []
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return times(_number(left), right) or times(_number(right), left)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if _number(right):
            return times(1 / (_number(right) or 1), left)
    return []


def _one_log(node: ast.expr, form: Judge) -> tuple[float, ast.expr] | None:
    """Write a left side as a positive multiple of one log: its rate and argument."""
    logs = _logs(node, form)
    if not logs or logs[0][0] < 0:
        return None
    multiple, inner = logs[0]
    for other, of in logs[1:]:
        if not np.isclose(abs(other), multiple):
            return None
        inner = ast.BinOp(inner, ast.Mult() if other > 0 else ast.Div(), of)
    return 1 / multiple, inner


def _as_logit(inner: ast.expr) -> OutcomeScale | None:
    """Read the argument of a log as odds, such as ``y / (1 - y)``."""
    match inner:
        case ast.BinOp(
            left=share,
            op=ast.Div(),
            right=ast.BinOp(left=top, op=ast.Sub(), right=again),
        ) if _number(top) and ast.dump(share) == ast.dump(again):
            return OutcomeScale("logit", ast.unparse(share), top=_number(top) or 1)
    return None


def _readings(left: str, form: Judge) -> list[OutcomeScale]:
    """Return the scales that a left side may be on, the default first."""
    try:
        tree = ast.parse(left.strip(), mode="eval").body
    except (SyntaxError, ValueError):  # the name of an array's column
        return []
    while isinstance(tree, ast.Call) and tree.args:
        (function, constant), name = form(tree), ast.unparse(tree.args[0])
        if function == "logit":
            return [OutcomeScale("logit", name, top=constant)]
        if function == "log1p":
            doubt = (
                f"With {left}, efficiency is a share of 1 + {name}, not of {name}. To "
                'accept that, give the model outcome_scale="log"; or fit np.log.'
            )
            return [OutcomeScale("log", name, constant, shift=1.0, doubt=doubt)]
        if function != "I":
            break
        tree = tree.args[0]
    if (found := _one_log(tree, form)) is None:
        return []
    rate, inner = found
    log, logit = OutcomeScale("log", ast.unparse(inner), rate), _as_logit(inner)
    if logit is None or rate != 1:
        return [log]
    doubt = (
        f"With {left}, efficiency is a share of the odds. For a share of {logit.name}, "
        'give the model outcome_scale="logit"; to keep the odds, outcome_scale="log".'
    )
    return [replace(log, doubt=doubt), logit]


def with_divisors(scale: OutcomeScale, inputs: Inputs) -> OutcomeScale:
    """Find the variables in which the left side has one negative elasticity."""
    design = inputs.designs[OUTCOME]
    names = design.factors[0].expression.variables
    if len(names) < 2 or scale.kind == "logit" or not inputs.matrices:
        return scale
    rows = slice(None, None, len(inputs.index) // _TRIAL_ROWS + 1)
    columns = {
        n: inputs.columns[n].iloc[rows].reset_index(drop=True)
        for n in design.variables()
    }
    slope, found = scale.log_slope(inputs.matrices[OUTCOME][rows, 0]), []
    for name in (name for name in names if name not in design.lagged):
        with suppress(InputError), np.errstate(all="ignore"):
            rate = -slope * design.derivative(columns, inputs.index[rows], name)[:, 0]
            level = rate * as_numbers(name, columns[name])
            for label, each in ((name, level), (f"np.exp({name})", rate)):
                each = each[np.isfinite(each)]
                if len(each) and each[0] > 0 and np.allclose(each, each[0], 1e-6, 0):
                    found.append((label, round(float(each[0]), 7)))
                    break
    return replace(scale, divisors=tuple(found))


def read_scale(inputs: Inputs, declared: str | None = None) -> OutcomeScale:
    """Return the scale of the first outcome, from its expression and any option."""
    return with_divisors(_undivided(inputs, declared), inputs)


def _undivided(inputs: Inputs, declared: str | None) -> OutcomeScale:
    check_choice("outcome_scale", declared, (*SCALES, None))
    design = inputs.designs[OUTCOME]
    left = design.names[0]
    whole, columns = design.factors[0].expression, inputs.used
    readings = _readings(left, partial(_form, whole=whole, columns=columns))
    if declared is None:
        return readings[0] if readings else OutcomeScale(None, left)
    kind, rate = "log" if declared in RATES else declared, RATES.get(declared, 1.0)
    if not readings:
        back = {"log": "exp({})", "log2": "2 ** {}", "log10": "10 ** {}"}
        name = {**back, "logit": "expit({})", "level": "{}"}[declared].format(left)
        return OutcomeScale(kind, name, rate)
    for reading in readings:
        if reading.kind == kind and (rate == 1 or np.isclose(rate, reading.rate)):
            return replace(reading, doubt="")
    raise InputError(
        f"outcome_scale={declared!r} contradicts the left side, {left}. The option "
        "says what the left side holds, and transforms nothing. Drop it."
    )


def stored_scale(inputs: Inputs, stored: OutcomeScale | None) -> OutcomeScale:
    """Return a model's scale; a file from before scales were kept has none.

    Such a fit keeps its efficiencies, which took every left side for a natural log.
    """
    if stored is not None:
        return stored if stored.divisors else with_divisors(stored, inputs)
    scale = read_scale(inputs)
    if scale.kind is None or (scale.kind == "log" and scale.rate == 1):
        return scale
    doubt = (
        f"This fit was saved by a release that took {inputs.designs[OUTCOME].names[0]} "
        f"for a natural log, and it keeps those efficiencies. For shares of "
        f'{scale.name}, give scale="{scale.kind}", or fit the model again.'
    )
    return replace(scale, doubt=doubt)


class HasInputs(Protocol):
    """Any model."""

    @property
    def inputs(self) -> Inputs:
        """The complete rows and their designs."""


def scale_of(model: HasInputs) -> OutcomeScale:
    """Return the scale of any model's outcome, or of DEA's first."""
    return getattr(model, "_scale", None) or read_scale(model.inputs)


def check_se_scale(se_scale: Any, inputs: Inputs, scale: OutcomeScale) -> bool:
    """Return whether `se` is in the outcome's own units, and not the left side's."""
    check_choice("se_scale", se_scale, ("level", None))
    if se_scale and "se" not in inputs.numbers:
        raise InputError('se_scale="level" has no effect without se. Give se too.')
    if se_scale and scale.kind is None:
        raise InputError(
            f'se_scale="level" needs to know what the left side, {scale.name}, holds. '
            'Give outcome_scale="log", "logit" or "level" too.'
        )
    return se_scale is not None
