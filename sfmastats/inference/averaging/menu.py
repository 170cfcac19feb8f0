"""The versions of a model that are tried by default, and the order of trying them.

Every law under every spread and noise would be some 150 fits. So the spreads and noises
are screened under one law, and only the best of them are crossed with all laws.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sfmastats.estimation.specification import Specification
from sfmastats.formula.data.weighted import quantile
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.formula.roles import input_terms
from sfmastats.likelihood.law import ETA, GAMMA, MU
from sfmastats.typing import Array

#: From a long tail to a hump. These have closed forms, and so go with any spread.
LAWS = {
    "half-normal": "half-normal",
    "exponential": "exponential",
    "gamma(2)": stats.gamma(2),
    "rayleigh": "rayleigh",
    "truncated-normal": "truncated-normal",
}
#: These are integrated numerically, which is quick only if no variance has a formula.
#: For a given skew, Weibull's has the least hump and the lognormal the most.
FREE_SHAPES = ("weibull", "gamma", "lognormal")
_LONG_TAILS = ("exponential", "gamma(2)")
_KNOTS = (1 / 3, 2 / 3)
_MOST_CURVED_INPUTS = 3
_UNITS_PER_TERM = 15
_CROSSED = 2


class Version(NamedTuple):
    """What a candidate changes; "" leaves a part as the user has it."""

    law: str = ""
    eta: str = ""
    noise: str = ""
    tails: str = ""

    @property
    def setting(self) -> "Version":
        """All but the law."""
        return self._replace(law="")

    def distance(self, other: "Version") -> int:
        """Count the parts in which two differ."""
        return sum(one != two for one, two in zip(self, other, strict=True))


def quantities(inputs: Inputs) -> dict[str, Array]:
    """Return the frontier's continuous quantities, by their code."""
    design = inputs.designs[PREDICTORS]
    if not design.from_array:
        terms = input_terms(design, inputs.columns)
        return {code: term.values for code, term in terms.items()}
    columns = zip(design.names, inputs.matrices[PREDICTORS].T, strict=True)
    return {name: x for name, x in columns if len(np.unique(x)) > 2}


def _rank(columns: list[Array]) -> int:
    x = np.column_stack(columns)
    x = x / np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny)
    return int(np.linalg.matrix_rank(x, 1e-6))


