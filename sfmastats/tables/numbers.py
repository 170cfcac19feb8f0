"""Numbers as the text of a cell, and back."""

import re
from collections.abc import Sequence
from math import floor, isfinite, log10

#: A cell that holds one number, perhaps in brackets or with stars.
NUMBER = re.compile(
    r"\(?(?P<minus>-?)(?P<whole>\d+)(?P<rest>(\.\d+)?(e[+-]\d+)?)\)?(?P<stars>\**)"
)
# Past these, a run of zeros is harder to read than a power of ten.
_MOST_DECIMALS, _LARGEST = 14, 1e15


def number(value: float, digits: int = 4) -> str:
    """Format a lone number so that at least two digits of it show; NaN is blank."""
    if value != value:
        return ""
    if value == 0 or 10.0 ** min(1 - digits, -1) <= abs(value) < 1e6:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:.{min(max(digits - 1, 1), 3)}e}"


def count(value: float) -> str:
    """Format a count, which weights may make fractional."""
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.2f}"


def _decimals(size: float, digits: int) -> int:
    """Return `digits`, or for a number below 0.1 as many as show two digits of it."""
    if not 0 < size < 0.1:
        return digits
    return max(digits, 1 - floor(log10(float(f"{size:.1e}"))))


def fixed(values: Sequence[float], digits: int, error: float = 0.0) -> list[str]:
    """Format numbers that belong together, without powers of ten; NaN is blank.

    A small number gets more than `digits` decimals, but no more than their standard
    `error` does. Without one, the largest of them sets that limit.
    """
    largest = max((abs(value) for value in values if isfinite(value)), default=0.0)
    most = _decimals(error if error > 0 else largest, digits)
    if most > max(_MOST_DECIMALS, digits) or largest >= _LARGEST:
        return [number(value, digits) for value in values]
    return [
        f"{value:z.{min(_decimals(abs(value), digits), most)}f}" * bool(value == value)
        for value in values
    ]


def parsed(text: str) -> int | float | str:
    """Return the number that a cell holds, if it holds nothing else."""
    match = NUMBER.fullmatch(text)
    if not match or not text[-1].isdigit() or text[0] == "(":
        return text
    return float(text) if match["rest"] else int(text)
