"""Tables as CSV and as frames, in which no text is taken for a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from sfmastats.tables.markup import Grid
from sfmastats.tables.numbers import parsed

_STARTS_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"\s*[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(\*{0,3}|%)\s*")
# Excel's files can't hold these, and a carriage return would start a row of a CSV.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f]")


def inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if not isinstance(cell, str):
        return cell
    cell = _CONTROLS.sub(" ", cell)
    runs = _STARTS_FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if runs and cell.strip() != "-inf" else cell


def as_csv(rows: Iterable[Sequence[str]]) -> str:
    """Return rows of text as comma-separated values."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()


def _body(grid: Grid, text: bool, numeric: bool) -> pd.DataFrame:
    """Return a grid that has a header, with its first column as the index."""
    if numeric and grid.numbers is not None:
        return grid.numbers.copy()
    if grid.source is not None and not text:
        frame = grid.source.rename(index=str, columns=str)
        return frame.map(lambda cell: parsed(cell) if isinstance(cell, str) else cell)
    (corner, *header), *rows = grid.rows
    cells = [[cell if text else parsed(cell) for cell in row[1:]] for row in rows]
    index = pd.Index([row[0] for row in rows], name=corner or None)
    return pd.DataFrame(cells, index, header, dtype=object)


def _facts(grid: Grid) -> list[tuple[str, str]]:
    """Read a grid without a header as columns of labels, each before its values."""
    columns = list(zip(*grid.rows, strict=True))
    columns += [("",) * len(grid.rows)] * (len(columns) % 2)
    return [
        (label.strip().removesuffix(":"), value)
        for labels, values in zip(columns[::2], columns[1::2], strict=True)
        for label, value in zip(labels, values, strict=True)
        if label or value
    ]


def as_frame(
    grids: Sequence[Grid], notes: Sequence[str], text: bool, numeric: bool
) -> pd.DataFrame:
    """Stack tables of numbers, then facts, then notes, in one frame."""
    bodies = [_body(grid, text, numeric) for grid in grids if grid.has_header]
    frame, *others = bodies or [pd.DataFrame(columns=["value"])]
    first = frame.columns[0]
    for other in others:
        if other.index.name and other.index.equals(frame.index):
            frame = frame.join(other.add_prefix(f"{other.index.name}: "))
        else:
            frame = pd.concat([frame, other.rename(columns={"estimate": first})])
            if "=" in str(other.index.name):  # it defines a symbol in the names
                notes = [str(other.index.name), *notes]
    lines = [fact for grid in grids if not grid.has_header for fact in _facts(grid)]
    lines += [(note, "") for note in notes]
    if lines:
        labels, values = zip(*lines, strict=True)
        cells = [value if text else parsed(value) for value in values]
        frame = pd.concat([frame, pd.DataFrame({first: cells}, labels, dtype=object)])
    if text:
        frame = frame.fillna("")
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "fiub":
            safe = pd.Series(list(map(inert, column)), frame.index, object)
            frame.isetitem(position, safe)
    return frame.rename(index=inert, columns=inert).rename_axis(None)
