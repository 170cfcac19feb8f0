"""statsmodels' two kinds of summary, built from one report."""

import csv
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from sfmastats.tables.markup import LATEX_SIZES, Grid, html_text, latex_text

_LEAST_WIDTH = 78


def number(value: float, digits: int = 4) -> str:
    """Format a number so that at least two digits of it show; NaN is blank."""
    if np.isnan(value):
        return ""
    if value == 0 or 10.0 ** min(1 - digits, -1) <= abs(value) < 1e6:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:.{min(max(digits - 1, 1), 3)}e}"


def facts_grid(facts: Sequence[tuple[str, str]]) -> Grid:
    """Lay out labelled facts in two columns."""
    half = (len(facts) + 1) // 2
    pairs = zip_longest(facts[:half], facts[half:], fillvalue=("", ""))
    rows = [[f"{a}:", b, f"{c}:" * bool(c), d] for (a, b), (c, d) in pairs]
    return Grid(rows, "lrlr", has_header=False)


def frame_grid(frame: pd.DataFrame, form: Callable[[float], str] = number) -> Grid:
    """Lay out a frame; test statistics and p-values get three decimals."""

    def cell(column: Any, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if np.isnan(value):
            return ""
        return f"{value:.3f}" if column in ("z", "P>|z|") else form(value)

    rows = [[str(frame.index.name or ""), *map(str, frame.columns)]]
    for label, *values in frame.itertuples(name=None):
        rows.append([str(label), *map(cell, frame.columns, values)])
    return Grid(rows, "l" + "r" * frame.shape[1])


class _Table(SimpleTable):
    """A statsmodels table whose HTML and LaTeX escape every cell."""

    def __init__(self, grid: Grid) -> None:
        super().__init__([list(row) for row in grid.rows])
        self.grid = grid

    def as_text(self, **_: Any) -> str:
        return self.grid.as_text(self.grid.width)

    def as_html(self, **_: Any) -> str:
        return self.grid.as_html()

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        size = self.grid.latex_size
        latex = f"{{{LATEX_SIZES[size].command}\n{self.grid.as_latex(size)}}}"
        return f"\\begin{{center}}\n{latex}\n\\end{{center}}" if center else latex


class _Rendered:
    """The output of a title, some grids and some notes."""

    title: Any
    tables: list

    def _grids(self) -> list[Grid]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def as_text(self) -> str:
        """Return the summary as plain text."""
        grids = self._grids()
        least = _LEAST_WIDTH if len(grids) > 1 else 40
        width = max(least, *(grid.width for grid in grids))
        lines = [self.title.center(width).rstrip()] * bool(self.title)
        for grid in grids:
            lines += ["=" * width, grid.as_text(width)]
        lines.append("=" * width)
        notes = (textwrap.fill(n, width, subsequent_indent="  ") for n in self._notes())
        return "\n".join([*lines, *notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        first, *others = self._grids()
        notes = (f"<p>{html_text(note)}</p>" for note in self._notes())
        tables = (grid.as_html() for grid in others)
        return "\n".join([first.as_html(self.title or ""), *tables, *notes])

    def as_latex(self, label: str | None = None) -> str:
        """Return the summary as LaTeX; with a `label`, as a floating table."""
        title = latex_text(self.title or "")
        if label is None:
            opening = [r"\begin{center}", *[rf"\textbf{{{title}}}\par"] * bool(title)]
        else:
            opening = [r"\begin{table}\centering", rf"\caption{{{title}}}"]
            opening += [rf"\label{{{label}}}"] * bool(label)
        grids = self._grids()
        size = max(grid.latex_size for grid in grids)
        body = (rf"\medskip{grid.as_latex(size, fill=True)}\par" for grid in grids)
        notes = (latex_text(note, breakable=True) + r"\par" for note in self._notes())
        return "\n".join(
            [
                *opening,
                LATEX_SIZES[size].command,
                *body,
                r"\smallskip\raggedright" + LATEX_SIZES[max(size, 1)].command,
                *notes,
                r"\end{center}" if label is None else r"\end{table}",
            ]
        )

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for grid in self._grids():
            writer.writerows(grid.rows)
        writer.writerows([note] for note in self._notes())
        return text.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):
    """A statsmodels summary, as text, HTML, LaTeX or CSV."""

    def __init__(self, title: str, grids: Sequence[Grid], notes: Sequence[str]) -> None:
        super().__init__()
        self.title, self.tables = title, [_Table(grid) for grid in grids]
        self.extra_txt = "\n".join(" ".join(note.split()) for note in notes)

    def _grids(self) -> list[Grid]:
        return [table.grid for table in self.tables]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(_Rendered, summary2.Summary):
    """A statsmodels summary whose `tables` are DataFrames."""

    def _grids(self) -> list[Grid]:
        grids = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            form = settings["float_format"]
            if settings["header"]:
                grids.append(frame_grid(table, form.__mod__ if form else number))
            else:
                aligns = ("lr" * table.shape[1])[: table.shape[1]]
                grids.append(Grid(table.astype(str).to_numpy().tolist(), aligns, False))
        return grids

    def _notes(self) -> list[str]:
        return self.extra_txt


@dataclass(frozen=True)
class Report:
    """What a summary shows: a title, labelled facts, tables of numbers and notes."""

    title: str
    facts: Sequence[tuple[str, str]]
    frames: Sequence[pd.DataFrame]
    notes: Sequence[str]

    def summary(self) -> Summary:
        """Return it as ``summary()`` does."""
        grids = [facts_grid(self.facts), *map(frame_grid, self.frames)]
        return Summary(self.title, grids, self.notes)

    def summary2(self, float_format: str | None = None) -> Summary2:
        """Return it as ``summary2()`` does."""
        result = Summary2()
        result.add_title(self.title)
        result.add_df(
            pd.DataFrame(facts_grid(self.facts).rows), index=False, header=False
        )
        headings = {"coef": "Coef.", "std err": "Std.Err."}
        for frame in self.frames:
            result.add_df(frame.rename(columns=headings), float_format=float_format)
        for note in self.notes:
            result.add_text(note)
        return result
