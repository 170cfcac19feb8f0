"""Quantile residuals, with the limits that a right model keeps to."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from sfmastats.formula.data.weighted import quantile
from sfmastats.inference.checks.points import Points
from sfmastats.plots import style
from sfmastats.typing import Array, PerRow

_SHARES = np.array([0.1, 0.5, 0.9])
_ROWS_A_BIN, _MOST_BINS, _MOST_POINTS = 40, 12, 4_000
_MOST_ACROSS = 3
_FARTHEST = 6.0


def plot_check(points: Points, alpha: float) -> Figure:
    """Draw a panel for each input, and one against the normal law."""
    count = len(points.against) + 1
    across = 2 if count == 4 else min(count, _MOST_ACROSS)
    down = -(-count // across)
    size = (4.6 * across, 3.7 * down + 0.3)
    figure, grid = plt.subplots(
        down, across, figsize=size, layout="constrained", squeeze=False
    )
    for ax, (name, values) in zip(grid.flat, points.against.items(), strict=False):
        _against_input(ax, points, values, alpha)
        ax.set_xlabel(style.literal(name))
    _against_normal(grid.flat[count - 1], points, alpha)
    for ax in grid.flat[count:]:
        ax.remove()
    for ax in grid[:, 0]:
        ax.set_ylabel("Quantile residual")
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    columns = 1 if count == 1 else len(entries)
    look: dict[str, Any] = {"loc": "outside lower center", "frameon": False}
    figure.legend(entries.values(), entries, ncols=columns, fontsize="small", **look)
    return style.shown_once(figure)


def _limits(shares: Array, count: PerRow, tail: float) -> Array:
    """Return the limits of a normal sample's quantiles, from their beta laws."""
    below = shares * count + 0.5
    return special.ndtri(
        [special.betaincinv(below, count + 1 - below, p) for p in (tail, 1 - tail)]
    )


def _band(ax: Axes, x: Array, limits: Array) -> None:
    label = "Limits of a right model"
    ax.fill_between(x, *limits, color=style.LINE, alpha=0.18, linewidth=0, label=label)


def _against_input(ax: Axes, points: Points, x: Array, alpha: float) -> None:
    resid, weights = points.residuals.clip(-_FARTHEST, _FARTHEST), points.weights
    shown = style.shown_rows(len(x), _MOST_POINTS)
    area, opacity = style.point_style(len(shown))
    ax.scatter(
        x[shown], resid[shown], area, style.POINTS, alpha=opacity * 0.7, linewidths=0
    )
    count = int(np.clip(weights.sum() // _ROWS_A_BIN, 2, _MOST_BINS))
    edges = quantile(x, weights, np.arange(1, count) / count)
    of_row = np.searchsorted(np.unique(edges), x)
    bins = [of_row == each for each in np.unique(of_row)]
    middles = np.array([np.average(x[rows], weights=weights[rows]) for rows in bins])
    sizes = np.array([weights[rows].sum() for rows in bins])
    seen = np.array([quantile(resid[rows], weights[rows], _SHARES) for rows in bins])
    for share, line in zip(_SHARES, seen.T, strict=True):
        limits = _limits(share, sizes, alpha / (2 * seen.size))
        _band(ax, middles, limits)
        ax.plot(
            middles,
            line,
            ".-",
            color=style.LINE,
            linewidth=1.2,
            label="10th, 50th and 90th percentiles",
        )
        _mark_outside(ax, middles, line, limits, 30)
    if x.min() > 0 and x.mean() > 1.5 * np.median(x):
        style.log_axis(ax, "x")


def _mark_outside(ax: Axes, x: Array, y: Array, limits: Array, area: float) -> None:
    if (outside := (y < limits[0]) | (y > limits[1])).any():
        ax.scatter(
            x[outside],
            y[outside],
            area,
            style.TRIMMED,
            linewidths=0,
            zorder=3,
            label="Outside the limits",
        )


def _against_normal(ax: Axes, points: Points, alpha: float) -> None:
    order = np.argsort(points.residuals)
    weights, total = points.weights[order], max(points.weights.sum(), 5.0)
    shares = (np.cumsum(weights) - weights / 2) / weights.sum()
    expected = special.ndtri(shares)
    # The tails keep every point, and the crowded middle is thinned.
    shown = np.unique(np.round(expected / 0.005), return_index=True)[1]
    x, y = expected[shown], points.residuals[order][shown].clip(-_FARTHEST, _FARTHEST)
    # At this level for each point, the limits hold at all points at once, roughly.
    local = min(alpha / (2 * np.log(total) * np.log(np.log(total))), alpha)
    limits = _limits(shares[shown], total, local / 2)
    _band(ax, x, limits)
    ax.scatter(x, y, 9, style.POINTS, linewidths=0)
    _mark_outside(ax, x, y, limits, 9)
    ax.set_xlabel("Normal quantile")
