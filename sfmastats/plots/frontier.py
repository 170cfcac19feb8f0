"""A frontier drawn over its data."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.inference.outcome_scale import OutcomeLog, outcome_log
from sfmastats.plots import style
from sfmastats.plots.frontier_slice import Partial, partial_along
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Decoration:
    """What a model adds to the plot: trimmed rows, known errors and a band."""

    trimmed: Array | None = None
    se: PerRow = None
    get_prediction: Callable[[Any], Any] | None = None
    alpha: float | None = None
    curve: str = "Frontier"


def outcome_scale(inputs: Inputs, undo_log: bool) -> OutcomeLog:
    """Return the name under which the outcome is shown, and the way to its units."""
    name = inputs.designs[OUTCOME].names[0]
    return outcome_log(name) if undo_log else OutcomeLog("", name, np.asarray)


def draw_points(
    ax: Axes, x: Array, y: Array, members: Array, decoration: Decoration, colour: str
) -> list[tuple[Any, str]]:
    """Draw some rows, larger where they are precise; return the legend's entries."""
    area, opacity = style.point_style(min(len(x), style.MOST_POINTS))
    areas, label = np.full(len(x), area), "Data"
    if np.ndim(decoration.se) and np.ptp(decoration.se):
        typical = np.median(decoration.se[decoration.se > 0])
        areas = area * np.clip(typical / np.maximum(decoration.se, typical / 3), 0.2, 3)
        label += " (larger is more precise)"
    rows = style.shown_rows(len(x))
    label += f", {len(rows):,} of {len(x):,} rows" * (len(rows) < len(x))
    rows = rows[members[rows]]
    cut = np.zeros(len(x), bool) if decoration.trimmed is None else decoration.trimmed
    kept, trimmed = rows[~cut[rows]], rows[cut[rows]]
    look: dict[str, Any] = {"rasterized": len(x) > 2000, "color": colour}
    dots = ax.scatter(
        x[kept], y[kept], areas[kept], alpha=opacity, linewidths=0, **look
    )
    if not len(trimmed):
        return [(dots, label)]
    look.update(color=style.TRIMMED, marker="x", linewidths=0.8)
    crosses = ax.scatter(x[trimmed], y[trimmed], area + 6, **look)
    return [(dots, label), (crosses, f"Trimmed ({cut.sum():,})")]


def label_axes(ax: Axes, inputs: Inputs, along: Partial, scale: OutcomeLog) -> None:
    """Name the axes and the held values; a wide x that the formula logs is on logs."""
    ax.set_xlabel(style.literal(along.variable))
    ax.set_ylabel(style.literal(scale.inner + ", adjusted" * bool(along.held)))
    if along.held:
        values = (
            f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}"
            for n, v in along.held.items()
        )
        title = textwrap.fill(f"Held at {', '.join(values)}", 80, max_lines=2)
        ax.set_title(style.literal(title), fontsize="medium")
    expressions = (factor.expression for factor in inputs.designs[PREDICTORS].factors)
    is_logged = any(
        along.variable in e.variables and "log(" in e.code for e in expressions
    )
    if is_logged and 0 < 300 * along.x.min() < along.x.max():
        style.log_axis(ax, "x")
        # With x alone on logs, a concave power law would look convex.
        if scale.function and ax.dataLim.ymin > 0:
            style.log_axis(ax, "y")


def plot_frontier(
    results: Any, x: str | None, ax: Axes | None, decoration: Decoration, undo_log: bool
) -> Figure:
    """Draw one fit; see ``plot_frontier`` of the results."""
    inputs = results.inputs
    along, scale = partial_along(inputs, x), outcome_scale(inputs, undo_log)
    y = scale.undo(along.outcome(results))
    figure, ax = style.canvas(ax)
    curves, others = [], {}
    for position, (group, members) in enumerate(along.groups.items()):
        colour, grid = f"C{position}" if group else style.LINE, along.grid(members)
        steps = grid[along.variable].to_numpy()
        frontier = scale.undo(results.predict(grid).to_numpy())
        (line,) = ax.plot(steps, frontier, color=colour, linewidth=1.8, zorder=4)
        curves.append((line, group or decoration.curve))
        if decoration.get_prediction and decoration.alpha is not None:
            limits = scale.undo(
                decoration.get_prediction(grid).conf_int(decoration.alpha)
            )
            band = ax.fill_between(
                steps, *limits.T, color=colour, alpha=0.22, lw=0, zorder=3
            )
            others[f"{100 * (1 - decoration.alpha):g}% band"] = band
        entries = draw_points(
            ax, along.x, y, members, decoration, colour if group else style.POINTS
        )
        others.update({label: handle for handle, label in entries})
    label_axes(ax, inputs, along, scale)
    style.legend(ax, [*curves, *((h, label) for label, h in others.items())], "best")
    return figure
