"""Spotting formulas that are valid, but don't mean what they seem to.

Outside a call, patsy's operators combine terms and do no arithmetic. Where someone
may have meant what patsy makes of them, that is kept, with a warning.
"""

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy.desc import Evaluator

from sfmastats.exceptions import InputError, SFMAWarning, warn
from sfmastats.formula.terms.expression import Columns, Expression, syntax_tree
from sfmastats.formula.terms.factor import Factor
from sfmastats.formula.terms.flags import tokens
from sfmastats.typing import Array

# These follow a series, which has no meaning for repeated rows.
_ALONG_ROWS = re.compile(r"shift|diff|pct_change|roll|cum|fill|expanding|ewm")
BAR = (
    "A bar, as in R's 'y ~ x | z' or '(1 | g)', has no such meaning here. Put the "
    "determinants of inefficiency in eta_formula= or mu_formula=, fixed effects in "
    "C(g), and for an effect of each group use a panel: PanelSFMA with entity= and "
    "effects=. For a logical or, write I(a | b)."
)


def _nodes(tree: Any) -> list[Any]:
    """Return all nodes of a parse tree, the innermost first."""
    nodes = [tree]
    for node in nodes:
        nodes += node.args[::-1]
    return nodes[::-1]


def _text(node: Any) -> str:
    """Return a node's text, with the brackets that patsy leaves out of its span."""
    origin = node.origin
    text, depth, lowest = origin.code[origin.start : origin.end], 0, 0
    for token in tokens(text):
        depth += (token == "(") - (token == ")")
        lowest = min(lowest, depth)
    text = "(" * -lowest + text + ")" * (depth - lowest)
    return text[1:-1] if re.fullmatch(r"\([^()]*\)", text) else text


def _terms(node: Any) -> tuple:
    return Evaluator().eval(node).terms


def _factors(node: Any) -> list[str]:
    return [factor.name() for term in _terms(node) for factor in term.factors]


def _sets_intercept(node: Any) -> Iterator[bool]:
    """Yield what each 0 or 1 in a side asks for: an intercept, or none."""
    if node.type in ("ZERO", "ONE"):
        yield node.type == "ONE"
    for child in node.args if node.type != "**" else node.args[:1]:
        is_removed = node.type == "-" and child is node.args[-1]
        yield from (wish != is_removed for wish in _sets_intercept(child))


def _doubts(side: Any, is_left: bool) -> Iterator[str]:
    for node in (node for node in _nodes(side) if len(node.args) == 2):
        left, right = node.args
        if node.type == "**":
            if right.type != "ONE" and set(_terms(node)) == set(_terms(left)):
                yield (
                    f"{_text(node)} adds no power, because ** crosses terms with each "
                    f"other. For the power, write I({_text(node)})."
                )
        elif node.type in (":", "*", "/"):
            shared = set(_factors(left)) & set(_factors(right))
            for name in sorted(n for n in shared if not n.startswith("C("))[:1]:
                yield (
                    f"In {_text(node)}, {name} meets itself, which gives {name} and "
                    f"not its square. For the square, write I({name}**2)."
                )
        elif node.type == "-" and (removed := _terms(right)):
            present = _terms(left)
            if absent := [term.name() for term in removed if term not in present]:
                yield (
                    f"The minus in {_text(node)} is ignored for {', '.join(absent)}: "
                    "it removes terms, and there is no such term before it. To "
                    f"subtract, write I({_text(node)})."
                )
    wishes = list(_sets_intercept(side))
    if is_left and wishes and not any(wishes):
        yield (
            f"The number in {_text(side)} is ignored on the left side. For "
            f"arithmetic, write I({_text(side)})."
        )
    elif wishes and not wishes[-1] and not Evaluator().eval(side).intercept_removed:
        yield (
            f"The intercept stays in {_text(side)}, because a -1 or a 0 has no effect "
            "after + - or inside brackets. To drop it, end the formula with - 1; for "
            "arithmetic, write I(...)."
        )


def check_operators(what: str, tree: Any) -> None:
    """Warn of operators that do nothing, and refuse those that make no outcome."""
    for side in tree.args:
        is_left = len(tree.args) == 2 and side is tree.args[0]
        for node in _nodes(side) if is_left else ():
            if node.type in ("*", "/"):
                raise InputError(
                    f"{_text(node)} on the left side is not arithmetic: {node.type} "
                    f"makes several terms. Write I({_text(node)}), or part several "
                    "outputs with +."
                )
        if is_left and Evaluator().eval(side).intercept:
            raise InputError(
                f"The left side takes outputs, and no intercept, which the number in "
                f"{_text(side)} would be. For arithmetic, write I({_text(side)})."
            )
        for doubt in dict.fromkeys(_doubts(side, is_left)):
            warn(f"In {what}: {doubt}", SFMAWarning)


class Nesting(NamedTuple):
    """An ``a / b`` among terms, with the names of the factors on each side."""

    text: str
    outer: list[str]
    inner: list[str]


