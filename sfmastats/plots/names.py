"""Names on points, placed so that they do not overlap."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import ConnectionPatch
from matplotlib.transforms import ScaledTranslation
from scipy.optimize import isotonic_regression

from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.inputs import Inputs
from sfmastats.options import check_count, is_number
from sfmastats.plots import style
from sfmastats.typing import Array

_BY_DEFAULT, _MOST_NAMES, _LONGEST = 5, 60, 30
# In points: how far a name may stand from its point, and the space kept around it.
_DISTANCES, _MARGIN = np.array([5, 12, 22, 35, 50, 70, 95, 125, 160, 200]), 1.5
_ANGLES = np.radians(
    [0, 180, -90, 90, -45, -135, 45, 135, -20, -160, 20, 160, -65, 115]
)
_MOST_OBSTACLES, _COLUMN_GAP = 1500, 22


def _plain(value: object) -> str:
    """Write a year as it was before a missing value made its column float."""
    return str(int(value) if isinstance(value, float) and value % 1 == 0 else value)


def shortened(name: object, longest: int = _LONGEST) -> str:
    """Return a label as text that fits on a plot."""
    parts = name if isinstance(name, tuple) else (name,)
    text = ", ".join(_plain(part) for part in parts if not pd.isna(part))
    return style.literal(text if len(text) <= longest else text[: longest - 3] + "...")


def _lists_columns(inputs: Inputs, label: object) -> bool:
    """Whether a list names columns, such as author and year, and not the rows."""
    if not isinstance(label, list | tuple) or not label:
        return False
    known = {*inputs.table().columns, *inputs.index.names}
    return all(isinstance(name, str) and name in known for name in label)


def row_labels(inputs: Inputs, label: Any) -> pd.Series:
    """Return each row's name: by default its entity, or else its label in the index."""
    if _lists_columns(inputs, label):
        columns = (row_labels(inputs, name) for name in label)
        return pd.Series(list(zip(*columns, strict=True)))
    if label is None:
        found = inputs.labels.get("entity", inputs.index.to_flat_index())
    elif isinstance(label, str) and label in inputs.index.names:
        found = inputs.table().get(label, inputs.index.get_level_values(label))
    else:
        found = inputs.labels_for("label", label)
    return pd.Series(found.array)


@dataclass(frozen=True)
class Highlight:
    """The points to ring, and those among them to name, by position."""

    ringed: Array
    named: Array
    names: list[str]


def choose_points(labels: pd.Series, distance: Array, highlight: Any) -> Highlight:
    """Pick the furthest points, or those with some labels; a label is named once.

    A point whose `distance` is NaN is not on the plot.
    """
    rows = np.flatnonzero(~np.isnan(distance) & labels.notna().to_numpy())
    ranked = labels.iloc[rows[np.argsort(-distance[rows], kind="stable")]]
    furthest = ranked.drop_duplicates()
    if highlight is None or is_number(highlight) or isinstance(highlight, bool):
        if isinstance(highlight, bool):
            raise InputError("highlight is how many rows to name, or a list of labels.")
        wanted = _BY_DEFAULT if highlight is None else highlight
        ranked = furthest = furthest.iloc[: check_count("highlight", wanted, 0)]
    else:
        is_one = isinstance(highlight, str) or not np.iterable(highlight)
        listed, known = [highlight] if is_one else list(highlight), set(furthest)
        for name in (name for name in listed if name not in known):
            raise InputError(
                f"{name!r} in highlight is not the label of any point."
                + (suggestion(name, furthest) or " Name the labels' column as label=.")
            )
        ranked, furthest = ranked[ranked.isin(listed)], furthest[furthest.isin(listed)]
    if len(furthest) > _MOST_NAMES:
        raise InputError(
            f"A plot has room for {_MOST_NAMES} names, and highlight asks for "
            f"{len(furthest):,}. For more, tabulate efficiency_frame()."
        )
    names = list(map(shortened, furthest))
    return Highlight(ranked.index.to_numpy(), furthest.index.to_numpy(), names)


def _overlap(boxes: Array, others: Array) -> Array:
    """Return the area that each box shares with others; a box is x0, y0, x1, y1."""
    low = np.maximum(boxes[:, None, :2], others[None, :, :2])
    high = np.minimum(boxes[:, None, 2:], others[None, :, 2:])
    return np.maximum(high - low, 0).prod(axis=2).sum(axis=1)


def _around(points: Array, half: Any) -> Array:
    return np.hstack([points - half, points + half])


def _write(ax: Axes, points: Array, chosen: Highlight) -> tuple[list[Any], Array]:
    """Ring the points and write each name on its own; return them, and half sizes."""
    look: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "lw": 0.7}
    x, y = points[chosen.ringed].T
    ax.scatter(x, y, 30, zorder=5, **look)
    ax.figure.figure.draw_without_rendering()
    look = {"ha": "center", "va": "center", "fontsize": "small", "in_layout": False}
    look["bbox"] = {"color": ax.get_facecolor(), "alpha": 0.7, "pad": 0.5, "lw": 0}
    texts = [
        ax.annotate(name, at, (0, 0), textcoords="offset points", zorder=6, **look)
        for name, at in zip(chosen.names, map(tuple, points[chosen.named]), strict=True)
    ]
    sizes = np.array([text.get_window_extent().size for text in texts])
    return texts, sizes * 36 / ax.figure.dpi + _MARGIN


