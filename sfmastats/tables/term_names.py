"""What the name of a parameter stands for, so that fits share a row only if it is one.

patsy names a column by its factors, in the order in which they were written, and
leaves a category's base level out of the name.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from sfmastats.formula.design import Design
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.tables.estimates import Fitted

_TREATED = "[T."


def split_parts(name: str) -> list[str]:
    """Split a name at the colons that stand outside all brackets."""
    parts, depth, start = [], 0, 0
    for position, character in enumerate(name):
        depth = max(depth + (character in "([{") - (character in ")]}"), 0)
        if character == ":" and not depth:
            parts.append(name[start:position])
            start = position + 1
    return [*parts, name[start:]]


@dataclass(frozen=True)
class Part:
    """One factor's share of a name, such as ``g[T.b]``.

    Attributes
    ----------
    text : str
        As it is written.
    category, level : str
        The factor and what its brackets hold, if it is a category.
    base : str or None
        The level that a treatment contrast is measured from.
    among : tuple of str
        The levels that give any other contrast its meaning.
    """

    text: str
    category: str = ""
    level: str = ""
    base: str | None = None
    among: tuple[str, ...] = ()

    @property
    def at_base(self) -> "Part":
        """The same part for the base level."""
        text = f"{self.category}{_TREATED}{self.base}]"
        return replace(self, text=text, level=str(self.base))


@dataclass(frozen=True)
class Name:
    """A parameter's name, in its parts.

    Attributes
    ----------
    parts : tuple of Part
        The factors that are multiplied.
    prefix : str
        The predictor that it belongs to, such as ``log_eta``; empty for the frontier.
    aliases : tuple of str
        The name in full, and that of its term.
    """

    parts: tuple[Part, ...]
    prefix: str = ""
    aliases: tuple[str, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        return ":".join(
            [*[self.prefix] * bool(self.prefix), *(p.text for p in self.parts)]
        )

    @property
    def key(self) -> tuple[str, ...]:
        """What stays the same when the factors are written in another order."""
        return self.prefix, *sorted(part.text for part in self.parts)

    @property
    def term(self) -> tuple[str, ...]:
        """What the levels of one term have in common."""
        return self.prefix, *sorted(p.category or p.text for p in self.parts)


def designs_of(fit: Fitted) -> dict[str, Design]:
    """Return the right-hand sides of one of our fits; none for any other."""
    designs = getattr(getattr(fit, "inputs", None), "designs", {})
    return {key: design for key, design in designs.items() if key != OUTCOME}


def _levels(fit: Fitted) -> Iterator[tuple[str, Sequence[object]]]:
    """Yield each category with its levels, from our designs, patsy's or formulaic's."""
    for design in designs_of(fit).values():
        yield from ((f.name, f.levels) for f in design.factors if f.levels)
    data = getattr(getattr(fit, "model", None), "data", None)
    made = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    for factor, info in getattr(made, "factor_infos", {}).items():
        yield factor.name(), info.categories or ()
    for factor, state in getattr(made, "factor_contrasts", {}).items():
        yield str(factor), state.levels


class NameReader:
    """Reads the names of one fit's parameters."""

    def __init__(self, fit: Fitted, names: Sequence[str]) -> None:
        designs = designs_of(fit)
        self._levels = {name: levels for name, levels in _levels(fit) if len(levels)}
        written = {part for name in names for part in split_parts(name)}
        self._plain: dict[str, dict[str, str]] = {}
        self._bases: dict[str, str | None] = {}
        for category, levels in self._levels.items():
            # patsy writes a level that is not text, such as an interval, by its repr.
            plain = {form(each): str(each) for form in (repr, str) for each in levels}
            seen = {plain[x] for x in plain if f"{category}{_TREATED}{x}]" in written}
            self._plain[category] = plain
            self._bases[category] = next(
                (x for x in plain.values() if x not in seen), None
            )
        self._terms = {
            design.names[position]: term
            for design in designs.values()
            for term, positions in design.term_columns().items()
            for position in positions
        }
        self._frontier = designs[PREDICTORS].names if PREDICTORS in designs else None
        # In the name of an array's column, a colon may mean anything.
        model = getattr(fit, "model", None)
        self._from_formula = model is None or bool(getattr(model, "formula", None))

    def _part(self, text: str) -> Part:
        for category, levels in self._levels.items():
            found = re.fullmatch(rf"{re.escape(category)}\[([TSHD]\.)?(.*)\]", text)
            if not (found or text.startswith(f"{category}.")):  # Poly has no brackets
                continue
            kind, level = found.groups() if found else ("", text[len(category) + 1 :])
            labels = tuple(map(str, levels))
            level = self._plain[category].get(level, level)
            if kind == "T.":
                return Part(text, category, level, self._bases[category])
            is_dummy = not kind and level in labels
            among = tuple(sorted(labels)) if kind == "S." else labels
            return Part(text, category, level, among=() if is_dummy else among)
        return Part(text)

    def __call__(self, short: str, full: str) -> Name:
        """Read a name, which is shown in its `short` form."""
        if not self._from_formula:
            return Name((Part(short),), aliases=(full,))
        texts, prefix, column = split_parts(short), "", full
        is_foreign = self._frontier is None or full in (*self._frontier, *self.terms)
        if len(texts) > 1 and not is_foreign:
            prefix, column = texts.pop(0), full.partition(":")[2]
        term = f"{prefix}:" * bool(prefix) + self._terms.get(column, column)
        return Name(tuple(map(self._part, texts)), prefix, (full, term))

    @property
    def terms(self) -> set[str]:
        """The names of the formulas' terms."""
        return set(self._terms.values())