def nestings(tree: Any) -> list[Nesting]:
    """Return those of a parse tree."""
    return [
        Nesting(_text(node), *map(_factors, node.args))
        for node in _nodes(tree)
        if node.type == "/"
    ]


def warn_if_ratio(
    nesting: Nesting, factors: tuple[Factor, ...], columns: Columns
) -> None:
    """Warn of ``a / b`` between quantities. It nests b in a, which suits a group."""
    text, outer, inner = nesting
    named = [f for f in factors if f.name in (*outer, *inner)]
    if any(factor.levels is not None for factor in named) or {*outer} & {*inner}:
        return
    values = (f.expression(columns) for f in named if f.name in outer)
    if not all(np.isin(value, (0, 1)).all() for value in values):
        warn(
            f"{text} is not a ratio: in a formula, a / b means a + a:b, where the last "
            f"is a product. For the ratio, write I({text}).",
            SFMAWarning,
        )


def hint(text: str, error: Exception) -> str:
    """Return the cure for a formula that patsy can't read, if it is a common slip."""
    found, problem = tokens(text), str(error)
    if "|" in found:
        return f"\n{BAR}"
    if "^" in found:
        return "\n^ is not a power. Write I(x**2), or (a + b)**2 for interactions."
    if any(word in problem for word in ("numbers besides", "'**' requires", "nary")):
        return "\nFor arithmetic, wrap it in I(), as in I(x / 100) or I(-y)."
    return ""


def is_bar(code: str) -> bool:
    """Whether a bar stands in some code outside all brackets."""
    depth = 0
    for token in tokens(code) if "|" in code else ():
        depth += (token in "([{") - (token in ")]}")
        if token == "|" and not depth:
            return True
    return False


def check_bar(code: str, is_logical: Callable[[str], bool], as_term: bool) -> None:
    """Refuse a bar, unless it stands between truth values, where an or may be meant."""
    try:
        tree = syntax_tree(code)
    except InputError:
        raise InputError(f"Can't read {code}. {BAR}") from None
    sides = (side for side in ast.iter_child_nodes(tree) if isinstance(side, ast.expr))
    if not all(is_logical(ast.unparse(side)) for side in sides):
        raise InputError(f"{code} would be a bitwise or. {BAR}")
    if as_term:
        warn(f"{code} is read as a logical or. {BAR}", SFMAWarning)


def warn_if_bitwise(expression: Expression, columns: Columns) -> None:
    """Warn where Python treats whole numbers as bits, or adds truth values as an or."""
    code = expression.code
    if expression.is_column or not {"~", "&", "+"} & set(code):
        return

    def kind(node: ast.expr) -> str:
        if isinstance(node, ast.Compare):
            return "b"
        name = getattr(node, "id", None)
        dtype = (
            getattr(columns[name], "dtype", 0) if name in expression.variables else 0
        )
        return getattr(dtype, "kind", "O").replace("u", "i")

    tree = syntax_tree(code)
    for node in ast.walk(tree):
        match node:
            case ast.UnaryOp(op=ast.Invert()) if kind(node.operand) == "i":
                doubt = "~ flips the bits of whole numbers. For a dummy d, write 1 - d"
            case ast.BinOp(op=ast.BitAnd()) if node is tree and kind(node.left) == "i":
                doubt = "& is a bitwise and. For an interaction, write a:b"
            case ast.BinOp(op=ast.Add()) if kind(node.left) == kind(node.right) == "b":
                doubt = "truth values add up as an or. To count, write 1 * a + 1 * b"
            case _:
                continue
        warn(f"In {code}, {doubt}.", SFMAWarning)
        return


def warn_if_unweighted(factors: tuple[Factor, ...], weights: Array) -> None:
    """Warn of group means, ranks and the like, in which each row counts once."""
    for factor in factors if np.ptp(weights) else ():
        for code, origins in factor.expression.held.items():
            if origins and not _ALONG_ROWS.search(code):
                warn(
                    f"{code} is computed from the rows as they are given, and ignores "
                    "their weights. Compute it as a column of the data, with the "
                    "weights if they should count.",
                    SFMAWarning,
                )


def check_option(
    option: str, written: Expression, columns: Columns, value: Any
) -> None:
    """Catch R's ways of naming columns, which Python would take for arithmetic."""
    if written.is_column:
        return
    code, is_logical = written.code, np.asarray(value).dtype == bool
    if code.startswith("~") and not is_logical:
        raise InputError(
            f"{option}={code!r} is an expression, not a formula, so ~ would flip its "
            "bits. Drop the ~."
        )
    combines = isinstance(syntax_tree(code), ast.BinOp) and len(written.variables) > 1
    if option == "entity" and combines and np.ndim(value) == 1:
        keys = pd.DataFrame({name: columns[name] for name in written.variables})
        found, distinct = pd.Series(value).nunique(), len(keys.drop_duplicates())
        if found < distinct:
            warn(
                f"entity={code!r} is arithmetic, which merges {distinct:,} "
                f"combinations of its columns into {found:,} entities. To keep them "
                f"apart, give data.groupby({list(written.variables)}).ngroup().",
                SFMAWarning,
            )
