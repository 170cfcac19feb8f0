"""Several fits side by side, in one table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.inference.wald import WaldInference
from sfmastats.options import check_count, check_flag
from sfmastats.tables import footer
from sfmastats.tables.comparable import comparison_notes
from sfmastats.tables.entries import entries_of, with_base_levels
from sfmastats.tables.estimates import Fitted, check_has_estimates
from sfmastats.tables.lining_up import Editor, Row, coding_notes, lined_up
from sfmastats.tables.markup import Grid
from sfmastats.tables.numbers import parsed
from sfmastats.tables.summary import Summary


def _labelled(fits: object) -> dict[str, Fitted]:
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


def _printed(
    rows: list[Row], fits: list[str], digits: int, stars: bool
) -> Iterator[list[str]]:
    """Yield a line of estimates for each row, and a line of errors if it has any."""
    for row in rows:
        found = {fit: e.lines(digits, stars) for fit, e in row.entries.items()}
        first, second = zip(*(found.get(fit, ("", "")) for fit in fits), strict=True)
        yield [row.label, *first]
        if any(second):
            yield ["", *second]


def _numbers(
    rows: list[Row], below: list[list[str]], fits: list[str], stars: bool
) -> pd.DataFrame:
    """Return the unrounded estimates, with errors and stars in columns of their own."""
    index = [*(row.label for row in rows), *(line[0] for line in below)]
    columns, blank = dict[str, list](), [np.nan] * len(below)
    for position, fit in enumerate(fits, start=1):
        found = [row.entries.get(fit) for row in rows]
        values = [
            ", ".join(filter(None, e.words))
            if e and e.words
            else e.value
            if e
            else np.nan
            for e in found
        ]
        facts = (parsed(line[position]) if line[position] else np.nan for line in below)
        columns[fit] = [*values, *facts]
        columns[f"{fit} std err"] = [e.error if e else np.nan for e in found] + blank
        if stars:
            marks = [e.stars if e else "" for e in found]
            columns[f"{fit} stars"] = marks + [""] * len(below)
    return pd.DataFrame(columns, index)


def _trimming_notes(
    fits: dict[str, Fitted], shows_likelihood: bool, shows_means: bool
) -> Iterator[str]:
    trimmed = {
        label: fit._estimates
        for label, fit in fits.items()
        if isinstance(fit, WaldInference) and fit._digest.trimmed_rows
    }
    is_corrected = any(estimates.raw for estimates in trimmed.values())
    if trimmed and shows_likelihood:
        when = ", before the correction for trimming" * is_corrected
        yield f"A trimmed fit's likelihood is of its kept rows{when}."
    if trimmed and shows_means:
        yield "A trimmed fit's means are of its kept rows."
    if raw := [
        k for k, e in trimmed.items() if not e.raw and e.settings.trim != "auto"
    ]:
        yield f"Not corrected for trimming: {', '.join(raw)}."


def _cautions(
    fits: dict[str, Fitted], facts: list[dict[str, str]], below: list[list[str]]
) -> Iterator[str]:
    """Yield what a reader must know to compare the footer's rows."""

    def showing(names: set[str]) -> dict[str, Fitted]:
        lines = [line[1:] for line in below if line[0] in names]
        pairs = enumerate(fits.items())
        return {k: fit for i, (k, fit) in pairs if any(line[i] for line in lines)}

    likelihoods = showing(footer.OF_LIKELIHOOD)
    yield from _trimming_notes(fits, bool(likelihoods), bool(showing(footer.MEANS)))
    criteria = showing({"AIC", "BIC"})
    if added := [k for k, fit in criteria.items() if footer.omits_variance(fit)]:
        yield (
            f"AIC and BIC count the error's variance as a parameter. For "
            f"{', '.join(added)}, statsmodels' own do not."
        )
    yield from comparison_notes(likelihoods)
    for label, column in zip(fits, facts, strict=True):
        if column["Converged"] != "yes":
            yield footer.not_converged(label)


def compare_fits(
    fits: Mapping[Any, Fitted] | Sequence[Fitted],
    *,
    stars: bool = False,
    fold_splines: bool = True,
    digits: int = 4,
    title: str = "",
    labels: Mapping[str, str] | None = None,
    drop: str | Sequence[str] | None = None,
    stats: Sequence[str] | None = None,
    base_levels: bool = False,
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
        different fits that get the same name share a row. The label of a variable,
        a category or a level also reaches the interactions that it is part of.
    drop : str or list of str, optional
        Leave out the parameters whose names, or whose terms, start with this, such as
        ``"C(year)"`` or ``"translog"``.
    stats : list of str, optional
        The rows of the footer, in order: ``"aic"``, ``"bic"``, ``"llf"``, ``"nobs"``,
        ``"rsquared"``, ``"entities"``, ``"clusters"``, or the name of any row of the
        default footer, such as ``"Mean efficiency"`` or ``"mean_efficiency"``.
    base_levels : bool
        Give each category's base level a row, marked "base".

    Returns
    -------
    Summary
        It prints as text, and has ``as_latex``, ``as_html``, ``as_csv`` and
        ``to_frame``. Its notes say where likelihoods can't be compared, and where
        base levels differ.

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
    digits, editor = check_count("digits", digits, 0), Editor(labels, drop)
    stats = None if stats is None else footer.chosen_stats(stats)
    columns = {label: entries_of(fit, fold_splines) for label, fit in named.items()}
    if base_levels := check_flag("base_levels", base_levels):
        columns = {k: list(with_base_levels(column)) for k, column in columns.items()}
    rows = lined_up(columns, editor, base_levels)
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
    if hidden := editor.dropped:
        notes[0] += f" {hidden} parameter{'s are' if hidden > 1 else ' is'} not shown."
    if stars:
        notes.append("* p < 0.1, ** p < 0.05, *** p < 0.01, where a test is valid.")
    below = list(footer.footer_rows(facts, stats))
    notes += [*coding_notes(columns, editor), *_cautions(named, facts, below)]

    heads = list(named)
    above = [["", *heads], *_printed(rows, heads, digits, stars)]
    below = [[editor.stat_label(name), *cells] for name, *cells in below]
    editor.warn_of_unused()
    grid = Grid(
        [*above, *below],
        "l" + "c" * len(heads),
        rule_before=len(above),
        numbers=_numbers(rows, below, heads, stars),
    )
    return Summary(title, [grid], notes, subject)
