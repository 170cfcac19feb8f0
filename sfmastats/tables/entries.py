"""One fit's column of a comparison, before it is lined up with the others."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.wald import WaldInference
from sfmastats.tables.estimates import Fitted, is_mixed, short_names, shown_estimates
from sfmastats.tables.numbers import fixed
from sfmastats.tables.term_names import Name, NameReader

_STAR_LEVELS = (0.1, 0.05, 0.01)
BASE = "base"


@dataclass(frozen=True)
class Entry:
    """A parameter with its numbers, or else the `words` that stand in their place."""

    name: Name
    is_term: bool
    value: float = np.nan
    error: float = np.nan
    pvalue: float = np.nan
    words: tuple[str, str] | None = None

    @property
    def stars(self) -> str:
        """The marks of its p-value. NaN, for a test that is not valid, earns none."""
        return "*" * sum(self.pvalue < level for level in _STAR_LEVELS)

    @property
    def is_base(self) -> bool:
        """Whether it is the level that others are measured from."""
        return self.words == (BASE, "")

    def lines(self, digits: int, stars: bool) -> tuple[str, str]:
        """Return the estimate, and its standard error in brackets if it has one."""
        first, second = fixed([self.value, self.error], digits, self.error)
        numbers = first + self.stars * stars, f"({second})" * (self.error > 0)
        return self.words or numbers


def _in_any_class(key: str) -> str:
    """Return a predictor's key without its latent class, as in ``class1:eta``."""
    return key.rpartition(":")[2]


def _folded_splines(fit: WaldInference, read: NameReader, key: str) -> dict[str, Entry]:
    """Return one entry for each spline term of a formula, by its columns' names."""
    design, folded = fit.inputs.designs[_in_any_class(key)], dict[str, Entry]()
    specification, smooths = fit.model.specification, fit._estimates.smooths
    first, columns = specification.slices[key].start, design.term_columns()
    prefix = (
        specification.names[key][0].removesuffix(design.names[0]) if columns else ""
    )
    for term, name in zip(columns, short_names(list(columns), design), strict=True):
        used = {i for b in design.blocks if b.term == term for i in b.factors}
        splines = [design.factors[i] for i in sorted(used) if design.factors[i].spline]
        if splines:
            shape = ", ".join(flag for factor in splines for flag in factor.shape)
            own = [first + column for column in columns[term]]
            # One edf covers all terms of a factor, and is shown beside the first.
            edf = sum(s.edf for s in smooths if min(s.columns) in own)
            size = f"edf = {edf:.1f}" if edf else "penalised"
            if not any(own[0] in s.columns for s in smooths):
                size = f"df = {len(own)}"
            shown = read(prefix + name, prefix + term)
            entry = Entry(shown, key == PREDICTORS, words=(size, shape or "free"))
            folded |= {specification.param_names[at]: entry for at in own}
    return folded


def entries_of(fit: Fitted, fold_splines: bool) -> list[Entry]:
    """Return a fit's parameters, in its own order."""
    table = shown_estimates(fit)
    names, folded = list(table.index), dict[str, Entry]()
    read, terms = NameReader(fit, names), set(names)
    if is_mixed(fit):
        terms = set(names[: fit.k_fe])
    if isinstance(fit, WaldInference):
        # By name, since with fixed effects params lacks the design's intercept.
        design = fit.inputs.designs[PREDICTORS]
        names, terms = short_names(names, design), set(design.names)
        keys = list(fit.model.specification.names)
        keys = [key for key in keys if _in_any_class(key) in fit.inputs.designs]
        for key in keys if fold_splines else ():
            folded |= _folded_splines(fit, read, key)
    entries = [
        folded.get(full) or Entry(read(name, full), full in terms, *numbers)
        for name, (full, *numbers) in zip(names, table.itertuples(), strict=True)
    ]
    if is_mixed(fit):
        entries.append(Entry(read("Scale", "Scale"), False, fit.scale))
    return list(dict.fromkeys(entries))


def with_base_levels(entries: list[Entry]) -> Iterator[Entry]:
    """Put each category's base before its other levels, in its simplest term only."""
    shown: dict[tuple[str, str], list[set[str]]] = {}
    for entry in entries:
        name = entry.name
        for part in (part for part in name.parts if part.base is not None):
            others = {p.category or p.text for p in name.parts if p is not part}
            simpler = shown.setdefault((name.prefix, part.category), [])
            if not any(before <= others for before in simpler):
                simpler.append(others)
                parts = tuple(p.at_base if p is part else p for p in name.parts)
                base = replace(name, parts=parts, aliases=name.aliases[1:])
                yield Entry(base, entry.is_term, words=(BASE, ""))
        yield entry
