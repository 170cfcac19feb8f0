"""From what `inefficiency=` was given to a label, plain data and a law."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from sfmastats.exceptions import InputError, check_choice
from sfmastats.likelihood.law import Law
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.laws.gamma_two import GammaTwo
from sfmastats.likelihood.laws.scipy_law import ScipyLaw, support_of
from sfmastats.likelihood.quadrature.law import QuadratureLaw

_EXAMPLE = "such as scipy.stats.gamma(2)"
_DEFAULTS = {"loc": 0.0, "scale": 1.0}


def check_law(inefficiency: Any) -> tuple[str | None, Any]:
    """Return a law's label, and for a scipy distribution what rebuilds it.

    That is its name in scipy.stats with its arguments. A distribution of the user's
    own making has no such name, and stands for itself.
    """
    if isinstance(inefficiency, str | None):
        check_choice("inefficiency", inefficiency, LAWS)
        return inefficiency, None
    family = _check_family(inefficiency)
    arguments = _arguments(inefficiency)
    shown = [
        f"{name}={value:.12g}" if name in _DEFAULTS else f"{value:.12g}"
        for name, value in arguments
        if _DEFAULTS.get(name) != value
    ]
    original: Any = getattr(stats, str(family.name), None)
    is_scipys = original is not None and type(original) is type(family)
    is_scipys = is_scipys and (family.a, family.b) == (original.a, original.b)
    has_name = is_scipys or family.name != "Distribution"
    label = f"{family.name if has_name else type(family).__name__}({', '.join(shown)})"
    distribution = (family.name, arguments) if is_scipys else inefficiency
    _check_support(label, inefficiency)
    _check_density(label, _scipy_law(distribution))
    return label, distribution


def build_law(label: str | None, distribution: Any) -> Law:
    """Return the law that `check_law` described."""
    return LAWS[label] if distribution is None else _scipy_law(distribution)


def law_as_given(label: str | None, distribution: Any) -> Any:
    """Undo `check_law`."""
    return label if distribution is None else _scipy_law(distribution).frozen


def check_suits_effects(label: str | None, law: Law) -> None:
    """Raise unless a law can go inside the integral over an entity's effect."""
    if isinstance(law, QuadratureLaw) or not law.closed_form:
        raise InputError(
            f"inefficiency={label!r} has no closed form for all that a fit needs, and "
            "entity effects would put its integral inside another. Use 'half-normal', "
            "'exponential' or 'truncated-normal'."
        )


@lru_cache(maxsize=16)
def _scipy_law(distribution: Any) -> ScipyLaw:
    if not isinstance(distribution, tuple):
        return ScipyLaw(distribution, distribution)
    name, arguments = distribution
    if not hasattr(stats, name):
        raise InputError(f"This fit needs scipy.stats.{name}. Install another scipy.")
    kind = GammaTwo if distribution == GammaTwo.IDENTITY else ScipyLaw
    return kind(getattr(stats, name)(**dict(arguments)), distribution)


def _check_family(given: Any) -> Any:
    family = getattr(given, "dist", given)
    if isinstance(family, stats.rv_discrete):
        raise InputError(
            f"inefficiency must be a continuous distribution, {_EXAMPLE}, and "
            f"{family.name} is discrete."
        )
    if not isinstance(family, stats.rv_continuous):
        names = ", ".join(map(repr, LAWS))
        raise InputError(
            f"inefficiency must be one of {names}, or a frozen scipy.stats "
            f"distribution, {_EXAMPLE}, not a {type(given).__name__}."
        )
    if family is given:
        own = f' To estimate the shape, write "{family.name}".'
        raise InputError(
            f"inefficiency is {family.name}, which is not frozen. Call it with its "
            f"shapes, as in {family.name}({family.shapes or ''})."
            + own
            * bool(family.shapes and family.name in LAWS)
        )
    return family


def _arguments(frozen: Any) -> tuple[tuple[str, float], ...]:
    """Return every argument by name, however it was passed."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), *_DEFAULTS]
    given = {**_DEFAULTS, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise InputError(
            f"The arguments of {frozen.dist.name} must be single numbers, as all rows "
            "share one law. Let its scale vary with eta_formula."
        )
    return tuple((name, float(given[name])) for name in names)


def _check_support(label: str, frozen: Any) -> None:
    low = support_of(frozen).low
    if np.isnan(low):
        raise InputError(f"inefficiency={label} has arguments that scipy rejects.")
    if low < 0:
        raise InputError(
            f"inefficiency={label} has negative support, from {low:g}, and "
            f"inefficiency is never negative. Use a positive law, {_EXAMPLE}."
        )


def _check_density(label: str, law: ScipyLaw) -> None:
    if law.tail_index <= 1 or not np.isfinite(law.moments(1.0, 0.0).mean):
        raise InputError(
            f"inefficiency={label} has no finite mean, so neither has inefficiency. "
            'Use a lighter tail, such as "lognormal" or scipy.stats.lomax(3).'
        )
    if not abs((total := law.total_mass()) - 1) < 1e-6:
        raise InputError(
            f"The density of inefficiency={label} integrates to {total:.7g}, not 1. "
            "Check its pdf and its support, or use less extreme arguments."
        )
