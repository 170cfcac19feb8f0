"""The classes' frontiers, drawn over their rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.formula.inputs import OUTCOME
from sfmastats.latent.state import ClassState
from sfmastats.plots import names, style
from sfmastats.plots.frontier import (
    Decoration,
    chosen_points,
    curve_of,
    draw_points,
    label_axes,
    wants_logs,
)
from sfmastats.plots.frontier_slice import partial_along
from sfmastats.plots.support import UNSUPPORTED

# Safe for colour-blind readers.
_COLOURS = (style.LINE, "#e69f00", "#009e73", "#cc79a7", "k", "#56b4e9", "#882255")
_MOVED = "Each point is moved there along the frontier of its likeliest class"


def plot_classes(
    results: ClassState,
    shown: list[int],
    x: str | None,
    ax: Axes | None,
    alpha: float | None,
    original_scale: bool,
    simultaneous: bool,
    label: Any,
    highlight: Any,
) -> Figure:
    """Draw some classes; see ``plot_frontier`` of the results."""
    specification, inputs = results.model.specification, results.inputs
    along, scale = partial_along(inputs, x, False), specification.shared.outcome_scale
    if not original_scale:
        scale = OutcomeScale(None, inputs.designs[OUTCOME].names[0])
    likeliest, on_logs = (
        results._scores.posterior.argmax(axis=0),
        wants_logs(inputs, along),
    )
    along = replace(along, counted=along.counted & np.isin(likeliest, shown))
    y, parts = np.full(len(likeliest), np.nan), {}
    # All that may raise comes before the figure, which pyplot would keep.
    for which in shown:
        view = results._view(which) if alpha is None else results._with_errors(which)
        members = along.counted & (likeliest == which)
        y[members] = scale.to_level(along.outcome(view))[members]
        span = members if len(np.unique(along.x[members])) > 1 else inputs.weights > 0
        curve = curve_of(along, span, None, on_logs)
        grid, band = along.grid(span, curve.steps), None
        if alpha is not None:
            prediction = view.get_prediction(grid)
            name = f"{100 * (1 - alpha):g}% {'simultaneous ' * simultaneous}band"
            limits = scale.to_level(prediction.conf_int(alpha, simultaneous))
            band = limits, f"{name} ({prediction.kind})"
        frontier = scale.to_level(view.predict(grid).to_numpy())
        parts[which] = members, curve, frontier, band
    chosen = chosen_points(results, along, y, label, highlight)

    figure, ax = style.canvas(ax)
    entries, others = list[tuple[Any, str]](), dict[str, Any]()
    decoration = Decoration(se=specification.shared.se)
    for which, (members, curve, frontier, band) in parts.items():
        colour = _COLOURS[which % len(_COLOURS)]
        line, dotted = curve.draw(ax, frontier, color=colour)
        dots = draw_points(ax, along.x, y, members, decoration, colour, along.counted)
        share = results._survey.shares[which]
        entries.append(
            ((dots[0][0], line), f"{specification.labels[which]} ({share:.0%})")
        )
        if band and np.isfinite(band[0]).any():
            heights = np.r_[y[along.counted], frontier]
            others.setdefault(band[1], curve.draw_band(ax, band[0], heights, colour))
        if dotted:
            others.setdefault(UNSUPPORTED, dotted)
    label_axes(ax, inputs, along, scale, _MOVED)
    style.legend(ax, [*entries, *((v, k) for k, v in others.items())], "best")
    if chosen:
        names.name_points(ax, along.x, y, chosen)
    return figure
