"""Plots of efficiencies and of residuals."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from sfmastats.inference.row_scores import RowScores
from sfmastats.likelihood.tail_probability import tail_probabilities
from sfmastats.linalg import take
from sfmastats.plots import style
from sfmastats.plots.frontier import Decoration, draw_points
from sfmastats.typing import Array

_MOST_LABELS, _MOST_BARS = 60, 250
_MOST_INTEGRALS = 15_000


def _one_row_each(frame: pd.DataFrame, scores: RowScores) -> pd.DataFrame:
    """Keep each entity's last period, under its label."""
    entities = scores.specification.entities
    if entities is None:
        return frame
    time = scores.specification.inputs.labels.get("time")
    order = (
        np.arange(len(frame))
        if time is None
        else np.argsort(time.to_numpy(), kind="stable")
    )
    last = pd.Series(order).groupby(entities.of_row[order]).last()
    return frame.iloc[last.to_numpy()].set_axis(entities.labels)


def plot_efficiency(
    frame: pd.DataFrame, scores: RowScores, alpha: float, ax: Axes | None
) -> Figure:
    """Draw ranked efficiencies: as bars when few, and as a ribbon when many."""
    frame = _one_row_each(frame.assign(trimmed=scores.trimmed), scores)
    frame = frame.sort_values("efficiency", ascending=False, kind="stable")
    rank, middle = np.arange(1, len(frame) + 1), frame["efficiency"].to_numpy()
    low, high = (
        frame["efficiency_lower"].to_numpy(),
        frame["efficiency_upper"].to_numpy(),
    )
    figure, ax = style.canvas(ax)
    label = f"{100 * (1 - alpha):g}% interval"
    interval: object
    if len(frame) <= _MOST_BARS:
        interval = ax.vlines(
            rank, low, high, color=style.LINE, alpha=0.4, linewidth=1.2
        )
        (dots,) = ax.plot(rank, middle, ".", color=style.LINE)
    else:
        runs = np.array_split(np.arange(len(frame)), 100)
        centres = [rank[0], *(rank[run].mean() for run in runs[1:-1]), rank[-1]]
        lows, highs = ([np.median(limit[run]) for run in runs] for limit in (low, high))
        interval = ax.fill_between(
            centres, lows, highs, color=style.LINE, alpha=0.22, lw=0
        )
        (dots,) = ax.plot(rank, middle, color=style.LINE)
        label += " (median of neighbours)"
    entries: list = [(dots, "Efficiency"), (interval, label)]
    if (cut := frame["trimmed"].to_numpy()).any():
        (marks,) = ax.plot(
            rank[cut], middle[cut], "x", color=style.TRIMMED, ms=4, mew=0.8
        )
        entries.append((marks, "Trimmed"))
    units = scores.specification.unit_name.capitalize()
    ax.set(xlabel=f"{units}, from most to least efficient", ylabel="Efficiency")
    if len(frame) <= _MOST_LABELS:
        names = [n if len(n) <= 30 else n[:27] + "..." for n in map(str, frame.index)]
        size = "x-small" if len(frame) <= _MOST_LABELS / 1.5 else "xx-small"
        ax.set_xticks(rank, map(style.literal, names), rotation=90, fontsize=size)
        ax.set_xlim(0, len(frame) + 1)
    style.legend(ax, entries, "lower left")
    return figure


def plot_diagnostics(scores: RowScores, frontier: Array) -> Figure:
    """Draw the residuals' histogram, their normal scores, and them against the fit."""
    sample, at, trimmed = scores.fitted[0], scores.at, scores.estimates.trimmed
    pooled, units = (
        sample.structure.pool(at),
        style.shown_rows(sample.n_units, _MOST_INTEGRALS),
    )
    cut = np.zeros(len(units), bool) if trimmed is None else trimmed[units]
    resid, noise, eta, mu = (
        np.broadcast_to(take(values, units), units.shape)
        for values in (pooled.resid, pooled.noise, at.eta, at.mu)
    )
    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(11.5, 3.7), layout="constrained"
    )

    kept = np.flatnonzero(~cut)
    bins = int(np.clip(np.sqrt(len(kept)) * 1.3, 8, 60))
    left.hist(
        sample.sign * resid[kept], bins, density=True, color=style.POINTS, alpha=0.5
    )
    low, high = left.get_xlim()
    steps, few = np.linspace(low, high, 300), kept[style.shown_rows(len(kept), 500)]
    grid = np.tile(sample.sign * steps, (len(few), 1))
    density = np.exp(
        sample.law.log_density(grid, *(v[few, None] for v in (noise, eta, mu)))
    )
    left.plot(steps, density.mean(axis=0), color=style.LINE)
    what = sample.structure.residual_name
    left.set(xlabel=what, ylabel="Density", title="Kept residuals and the fitted law")

    lower, upper = np.maximum(
        tail_probabilities(sample.law, resid, noise, eta, mu), 1e-16
    )
    normal = sample.sign * np.where(
        lower < upper, special.ndtri(lower), -special.ndtri(upper)
    )
    order = np.argsort(normal)
    expected = special.ndtri((np.arange(len(order)) + 0.5) / len(order))
    marks = Decoration(trimmed=cut[order])
    everything = np.ones(len(order), bool)
    draw_points(middle, expected, normal[order], everything, marks, style.POINTS)
    middle.axline((0, 0), slope=1, color=style.LINE, linewidth=1)
    middle.set(xlabel="Normal quantile", title="Quantiles under the fitted law")
    middle.set_ylabel("Residual as a normal score (cut at 8.2)")

    rows = sample.sign * scores.of_rows(at.resid)
    marks = replace(marks, trimmed=scores.trimmed)
    entries = draw_points(
        right, frontier, rows, np.ones(len(rows), bool), marks, style.POINTS
    )
    right.axhline(0, color=style.LINE, linewidth=1)
    right.set(
        xlabel="Fitted value", ylabel="Residual", title="Residuals against the fit"
    )
    style.legend(middle, entries, "upper left")
    return figure
