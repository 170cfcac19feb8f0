"""What all plots share. Only plot modules import this, and with it matplotlib."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

LINE, POINTS, TRIMMED = "#0b5394", "#737373", "#d55e00"
#: Past this many rows, a plot shows a seeded sample of them.
MOST_POINTS = 50_000
#: The handles of a legend, each with its text.
Entries = Sequence[tuple[Artist | tuple, str]]


def canvas(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return the axes to draw on, and their figure."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.5), layout="constrained")[1]
    return shown_once(ax.figure.figure), ax


def shown_once(figure: Any) -> Figure:
    """Keep a notebook from showing a figure again after it was a cell's value."""
    if "inline" in plt.get_backend():
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
    return figure


def _leave_pyplot(figure: Figure, **_: Any) -> None:
    """Run as IPython shows the figure: at a cell's end it shows all that are open."""
    plt.close(figure)


def value(held: object) -> str:
    """Write a held value, a number to four digits."""
    if not isinstance(held, float):
        return str(held)
    return f"{held:,.0f}" if 1e4 <= abs(held) < 1e12 else f"{held:.4g}"


def literal(text: object) -> str:
    """Keep matplotlib from reading the user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, entries: Entries, place: Any, **look: Any) -> None:
    """Add a legend. Its labels are set afterwards, since "_a" would hide an entry."""
    handles: list = [handle for handle, _ in entries]
    drawn = ax.legend(
        handles, ["-"] * len(entries), loc=place, fontsize="small", **look
    )
    for handle in drawn.legend_handles:
        if isinstance(handle, PathCollection):  # one of many points is too faint alone
            handle.set(sizes=[22], alpha=0.8)
    for text, (_, label) in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(literal(label))


def legend_above(ax: Axes, entries: Entries) -> None:
    """Add a legend over the axes, for a plot whose every corner may hold a point."""
    look = {"bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False}
    legend(ax, entries, "lower center", **look)


def shown_rows(count: int, most: int = MOST_POINTS) -> np.ndarray:
    """Return the positions of the rows to draw."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def point_style(count: int) -> tuple[float, float]:
    """Return a marker area and an opacity that keep this many points legible."""
    return float(np.clip(240 / count**0.45, 3, 34)), float(
        np.clip(3.5 / count**0.28, 0.2, 0.8)
    )


def log_axis(ax: Axes, which: str) -> None:
    """Give "x" or "y" a log scale, with ticks in plain numbers."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high / low > 300 else (1, 2, 5) if high / low > 8 else range(1, 10)
    axis.set_major_locator(LogLocator(subs=list(steps)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())
