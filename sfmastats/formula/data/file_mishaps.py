"""Spotting how files are often misread or mistyped."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from sfmastats.exceptions import DataWarning, InputError, suggestion, warn
from sfmastats.formula.data.columns import holds_text

_SUMMARY_ROW = re.compile(r"\W*((grand|sub)\W?)?(totals?|sum|average|mean)\W*", re.I)


def missing_column(
    name: str, frame: pd.DataFrame, also: Iterable[str] = ()
) -> InputError:
    """Return the error for a name that is not in the data."""
    return InputError(
        f"There is no column {name!r} in the data.{_cause(name, frame, also)}"
    )


def _fields(text: object) -> list[str]:
    return [field.strip("\"' \ufeff") for field in re.split(r"[;\t|,]|\s+", str(text))]


def misread_header(name: str, frame: pd.DataFrame) -> str:
    """Explain a header that holds a name but is not that name, or return ""."""
    headers = [str(header) for header in frame.columns]
    for header in headers:
        if header.strip("\"' \t\xa0\ufeffï»¿") == name:
            return (
                f" There is {header!r}, with stray characters around the name. Remove "
                "them, for instance with data.columns = data.columns.str.strip()."
            )
    if len(headers) == 1 and name in _fields(headers[0]):
        separator = next((s for s in ";\t|," if s in headers[0]), r"\s+")
        return (
            f" The frame has one column, named {headers[0]!r}. Read the file with "
            f"sep={separator!r}, and decimal=',' if it has decimal commas."
        )
    return ""


def _cause(name: str, frame: pd.DataFrame, also: Iterable[str]) -> str:
    if cause := misread_header(name, frame):
        return cause
    headers = [str(header) for header in frame.columns]
    for position, row in enumerate(frame.iloc[:20, :200].itertuples(name=None)):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        if any(isinstance(cell, str) and name in _fields(cell) for cell in cells):
            return (
                f" That name stands in data row {position + 1}, under the header "
                f"{headers[0]!r}, so the file has title rows. Read it with skiprows= "
                "or header=."
            )
    shown = ", ".join(map(repr, headers[:12])) + ", ..." * (len(headers) > 12)
    return f"{suggestion(name, [*headers, *also])} The columns are {shown or 'none'}."


def warn_if_totals(fitted: pd.DataFrame) -> None:
    """Warn if the last fitted row is a spreadsheet's row of totals."""
    if len(fitted) < 2 or not fitted.shape[1]:
        return
    for labels in (fitted.index, fitted.iloc[:, 0].array):
        last = labels[-1]
        is_total = isinstance(last, str) and _SUMMARY_ROW.fullmatch(last)
        if is_total and list(labels).count(last) == 1:
            warn(
                f"The last row is labelled {last!r}, and is fitted like any other. If "
                "it sums up the rest, leave it out with data.iloc[:-1].",
                DataWarning,
            )


def _texts(labels: pd.Series) -> list[str]:
    """Return the distinct labels that are text."""
    distinct = labels.unique().tolist() if labels.dtype.kind in "OSU" else ()
    return [label for label in distinct if isinstance(label, str)]


def _bare(label: str) -> str:
    """Return a label without what a reader would not see, or would pass over."""
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    if not text.isprintable():
        text = "".join(c for c in text if unicodedata.category(c) not in ("Cc", "Cf"))
    return text.rstrip(".")


def without_blanks(labels: pd.Series) -> pd.Series:
    """Return identifiers with blanks, which are Stata's missing text, as missing."""
    blanks = [label for label in _texts(labels) if not _bare(label)]
    return labels.mask(labels.isin(blanks)) if blanks else labels


def warn_if_spelt_twice(
    name: str, labels: pd.Series, known: pd.Series | None = None
) -> None:
    """Warn of labels that are blank, or that differ in what is easily overlooked.

    That is spaces, case, control characters, the coding of accents and a last stop.
    """
    texts = _texts(labels) if holds_text(labels) else []
    seen = (
        {_bare(label): label for label in _texts(known)}
        if texts and known is not None
        else {}
    )
    for label in texts:
        if not (key := _bare(label)):
            warn(
                f"{name} has the blank label {label!a}, which counts as a group. If it "
                f"marks missing values, as in Stata, use .replace({label!a}, None); if "
                'not, use .astype("category").',
                DataWarning,
            )
        elif (first := seen.setdefault(key, label)) != label:
            warn(
                f"{name} has both {first!a} and {label!a}, which count as two "
                "groups. If they are one, spell them alike, for instance with "
                '.str.strip().str.lower(); if not, use .astype("category").',
                DataWarning,
            )
            return


def warn_if_partly_labelled(name: str, labels: pd.Series) -> None:
    """Warn of a category of numbers and some text, as Stata's value labels make."""
    levels = labels.cat.categories.tolist()
    texts = [level for level in levels if isinstance(level, str)]
    if texts and len(levels) - len(texts) >= 2:
        warn(
            f"{name} mixes numbers with labels such as {texts[0]!r}, so it is a "
            f"category with {len(levels)} levels. For one slope, read the file with "
            f"convert_categoricals=False; for dummies, write C({name}).",
            DataWarning,
        )


def warn_if_shifted(frame: pd.DataFrame) -> None:
    """Warn of what pandas makes of rows that end in a separator."""
    index = frame.index
    if len(frame) < 2 or frame.shape[1] < 2 or any(index.names):
        return
    if isinstance(index, pd.RangeIndex) and index.start == 0:
        return
    last = frame.iloc[:, -1]
    if pd.isna(last.iloc[0]) and last.isna().all() and "Unnamed" not in str(last.name):
        warn(
            f"The last column, {last.name!r}, is empty and the index is not the "
            "default. If the file's rows end in a separator, pandas has shifted every "
            "column by one: read it with index_col=False.",
            DataWarning,
        )
