"""Plots of efficiencies and of residuals."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from sfmastats.estimation.periods import Clock
from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_frame
from sfmastats.formula.data.source import Rows
from sfmastats.formula.inputs import Inputs
from sfmastats.inference.row_scores import RowScores
from sfmastats.linalg import take
from sfmastats.options import is_number
from sfmastats.plots import names, style
from sfmastats.plots.frontier import Decoration, draw_points
from sfmastats.plots.frontier_slice import counted_rows
from sfmastats.typing import Array

_MOST_LABELS, _MOST_BARS = 60, 250
_MOST_INTEGRALS = 15_000


def _one_row_each(scores: RowScores) -> Array:
    """Return the rows that have weight; in a panel, each entity's last period."""
    inputs, entities = scores.specification.inputs, scores.specification.entities
    rows = np.flatnonzero(counted_rows(inputs))
    if entities is None:
        return rows
    if (time := inputs.labels.get("time")) is not None:
        with suppress(InputError):  # text that is no date sorts as text
            time = pd.Series(Clock.of(time).count(time))
        rows = rows[time.array[rows].argsort(kind="stable")]
    return pd.Series(rows).groupby(entities.of_row[rows]).last().to_numpy()


def fitted_points(frame: pd.DataFrame, scores: RowScores, label: Any) -> pd.DataFrame:
    """Return the scores to draw of a fit's own rows, with `label` and `trimmed`."""
    labels = names.row_labels(scores.specification.inputs, label)
    frame = frame.assign(label=labels.array, trimmed=scores.trimmed)
    return frame.iloc[_one_row_each(scores)]


def new_points(frame: pd.DataFrame, new: Any, label: Any) -> pd.DataFrame:
    """Return the scores to draw of new rows, as `fitted_points` does."""
    table = as_frame(new)
    labels = names.row_labels(Inputs(Rows(table.index), {}, {}, frame=table), label)
    frame = frame.assign(label=labels.array, trimmed=False).dropna(subset="efficiency")
    if frame.empty:
        raise InputError("No row of new is complete, so there is nothing to draw.")
    return frame


def plot_efficiency(
    frame: pd.DataFrame,
    units: str,
    alpha: float,
    ax: Axes | None,
    wants_names: bool,
    highlight: Any,
    part: str,
) -> Figure:
    """Draw ranked efficiencies: as bars when few, and as a ribbon when many."""
    frame = frame.sort_values("efficiency", ascending=False, kind="stable")
    labels, chosen = frame["label"].reset_index(drop=True), None
    if highlight is not None or (wants_names and len(frame) > _MOST_LABELS):
        chosen = names.choose_points(labels, np.arange(len(frame)), highlight)
    rank, middle = np.arange(1, len(frame) + 1), frame["efficiency"].to_numpy()
    low, high = (
        frame["efficiency_lower"].to_numpy(),
        frame["efficiency_upper"].to_numpy(),
    )
    figure, ax = style.canvas(ax)
    level = f"{100 * (1 - alpha):g}% interval"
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
        level += " (median of neighbours)"
    entries: list = [(dots, "Efficiency"), (interval, level)]
    if (cut := frame["trimmed"].to_numpy()).any():
        (marks,) = ax.plot(
            rank[cut], middle[cut], "x", color=style.TRIMMED, ms=4, mew=0.8
        )
        entries.append((marks, "Trimmed"))
    what = f"{part} efficiency".removeprefix("overall ").capitalize()
    ax.set(xlabel=style.literal(f"{units}, from most to least efficient"), ylabel=what)
    if len(frame) <= _MOST_LABELS:
        size = "x-small" if len(frame) <= _MOST_LABELS / 1.5 else "xx-small"
        ax.set_xticks(rank, map(names.shortened, labels), rotation=90, fontsize=size)
        ax.set_xlim(0, len(frame) + 1)
    style.legend(ax, entries, "lower left")
    if chosen:
        is_tail = highlight is None or is_number(highlight)
        (names.name_in_margin if is_tail else names.name_points)(
            ax, rank, middle, chosen
        )
    return figure


def plot_diagnostics(scores: RowScores, frontier: Array) -> Figure:
    """Draw the residuals' histogram, their normal scores, and them against the fit."""
    sample, at, trimmed = scores.fitted[0], scores.at, scores.estimates.trimmed
    what = sample.structure.residual_name
    structure, at = sample.structure.independent(sample, at)
    if structure is not sample.structure:
        sample = sample.as_rows()
        trimmed = scores.specification.units.sorted(scores.trimmed)
    weights = np.ones(sample.n_units) if sample.weights is None else sample.weights
    pooled, units = sample.structure.pool(at), np.flatnonzero(weights)
    units = units[style.shown_rows(len(units), _MOST_INTEGRALS)]
    weights = weights[units]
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
    look: dict[str, Any] = {"density": True, "color": style.POINTS, "alpha": 0.5}
    left.hist(sample.sign * resid[kept], bins, weights=weights[kept], **look)
    low, high = left.get_xlim()
    steps, few = np.linspace(low, high, 300), kept[style.shown_rows(len(kept), 500)]
    grid = np.tile(sample.sign * steps, (len(few), 1))
    density = np.exp(
        at.law.log_density(grid, *(v[few, None] for v in (noise, eta, mu)))
    )
    left.plot(steps, np.average(density, 0, weights[few]), color=style.LINE)
    left.set(xlabel=what, ylabel="Density", title="Kept residuals and the fitted law")

    lower, upper = np.maximum(at.law.tails(resid, noise, eta, mu), 1e-16)
    normal = sample.sign * np.where(
        lower < upper, special.ndtri(lower), -special.ndtri(upper)
    )
    order = np.argsort(normal)
    below = np.cumsum(weights[order]) - weights[order] / 2
    expected = special.ndtri(below / weights.sum())
    marks = Decoration(trimmed=cut[order])
    everything = np.ones(len(order), bool)
    draw_points(middle, expected, normal[order], everything, marks, style.POINTS)
    middle.axline((0, 0), slope=1, color=style.LINE, linewidth=1)
    middle.set(xlabel="Normal quantile", title="Quantiles under the fitted law")
    middle.set_ylabel("Residual as a normal score (cut at 8.2)")

    rows = sample.sign * scores.of_rows(at.resid)
    marks = replace(marks, trimmed=scores.trimmed)
    counted = counted_rows(scores.specification.inputs)
    entries = draw_points(right, frontier, rows, counted, marks, style.POINTS)
    right.axhline(0, color=style.LINE, linewidth=1)
    right.set(
        xlabel="Fitted value", ylabel="Residual", title="Residuals against the fit"
    )
    style.legend(middle, entries, "upper left")
    return style.shown_once(figure)
