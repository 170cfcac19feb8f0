"""The fits that a comparison is given, by name."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, cast

import pandas as pd

from sfmastats.exceptions import InputError, about
from sfmastats.results.base import FrontierResults

Fits = dict[Any, FrontierResults]


def by_name(fits: object) -> dict[Any, Any]:
    """Return a dict as it is, and name a list after its models."""
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        is_many = isinstance(fits, Iterable) and not isinstance(fits, pd.Series)
        listed = list(cast(Iterable, fits)) if is_many else [fits]
        kinds = list(map(_kind, listed))
        named, seen = {}, Counter[str]()
        for kind, fit in zip(kinds, listed, strict=True):
            seen[kind] += 1
            named[f"{kind} {seen[kind]}" if kinds.count(kind) > 1 else kind] = fit
    if not named:
        raise InputError("There are no fits to compare. Give a dict or a list of them.")
    return named


def _kind(fit: object) -> str:
    if isinstance(fit, pd.Series):
        return "Scores" if fit.name is None else str(fit.name)
    return type(getattr(fit, "model", fit)).__name__


def check_fit(name: object, fit: object) -> FrontierResults:
    """Return results that still have their rows."""
    if not isinstance(fit, FrontierResults):
        raise InputError(
            f"{name!r} is of type {type(fit).__name__}. Give what the fit() of "
            "SFMA, PanelSFMA, DEA or StoNED returns."
        )
    with about(name):
        fit.inputs.with_rows()
    return fit


def name_fits(fits: object) -> Fits:
    """Return checked results by name."""
    return {name: check_fit(name, fit) for name, fit in by_name(fits).items()}
