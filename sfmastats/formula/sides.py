"""From the text of formulas and options to their expressions."""

from collections.abc import Mapping
from typing import Any

from sfmastats.exceptions import InputError
from sfmastats.formula.coding import Side
from sfmastats.formula.data.file_mishaps import (
    without_blanks,
)
from sfmastats.formula.data.lags import Lagger
from sfmastats.formula.data.option_sources import LABELS
from sfmastats.formula.meaning import (
    Nesting,
    check_bar,
    is_bar,
    warn_if_bitwise,
)
from sfmastats.formula.parse import check_text, parse
from sfmastats.formula.terms.flags import rewrite_flags
from sfmastats.options import is_number

#: The keys of the two sides of the main formula.
OUTCOME, PREDICTORS = "outcome", "frontier"


def _side(terms: list, lags: Lagger) -> Side:
    source = lags.source
    names = tuple(tuple(factor.name() for factor in term.factors) for term in terms)
    unique = dict.fromkeys(name for term in names for name in term)
    for name in (name for name in unique if is_bar(name) and not source.column(name)):
        check_bar(name, source.is_logical, as_term=True)
    if "." in unique and not source.column("."):
        raise InputError(
            "R's dot, for all other columns, is not read here. List the terms, or "
            'build them with " + ".join(columns).'
        )
    expressions = {name: lags.expression(rewrite_flags(name)) for name in unique}
    for expression in expressions.values():
        warn_if_bitwise(expression, source.columns)
    return Side(names, expressions)


def read_sides(
    formulas: Mapping[str, str], lags: Lagger
) -> tuple[dict[str, Side], dict[str, list[Nesting]]]:
    """Return the sides of some formulas by key, and each one's uses of ``a / b``."""
    sides, nested = {}, {}
    for key, formula in formulas.items():
        what = "the formula" if key == PREDICTORS else f"{key}_formula"
        description, nested[key] = parse(what, formula)
        if bool(description.lhs_termlist) != (key == PREDICTORS):
            need = "an outcome, as in 'y ~ x'" if key == PREDICTORS else "no left side"
            raise InputError(f"{formula!r} can't be {what}, which has {need}.")
        if not description.rhs_termlist:
            raise InputError(f"There are no terms on the right of {what}, {formula!r}.")
        if key == PREDICTORS:
            sides[OUTCOME] = _side(description.lhs_termlist, lags)
        sides[key] = _side(description.rhs_termlist, lags)
    return sides, nested


def read_option(option: str, given: Any, lags: Lagger) -> Any:
    """Return an option as an expression, one number, or a column."""
    source = lags.source
    if is_number(given):
        return given
    if not isinstance(given, str):
        column = source.rows.aligned(option, given)
        return without_blanks(column) if option in LABELS else column
    if is_bar(check_text(option, given)) and not source.column(given):
        check_bar(given, source.is_logical, as_term=False)
    if option in LABELS and source.column(given):
        source.columns[given] = without_blanks(source.columns[given])
    return lags.expression(given)
