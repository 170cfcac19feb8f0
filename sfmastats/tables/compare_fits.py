"""Several fits side by side, in one table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sfmastats.exceptions import InputError, SFMAWarning, suggestion, warn
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.wald import WaldInference
from sfmastats.options import check_count, check_flag
from sfmastats.tables import footer
from sfmastats.tables.estimates import (
    check_has_estimates,
    is_mixed,
    short_names,
    shown_estimates,
)
from sfmastats.tables.markup import Grid
from sfmastats.tables.numbers import fixed
from sfmastats.tables.summary import Summary

_STAR_LEVELS = (0.1, 0.05, 0.01)


class _Entry(NamedTuple):
    """A parameter or a folded term: its name as shown and in full, and two lines."""

    name: str
    full_name: str
    lines: tuple[str, str]
    is_term: bool


def _labelled(fits: Any) -> dict[str, Any]:
    if isinstance(fits, Mapping):
        labelled = {str(label): fit for label, fit in fits.items()}
    elif isinstance(fits, Sequence):
        labelled = {f"({i})": fit for i, fit in enumerate(fits, start=1)}
    else:
        labelled = {}
    if not labelled:
        raise InputError("fits must be a list of results, or a dict of them by label.")
    for label, fit in labelled.items():
        check_has_estimates(label, fit)
    return labelled


def _lines(value: float, error: float, marks: int, digits: int) -> tuple[str, str]:
    """Return an estimate, and its standard error in brackets if it has one."""
    first, second = fixed([value, error], digits, error)
    return first + "*" * marks, f"({second})" * (error > 0)


def _folded_splines(fit: Any) -> Iterator[tuple[list[int], _Entry]]:
    """Yield each term that has a spline, with its columns."""
    design = fit.inputs.designs[PREDICTORS]
    columns, smooths = design.term_columns(), fit._estimates.smooths
    for term, name in zip(columns, short_names(list(columns), design), strict=True):
        used = {i for b in design.blocks if b.term == term for i in b.factors}
        splines = [design.factors[i] for i in sorted(used) if design.factors[i].spline]
        if splines:
            shape = ", ".join(flag for factor in splines for flag in factor.shape)
            # One edf covers all terms of a factor, and is shown beside the first.
            edf = sum(s.edf for s in smooths if min(s.columns) in columns[term])
            is_penalised = any(columns[term][0] in s.columns for s in smooths)
            size = f"edf = {edf:.1f}" if edf else "penalised"
            lines = (
                size if is_penalised else f"df = {len(columns[term])}",
                shape or "free",
            )
            yield columns[term], _Entry(name, term, lines, True)


def _entries(fit: Any, stars: bool, fold_splines: bool, digits: int) -> list[_Entry]:
    table = shown_estimates(fit)
    names, folded = list(table.index), {}
    terms = set(names[: fit.k_fe] if is_mixed(fit) else names)
    if isinstance(fit, WaldInference):
        # By name, since with fixed effects params lacks the design's intercept.
        design = fit.inputs.designs[PREDICTORS]
        names, terms = short_names(names, design), set(design.names)
        for columns, entry in _folded_splines(fit) if fold_splines else ():
            folded.update({design.names[position]: entry for position in columns})
    entries = []
    for name, (full, value, error, pvalue) in zip(
        names, table.itertuples(), strict=True
    ):
        # NaN marks a test that is not valid, and earns no star.
        marks = stars * sum(pvalue < level for level in _STAR_LEVELS)
        entry = _Entry(name, full, _lines(value, error, marks, digits), full in terms)
        entries.append(folded.get(full, entry))
    if is_mixed(fit):
        lines = _lines(fit.scale, np.nan, 0, digits)
        entries.append(_Entry("Scale", "Scale", lines, False))
    return list(dict.fromkeys(entries))


def _tight(name: object) -> str:
    return "".join(str(name).split())


class _Editor:
    """Applies `labels` and `drop`, and remembers which of them found no row."""

    def __init__(self, labels: Any, drop: Any) -> None:
        if not isinstance(labels, Mapping | None):
            raise InputError('labels must be a dict, such as {"np.log(k)": "Capital"}.')
        starts = [drop] if isinstance(drop, str) or not np.iterable(drop) else drop
        self._starts = [] if drop is None else list(starts)
        if not all(isinstance(start, str) and start.strip() for start in self._starts):
            raise InputError(
                f'drop must be the start of a name, such as "C(year)", or a list of '
                f"them, not {drop!r}."
            )
        self._labels = dict(labels or {})
        self._keys = {_tight(key): key for key in self._labels}
        self._unused = {("labels", key): None for key in self._labels}
        self._unused |= {("drop", start): None for start in self._starts}
        self._seen: set[str] = set()
        self.dropped: set[str] = set()

    def label(self, name: str, *other_names: str) -> str:
        """Return the name under which a row is shown."""
        self._seen.add(name)
        for tight in map(_tight, (*other_names, name)):
            if tight in self._keys:
                self._unused.pop(("labels", self._keys[tight]), None)
                return str(self._labels[self._keys[tight]])
        return name

    def stat_label(self, name: str) -> str:
        """Return the name of a footer row, which `labels` may spell as `stats`."""
        keys = (key for _, key in self._unused if footer.stat_named(key) == name)
        return self.label(name, *map(str, keys))

    def edited(self, entries: Iterable[_Entry], fit: str) -> dict[str, _Entry]:
        """Return one fit's rows that are kept, by the names to show."""
        kept: dict[str, _Entry] = {}
        for entry in entries:
            label, names = self.label(*entry[:2]), tuple(map(_tight, entry[:2]))
            if hits := [
                start
                for start in self._starts
                if any(name.startswith(_tight(start)) for name in names)
            ]:
                self.dropped.add(entry.name)
                for start in hits:
                    self._unused.pop(("drop", start), None)
            elif kept.setdefault(label, entry) is not entry:
                raise InputError(
                    f"In the fit {fit}, {kept[label].name} and {entry.name} would "
                    f"both be called {label!r}. Give them different labels."
                )
        return kept

    def warn_of_unused(self) -> None:
        """Warn of each name that is in no fit, since it may be misspelt."""
        for option, name in self._unused:
            near = suggestion(name, sorted(self._seen))
            warn(
                f"{name!r} in {option} matches no row of the table.{near}", SFMAWarning
            )


