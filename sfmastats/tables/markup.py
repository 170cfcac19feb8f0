"""Tables as HTML and LaTeX, in which the user's text stays text."""

import html
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import mode
from typing import NamedTuple

import pandas as pd

from sfmastats.tables.numbers import NUMBER

_LATEX = {
    **{character: "\\" + character for character in "_%&$#{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "\u2212": "$-$",
    "\u00d7": r"$\times$",
    "±": r"$\pm$",
    "·": r"$\cdot$",
    "½": r"$\frac{1}{2}$",
    **{character: f"$^{i}$" for i, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{character: f"$_{i}$" for i, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
_BREAKS = re.compile(r"(?<=[_:/])(?=\w)|(?<=\S)(?=\[)")
# As in the names that translog makes. Any other caret is the user's own text.
_HALF_SQUARE = re.compile(r"(?<=\))\^2(?=/2)")
_NEGATIVE = re.compile(r"^-(?=[\d.]+(e[+-]\d+)?(\{\*\})*$)")


class LatexSize(NamedTuple):
    """A size of type, with the width of its digits in points."""

    command: str
    digit: float


LATEX_SIZES = (
    LatexSize(r"\small", 4.6),
    LatexSize(r"\footnotesize", 4.25),
    LatexSize(r"\scriptsize", 3.95),
    LatexSize(r"\tiny", 3.4),
)
# In points: the line of LaTeX's article class, and the least gap between columns.
_LINE, _GAP = 345, 6
# The width of three stars, in digits.
_STARS = 2.5
# The gaps keep a rule from touching stars and brackets.
_PLAIN_RULES = (
    r"\hline\noalign{\vskip 2pt}",
    r"\noalign{\vskip 1pt}\hline\noalign{\vskip 2pt}",
    r"\noalign{\vskip 1pt}\hline",
)
# Names longer than this are wrapped before the type is made smaller.
_UNBROKEN = 18


def _set_width(text: str) -> float:
    """Estimate the width of text in LaTeX's own font, in digits."""
    narrow = sum(character in " !'(),.:;[]_fijlrst|" for character in text)
    wide = sum(character.isupper() or character in "mw%&+-<=>" for character in text)
    return len(text) - 0.3 * narrow + 0.55 * wide


def _latex_character(character: str) -> str:
    """Escape one character; pdfLaTeX reads accented Latin letters, but not Greek."""
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        letter = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL":
            return "o" if letter == "omicron" else f"$\\{letter}$"
        if letter in _GREEK_CAPITALS.split():
            return f"$\\{letter.capitalize()}$"
    return _LATEX.get(character, character)


def latex_text(text: str, breakable: bool = False) -> str:
    """Escape text for LaTeX; if `breakable`, a line may end inside a long name."""
    text = _HALF_SQUARE.sub("²", text)
    pieces = _BREAKS.split(text) if breakable else [text]
    escaped = ("".join(map(_latex_character, piece)) for piece in pieces)
    return _NEGATIVE.sub("$-$", r"\allowbreak{}".join(escaped))


def html_text(text: str) -> str:
    """Escape text for HTML; the span keeps a notebook from reading $ as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def _point_offsets(column: Sequence[str]) -> list[int]:
    """Return how many digits to add after each number, so that the points line up.

    The column is centred, and a negative count is of digits to add before.
    """
    found = [NUMBER.fullmatch(cell) for cell in column]
    excess = [len(m["rest"]) - len(m["whole"]) if m and m["rest"] else 0 for m in found]
    usual = mode(
        [e for e, m in zip(excess, found, strict=True) if m and m["rest"]] or [0]
    )
    return [
        usual - e if m and m["rest"] else 0 for e, m in zip(excess, found, strict=True)
    ]


def _centred_text(cell: str, offset: int) -> str:
    """Pad a number so that its sign and its stars do not move its point."""
    if match := NUMBER.fullmatch(cell):
        offset += len(match["minus"]) - len(match["stars"])
    return " " * -offset + cell + " " * offset


def _centred_latex(cell: str, offset: int) -> str:
    match = NUMBER.fullmatch(cell)
    if not match:
        return latex_text(cell)
    before, after = "0" * -offset, "0" * offset + "$-$" * len(match["minus"])
    return (
        rf"\phantom{{{before}}}" * bool(before)
        + latex_text(cell.rstrip("*"))
        + rf"\rlap{{$^{{{match['stars']}}}$}}" * bool(match["stars"])
        + rf"\phantom{{{after}}}" * bool(after)
    )


@dataclass(frozen=True)
class Grid:
    """Cells of text.

    Attributes
    ----------
    rows : sequence
        The cells of each row.
    aligns : str
        "l", "c" or "r" for each column. Centred numbers line up at their points,
        down to `rule_before`.
    has_header : bool
        Whether the first row names the columns.
    rule_before : int
        A row that is set off from those above it, or 0.
    source : DataFrame, optional
        The numbers before they were rounded.
    numbers : DataFrame, optional
        The same, where they need more columns than the printed cells.
    """

    rows: Sequence[Sequence[str]]
    aligns: str
    has_header: bool = True
    rule_before: int = 0
    source: pd.DataFrame | None = field(default=None, compare=False)
    numbers: pd.DataFrame | None = field(default=None, compare=False)

    def _cells(
        self, plain: Callable[[str], str], centred: Callable[[str, int], str]
    ) -> list[tuple[str, ...]]:
        """Write each cell, and a centred one with its offset from the usual point."""
        columns = []
        for position, column in enumerate(zip(*self.rows, strict=True)):
            stop = (self.rule_before or len(column)) * (self.aligns[position] == "c")
            lined_up = map(centred, column[:stop], _point_offsets(column[:stop]))
            columns.append([*lined_up, *map(plain, column[stop:])])
        return list(zip(*columns, strict=True))

    @cached_property
    def _text_rows(self) -> list[tuple[str, ...]]:
        return self._cells(str, _centred_text)

    @cached_property
    def _overhangs(self) -> list[float]:
        """How far each column's stars hang past its right edge, in digits."""

        def overhang(column: Sequence[str], width: float) -> float:
            starred = [c for c in column if c.endswith("*") and NUMBER.fullmatch(c)]
            widest = max((_set_width(c.strip("-*")) for c in starred), default=0)
            return max(_STARS - (width - widest) / 2, 0) * bool(starred)

        return list(map(overhang, zip(*self.rows, strict=True), self._set_widths))

    def _has_rule(self, position: int) -> bool:
        return position > 0 and position in (int(self.has_header), self.rule_before)

    @cached_property
    def _set_widths(self) -> list[float]:
        def visible(cell: str, offset: int) -> str:
            if not (match := NUMBER.fullmatch(cell)):
                return cell
            return cell.rstrip("*") + "0" * abs(offset) + match["minus"]

        columns = zip(*self._cells(str, visible), strict=True)
        return [max(map(_set_width, column)) for column in columns]

    def _room_for_names(self, size: int) -> float:
        """Return the width, in digits, that a LaTeX line leaves the first column."""
        line = _LINE - _GAP * (len(self.aligns) - 1)
        taken = sum(self._set_widths[1:]) + sum(self._overhangs)
        return line / LATEX_SIZES[size].digit - taken

    @property
    def latex_size(self) -> int:
        """The position in `LATEX_SIZES` of the largest type that fits the page."""
        needed, last = min(self._set_widths[0], _UNBROKEN), len(LATEX_SIZES) - 1
        return next((i for i in range(last) if self._room_for_names(i) >= needed), last)

    def as_latex(
        self, size: int = 0, fill: bool = False, booktabs: bool = False
    ) -> str:
        """Return a table for a size of type, as wide as the line if it is to `fill`.

        It needs no package, unless its rules are those of `booktabs`.
        """
        room, columns = max(self._room_for_names(size), _UNBROKEN), list(self.aligns)
        wraps = self._set_widths[0] > room
        if wraps:
            share = room * LATEX_SIZES[size].digit / _LINE
            columns[0] = rf"p{{{share:.2f}\linewidth}}"
        gaps = [_GAP] * (len(columns) - 1) + [0]
        layout = ""
        for column, gap, hang in zip(columns, gaps, self._overhangs, strict=True):
            space = round(gap + hang * LATEX_SIZES[size].digit)
            layout += column + (rf"@{{\hspace{{{space}pt}}}}" if space else "@{}")
        rules = (r"\toprule", r"\midrule", r"\bottomrule")
        top, middle, bottom = rules if booktabs else _PLAIN_RULES
        name, opening = "tabular", "{@{}"
        if fill:
            name, opening = "tabular*", r"{\linewidth}{@{\extracolsep{\fill}}"
        lines = [rf"\begin{{{name}}}{opening}{layout}}}", top]
        for position, row in enumerate(self._cells(latex_text, _centred_latex)):
            lines += [middle] * self._has_rule(position)
            start = r"\raggedright " * wraps + latex_text(self.rows[position][0], wraps)
            end = r" \tabularnewline" if wraps else r" \\"
            lines.append(" & ".join([start, *row[1:]]) + end)
        return "\n".join([*lines, bottom, rf"\end{{{name}}}"])

    def as_html(self, caption: str = "") -> str:
        """Return an HTML table."""
        sides = {"l": "left", "c": "center", "r": "right"}
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html_text(caption)}</caption>"] * bool(caption)
        for position, row in enumerate(self.rows):
            tag = "th" if self.has_header and not position else "td"
            cells = (
                f'<{tag} style="text-align:{sides[align]}">{html_text(cell)}</{tag}>'
                for cell, align in zip(row, self.aligns, strict=True)
            )
            rule = ' style="border-top:1px solid"' * self._has_rule(position)
            lines.append(f"<tr{rule}>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    @property
    def widths(self) -> list[int]:
        """The width of each column, as plain text."""
        return [max(map(len, column)) for column in zip(*self._text_rows, strict=True)]

    @property
    def width(self) -> int:
        """The least width of the whole, as plain text."""
        return sum(self.widths) + 2 * (len(self.aligns) - 1)

    def as_text(self, width: int) -> str:
        """Return plain text, spread to a width."""
        widths = self.widths
        stretched = [i for i, align in enumerate(self.aligns) if align != "l"] or [0]
        for extra in range(width - self.width):
            widths[stretched[extra % len(stretched)]] += 1
        pad: dict[str, Callable[[str, int], str]] = {
            "l": str.ljust,
            "c": "{:^{}}".format,
            "r": str.rjust,
        }
        lines = []
        for position, row in enumerate(self._text_rows):
            lines += ["-" * width] * self._has_rule(position)
            cells = zip(row, widths, self.aligns, strict=True)
            lines.append("  ".join(pad[a](cell, w) for cell, w, a in cells).rstrip())
        return "\n".join(lines)
