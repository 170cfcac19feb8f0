"""Several fits side by side, in one table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.wald import WaldInference
from sfmastats.options import check_count, check_flag
from sfmastats.tables.fit_summary import count, short_names
from sfmastats.tables.markup import Grid
from sfmastats.tables.summary import Summary, number

_STAR_LEVELS = (0.1, 0.05, 0.01)
_FOOTER = (
    "Dep. Variable",
    "Model",
    "Inefficiency",
    "Frontier",
    "Covariance Type",
    "Rows used",
    "Rows trimmed",
    "Sum of weights",
    "Log-Likelihood",
    "Restricted log-likelihood",
    "Mean inefficiency",
    "Mean efficiency",
    "Converged",
)


class _Column(NamedTuple):
    """One fit's two lines for each term and each of the law's parameters, and facts."""

    terms: dict[str, tuple[str, str]]
    law: dict[str, tuple[str, str]]
    facts: dict[str, str]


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
        if np.ndim(getattr(fit, "params", 0)) != 1 or not hasattr(fit, "bse"):
            raise InputError(
                f"{label} is a {type(fit).__name__}, which has no one column of "
                "coefficients with standard errors. Give what fit() returns; for DEA "
                "and StoNED, see compare_efficiencies."
            )
    return labelled


def _cells(fit: Any, stars: bool, digits: int) -> list[tuple[str, str]]:
    """Return each estimate, and its standard error in brackets if it has one."""
    pvalues = getattr(fit, "pvalues", None) if stars else None
    marks = np.zeros(len(fit.params), dtype=int)
    if pvalues is not None:  # NaN marks a test that is not valid, and earns no star
        marks = np.less.outer(np.asarray(pvalues), _STAR_LEVELS).sum(axis=1)
    return [
        (
            number(value, digits) + "*" * mark,
            f"({number(error, digits)})" * (error > 0),
        )
        for value, error, mark in zip(
            map(float, fit.params), map(float, fit.bse), marks.tolist(), strict=True
        )
    ]


def _spline_lines(fit: Any) -> Iterator[tuple[str, list[int], str]]:
    """Yield each term that has a spline, with its columns and its shape."""
    design = fit.inputs.designs[PREDICTORS]
    columns = design.term_columns()
    for term, label in zip(columns, short_names(list(columns), design), strict=True):
        used = {i for b in design.blocks if b.term == term for i in b.factors}
        splines = [design.factors[i] for i in sorted(used) if design.factors[i].spline]
        if splines:
            shapes = (flag for factor in splines for flag in factor.shape)
            yield label, columns[term], ", ".join(shapes) or "free"


def _frontier_facts(fit: Any, digits: int) -> dict[str, str]:
    digest, settings = fit._digest, fit.model.specification.settings
    rows = digest.rows - digest.trimmed_rows
    facts = {
        "Inefficiency": settings.inefficiency or "none",
        "Rows used": str(rows),
        "Rows trimmed": str(digest.trimmed_rows),
        "Sum of weights": count(fit.nobs) * (fit.nobs != rows),
    }
    if settings.inefficiency:
        facts["Frontier"] = "cost" if settings.cost else "production"
        facts["Mean inefficiency"] = number(digest.mean_inefficiency, digits)
        facts["Mean efficiency"] = number(digest.mean_efficiency, digits)
    return facts


def _facts(fit: Any) -> dict[str, str]:
    """Return what any statsmodels results may say of themselves."""
    model, facts = getattr(fit, "model", None), {}
    if model is not None:
        facts["Dep. Variable"] = str(model.endog_names)
        facts["Model"] = type(model).__name__
    facts["Covariance Type"] = str(getattr(fit, "cov_type", ""))
    if hasattr(fit, "nobs"):
        facts["Rows used"] = count(fit.nobs)
    try:
        llf = float(fit.llf)
    except (AttributeError, NotImplementedError, TypeError):  # none, or data removed
        llf = np.nan
    settings = getattr(fit, "mle_settings", None) or {}
    is_reml = settings.get("reml") or getattr(fit, "reml", False)
    if np.isfinite(llf):
        name = "Restricted log-likelihood" if is_reml else "Log-Likelihood"
        facts[name] = f"{llf:.3f}"
    outcome = getattr(fit, "mle_retvals", None) or {}
    converged = getattr(fit, "converged", outcome.get("converged", True))
    facts["Converged"] = "yes" if converged else "NO"
    return facts


def _column(fit: Any, stars: bool, fold_splines: bool, digits: int) -> _Column:
    cells, facts = _cells(fit, stars, digits), _facts(fit)
    is_named = isinstance(fit.params, pd.Series)
    names = list(map(str, fit.params.index if is_named else fit.model.data.param_names))
    if not isinstance(fit, WaldInference):
        return _Column(dict(zip(names, cells, strict=True)), {}, facts)
    design = fit.inputs.designs[PREDICTORS]
    lines = list(zip(short_names(names, design), cells, strict=True))
    for label, columns, shape in _spline_lines(fit) if fold_splines else ():
        for position in columns:
            lines[position] = (label, (f"df = {len(columns)}", shape))
    size = len(design.names)
    facts.update(_frontier_facts(fit, digits))
    return _Column(dict(lines[:size]), dict(lines[size:]), facts)


def _estimate_rows(columns: list[dict[str, tuple[str, str]]]) -> Iterator[list[str]]:
    for name in dict.fromkeys(name for column in columns for name in column):
        first, second = zip(*(c.get(name, ("", "")) for c in columns), strict=True)
        yield [name, *first]
        if any(second):
            yield ["", *second]


def _footer_rows(columns: list[_Column]) -> Iterator[list[str]]:
    """Yield the facts, less those that are the default in every fit."""
    usual = {
        "Converged": "yes",
        "Covariance Type": "nonrobust",
        "Frontier": "production",
    }
    for name in _FOOTER:
        values = [column.facts.get(name, "") for column in columns]
        if set(values) - {"", usual.get(name)}:
            yield [name, *values]


def compare_fits(
    fits: Mapping[Any, Any] | Sequence[Any],
    *,
    stars: bool = False,
    fold_splines: bool = True,
    digits: int = 4,
    title: str = "",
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
        Show each ``bs_shape`` term as its number of columns and its shape.
    digits : int
        The number of decimals.
    title : str
        The table's title, or its caption in LaTeX.

    Returns
    -------
    Summary
        It prints as text, and has ``as_latex``, ``as_html`` and ``as_csv``.

    Examples
    --------
    >>> from sfmastats import SFMA, compare_fits, datasets
    >>> data = datasets.front41.load_pandas().data
    >>> formula = "np.log(output) ~ np.log(capital) + np.log(labour)"
    >>> laws = ["half-normal", "exponential"]
    >>> fits = [SFMA.from_formula(formula, data, inefficiency=x).fit() for x in laws]
    >>> latex = compare_fits(fits, stars=True).as_latex()
    """
    labelled, stars = _labelled(fits), check_flag("stars", stars)
    options = check_flag("fold_splines", fold_splines), check_count("digits", digits, 0)
    columns = [_column(fit, stars, *options) for fit in labelled.values()]
    rows = [
        ["", *labelled],
        *_estimate_rows([column.terms for column in columns]),
        *_estimate_rows([column.law for column in columns]),
    ]
    notes = ["Standard errors in brackets."]
    outcomes = {column.facts.get("Dep. Variable") for column in columns}
    if len(outcomes) == 1 and None not in outcomes:  # said once, it widens no column
        notes[0] = f"Dependent variable: {outcomes.pop()}. {notes[0]}"
        for column in columns:
            del column.facts["Dep. Variable"]
    if stars:
        notes.append("* p < 0.1, ** p < 0.05, *** p < 0.01, where a test is valid.")
    if any(column.facts.get("Rows trimmed", "0") != "0" for column in columns):
        notes.append("A trimmed fit's errors and log-likelihood are of its kept rows.")
    for label, column in zip(labelled, columns, strict=True):
        if column.facts["Converged"] != "yes":
            notes.append(f"{label} did not converge: its estimates are not a maximum.")
    aligns = "l" + "c" * len(columns)
    grid = Grid([*rows, *_footer_rows(columns)], aligns, rule_before=len(rows))
    return Summary(title, [grid], notes)
