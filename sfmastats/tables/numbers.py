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


def fixed(values: Sequence[float], digits: int, finest: float = 0.0) -> list[str]:
    """Format numbers that belong together with the same decimals; NaN is blank.

    They have `digits` decimals, or as many more as show two digits of `finest`, such
    as a standard error. Without one, the largest of them decides.
    """
    largest = max((abs(value) for value in values if isfinite(value)), default=0.0)
    finest = finest if 0 < finest < _LARGEST else largest
    needed = 1 - floor(log10(float(f"{finest:.1e}"))) if finest else 0
    # Few digits are asked for on purpose, and a number from 0.1 up survives them.
    decimals = digits if needed <= 2 and (digits or needed < 2) else max(digits, needed)
    if needed > max(_MOST_DECIMALS, digits) or largest >= _LARGEST:
        return [number(value, digits) for value in values]
    return [f"{value:z.{decimals}f}" if value == value else "" for value in values]


def parsed(text: str) -> int | float | str:
    """Return the number that a cell holds, if it holds nothing else."""
    match = NUMBER.fullmatch(text)
    if not match or not text[-1].isdigit() or text[0] == "(":
        return text
    return float(text) if match["rest"] else int(text)
