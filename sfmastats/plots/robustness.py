"""The averaged frontier, beside the user's own and the candidates'."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.estimation.outcome_scale import OutcomeScale, scale_of
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.plots import style
from sfmastats.plots.frontier import (
    Decoration,
    curve_of,
    draw_points,
    label_axes,
    wants_logs,
)
from sfmastats.plots.frontier_slice import Drawable, partial_along
from sfmastats.plots.support import UNSUPPORTED

_OWN, _OTHERS = "#882255", "#555555"
# The heaviest candidates are named, in colours that are safe for colour-blind readers.
_NAMED = ("#009e73", "#e69f00", "#56b4e9")


def plot_robustness(
    average: Drawable,
    own: Drawable,
    candidates: Mapping[str, tuple[Drawable, float]],
    decorations: tuple[Decoration, Decoration],
    x: str | None,
    ax: Axes | None,
    original_scale: bool,
    simultaneous: bool,
) -> Figure:
    """Draw the average and the user's fit with their bands, and weighted candidates."""
    fits = [own, *(fit for fit, _ in candidates.values())]
    inputs = max(
        (f.inputs for f in fits), key=lambda i: len(i.designs[PREDICTORS].variables())
    )
    along, scale = partial_along(inputs, x, by_group=False), scale_of(own.model)
    if not original_scale:
        scale = OutcomeScale(None, inputs.designs[OUTCOME].names[0])
    trimmed, alpha = decorations[0].trimmed, decorations[0].alpha
    if simultaneous and alpha is None:
        raise InputError("simultaneous=True needs a band, and alpha=None turns it off.")
    y = scale.to_level(along.outcome(average))
    curve = curve_of(along, along.counted, trimmed, wants_logs(inputs, along))
    grid = along.grid(along.counted, curve.steps)

    def heights(fit: Drawable) -> np.ndarray:
        return scale.to_level(fit.predict(grid).to_numpy())

    # All that may raise comes before the figure, which pyplot would keep.
    bands = [
        each.get_prediction(grid).conf_int(alpha, simultaneous)
        if each.get_prediction and alpha is not None
        else None
        for each in decorations
    ]
    order = sorted(candidates, key=lambda label: -candidates[label][1])
    others = [label for label in order if candidates[label][0] is not own]

    figure, ax = style.canvas(ax)
    entries: list[tuple[Any, str]] = []
    level = f", {100 * (1 - (alpha or 0)):g}% {'simultaneous ' * simultaneous}band"
    for fit, name, colour, dashes, band in zip(
        (average, own),
        ("Average", "This fit"),
        (style.LINE, _OWN),
        ("-", "--"),
        bands,
        strict=True,
    ):
        line, dotted = curve.draw(ax, heights(fit), color=colour, linestyle=dashes)
        line.set_zorder(5)
        if band is not None and np.isfinite(band).any():
            shade = curve.draw_band(ax, scale.to_level(band), y[along.counted], colour)
            entries.append(((shade, line), name + level))
        else:
            entries.append((line, name))
    for position, label in enumerate(others):
        fit, weight = candidates[label]
        is_named = position < len(_NAMED)
        colour = _NAMED[position] if is_named else _OTHERS
        lines = curve.draw(ax, heights(fit), color=colour)
        for line in filter(None, lines):
            line.set(
                linewidth=1.1 if is_named else 0.6,
                alpha=1 if is_named else 0.6,
                zorder=4 + 0.5 * is_named,
            )
        if is_named:
            entries.append((lines[0], f"{label} (weight {weight:.2f})"))
        elif position == len(_NAMED):
            rest = [candidates[each][1] for each in others[position:]]
            entries.append(
                (lines[0], f"{len(rest)} more (weight {sum(rest):.2f} in all)")
            )
    entries += [(dotted, UNSUPPORTED)] * bool(dotted)
    entries += draw_points(ax, along.x, y, along.counted, decorations[0], style.POINTS)
    label_axes(ax, inputs, along, scale)
    style.legend(ax, entries, "best")
    return figure