def _estimate_rows(columns: list[dict[str, _Entry]]) -> Iterator[list[str]]:
    """Yield the terms of all fits, and then their other parameters."""
    is_term = {name: e.is_term for column in columns for name, e in column.items()}
    for name in sorted(is_term, key=lambda name: not is_term[name]):
        lines = (c[name].lines if name in c else ("", "") for c in columns)
        first, second = zip(*lines, strict=True)
        yield [name, *first]
        if any(second):
            yield ["", *second]


def _cautions(
    fits: dict[str, Any], facts: list[dict[str, str]], shows_likelihood: bool
) -> Iterator[str]:
    trimmed = {
        label: fit._estimates
        for (label, fit), column in zip(fits.items(), facts, strict=True)
        if column.get("Rows trimmed", "0") != "0"
    }
    is_corrected = any(estimates.raw for estimates in trimmed.values())
    if trimmed and shows_likelihood:
        when = ", before the correction for trimming" * is_corrected
        yield f"A trimmed fit's likelihood is of its kept rows{when}."
    if raw := [
        k for k, e in trimmed.items() if not e.raw and e.settings.trim != "auto"
    ]:
        yield f"Not corrected for trimming: {', '.join(raw)}."
    within = [c.get("Entity effects") == "fixed" for c in facts]
    if shows_likelihood and any(within) and not all(within):
        yield (
            "With fixed effects the likelihood is of deviations from the entities' "
            "means, and can't be compared with the others."
        )
    if shows_likelihood and len({c.get(footer.OUTCOME) for c in facts} - {None}) > 1:
        yield "Likelihoods of different dependent variables can't be compared."
    for label, column in zip(fits, facts, strict=True):
        if column["Converged"] != "yes":
            yield f"{label} did not converge: its estimates are not a maximum."


