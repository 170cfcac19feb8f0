"""statsmodels' two kinds of summary, built from one report."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from sfmastats.exceptions import InputError
from sfmastats.options import check_flag
from sfmastats.tables import spreadsheet
from sfmastats.tables.estimates import Tested, estimates_of
from sfmastats.tables.markup import LATEX_SIZES, Grid, html_text, latex_text
from sfmastats.tables.numbers import fixed, number

__all__ = ["Report", "Summary", "Summary2", "Tabular", "number"]

#: A note that starts with this is code, and is kept whole so that it can be copied.
CODE = "Cure: "
_LEAST_WIDTH = 78
_STATISTICS, _ERRORS = ("z", "P>|z|", "t", "P>|t|"), ("std err", "Std.Err.")


def facts_grid(facts: Sequence[tuple[str, str]]) -> Grid:
    """Lay out labelled facts in two columns."""
    half = (len(facts) + 1) // 2
    pairs = zip_longest(facts[:half], facts[half:], fillvalue=("", ""))
    rows = [[f"{a}:", b, f"{c}:" * bool(c), d] for (a, b), (c, d) in pairs]
    return Grid(rows, "lrlr", has_header=False)


def frame_grid(frame: pd.DataFrame, form: str | None = None) -> Grid:
    """Lay out a frame; test statistics and p-values get three decimals."""
    rows = [[str(frame.index.name or ""), *map(str, frame.columns)]]
    for label, *values in frame.itertuples(name=None):
        cells, error, plain = list(map(str, values)), 0.0, {}
        for position, (name, value) in enumerate(zip(frame, values, strict=True)):
            if not isinstance(value, float):
                continue
            if np.isnan(value):
                cells[position] = ""
            elif name in _STATISTICS or form:
                cells[position] = ("%.3f" if name in _STATISTICS else str(form)) % value
            else:
                plain[position] = value
                error = value if name in _ERRORS else error
        texts = fixed(list(plain.values()), 4, error)
        for position, text in zip(plain, texts, strict=True):
            cells[position] = text
        rows.append([str(label), *cells])
    return Grid(rows, "l" + "r" * frame.shape[1], source=frame)


def _grid_of(table: SimpleTable) -> Grid:
    """Return the cells of one of our tables, or of any that statsmodels made."""
    if isinstance(table, _Table):
        return table.grid
    rows = [[str(cell.data).strip() for cell in row] for row in table]
    has_header = any(cell.datatype == "header" for cell in table[0])
    width = max(map(len, rows))
    aligns = "l".ljust(width, "r") if has_header else ("lr" * width)[:width]
    return Grid([row + [""] * (width - len(row)) for row in rows], aligns, has_header)


def _check_label(label: object) -> None:
    if not isinstance(label, str) or re.search(r"[\\{}%#~^\n]", label):
        raise InputError(
            f"label={label!r} can't be a key for LaTeX's \\ref. Use letters, digits "
            'and punctuation, as in "tab:models".'
        )


class _Table(SimpleTable):
    """A statsmodels table whose HTML and LaTeX escape every cell."""

    def __init__(self, grid: Grid) -> None:
        super().__init__([list(row) for row in grid.rows])
        self.grid = grid

    def as_text(self, **_: Any) -> str:
        return self.grid.as_text(self.grid.width)

    def as_html(self, **_: Any) -> str:
        return self.grid.as_html()

    def as_csv(self, **_: Any) -> str:
        return spreadsheet.as_csv(self.grid.rows).removesuffix("\n")

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        size = self.grid.latex_size
        latex = f"{{{LATEX_SIZES[size].command}\n{self.grid.as_latex(size)}}}"
        return f"\\begin{{center}}\n{latex}\n\\end{{center}}" if center else latex


class _Rendered:
    """The output of a title, some grids and some notes."""

    title: str
    tables: list
    #: The caption of a floating table that has no title.
    _subject = "Estimates"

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
        notes = (
            f"  {n}"
            if n.startswith(CODE)
            else textwrap.fill(n, width, subsequent_indent="  ")
            for n in self._notes()
        )
        return "\n".join([*lines, *notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        first, *others = self._grids()
        notes = (
            f"<p>{CODE}<code>{html_text(n.removeprefix(CODE))}</code></p>"
            if n.startswith(CODE)
            else f"<p>{html_text(n)}</p>"
            for n in self._notes()
        )
        tables = (grid.as_html() for grid in others)
        return "\n".join([first.as_html(self.title or ""), *tables, *notes])

    def as_latex(self, label: str | None = None, *, booktabs: bool = False) -> str:
        """Return the summary as LaTeX.

        Parameters
        ----------
        label : str, optional
            Make it a floating table with this label, and the title as its caption.
        booktabs : bool
            Draw the rules of the booktabs package. Otherwise no package is needed.
        """
        booktabs = check_flag("booktabs", booktabs)
        title = latex_text(self.title or "")
        if label is None:
            opening = [r"\begin{center}", *[rf"\textbf{{{title}}}\par"] * bool(title)]
        else:
            _check_label(label)
            caption = title or latex_text(self._subject)
            opening = [r"\begin{table}\centering", rf"\caption{{{caption}}}"]
            opening += [rf"\label{{{label}}}"] * bool(label)
        grids = self._grids()
        size = max(grid.latex_size for grid in grids)
        body = (rf"\medskip{grid.as_latex(size, True, booktabs)}\par" for grid in grids)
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
        """Return the summary as comma-separated values.

        Text that a spreadsheet would run as a formula gains a leading apostrophe.
        """
        rows = [row for grid in self._grids() for row in grid.rows]
        return spreadsheet.as_csv([*rows, *([note] for note in self._notes())])

    def to_frame(
        self, *, text: bool = False, notes: bool = False, numeric: bool = False
    ) -> pd.DataFrame:
        """Return the estimates and then the facts as one frame, for ``to_excel``.

        Text that a spreadsheet would run as a formula gains a leading apostrophe.

        Parameters
        ----------
        text : bool
            Give every cell as it is printed. By default a cell that holds only a
            number is a number: unrounded in the estimates of one fit, and otherwise
            as printed.
        notes : bool
            Add a row for each note.
        numeric : bool
            In a comparison, give each fit a column of unrounded estimates, one of
            standard errors, and one for any stars, so that all can be calculated with.

        Returns
        -------
        DataFrame
        """
        chosen = self._notes() if check_flag("notes", notes) else []
        text, numeric = check_flag("text", text), check_flag("numeric", numeric)
        if text and numeric:
            raise InputError("text=True and numeric=True contradict each other.")
        return spreadsheet.as_frame(self._grids(), chosen, text, numeric)

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):
    """A statsmodels summary, as text, HTML, LaTeX or CSV."""

    def __init__(
        self, title: str, grids: Sequence[Grid], notes: Sequence[str], subject: str = ""
    ) -> None:
        super().__init__()
        self._subject = subject or self._subject
        self.title, self.tables = title, [_Table(grid) for grid in grids]
        self.extra_txt = "\n".join(" ".join(note.split()) for note in notes)

    def add_table_params(
        self,
        res: Tested,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        use_t: bool | None = None,
    ) -> None:
        """Add the coefficients of a fit, ours or statsmodels'.

        The arguments are those of statsmodels, but `use_t`, which heads the test's
        columns, follows the fit by default.
        """
        table = estimates_of(res, alpha, xname, use_t)
        self.tables.append(_Table(frame_grid(table.rename_axis(yname))))

    def add_table_2cols(
        self,
        res: Tested,
        title: str | None = None,
        gleft: Sequence[tuple] | None = None,
        gright: Sequence[tuple] | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> None:
        """Add two columns of facts, as statsmodels does."""
        try:
            super().add_table_2cols(res, title, gleft, gright, yname, xname)
        except (AttributeError, KeyError) as error:
            raise InputError(
                f"statsmodels can't fill in these facts ({error}). Give gleft and "
                "gright as lists of (label, [value])."
            ) from error
        self.tables[-1] = _Table(_grid_of(self.tables[-1]))

    def _grids(self) -> list[Grid]:
        return list(map(_grid_of, self.tables))

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Summary2(_Rendered, summary2.Summary):
    """A statsmodels summary whose `tables` are DataFrames."""

    def _grids(self) -> list[Grid]:
        grids = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            form = settings["float_format"]
            if settings["header"]:
                grids.append(frame_grid(table, form))
            else:
                aligns = ("lr" * table.shape[1])[: table.shape[1]]
                grids.append(Grid(table.astype(str).to_numpy().tolist(), aligns, False))
        return grids

    def _notes(self) -> list[str]:
        return self.extra_txt


class Tabular:
    """Gives whatever has a `summary` the same ways out as the summary itself."""

    def summary(self) -> Summary:
        """Return the table."""
        raise NotImplementedError

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return self.summary().as_html()

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        return self.summary().as_csv()

    def as_latex(self, label: str | None = None, *, booktabs: bool = False) -> str:
        """Return the summary as LaTeX; see ``Summary.as_latex``."""
        return self.summary().as_latex(label, booktabs=booktabs)

    def to_frame(
        self, *, text: bool = False, notes: bool = False, numeric: bool = False
    ) -> pd.DataFrame:
        """Return the summary as one DataFrame; see ``Summary.to_frame``."""
        return self.summary().to_frame(text=text, notes=notes, numeric=numeric)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


@dataclass(frozen=True)
class Report:
    """What a summary shows: a title, labelled facts, tables of numbers and notes."""

    title: str
    facts: Sequence[tuple[str, str]]
    frames: Sequence[pd.DataFrame]
    notes: Sequence[str]

    def after(self, findings: Sequence[str]) -> "Report":
        """Return the report with some findings, set apart before its notes."""
        return (
            replace(self, notes=[*findings, "Notes:", *self.notes])
            if findings
            else self
        )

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
