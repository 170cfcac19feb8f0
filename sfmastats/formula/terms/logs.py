"""Whether a call is a log or a logit, by what it computes and not by its name."""

import ast
from typing import NamedTuple

import numpy as np
from scipy import special

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.terms.expression import IN_SCOPE, Columns, Expression
from sfmastats.formula.terms.transforms import logit


class LogForm(NamedTuple):
    """What a call makes of its first argument.

    Attributes
    ----------
    kind : {"log", "log1p", "logit", ""}
        The function; "" for any other.
    constant : float
        The natural logs in one unit of a log, or the upper limit under a logit.
    """

    kind: str
    constant: float = 1.0


_KNOWN = (
    (np.log, LogForm("log")),
    (np.log2, LogForm("log", float(np.log(2)))),
    (np.log10, LogForm("log", float(np.log(10)))),
    (np.log1p, LogForm("log1p")),
    (logit, LogForm("logit")),
    (special.logit, LogForm("logit")),
)


def log_form(whole: Expression, call: ast.Call, columns: Columns) -> LogForm:
    """Judge a call in an expression; the user's own function, by its values."""
    function, part = whole.function(call), whole.part(call)
    for known, form in _KNOWN:
        if function is known:
            return form
    is_ours = function is IN_SCOPE.get(ast.unparse(call.func))
    if is_ours or not (call.args and part.variables) or {*part.variables} - {*columns}:
        return LogForm("")
    try:
        x, y = (as_numbers("x", whole.part(n)(columns)) for n in (call.args[0], call))
    except InputError:
        return LogForm("")
    if x.ndim != 1 or x.shape != y.shape:
        return LogForm("")
    with np.errstate(all="ignore"):
        constants = {
            "log": np.log(x) / y,
            "log1p": np.log1p(x) / y,
            "logit": x / special.expit(y),
        }
    for kind, each in constants.items():
        is_defined = np.isfinite(each) & (each > 0)
        constant = float(np.median(each[is_defined])) if is_defined.any() else np.nan
        agrees = np.isclose(each, constant, 1e-9, 0)
        # Most rows are enough, as such a function often clips the extreme ones.
        if agrees.sum() > is_defined.sum() / 2 and len(np.unique(x[agrees])) > 2:
            rounded = float(f"{constant:.9g}")
            return LogForm(kind, rounded if rounded.is_integer() else constant)
    return LogForm("")
