"""The plot of DEA's scores with their limits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.formula.inputs import Inputs
from sfmastats.options import is_number
from sfmastats.plots import names, style

_MOST_LABELS, _MOST_BARS = 60, 2000


def plot_scores(
    frame: pd.DataFrame,
    inputs: Inputs,
    alpha: float,
    ax: Axes | None,
    label: Any,
    highlight: Any,
) -> Figure:
    """Draw a bootstrap's `efficiency_frame`, from the best corrected score down."""
    frame = frame.assign(label=names.row_labels(inputs, label).array).sort_values(
        "efficiency_corrected", ascending=False, kind="stable", ignore_index=True
    )
    frame["rank"], count = frame.index + 1, len(frame)
    shown = frame.iloc[style.shown_rows(count, _MOST_BARS)]
    figure, ax = style.canvas(ax)
    size, width = np.clip(40 / count**0.5, 2, 6), np.clip(250 / count, 0.7, 1.6)
    (raw,) = ax.plot(shown["rank"], shown["efficiency"], "_", c=style.POINTS, ms=size)
    entries: list = [(raw, "DEA score")]
    kinds = (
        (True, style.LINE, f"Corrected, with {100 * (1 - alpha):g}% limits"),
        (False, style.TRIMMED, "At the edge of the data: limits unreliable"),
    )
    for is_reliable, colour, text in kinds:
        if len(rows := shown[shown["reliable"] == is_reliable]):
            limits = rows["efficiency_lower"], rows["efficiency_upper"]
            bars = ax.vlines(rows["rank"], *limits, color=colour, alpha=0.45, lw=width)
            middle = rows["efficiency_corrected"]
            (dots,) = ax.plot(rows["rank"], middle, ".", color=colour, ms=size)
            entries.append(((bars, dots), text))
    ax.set(xlabel="Rows, from most to least efficient", ylabel="Efficiency")
    if count <= _MOST_LABELS:
        texts = map(names.shortened, frame["label"])
        ax.set_xticks(frame["rank"], texts, rotation=90, fontsize="xx-small")
        ax.set_xlim(0, count + 1)
    style.legend(ax, entries, "lower left")
    if highlight is not None or (label is not None and count > _MOST_LABELS):
        chosen = names.choose_points(frame["label"], np.arange(count), highlight)
        is_tail = highlight is None or is_number(highlight)
        (names.name_in_margin if is_tail else names.name_points)(
            ax, frame["rank"].to_numpy(), frame["efficiency_corrected"].values, chosen
        )
    return figure
