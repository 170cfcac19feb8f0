"""What a test finds, and the code of its cure."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from sfmastats.estimation.settings import FitSettings


class Untestable(Exception):
    """A test can't be made; the text says why."""


@dataclass(frozen=True)
class Outcome:
    """The outcome of one test.

    Attributes
    ----------
    statistic, pvalue : float
        The p-value allows for every alternative that this test tried.
    fault, sound : str
        What to say if it fails, and if it does not.
    cure : str
        The code to run, or advice where no call will do.
    changes : dict
        The arguments of ``update`` in that code, if it has any.
    gain : float
        How far the cure lowers the AIC, or a chi-square that stands for that.
    shift : float
        How far it moves the frontier, in standard errors.
    """

    statistic: float
    pvalue: float
    fault: str
    sound: str
    cure: str
    changes: dict[str, Any] = field(default_factory=dict)
    gain: float = 0.0
    shift: float = 0.0


def as_chi_square(pvalue: float) -> float:
    """Return the chi-square on one degree of freedom that has some p-value."""
    return float(special.chdtri(1, np.clip(pvalue, 1e-300, 1)))


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{k}": {_written(v)}' for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    is_plain = isinstance(value, str) and not {*value} & {'"', "\\", "\n"}
    return f'"{value}"' if is_plain else repr(value)


def cure_code(
    test: str, settings: FitSettings, changes: Mapping[str, Any], **refit: Any
) -> str:
    """Write the call that fits again with some changes, to the model or the fit."""
    usual, options = replace(FitSettings(), debias=True), {}
    for name in (
        "method",
        "trim",
        "trim_by",
        "trim_side",
        "debias",
        "reml",
        "seed",
        "cov_type",
    ):
        if getattr(settings, name) != getattr(usual, name):
            options[name] = getattr(settings, name)
    if not settings.trim:
        options.pop("debias", None)
    names = list(settings.group_names)
    if names and all(names):
        options["cov_kwds"] = {"groups": names if names[1:] else names[0]}
    written = {k: _written(v) for k, v in (options | refit).items() if v is not None}
    if names and not all(names):
        written["cov_kwds"] = "res.cov_kwds"
    update = ", ".join(f"{name}={_written(value)}" for name, value in changes.items())
    if any(np.ndim(value) for value in changes.values()):
        update = f'**res.check().cures["{test}"]'
    fit = ", ".join(f"{name}={value}" for name, value in written.items())
    return f"res.model{f'.update({update})' * bool(changes)}.fit({fit})"
