"""From what `inefficiency=` was given to a label, plain data and a law."""

from typing import Any

from sfmastats.exceptions import check_choice
from sfmastats.likelihood.law import Law
from sfmastats.likelihood.laws import LAWS


def check_law(inefficiency: Any) -> tuple[str | None, Any]:
    """Return a law's label, and for a scipy distribution what rebuilds it."""
    check_choice("inefficiency", inefficiency, LAWS)
    return inefficiency, None


def build_law(label: str | None, distribution: Any) -> Law:
    """Return the law that `check_law` described."""
    return LAWS[label]