def compare_fits(
    fits: Mapping[Any, Any] | Sequence[Any],
    *,
    stars: bool = False,
    fold_splines: bool = True,
    digits: int = 4,
    title: str = "",
    labels: Mapping[str, str] | None = None,
    drop: str | Sequence[str] | None = None,
    stats: Sequence[str] | None = None,
) -> Summary:
    """Set several fits side by side, with standard errors in brackets.

    Parameters
    ----------
    fits : dict or list
        Results of `SFMA` and `PanelSFMA`, and of statsmodels' own models such as OLS.
        A dict's keys head the columns.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. An estimate without a valid Wald
        test, such as a variance, is never marked.
    fold_splines : bool
        Show each spline as its number of columns and its shape.
    digits : int
        The number of decimals. A small number gets as many more as show two of its
        digits, but an estimate never more than its standard error.
    title : str
        The table's title, or its caption in LaTeX.
    labels : dict, optional
        New names for parameters, rows of the footer and the outcome. Terms of
        different fits that get the same name share a row.
    drop : str or list of str, optional
        Leave out the parameters whose names start with this, such as ``"C(year)"``.
    stats : list of str, optional
        The rows of the footer, in order: ``"aic"``, ``"bic"``, ``"llf"``, ``"nobs"``,
        ``"rsquared"``, ``"entities"``, ``"clusters"``, or the name of any row of the
        default footer, such as ``"Mean efficiency"`` or ``"mean_efficiency"``.

    Returns
    -------
    Summary
        It prints as text, and has ``as_latex``, ``as_html``, ``as_csv`` and
        ``to_frame``.

    Examples
    --------
    >>> from sfmastats import SFMA, compare_fits, datasets
    >>> data = datasets.front41.load_pandas().data
    >>> formula = "np.log(output) ~ np.log(capital) + np.log(labour)"
    >>> laws = ["half-normal", "exponential"]
    >>> fits = [SFMA.from_formula(formula, data, inefficiency=x).fit() for x in laws]
    >>> labels = {"np.log(capital)": "Capital", "np.log(labour)": "Labour"}
    >>> table = compare_fits(fits, labels=labels, drop="Intercept", stats=["aic"])
    >>> table.to_frame().loc[["Capital", "AIC"]]
                (1)     (2)
    Capital  0.2811  0.2843
    AIC      44.054  43.615
    """
    named, stars = _labelled(fits), check_flag("stars", stars)
    fold_splines = check_flag("fold_splines", fold_splines)
    digits, editor = check_count("digits", digits, 0), _Editor(labels, drop)
    stats = None if stats is None else footer.chosen_stats(stats)
    columns = [
        editor.edited(_entries(fit, stars, fold_splines, digits), label)
        for label, fit in named.items()
    ]
    facts = [footer.facts_of(fit, digits, stats or ()) for fit in named.values()]
    for column in (column for column in facts if footer.OUTCOME in column):
        column[footer.OUTCOME] = editor.label(column[footer.OUTCOME])

    notes, subject = ["Standard errors in brackets."], "Comparison of fits"
    outcomes = {column.get(footer.OUTCOME) for column in facts}
    if len(outcomes) == 1 and (outcome := outcomes.pop()):
        notes[0] = f"Dependent variable: {outcome}. {notes[0]}"
        subject = f"Estimates for {outcome}"
        for column in facts if stats is None else ():  # said once, it widens no column
            del column[footer.OUTCOME]
    if hidden := len(editor.dropped):
        notes[0] += f" {hidden} parameter{'s are' if hidden > 1 else ' is'} not shown."
    if stars:
        notes.append("* p < 0.1, ** p < 0.05, *** p < 0.01, where a test is valid.")
    shows_likelihood = stats is None or bool(footer.OF_LIKELIHOOD & set(stats))
    notes += _cautions(named, facts, shows_likelihood)

    rows = [["", *named], *_estimate_rows(columns)]
    below = [
        [editor.stat_label(n), *row] for n, *row in footer.footer_rows(facts, stats)
    ]
    editor.warn_of_unused()
    grid = Grid([*rows, *below], "l" + "c" * len(columns), rule_before=len(rows))
    return Summary(title, [grid], notes, subject)
