"""Cook's distances, with the largest named."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sfmastats.plots import names, style
from sfmastats.typing import Array

_MOST_STEMS = 3000


def draw_influence(
    distances: Array,
    refitted: Array,
    labels: pd.Series,
    units: str,
    highlight: object,
    ax: Axes | None,
) -> Figure:
    """Draw a stem for each; see ``plot`` of an ``Influence``."""
    failed, place = np.isnan(distances), np.arange(1, len(distances) + 1)
    top = np.max(distances[~failed], initial=0) or 1.0
    # What has no fit without it stands above all the rest.
    heights = np.where(failed, 1.1 * top, distances)
    chosen = names.choose_points(labels, heights, highlight)
    shown = np.isin(place - 1, np.argsort(-heights)[:_MOST_STEMS])

    figure, ax = style.canvas(ax)
    area, entries = style.point_style(int(shown.sum()))[0], []
    for members, colour, marker, text in (
        (refitted & ~failed, style.LINE, "o", "Refitted"),
        (~refitted, style.POINTS, "o", "Approximate"),
        (failed, style.TRIMMED, "^", "No fit without it"),
    ):
        x, y = place[members & shown], heights[members & shown]
        if len(x):
            ax.vlines(x, 0, y, colour, lw=0.8, alpha=0.5)
            entries.append((ax.scatter(x, y, area, colour, marker=marker, lw=0), text))
    some = f" (the largest {_MOST_STEMS:,})" * (not shown.all())
    ax.set_xlabel(style.literal(f"{units}, in the order of the data{some}"))
    ax.set(ylabel="Cook's distance", ylim=(0, 1.12 * heights.max() or 1.0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not (refitted & ~failed).all():
        style.legend_above(ax, entries)
    names.name_points(ax, place, heights, chosen)
    return figure
