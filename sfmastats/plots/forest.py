"""The drawing of a forest plot."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.markers import CARETLEFT, CARETRIGHT
from matplotlib.patches import ConnectionPatch
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.plots import style
from sfmastats.plots.forest_lines import Forest, Line
from sfmastats.typing import Array

# In points: the sizes of type for few and for many studies, and the least that is read.
_LARGE_TYPE, _SMALL_TYPE, _LEAST_TYPE = 9.0, 7.0, 4.5
_FEW_LINES, _MOST_LINES, _LEADING = 45, 400, 1.55
# In points: the width of the axes, the height of what is under them, and a gap.
_AXES_WIDTH, _BELOW, _GAP = 250, 62, 10
_BOLD = ("heading", "pooled")


def _width(texts: Sequence[str], size: float, bold: Sequence[bool]) -> float:
    """Return the width of the widest text, in points."""
    fonts = [FontProperties(size=size, weight=each) for each in ("normal", "bold")]
    return max(
        text_to_path.get_text_width_height_descent(text, fonts[is_bold], False)[0]
        for text, is_bold in zip(texts, bold, strict=True)
    )


def _columns(forest: Forest, limits: Array) -> list[list[str]]:
    """Return the names, the estimates and the weights, each under its head."""
    lengths = limits[:, 2] - limits[:, 1]
    typical = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 1.0
    decimals = int(np.clip(1 - np.floor(np.log10(typical)), 2 * (typical < 10), 10))
    names, weights = ["Study"], ["Weight"]
    estimates = [f"Estimate [{100 * (1 - forest.alpha):g}% CI]"]
    for line, values in zip(forest.lines, limits, strict=True):
        middle, low, high = (
            f"{value:z.{decimals}f}".replace("-", "\u2212") if value == value else ""
            for value in values
        )
        names.append(line.text)
        estimates.append(f"{middle} {f'[{low}, {high}]' * bool(low)}".strip())
        share = f"{line.share:.1%}" if line.share == line.share else ""
        weights.append("trimmed" if line.kind == "trimmed" else share)
    return [names, estimates, weights]


def _view(lines: Sequence[Line], null: float) -> Array:
    """Return limits that hold every estimate, and all intervals but the very widest."""
    limits = np.array([line.limits for line in lines])
    is_study = np.array([line.kind in ("study", "trimmed") for line in lines])
    needed = np.r_[limits[is_study, 0], limits[~is_study].ravel()]
    low, high = np.nanmin(needed), np.nanmax(needed)
    room = max(high - low, 2 * np.median(limits[is_study, 2] - limits[is_study, 1]))
    low = max(np.nanmin(limits), low - room / 2)
    high = min(np.nanmax(limits), high + room / 2)
    if low - room < null < high + room:
        low, high = min(low, null), max(high, null)
    return np.array([low, high]) + 0.03 * ((high - low) or 1.0) * np.array([-1, 1])


def _diamonds(ax: Axes, limits: Array, at: Array, half: float, **look: Any) -> None:
    outlines = [
        [(low, y), (middle, y - half), (high, y), (middle, y + half)]
        for (middle, low, high), y in zip(limits, at, strict=True)
    ]
    ax.add_collection(PolyCollection(outlines, **look), autolim=False)


def _draw_marks(
    ax: Axes, lines: Sequence[Line], scale: OutcomeScale, pitch: float
) -> None:
    """Draw all but the text. `pitch` is the height of a line, in points."""
    kinds = np.array([line.kind for line in lines])
    limits = scale.to_level([line.limits for line in lines])
    (left, right), thin = ax.get_xlim(), min(0.9, max(pitch / 2, 0.2))

    at = np.flatnonzero([bool(line.fitted) for line in lines])
    fitted = scale.to_level([line.fitted for line in lines if line.fitted])
    _diamonds(ax, fitted, at, 0.36, color="0.78", lw=0, zorder=2)
    for kind, colour in (("study", "k"), ("trimmed", style.TRIMMED)):
        at = np.flatnonzero(kinds == kind)
        middle, low, high = limits[at].T
        ax.hlines(at, low, high, colour, lw=thin, zorder=3)
        for cut, end, arrow in (
            (low < left, left, CARETLEFT),
            (high > right, right, CARETRIGHT),
        ):
            ends = np.full(cut.sum(), end)
            look: dict[str, Any] = {"ms": min(pitch / 2, 5), "marker": arrow}
            ax.plot(ends, at[cut], ls="", color=colour, mew=0, zorder=3, **look)
        if kind == "study":
            shares = np.array([line.share for line in lines])[at]
            areas = np.maximum(shares / shares.max() * (0.62 * pitch) ** 2, 2)
            ax.scatter(middle, at, areas, "k", marker="s", lw=0, zorder=4)
        elif len(at):
            ax.scatter(middle, at, 16, colour, marker="x", lw=0.9, zorder=4)
    tall = max(1.0, 8 / pitch)  # among very many studies, a diamond is still seen
    at = np.flatnonzero(kinds == "pooled")
    _diamonds(ax, limits[at], at, 0.4 * tall, color=style.LINE, lw=0.5, zorder=4)
    if len(at) == 1 and not any(line.fitted for line in lines):
        ax.vlines(limits[at, 0], -0.8, at, style.LINE, ":", lw=0.9, zorder=2)
    at = np.flatnonzero(kinds == "prediction")
    ax.hlines(at, limits[at, 1], limits[at, 2], style.LINE, lw=2.5, zorder=4)

    entities = np.array([line.entity for line in lines])
    starts = np.flatnonzero(np.diff(entities, prepend=-2, append=-2))
    runs = [run for run in pairwise(starts) if entities[run[0]] >= 0]
    for start, stop in runs[::2]:
        ax.axhspan(start - 0.5, stop - 0.5, color="0.94", lw=0, zorder=0)


def _write(ax: Axes, columns: list[list[str]], bold: list[bool], size: float) -> None:
    """Write the names to the left of the axes, and the numbers to the right."""
    (names, *numbers), heights = columns, [-1.4, *range(len(bold) - 1)]
    weights = ["bold" if is_bold else "normal" for is_bold in bold]
    ax.set_yticks(heights[1:], names[1:], ha="left", fontsize=size)
    indent = _width(names, size, bold) + _GAP
    ax.tick_params("y", length=0, pad=indent)
    for tick, weight in zip(ax.get_yticklabels(), weights[1:], strict=True):
        tick.set_fontweight(weight)
    look: dict[str, Any] = {"ha": "right", "va": "center_baseline", "fontsize": size}
    look.update(xycoords=ax.get_yaxis_transform(), textcoords="offset points")
    look.update(annotation_clip=False)
    head = {**look, "ha": "left", "weight": "bold"}
    ax.annotate(names[0], (0, heights[0]), (-indent, 0), **head)
    edge = 0.0
    for column in numbers:
        edge += _GAP + _width(column, size, bold)
        for text, height, weight in zip(column, heights, weights, strict=True):
            if text:
                ax.annotate(text, (1, height), (edge, 0), weight=weight, **look)
    left, right = (
        ax.transAxes + ScaledTranslation(shift / 72, 0, ax.figure.dpi_scale_trans)
        for shift in (-indent, edge)
    )
    rule = ConnectionPatch((0, 1), (1, 1), left, right, lw=0.8, clip_on=False)
    ax.add_artist(rule).set_in_layout(False)


def _crowded(lines: list[Line]) -> list[Line]:
    """Sort each run of studies by effect, and give each other line room to be named."""
    spacer = [Line("heading")] * (len(lines) // 60)
    found: list[Line] = []
    run: list[Line] = []
    for line in lines:
        if line.kind in ("study", "trimmed"):
            run.append(Line(line.kind, "", line.limits, line.share, line.fitted))
        else:
            found += [
                *sorted(run, key=lambda each: each.limits),
                *spacer,
                line,
                *spacer,
            ]
            run = []
    return found


def draw_forest(
    forest: Forest, scale: OutcomeScale, xlabel: str | None, ax: Axes | None
) -> Figure:
    """Draw a forest plot; see ``plot_forest`` of the results."""
    lines, count = forest.lines, len(forest.lines) + 2
    size = _LARGE_TYPE if count <= _FEW_LINES else _SMALL_TYPE
    columns = _columns(forest, scale.to_level([line.limits for line in lines]))
    bold = [True, *(line.kind in _BOLD for line in lines)]
    if ax is None and count <= _MOST_LINES:
        width = _AXES_WIDTH + sum(_width(c, size, bold) + _GAP for c in columns)
        inches = (width / 72, (count * size * _LEADING + _BELOW) / 72)
        ax = plt.subplots(figsize=inches, layout="constrained")[1]
        height = count * size * _LEADING
    else:
        ax = ax or plt.subplots(figsize=(7, 8), layout="constrained")[1]
        height = ax.bbox.height * 72 / ax.figure.dpi
    figure, ax = style.canvas(ax)
    size = min(size, height / count / 1.15)
    is_named = size >= _LEAST_TYPE
    lines = lines if is_named else _crowded(lines)

    null = np.nan if scale.kind == "logit" else 0.0
    ax.set_xlim(*scale.to_level(_view(lines, null)))
    if scale.kind == "log" and not scale.shift:
        style.log_axis(ax, "x")
    if null == 0:
        ax.axvline(float(scale.to_level(null)), color="0.45", lw=0.8, zorder=1)
    _draw_marks(ax, lines, scale, min(height / (len(lines) + 2), 2 * _LARGE_TYPE))
    if is_named:
        _write(ax, columns, bold, size)
    else:
        named = {i: line.text for i, line in enumerate(lines) if line.text}
        ax.set_yticks(list(named), list(named.values()), fontsize=_LARGE_TYPE)
        ax.tick_params("y", length=0)
    ax.set_ylim(len(lines) - 0.2, -0.8)
    ax.spines[["left", "right"]].set_visible(False)
    ax.tick_params("x", labelsize=_LARGE_TYPE)
    ax.set_xlabel(style.literal(scale.name if xlabel is None else xlabel))
    grey = "Grey diamonds are the fitted values." * any(line.fitted for line in lines)
    ax.annotate(
        "\n".join(filter(None, [forest.remark, grey])),
        (0.5, 0),
        (0, -5),
        xycoords=ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=_LARGE_TYPE - 1,
    )
    return figure
