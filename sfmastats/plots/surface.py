"""Contours of a frontier in two inputs, where there are data."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from sfmastats.estimation.outcome_scale import OutcomeScale, scale_of
from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.data import weighted
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.plots import style
from sfmastats.plots.frontier import Decoration, draw_points
from sfmastats.plots.frontier_slice import Drawable, moving_variables, partial_along
from sfmastats.typing import Array

_GRID, _LEVELS = 160, 14
# The surface is drawn this close to a row, as a share of the axes; in a small
# sample, somewhat farther.
_NEAR = 0.06
# An input is drawn on logs if its rows crowd into this share of a linear axis.
_CROWDED = 0.12
_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.03, 0.72, 256)))


@dataclass(frozen=True)
class _Axis:
    """One input: its name, and its value in each row."""

    name: str
    values: Array
    low: float
    high: float
    on_logs: bool

    @classmethod
    def of(cls, name: str, values: Array, weights: Array) -> "_Axis":
        low, middle, high = weighted.quantile(values, weights, [0, 0.5, 1])
        on_logs = 0 < 30 * low < high and middle - low < _CROWDED * (high - low)
        return cls(name, values, low, high, bool(on_logs))

    def steps(self) -> Array:
        space: Any = np.geomspace if self.on_logs else np.linspace
        return space(self.low, self.high, _GRID)

    def shares(self, rows: Array) -> Array:
        """Return how far along the axis some rows lie."""
        values = np.r_[self.low, self.high, self.values[rows]]
        values = np.log(values) if self.on_logs else values
        return (values[2:] - values[0]) / (values[1] - values[0])


def _two_inputs(inputs: Inputs, x: str | None, z: str | None) -> tuple[str, str]:
    """Check the names; one that is missing is a surface's, or else the next input."""
    moving = moving_variables(inputs)
    if len(moving) < 2:
        raise InputError(
            f"plot_surface needs two numeric inputs, and the frontier has {moving}. "
            "Use plot_frontier."
        )
    for name in (x, z):
        if name is not None and name not in moving:
            raise InputError(
                f"{name!r} is not one of {moving}.{suggestion(name, moving)}"
            )
    if x is not None and x == z:
        raise InputError(f"plot_surface needs two different inputs, not {x!r} twice.")
    factors = inputs.designs[PREDICTORS].factors
    joint = {v for f in factors for e in f.surface_inputs for v in e.variables}
    spare = sorted((n for n in moving if n not in (x, z)), key=lambda n: n not in joint)
    return x or spare.pop(0), z or spare.pop(0)


def _far_from(rows: Array, across: _Axis, up: _Axis) -> Array:
    """Return which points of the grid have none of the rows near them."""
    cells = np.round(np.c_[across.shares(rows), up.shares(rows)] * (_GRID - 1))
    occupied = np.unique(cells @ [1, _GRID])
    tree = KDTree(np.c_[occupied % _GRID, occupied // _GRID])
    grid = np.stack(np.meshgrid(np.arange(_GRID), np.arange(_GRID)), axis=-1)
    return tree.query(grid)[0] > _GRID * max(_NEAR, min(1.2 / len(rows) ** 0.5, 0.2))


def plot_surface(
    results: Drawable,
    x: str | None,
    z: str | None,
    ax: Axes | None,
    decoration: Decoration,
    original_scale: bool,
    at: Mapping[str, Any] | None,
) -> Figure:
    """Draw one fit; see ``plot_surface`` of the results."""
    inputs, scale = results.inputs, scale_of(results.model)
    if not original_scale:
        scale = OutcomeScale(None, inputs.designs[OUTCOME].names[0])
    x, z = _two_inputs(inputs, x, z)
    along = partial_along(inputs, x, by_group=False)
    held = {name: value for name, value in along.held.items() if name != z}
    if not isinstance(at, Mapping | None) or set(at or ()) - set(held):
        raise InputError(
            f"at must be a dict with values for some of {list(held)}, not {at!r}."
        )
    held.update(at or {})
    across, up = (
        _Axis.of(name, inputs.columns[name].to_numpy(dtype=float), inputs.weights)
        for name in (x, z)
    )
    kept = along.counted
    if decoration.trimmed is not None:
        kept = kept & ~decoration.trimmed
    shown = ~_far_from(np.flatnonzero(kept), across, up)
    xs, zs = np.meshgrid(across.steps(), up.steps())
    grid = pd.DataFrame({**along.rows.iloc[0], **held, x: xs[shown], z: zs[shown]})
    heights = np.full(shown.shape, np.nan)
    heights[shown] = scale.to_level(results.predict(grid).to_numpy())

    figure, ax = style.canvas(ax)
    levels = MaxNLocator(_LEVELS, steps=[1, 2, 2.5, 5, 10]).tick_values(
        np.nanmin(heights), np.nanmax(heights)
    )
    filled = ax.contourf(xs, zs, heights, levels, cmap=_COLOURS)
    figure.colorbar(filled, ax=ax).set_label(
        style.literal(f"{decoration.curve} of {scale.name}")
    )
    # Sizes by precision would crowd the contours.
    plain = Decoration(decoration.trimmed)
    entries = draw_points(ax, across.values, up.values, along.counted, plain, "#444444")
    for which, axis in (("x", across), ("y", up)):
        ax.set(**{f"{which}label": style.literal(axis.name)})
        if axis.on_logs:
            style.log_axis(ax, which)
    lines = ax.contour(xs, zs, heights, levels, colors=style.LINE, linewidths=0.8)
    lines.set_linestyle("solid")
    ax.clabel(lines, fontsize="small", fmt=style.value, colors="black")
    if held:
        values = ", ".join(f"{name} = {style.value(v)}" for name, v in held.items())
        title = textwrap.fill(f"Held at {values}", 70, max_lines=2)
        ax.set_title(style.literal(title), fontsize="medium")
    style.legend(ax, entries, "best")
    return figure