def _in_points(ax: Axes, data: Array) -> Array:
    return ax.transData.transform(data) * 72 / ax.figure.dpi


def _lead(ax: Axes, at: tuple, offset: Array) -> None:
    """Draw a line from a point to its name, whose offset is in points."""
    shift = ScaledTranslation(offset[0] / 72, offset[1] / 72, ax.figure.dpi_scale_trans)
    look: dict[str, Any] = {"shrinkA": 3, "lw": 0.5, "color": "0.25", "zorder": 5}
    line = ConnectionPatch(at, at, ax.transData, ax.transData + shift, **look)
    ax.add_artist(line).set_in_layout(False)


def _scatter_names(ax: Axes, points: Array, chosen: Highlight, written: tuple) -> None:
    """Put each name in the nearest free place, clear of other ink if it can."""
    to_points = 72 / ax.figure.dpi
    frame, spots = (
        np.array([ax.bbox.extents]) * to_points,
        _in_points(ax, points[chosen.named]),
    )
    taken, leads = _around(spots, 3), np.empty((0, 4))
    if legend := ax.get_legend():  # left at "best", it could move onto a name
        box = legend.get_window_extent()
        legend.set_bbox_to_anchor(None)
        legend.set_loc(tuple(ax.transAxes.inverted().transform(box.p0)))
        taken = np.vstack([taken, np.array(box.extents) * to_points])
    drawn = [points[style.shown_rows(len(points), _MOST_OBSTACLES)]]
    drawn += [np.asarray(line.get_xydata())[:_MOST_OBSTACLES] for line in ax.lines]
    ink = _in_points(ax, np.vstack(drawn))
    ink = _around(ink[np.isfinite(ink).all(axis=1)], 1.5)

    distance = np.repeat(_DISTANCES, len(_ANGLES))
    way = np.tile([np.cos(_ANGLES), np.sin(_ANGLES)], len(_DISTANCES)).T
    edges, shares = way * distance[:, None], np.linspace(0.2, 1, 12)[:, None]
    for spot, text, half in zip(spots, *written, strict=True):
        moves = edges + half * np.clip(2 * way, -1, 1)
        boxes = _around(spot + moves, half)
        clashes = _overlap(boxes, taken) + 4 * half.prod() - _overlap(boxes, frame)
        paths = _around((spot + edges[:, None] * shares).reshape(-1, 2), 1)
        crossings = _overlap(paths, taken[len(spots) :]).reshape(len(edges), -1).sum(1)
        blots = (
            4 * (crossings + _overlap(boxes, leads)) + 2 * _overlap(boxes, ink) ** 0.5
        )
        best = np.argmin(1e3 * clashes + distance + blots)
        text.xyann, taken = tuple(moves[best]), np.vstack([taken, boxes[best]])
        if distance[best] > _DISTANCES[0]:
            _lead(ax, text.xy, edges[best])
            leads = np.vstack([leads, _around(spot + edges[best] * shares, 1)])


def name_points(ax: Axes, x: Array, y: Array, chosen: Highlight) -> None:
    """Ring and name some points. Call it last, as it depends on the layout."""
    if len(chosen.named):
        points = np.column_stack([x, y])
        _scatter_names(ax, points, chosen, _write(ax, points, chosen))


def name_in_margin(ax: Axes, x: Array, y: Array, chosen: Highlight) -> None:
    """Name points that crowd the right edge, in a column beside them if they fit."""
    if not len(chosen.named):
        return
    points = np.column_stack([x, y])
    texts, halves = _write(ax, points, chosen)
    left, bottom, right, top = np.array(ax.bbox.extents) * 72 / ax.figure.dpi
    half_width, half_height = halves.max(axis=0)
    share = (2 * half_width + _COLUMN_GAP + 4) / (right - left)
    if 2 * half_height * len(texts) > top - bottom or share > 0.5:
        _scatter_names(ax, points, chosen, (texts, halves))
        return
    start = ax.get_xlim()[0]
    ax.set_xticks([tick for tick in ax.get_xticks() if start <= tick <= x.max()])
    ax.set_xlim(start, start + (x.max() - start) / (1 - share))
    spots = _in_points(ax, points[chosen.named])
    order = np.argsort(spots[:, 1], kind="stable")
    # The heights nearest to the points' own that keep the names a line apart.
    lines = 2 * half_height * np.arange(len(order))
    base = isotonic_regression(spots[order, 1] - lines).x
    heights = lines + np.clip(base, bottom + half_height, top - half_height - lines[-1])
    for i, height in zip(order, heights, strict=True):
        offset = np.array([spots[:, 0].max() + _COLUMN_GAP, height]) - spots[i]
        texts[i].xyann = (offset[0] + halves[i, 0], offset[1])
        _lead(ax, texts[i].xy, offset)
