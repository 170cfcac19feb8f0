"""Rewriting `bs_shape` calls token by token, since bare flags are not Python."""

import re
from collections.abc import Callable, Iterator

from sfmastats.exceptions import InputError, suggestion
from sfmastats.splines.shapes import FLAGS

_TOKEN = re.compile(
    r"""'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\""""
    r"""|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\w+|\s+|.""",
    re.DOTALL,
)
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


def _rewrite_calls(text: str, change: Callable[[list[str]], list[str]]) -> str:
    """Pass the arguments of each `bs_shape` call through `change`."""

    def read(stream: Iterator[str]) -> tuple[list[str], str]:
        arguments, word = [""], ""
        for token in stream:
            if token in ")]}":
                return arguments, token
            if token == ",":
                arguments.append("")
            elif token in "([{":
                inner, closer = read(stream)
                if (word, token, closer) == ("bs_shape", "(", ")"):
                    inner = change(inner)
                arguments[-1] += token + ",".join(inner) + closer
            else:
                arguments[-1] += token
            word = word if token.isspace() else token
        return arguments, ""

    if "bs_shape" not in text:
        return text
    stream = iter(tokens(text))
    arguments, stray_closer = read(stream)
    return ",".join(arguments) + stray_closer + "".join(stream)


def _keyword(argument: str) -> str | None:
    match = _KEYWORD.match(argument)
    return match[1] if match else None


def _gather_flags(arguments: list[str]) -> list[str]:
    kept, flags, after_keyword = arguments[:1], [], bool(_keyword(arguments[0]))
    for argument in arguments[1:]:
        word = argument.strip()
        if word in FLAGS:
            flags.append(word)
        elif word.strip("'\"") in FLAGS or (after_keyword and word.isidentifier()):
            raise InputError(
                f"{word} is not a flag of bs_shape. The flags are {', '.join(FLAGS)}, "
                "without quotes." + suggestion(word.strip("'\""), FLAGS)
            )
        elif word:
            kept.append(argument)
            after_keyword = after_keyword or bool(_keyword(argument))
    if not flags:
        return arguments
    if "shape" in map(_keyword, kept):
        raise InputError(
            "bs_shape has both bare flags and shape=. Give one or the other."
        )
    return [*kept, f" shape={tuple(flags)!r}"]


def rewrite_flags(code: str) -> str:
    """Turn the bare flags of every `bs_shape` call into its `shape` argument."""
    return _rewrite_calls(code, _gather_flags)


def set_df(formula: str, df: int, only: str | None = None) -> str:
    """Set `df` in each `bs_shape` call that has no knots, or only in that of one x."""

    def change(arguments: list[str]) -> list[str]:
        x, *rest = (argument for argument in arguments if argument.strip())
        if only is not None and only not in ("".join(x.split()), *tokens(x)):
            return arguments
        by_position = [a for a in rest if not _keyword(a) and a.strip() not in FLAGS]
        keywords = [_keyword(argument) for argument in rest]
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

    return _rewrite_calls(formula, change)
