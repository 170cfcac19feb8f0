"""patsy's parser, behind limits of size."""

import sys
from math import comb
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from sfmastats.exceptions import InputError
from sfmastats.formula.meaning import Nesting, check_operators, hint, nestings
from sfmastats.formula.terms.flags import nesting
from sfmastats.limits import MAX_COLUMNS, MAX_FORMULA_LENGTH, MAX_NESTING, check_limit


def check_text(what: str, text: object) -> str:
    """Return a formula or an expression that is safe to parse."""
    if not isinstance(text, str):
        raise InputError(f"{what} must be text, not {type(text).__name__}.")
    check_limit(f"The length of {what}", len(text), MAX_FORMULA_LENGTH, "Shorten it.")
    depth = nesting(text) if sum(map(text.count, "([{")) > MAX_NESTING else 0
    check_limit(f"The depth of brackets in {what}", depth, MAX_NESTING, "Simplify it.")
    return text


def parse(what: str, formula: object) -> tuple[patsy.ModelDesc, list[Nesting]]:
    """Parse a formula, and check its operators as far as its text allows.

    patsy reads each factor as tokens, so bare flags pass.
    """
    # patsy takes "\n" for a space, but not the line ends of a Windows file.
    text = check_text(what, formula).replace("\r", " ")
    usual_depth = sys.getrecursionlimit()
    # patsy recurses once for each term of a sum.
    sys.setrecursionlimit(usual_depth + 3 * min(len(text) // 2, MAX_COLUMNS))
    try:
        tree = parse_formula(text)
        _count_terms(tree)
        description = patsy.ModelDesc.from_formula(tree)
        check_operators(what, tree)
        return description, nestings(tree)
    except (InputError, Warning):
        raise
    except RecursionError as error:
        raise InputError(f"{what} has more than {MAX_COLUMNS:,} terms.") from error
    except Exception as error:  # patsy lets the tokenizer's own errors through
        raise InputError(f"Can't read {what}: {error}{hint(text, error)}") from error
    finally:
        sys.setrecursionlimit(usual_depth)


def _count_terms(node: Any) -> int:
    """Bound the number of terms before products are multiplied out."""
    counts = [_count_terms(child) for child in node.args]
    if len(counts) < 2:
        return counts[0] if counts else 1
    left, right = counts
    if node.type == "**":
        text = getattr(node.args[1].token, "extra", None)
        power = int(text) if isinstance(text, str) and text.isdigit() else 1
        count = sum(comb(left, size) for size in range(1, min(power, left, 12) + 1))
    else:
        products = {"*": left * right + left + right, ":": left * right}
        count = products.get(node.type, left + right)
    check_limit("The number of terms", count, MAX_COLUMNS, "Use fewer interactions.")
    return count
