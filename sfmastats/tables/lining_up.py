"""Which parameters of several fits share a row, and what that row is called."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sfmastats.exceptions import InputError, SFMAWarning, suggestion, warn
from sfmastats.tables import footer
from sfmastats.tables.entries import Entry
from sfmastats.tables.term_names import Name, Part, split_parts

_HALF_SQUARE = "^2/2"


@dataclass
class Row:
    """A row of the table, with an entry for each fit that has one."""

    label: str
    entries: dict[str, Entry] = field(default_factory=dict)

    @property
    def first(self) -> Entry:
        """The entry of the leftmost fit."""
        return next(iter(self.entries.values()))


def _tight(name: object) -> str:
    return "".join(str(name).split())


def _in_any_order(name: object) -> tuple[str, ...]:
    return tuple(sorted(split_parts(_tight(name))))


class Editor:
    """Applies `labels` and `drop`, and remembers which of them found no row."""

    def __init__(
        self, labels: Mapping[str, str] | None, drop: str | Sequence[str] | None
    ) -> None:
        if not isinstance(labels, Mapping | None):
            raise InputError('labels must be a dict, such as {"np.log(k)": "Capital"}.')
        starts: Sequence = [drop]
        if not isinstance(drop, str | None) and np.iterable(drop):
            starts = list(drop)
        self._starts = [] if drop is None else starts
        if not all(isinstance(start, str) and start.strip() for start in self._starts):
            raise InputError(
                f'drop must be the start of a name, such as "C(year)", or a list of '
                f"them, not {drop!r}."
            )
        self._labels = dict(labels or {})
        self._unused = {("labels", key): None for key in self._labels}
        self._unused |= {("drop", start): None for start in self._starts}
        self._seen: set[str] = set()
        self.dropped = 0

    def _find(self, *names: str) -> str | None:
        """Return the label of the first name that has one; its own spelling wins."""
        for name in names:
            for form in (_tight, _in_any_order):
                for key in (key for key in self._labels if form(key) == form(name)):
                    self._unused.pop(("labels", key), None)
                    return str(self._labels[key])
        return None

    def label(self, name: str, *other_names: str) -> str:
        """Return the text under which a plain name is shown."""
        self._seen.add(name)
        found = self._find(*other_names, name)
        return name if found is None else found

    def stat_label(self, name: str) -> str:
        """Return the name of a footer row, which `labels` may spell as `stats`."""
        keys = (key for key in self._labels if footer.stat_named(key) == name)
        return self.label(name, *map(str, keys))

    def _part_label(self, part: Part) -> str:
        plain = [f"{part.category}[{part.level}]"] * bool(part.category)
        if (found := self._find(part.text, *plain)) is not None:
            return found
        if part.category and (found := self._find(part.category)):
            return f"{found}: {part.level}"
        root = part.text.removesuffix(_HALF_SQUARE)
        return f"{found}²/2" if (found := self._find(root)) else part.text

    def whole_label(self, entry: Entry) -> str | None:
        """Return the label that was given for a parameter's whole name, if any."""
        name = entry.name
        self._seen |= {str(name), *(p.category or p.text for p in name.parts)}
        return self._find(*name.aliases[: not entry.is_base], str(name))

    def joined_label(self, name: Name) -> str:
        """Return a name with the labels of its parts, if they have any."""
        parts = list(map(self._part_label, name.parts))
        prefix = name.prefix and self.label(name.prefix)
        if [prefix, *parts] == [name.prefix, *(part.text for part in name.parts)]:
            return str(name)
        return f"{prefix}: " * bool(prefix) + " \u00d7 ".join(parts)

    def drops(self, entries: Sequence[Entry]) -> bool:
        """Whether `drop` starts any fit's name for a parameter, or for its term."""
        names = [n for e in entries for n in (str(e.name), *e.name.aliases)]
        self._seen.add(names[0])
        hits = [
            start
            for start in self._starts
            for name in names
            if _tight(name).startswith(_tight(start))
            or _in_any_order(name) == _in_any_order(start)
        ]
        for start in hits:
            self._unused.pop(("drop", start), None)
        self.dropped += bool(hits) and not all(entry.is_base for entry in entries)
        return bool(hits)

    def warn_of_unused(self) -> None:
        """Warn of each name that is in no fit, since it may be misspelt."""
        for option, name in self._unused:
            near = suggestion(name, sorted(self._seen))
            warn(
                f"{name!r} in {option} matches no row of the table.{near}", SFMAWarning
            )


