"""A frontier drawn over its data."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.estimation.outcome_scale import OutcomeScale, scale_of
from sfmastats.formula.inputs import OUTCOME, Inputs
from sfmastats.inference.prediction import Prediction
from sfmastats.plots import names, style
from sfmastats.plots.frontier_slice import Drawable, Partial, partial_along
from sfmastats.plots.support import UNSUPPORTED, Curve, supported_stretches
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Decoration:
    """What a model adds to the plot: trimmed rows, known errors and a band."""

    trimmed: Array | None = None
    se: PerRow = None
    get_prediction: Callable[[pd.DataFrame], Prediction] | None = None
    alpha: float | None = None
    curve: str = "Frontier"


def draw_points(
    ax: Axes,
    x: Array,
    y: Array,
    members: Array,
    decoration: Decoration,
    colour: str,
    counted: Array | None = None,
) -> list[tuple[Any, str]]:
    """Draw the `members` among the `counted` rows, larger where they are precise.

    Return the legend's entries.
    """
    pool = np.flatnonzero(members if counted is None else counted)
    area, opacity = style.point_style(min(len(pool), style.MOST_POINTS))
    areas, label = np.full(len(x), area), "Data"
    se = decoration.se
    if np.ndim(se) and np.ptp(se[pool]):
        typical = np.median(se[pool][se[pool] > 0])
        areas = area * np.clip(typical / np.maximum(se, typical / 3), 0.2, 3)
        label += " (larger is more precise)"
    rows = pool[style.shown_rows(len(pool))]
    label += f", {len(rows):,} of {len(pool):,} rows" * (len(rows) < len(pool))
    rows = rows[members[rows]]
    cut = np.zeros(len(x), bool) if decoration.trimmed is None else decoration.trimmed
    kept, trimmed = rows[~cut[rows]], rows[cut[rows]]
    look: dict[str, Any] = {"rasterized": len(pool) > 2000, "color": colour}
    dots = ax.scatter(
        x[kept], y[kept], areas[kept], alpha=opacity, linewidths=0, **look
    )
    if not len(trimmed):
        return [(dots, label)]
    look.update(color=style.TRIMMED, marker="x", linewidths=0.8)
    crosses = ax.scatter(x[trimmed], y[trimmed], area + 6, **look)
    return [(dots, label), (crosses, f"Trimmed ({cut.sum():,})")]


def wants_logs(inputs: Inputs, along: Partial) -> bool:
    """Whether x is wide, and the formula takes its log."""
    is_logged = along.variable in inputs.roles.logged
    x = along.x[along.counted]
    return is_logged and bool(0 < 300 * x.min() < x.max())


def label_axes(
    ax: Axes, inputs: Inputs, along: Partial, scale: OutcomeScale, remark: str = ""
) -> None:
    """Name the axes and the held values; a wide x that the formula logs is on logs."""
    ax.set_xlabel(style.literal(along.variable))
    ax.set_ylabel(style.literal(scale.name + ", adjusted" * bool(along.held)))
    if along.held:
        values = (f"{name} = {style.value(v)}" for name, v in along.held.items())
        lines = textwrap.wrap(f"Held at {', '.join(values)}", 80, max_lines=2)
        title = "\n".join([*lines, *textwrap.wrap(remark, 80)])
        ax.set_title(style.literal(title), fontsize="medium")
    ax.autoscale_view()
    if wants_logs(inputs, along):
        style.log_axis(ax, "x")
        # With x alone on logs, a concave power law would look convex.
        if scale.kind == "log" and ax.dataLim.ymin > 0:
            style.log_axis(ax, "y")


def curve_of(
    along: Partial, members: Array, trimmed: Any, on_logs: bool, also: Any = ()
) -> Curve:
    """Return the steps along some rows' range, with `also` among them."""
    x = along.x[members]
    kept = np.ones(len(x), bool) if trimmed is None else ~np.asarray(trimmed)[members]
    stretches = supported_stretches(x, kept, on_logs)
    return Curve(along.steps(members, np.r_[stretches.ravel(), also]), stretches)


def chosen_points(
    results: Drawable, along: Partial, y: Array, label: Any, highlight: Any
) -> names.Highlight | None:
    """Pick the rows to name, by their distance from the frontier on the left side."""
    if label is None and highlight is None:
        return None
    distance = np.abs(results.resid.to_numpy())
    distance = np.where(along.counted & np.isfinite(y), distance, np.nan)
    labels = names.row_labels(results.inputs, label)
    return names.choose_points(labels, distance, highlight)


def _band(
    prediction: Prediction, alpha: float, simultaneous: bool
) -> tuple[Array, str]:
    """Return a band's limits, and what to call it."""
    name = f"{100 * (1 - alpha):g}% {'simultaneous ' * simultaneous}band"
    limits = prediction.conf_int(alpha, simultaneous=simultaneous)
    return limits, f"{name} ({prediction.kind})"


def plot_frontier(
    results: Drawable,
    x: str | None,
    ax: Axes | None,
    decoration: Decoration,
    original_scale: bool,
    label: Any = None,
    highlight: Any = None,
    simultaneous: bool = False,
) -> Figure:
    """Draw one fit; see ``plot_frontier`` of the results."""
    inputs = results.inputs
    along, scale = partial_along(inputs, x), scale_of(results.model)
    if not original_scale:
        scale = OutcomeScale(None, inputs.designs[OUTCOME].names[0])
    y, on_logs = scale.to_level(along.outcome(results)), wants_logs(inputs, along)
    chosen = chosen_points(results, along, y, label, highlight)
    # All that may raise comes before the figure, which pyplot would keep.
    parts = []
    for members in along.groups.values():
        curve = curve_of(along, members, decoration.trimmed, on_logs)
        grid, band = along.grid(members, curve.steps), None
        if decoration.get_prediction and decoration.alpha is not None:
            prediction = decoration.get_prediction(grid)
            band = _band(prediction, decoration.alpha, simultaneous)
        parts.append((curve, scale.to_level(results.predict(grid).to_numpy()), band))

    figure, ax = style.canvas(ax)
    curves, others, points = [], {}, {}
    for position, (group, members) in enumerate(along.groups.items()):
        colour = f"C{position}" if group else style.LINE
        curve, frontier, band = parts[position]
        line, dotted = curve.draw(ax, frontier, color=colour)
        curves.append((line, group or decoration.curve))
        if band and np.isfinite(band[0]).any():
            limits = scale.to_level(band[0])
            others[band[1]] = curve.draw_band(ax, limits, y[along.counted], colour)
        if dotted:
            others[UNSUPPORTED] = dotted
        colour = colour if group else style.POINTS
        entries = draw_points(
            ax, along.x, y, members, decoration, colour, along.counted
        )
        points.update({text: handle for handle, text in entries})
    label_axes(ax, inputs, along, scale)
    shared = ((handle, text) for text, handle in (others | points).items())
    style.legend(ax, [*curves, *shared], "best")
    if chosen:
        names.name_points(ax, along.x, y, chosen)
    return figure
