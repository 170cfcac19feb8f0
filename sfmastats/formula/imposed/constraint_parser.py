"""A parser for linear equalities and inequalities in named coefficients."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.parse import check_text
from sfmastats.formula.rank import list_names
from sfmastats.typing import Array

_SYMBOL = re.compile(
    r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)|[<>=]=|[-+*/(),=<>]", re.A
)
_SIGN_ON_NEW_LINE = re.compile(r"[\r\n]\s*[-+]")
_RELATIONS = {"=": 0, "==": 0, ">=": 1, "<=": -1}


@dataclass(frozen=True)
class Constraint:
    """``row @ b >= bound``, or equal to it, with the text that it came from."""

    row: Array
    bound: float
    is_equality: bool
    text: str


def _pattern(name: str) -> re.Pattern:
    """Match a name however it is spaced; names may hold any of our symbols."""
    body = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))
    return re.compile(body + r"(?![\w.])" * bool(re.search(r"\w$", name)))


class _Parser:
    """Recursive descent. A linear form is its coefficients, then its constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names, self.cursor = text, names, 0
        self.tokens: list[tuple[str | int, int]] = []
        patterns, position = [_pattern(name) for name in names], 0
        while position < len(text):
            if text[position].isspace():
                position += 1
                continue
            matches = [
                (match.end(), match[0] == names[i], i)
                for i, pattern in enumerate(patterns)
                if (match := pattern.match(text, position)) and match[0]
            ]
            if matches:
                end, _, which = max(matches)
                if _SYMBOL.fullmatch(names[which]):
                    raise self.error(
                        f"{names[which]} is both a number and the name of a column. "
                        "Give the columns names"
                    )
                self.tokens.append((which, position))
            elif symbol := _SYMBOL.match(text, position):
                end = symbol.end()
                self.tokens.append((symbol[0], position))
            else:
                word = re.split(r"[<>=,]|\s[-+*/]\s", text[position:])[0].strip()
                raise self.error(
                    f"{word!r} is not among the coefficients."
                    f"{suggestion(word, names)} They are {list_names(names)}"
                )
            position = end
        self.tokens.append(("", len(text)))

    def error(self, cause: str) -> InputError:
        return InputError(f"Can't read constraints={self.text[:200]!r}: {cause}.")

    def take(self, *symbols: str) -> str | None:
        token = self.tokens[self.cursor][0]
        if token not in symbols:
            return None
        self.cursor += 1
        return str(token)

    def sum(self) -> Array:
        form = self.product()
        while operator := self.take("+", "-"):
            form = form + self.product() * (1 if operator == "+" else -1)
        return form

    def product(self) -> Array:
        form = self.atom()
        while operator := self.take("*", "/"):
            other = self.atom()
            if operator == "*" and not form[:-1].any():
                form, other = other, form
            if other[:-1].any() or (operator == "/" and not other[-1]):
                raise self.error("it is not linear in the coefficients")
            form = form * other[-1] if operator == "*" else form / other[-1]
        return form

    def atom(self) -> Array:
        sign = 1
        while operator := self.take("+", "-"):
            sign *= 1 if operator == "+" else -1
        if self.take("("):
            form = self.sum()
            if not self.take(")"):
                raise self.error("a bracket is not closed")
            return sign * form
        token, form = self.tokens[self.cursor][0], np.zeros(len(self.names) + 1)
        if isinstance(token, int):
            form[token] = 1
        elif token[:1].isdigit() or token.startswith("."):
            form[-1] = float(token)
        else:
            raise self.error(
                f"a name or a number is missing before {token or 'the end'!r}"
            )
        self.cursor += 1
        return sign * form

    def chain(self, is_hypothesis: bool) -> Iterable[Constraint]:
        """Read something like ``0 <= a <= 1``."""
        start, forms, relations = self.tokens[self.cursor][1], [self.sum()], []
        while relation := self.take(*_RELATIONS):
            relations.append(_RELATIONS[relation])
            forms.append(self.sum())
        if is_hypothesis and not relations:
            relations, forms = [0], [*forms, 0 * forms[0]]
        if is_hypothesis and any(relations):
            raise self.error("a Wald test takes equalities only")
        token, stop = self.tokens[self.cursor]
        if not relations or token not in (",", ""):
            raise self.error(
                "each one needs =, >= or <=, a product needs *, and commas part them"
            )
        text = " ".join(self.text[start:stop].split())
        if len(relations) > 1 and _SIGN_ON_NEW_LINE.search(self.text[start:stop]):
            raise self.error("a line break does not part two of them; add a comma")
        for sign, (left, right) in zip(relations, pairwise(forms), strict=True):
            form = (left - right) * (sign or 1)
            if not form[:-1].any() or not np.isfinite(form).all():
                raise self.error(f"{text!r} puts no finite condition on a coefficient")
            yield Constraint(form[:-1], -float(form[-1]), sign == 0, text)


def parse_constraints(
    given: object, names: Sequence[str], is_hypothesis: bool = False
) -> list[Constraint]:
    """Read text such as ``"a + b = 1, a >= 0"``, or a list of such texts.

    A hypothesis has equalities only, and in it ``"a"`` means ``"a = 0"``.
    """
    found: list[Constraint] = []
    for text in given if isinstance(given, list | tuple) else [given]:
        parser = _Parser(check_text("constraints", text), names)
        with np.errstate(all="ignore"):  # an overflow is reported by `chain`
            while parser.tokens[parser.cursor][0] != "":
                found += parser.chain(is_hypothesis)
                parser.take(",")
    return found