def _by_meaning(row: Row, shows_bases: bool) -> list[Row]:
    """Split a row whose fits set one level against different others."""

    def meaning(entry: Entry) -> frozenset[Hashable]:
        return frozenset(
            (part.level, None if shows_bases else part.base, part.among)
            for part in entry.name.parts
            if part.base is not None or part.among
        )

    def levels(entry: Entry) -> frozenset[str]:
        return frozenset(part.level for part in entry.name.parts if part.category)

    groups: dict[frozenset[Hashable], dict[str, Entry]] = {}
    for fit, entry in row.entries.items():
        groups.setdefault(meaning(entry), {})[fit] = entry
    # Unlike levels share a row only because the user gave them one label.
    is_one_level = len(set(map(levels, row.entries.values()))) == 1
    if len(groups) == 1 or not all(groups) or not is_one_level:
        return [row]
    rows = [Row(row.label, entries) for entries in groups.values()]
    for split in rows:
        parts = split.first.name.parts
        if any(part.among for part in parts):
            split.label += f" in {', '.join(split.entries)}"
        else:
            split.label += (
                f" vs {', '.join(p.base for p in parts if p.base is not None)}"
            )
    return rows


def lined_up(
    columns: Mapping[str, Sequence[Entry]], editor: Editor, shows_bases: bool
) -> list[Row]:
    """Return the terms of all fits, and then their other parameters."""
    same: dict[Hashable, dict[str, Entry]] = {}
    for fit, entries in columns.items():
        for entry in entries:
            is_taken = fit in same.get(entry.name.key, ())
            key = str(entry.name) if is_taken else entry.name.key
            same.setdefault(key, {})[fit] = entry
    rows: dict[str, Row] = {}
    for found in same.values():
        labels = {fit: editor.whole_label(entry) for fit, entry in found.items()}
        joined = editor.joined_label(next(iter(found.values())).name)
        if editor.drops(list(found.values())):
            continue
        shared = next((text for text in labels.values() if text is not None), joined)
        for fit, entry in found.items():
            label = labels[fit] or shared
            held = rows.setdefault(label, Row(label)).entries.setdefault(fit, entry)
            if held is not entry:
                both = " and ".join(sorted([str(held.name), str(entry.name)]))
                raise InputError(
                    f"In the fit {fit}, {both} would both be called {label!r}. Give "
                    "them different labels."
                )
    split = [part for row in rows.values() for part in _by_meaning(row, shows_bases)]
    terms = list(dict.fromkeys(row.first.name.term for row in split))
    place = {term: position for position, term in enumerate(terms)}
    return sorted(split, key=lambda r: (not r.first.is_term, place[r.first.name.term]))


def coding_notes(
    columns: Mapping[str, Sequence[Entry]], editor: Editor
) -> Iterator[str]:
    """Name each category whose base level, or whose coding, differs between fits."""
    codings: dict[str, dict[tuple, dict[str, None]]] = {}
    for fit, entries in columns.items():
        for part in (part for entry in entries for part in entry.name.parts):
            if part.base is not None or part.among:
                fits = codings.setdefault(part.category, {})
                fits.setdefault((part.base, part.among), {})[fit] = None
    for category, fits in codings.items():
        if len(fits) == 1:
            continue
        name = editor.label(category)
        start = f"The levels of {name} differ between the fits, or their order does"
        if all(base is not None for base, _ in fits):
            where = (f"{base} in {', '.join(f)}" for (base, _), f in fits.items())
            start = f"The base level of {name} is {'; '.join(where)}"
        yield (
            f"{start}. That changes the meaning of the intercept, and of any term "
            "that it interacts with."
        )
