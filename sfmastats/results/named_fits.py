"""The fits that a comparison is given, by name."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from sfmastats.exceptions import InputError, about
from sfmastats.results.base import FrontierResults
from sfmastats.typing import Fits


def name_fits(fits: Any) -> Fits:
    """Return results that still have their rows; a list is named after its models."""
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        listed = list(fits) if isinstance(fits, Iterable) else [fits]
        kinds = [type(getattr(fit, "model", fit)).__name__ for fit in listed]
        named, seen = {}, Counter[str]()
        for kind, fit in zip(kinds, listed, strict=True):
            seen[kind] += 1
            named[f"{kind} {seen[kind]}" if kinds.count(kind) > 1 else kind] = fit
    if not named:
        raise InputError("There are no fits to compare. Give a dict or a list of them.")
    for name, fit in named.items():
        if not isinstance(fit, FrontierResults):
            raise InputError(
                f"{name!r} is of type {type(fit).__name__}. Give what the fit() of "
                "SFMA, PanelSFMA, DEA or StoNED returns."
            )
        with about(name):
            fit.inputs.with_rows()
    return named
