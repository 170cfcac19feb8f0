"""The frontiers of several fits, drawn over their data."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.exceptions import InputError, about, check_choice
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.outcome_scale import outcome_name, outcome_values
from sfmastats.plots import style
from sfmastats.plots.frontier import (
    Decoration,
    draw_points,
    label_axes,
    outcome_scale,
)
from sfmastats.plots.frontier_slice import Partial, moving_variables, partial_along
from sfmastats.typing import Array, Fits

# Safe for colour-blind readers, and unlike the points. The two counts share no factor,
# so 28 curves all differ, and curves that coincide show through each other's dashes.
_COLOURS = (style.LINE, "#009e73", "#cc79a7", "#e69f00", "k", "#56b4e9", "#882255")
_DASHES = ("-", "--", "-.", ":")
_MOST_INSIDE = 7
_NEAREST_ROWS = 200


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-9, 0)


def _check_outcomes(fits: Fits, partials: dict[Any, Partial]) -> None:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if _same(outcome_values(first), outcome_values(fit)):
            continue
        names = ["".join(outcome_name(f).split()) for f in (first, fit)]
        # Every array is called y, so at the same x the name proves nothing.
        unnamed = any(f.inputs.designs[OUTCOME].from_array for f in (first, fit))
        at_same_x = _same(partials[first_name].x, partials[name].x)
        if names[0] != names[1] or (unnamed and at_same_x):
            raise InputError(
                f"{first_name!r} and {name!r} are fits of different outcomes "
                f"({outcome_name(first)}, {outcome_name(fit)}), so they can't share an "
                "axis. If one is the other's log, write np.log(...) in its formula."
            )


def _partials(fits: Fits, variable: str | None) -> dict[Any, Partial]:
    """Move every fit along one variable, with the others held at the same values."""
    if variable is None:
        moving = [moving_variables(fit.inputs) for fit in fits.values()]
        shared = (name for name in moving[0] if all(name in m for m in moving))
        variable = next(shared, next(iter(moving[0]), None))
    partials, held = {}, dict[str, Any]()
    for name, fit in fits.items():
        with about(name):
            fit.fittedvalues  # noqa: B018 - a fit that has no frontier says why
            along = partial_along(fit.inputs, variable, by_group=False)
        own = {key: held.setdefault(key, value) for key, value in along.held.items()}
        for key, value in own.items():
            along.rows[key] = value
        partials[name] = replace(along, held=own)
    return partials


def _marked(fits: Fits, trimmed: Any) -> list[Any]:
    """Return the name of the fit whose trimmed rows are marked, if there is one."""
    if trimmed is False:
        return []
    if trimmed is not None:
        check_choice("trimmed", str(trimmed), map(str, fits))
        fits = {name: fit for name, fit in fits.items() if str(name) == str(trimmed)}
    trimming = [name for name, f in fits.items() if np.any(getattr(f, "trimmed", 0))]
    return trimming if len(trimming) == 1 else []


def _points(fits: Fits, partials: dict[Any, Partial]) -> tuple[Array, Array]:
    """Return the rows of the first fit, then those that only later fits have."""
    xs, ys, seen = [], [], np.empty(0, complex)
    for name, fit in fits.items():
        along = partials[name]
        # Single precision hides the rounding of a log that was undone.
        keys = along.x + 1j * outcome_values(fit).astype(np.float32)
        fresh = ~np.isin(keys, seen)
        if fresh.any():
            xs.append(along.x[fresh])
            ys.append(outcome_scale(fit.inputs, True).undo(along.outcome(fit))[fresh])
            seen = np.r_[seen, keys[fresh]]
    return np.concatenate(xs), np.concatenate(ys)


def _curve(fit: Any, along: Partial) -> tuple[Array, Array]:
    grid = along.grid(along.groups[""])
    # DEA's corners are rows, which an even grid would cut off.
    nearest = np.argsort(np.abs(fit.resid.to_numpy()))[:_NEAREST_ROWS]
    steps = np.union1d(grid[along.variable], along.x[nearest])
    if steps[0] > 0:
        steps = np.union1d(steps, np.geomspace(steps[0], steps[-1], 100)[1:-1])
    grid = grid.iloc[np.zeros(len(steps), int)].reset_index(drop=True)
    grid[along.variable] = steps
    return steps, outcome_scale(fit.inputs, True).undo(fit.predict(grid).to_numpy())


def draw_frontiers(
    fits: Fits,
    variable: str | None,
    ax: Axes | None,
    logs: dict[str, bool],
    trimmed: Any,
) -> Figure:
    """Draw several fits; see `plot_frontiers`."""
    partials, marked = _partials(fits, variable), _marked(fits, trimmed)
    _check_outcomes(fits, partials)
    lead = marked[0] if marked else next(iter(fits))
    x, y = _points({lead: fits[lead], **fits}, partials)
    for which, values in (("x", x), ("y", y)):
        if logs.get(which) and (values <= 0).any():
            raise InputError(
                f"log{which}=True needs values above zero, and the least is "
                f"{np.nanmin(values):g}."
            )
    curves = {}
    for name, fit in fits.items():
        with about(name):
            curves[name] = _curve(fit, partials[name])

    figure, ax = style.canvas(ax)
    entries: list[tuple[Any, str]] = []
    for position, (name, (steps, frontier)) in enumerate(curves.items()):
        (line,) = ax.plot(
            steps,
            np.where(frontier > 0, frontier, np.nan) if logs.get("y") else frontier,
            color=_COLOURS[position % len(_COLOURS)],
            linestyle=_DASHES[position % len(_DASHES)],
            linewidth=1.8,
            zorder=4,
        )
        entries.append((line, str(name)))
    cut = np.zeros(len(x), bool)
    if marked:
        cut[: len(partials[lead].x)] = fits[lead].trimmed
    every = np.ones(len(x), bool)
    dots, *crosses = draw_points(ax, x, y, every, Decoration(cut), style.POINTS)
    entries += [dots, *((handle, f"{text} in {lead}") for handle, text in crosses)]

    held = {key: value for p in partials.values() for key, value in p.held.items()}
    inputs, along = fits[lead].inputs, replace(partials[lead], held=held)
    label_axes(ax, inputs, along, outcome_scale(inputs, True))
    if logs:
        ax.set(xscale="linear", yscale="linear")
    for which in (which for which, is_log in logs.items() if is_log):
        style.log_axis(ax, which)
    style.legend(ax, entries, "best" if len(fits) <= _MOST_INSIDE else "upper left")
    if len(fits) > _MOST_INSIDE and (legend := ax.get_legend()):
        legend.set_bbox_to_anchor((1, 1))
    return figure
