"""Rewriting the calls of smooth terms by tokens, since bare flags are not Python."""

import re
from collections.abc import Callable, Container, Iterator
from functools import partial

from sfmastats.exceptions import InputError, suggestion
from sfmastats.splines.shapes import FLAGS

_TOKEN = re.compile(
    r"""'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\""""
    r"""|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\w+|\s+|.""",
    re.DOTALL,
)
SMOOTH_TERMS = ("bs_shape", "te_shape")
_QUOTED = r"""["'](\w+)["']\s*,?\s*"""
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)")


def tokens(text: str) -> list[str]:
    """Split text into quoted strings, words, spaces and single characters."""
    return _TOKEN.findall(text)


def nesting(text: str) -> int:
    """Return the greatest depth of brackets outside quotes."""
    depth = deepest = 0
    for token in tokens(text):
        depth += (token in "([{") - (token in ")]}")
        deepest = max(deepest, depth)
    return deepest


def _rewrite_calls(
    text: str, function: str, change: Callable[[list[str]], list[str]]
) -> str:
    """Pass the arguments of each call of a function through `change`."""

    def read(stream: Iterator[str]) -> tuple[list[str], str]:
        arguments, word = [""], ""
        for token in stream:
            if token in ")]}":
                return arguments, token
            if token == ",":
                arguments.append("")
            elif token in "([{":
                inner, closer = read(stream)
                if (word, token, closer) == (function, "(", ")"):
                    inner = change(inner)
                arguments[-1] += token + ",".join(inner) + closer
            else:
                arguments[-1] += token
            word = word if token.isspace() else token
        return arguments, ""

    if function not in text:
        return text
    stream = iter(tokens(text))
    arguments, stray_closer = read(stream)
    return ",".join(arguments) + stray_closer + "".join(stream)


def _squeezed(argument: str) -> str:
    return "".join(argument.split())


def _keyword(argument: str) -> str | None:
    match = _KEYWORD.match(argument)
    return match[1] if match else None


def _gather_flags(function: str, arguments: list[str]) -> list[str]:
    kept, flags, after_keyword = arguments[:1], [], bool(_keyword(arguments[0]))
    for argument in arguments[1:]:
        word = argument.strip()
        if word in FLAGS:
            flags.append(word)
        elif word.strip("'\"") in FLAGS or (after_keyword and word.isidentifier()):
            raise InputError(
                f"{word} is not a flag of {function}. The flags are "
                f"{', '.join(FLAGS)}, without quotes."
                + suggestion(word.strip("'\""), FLAGS)
            )
        elif word:
            kept.append(argument)
            after_keyword = after_keyword or bool(_keyword(argument))
    if not flags:
        return arguments
    if "shape" in map(_keyword, kept):
        raise InputError(
            f"{function} has both bare flags and shape=. Give one or the other."
        )
    return [*kept, f" shape={tuple(flags)!r}"]


def rewrite_flags(code: str) -> str:
    """Turn the bare flags of every smooth term into its `shape` argument."""
    for function in SMOOTH_TERMS:
        code = _rewrite_calls(code, function, partial(_gather_flags, function))
    return code


def set_df(formula: str, df: int, only: str | None = None) -> str:
    """Set `df` in each `bs_shape` with no knots or penalty, or in that of one x."""

    def change(arguments: list[str]) -> list[str]:
        x, *rest = (argument for argument in arguments if argument.strip())
        if only is not None and only not in (_squeezed(x), *tokens(x)):
            return arguments
        by_position = [a for a in rest if not _keyword(a) and a.strip() not in FLAGS]
        keywords = [_keyword(argument) for argument in rest]
        if "penalty" in keywords and "penalty=None" not in map(_squeezed, rest):
            return arguments
        if "knots" in keywords or (
            by_position[1:] and by_position[1].strip() != "None"
        ):
            return arguments
        if by_position:
            rest[rest.index(by_position[0])] = f" {df}"
        elif "df" in keywords:
            rest[keywords.index("df")] = f" df={df}"
        else:
            rest.insert(0, f" df={df}")
        return [x, *rest]

    return _rewrite_calls(formula, "bs_shape", change)


def without_flags(formula: str, flags: Container[str]) -> str:
    """Drop some flags from each smooth term, be they bare or quoted in `shape`."""

    def change(arguments: list[str]) -> list[str]:
        kept = [a for a in arguments if a.strip() not in flags]
        for at in (i for i, a in enumerate(kept) if _keyword(a) == "shape"):
            rest = re.sub(_QUOTED, lambda m: "" if m[1] in flags else m[0], kept[at])
            kept[at] = "" if rest.strip().endswith("=") else rest
        return [argument for argument in kept if argument]

    for function in SMOOTH_TERMS:
        formula = _rewrite_calls(formula, function, change)
    return formula