@dataclass(frozen=True)
class Menu:
    """The default candidates of a model. Each only adds to what that allows for."""

    specification: Specification

    @cached_property
    def _inputs(self) -> dict[str, Array]:
        return quantities(self.specification.inputs)

    def _terms(self, is_curved: bool) -> Iterator[tuple[str, Array]]:
        """Yield each input, and for a curve its hinges: a line in each third."""
        weights = self.specification.inputs.weights
        for code, x in self._inputs.items():
            yield code if code.isidentifier() else f"I({code})", x
            for knot in quantile(x, weights, _KNOTS, "lower") if is_curved else ():
                yield f"np.maximum({code}, {float(knot)!r})", np.maximum(x, knot)

    def _spread(self, key: str, is_curved: bool) -> dict[str, Any] | None:
        """Return the option that lets a variance vary, unless that adds nothing."""
        inputs = self.specification.inputs
        before = inputs.matrices.get(key, np.ones((len(inputs.index), 1)))
        added: dict[str, Array] = {}
        for code, x in self._terms(is_curved):
            if _rank([before, *added.values(), x]) > before.shape[1] + len(added):
                added[code] = x
        is_new = any("np.maximum(" in code for code in added) if is_curved else added
        units = self.specification.sample.counts.sum()
        if not is_new or len(added) * _UNITS_PER_TERM > units:
            return None
        if not inputs.formulas:
            return {f"exog_{key}": np.column_stack([before, *added.values()])}
        own = [inputs.formulas[key]] if key in inputs.formulas else []
        return {f"{key}_formula": " + ".join([*own, *added])}

    def _spreads(self, key: str, name: str) -> dict[str, dict[str, Any]]:
        found = {f"{name} linear": self._spread(key, False)}
        if len(self._inputs) <= _MOST_CURVED_INPUTS:
            found[f"{name} curved"] = self._spread(key, True)
        return {label: option for label, option in found.items() if option}

    @cached_property
    def _parts(self) -> tuple[Mapping[str, Mapping[str, Any]], ...]:
        """The choices for each part of a `Version`, as arguments of ``update``."""
        specification, settings = self.specification, self.specification.settings
        laws, etas, noises = {}, {}, self._spreads(GAMMA, "noise")
        if settings.inefficiency is not None:
            etas = self._spreads(ETA, "eta")
            if MU not in specification.inputs.designs:  # no other law has a mu
                every = LAWS | {name: name for name in FREE_SHAPES}
                every.pop(settings.inefficiency, None)
                laws = {label: {"inefficiency": law} for label, law in every.items()}
        if not settings.random_effect:
            noises = {"wider noise": {}, **noises}
            noises = {k: {**v, "random_effect": True} for k, v in noises.items()}
        tails = {"t noise": {"noise": "t"}} if settings.noise == "normal" else {}
        return tuple({"": {}, **part} for part in (laws, etas, noises, tails))

    def changes(self, version: Version) -> dict[str, Any]:
        """Return a version's arguments of ``update``."""
        chosen = (part[name] for part, name in zip(self._parts, version, strict=True))
        return {option: value for each in chosen for option, value in each.items()}

    def label(self, version: Version) -> str:
        """Return a version's row of the table."""
        law = version.law or self.specification.settings.inefficiency or "normal"
        return ", ".join(filter(None, (law, *version[1:])))

    def _under_each_law(self, setting: Version) -> list[Version]:
        settings, designs = (
            self.specification.settings,
            self.specification.inputs.designs,
        )
        has_formula = setting.eta or setting.noise not in ("", "wider noise")
        has_t = setting.tails or settings.noise == "t"
        is_plain = not (has_formula or has_t or designs.keys() & {ETA, GAMMA})
        is_quick = {"": settings.law.closed_form, **dict.fromkeys(LAWS, True)}
        laws = (law for law in self._parts[0] if is_plain or is_quick.get(law))
        return [setting._replace(law=law) for law in laws]

    def rounds(self, aics: Mapping[Version, float]) -> Iterator[list[Version]]:
        """Yield what to fit next, given the AIC of all that has been fitted so far."""
        laws, etas, noises, tails = self._parts
        settings = self.specification.settings
        is_quick = settings.law.closed_form
        probe = "" if is_quick or len(laws) == 1 else "half-normal"
        screened = [Version(probe, *each) for each in product(etas, noises)]
        screened += [Version(probe, tails=name) for name in tails]
        yield self._under_each_law(Version()) + screened

        def best_settings() -> list[Version]:
            order = sorted(aics, key=aics.__getitem__)
            return [*dict.fromkeys(version.setting for version in order)]

        crossed = [each for each in best_settings() if each != Version()][:_CROSSED]
        yield [version for each in crossed for version in self._under_each_law(each)]
        quick = [v for v in aics if v.law not in FREE_SHAPES and (v.law or is_quick)]
        if not (order := sorted(quick, key=aics.__getitem__)):
            return
        best, normal = order[0], next((v for v in order if not v.tails), order[0])
        last = []
        # A spread can stand in for heavy tails, and they for it, so try them together.
        if best.tails:
            last += [best._replace(eta=name) for name in (*[*etas][1:2], normal.eta)]
            last += [best._replace(noise=name) for name in [*noises][1:2]]
        else:
            last += [best._replace(tails=name) for name in tails]
            # No closed form has a longer tail, so here the dear laws are worth a fit.
            if (best.law or settings.inefficiency) in _LONG_TAILS:
                free = (law for law in FREE_SHAPES[::2] if law in laws)
                last += [
                    best._replace(law=law) for law in free if settings.noise != "t"
                ]
        yield last
        yield self._under_each_law(best_settings()[0])
