"""The errors and warnings of sfmastats."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

from statsmodels.tools.sm_exceptions import ConvergenceWarning


class InputError(ValueError):
    """The data, the formula or an option can't be used as given."""


class SolverError(ValueError):
    """A numerical program failed, so there is no result to report."""


class SFMAWarning(UserWarning):
    """Base class of this package's warnings."""


class BoundaryWarning(SFMAWarning):
    """The likelihood is highest at an edge of the parameter space."""


class SkewWarning(BoundaryWarning):
    """The residuals lean the wrong way, so no inefficiency is found."""


class NoMaximumWarning(BoundaryWarning, ConvergenceWarning):
    """The likelihood keeps rising as a parameter runs off, so there is no estimate."""


class DataWarning(SFMAWarning):
    """The data forced a change in what was asked for."""


class InferenceWarning(SFMAWarning):
    """A standard error, interval or test is missing or can't be trusted."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and point at the first line of code outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    ours = ("sfmastats.", "functools")  # the second stands behind cached properties
    while frame and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: object, valid: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest valid form, or ""."""
    text = str(word).strip().lower()
    forms = {str(form).strip().lower(): form for form in valid}
    near = difflib.get_close_matches(text, forms, n=1) or [
        form
        for form in forms
        if min(len(form), len(text)) > 2
        and (text.startswith(form) or form.startswith(text))
    ]
    return f" Did you mean {forms[near[0]]!r}?" if near else ""


def check_choice(option: str, value: object, valid: Iterable[object]) -> None:
    """Raise unless an option has one of its valid values."""
    choices = list(valid)
    if not (isinstance(value, str | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise InputError(
            f"{option}={value!r} is not one of {listed}.{suggestion(value, choices)}"
        )


@contextmanager
def about(name: object) -> Iterator[None]:
    """Say which fit an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the fit {name!r}: {error}") from error
