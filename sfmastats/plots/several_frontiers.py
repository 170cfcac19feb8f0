"""The frontiers of several fits, drawn over their data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.estimation.outcome_scale import scale_of
from sfmastats.exceptions import InputError, about, check_choice
from sfmastats.formula.inputs import OUTCOME
from sfmastats.plots import names, style
from sfmastats.plots.frontier import (
    Decoration,
    chosen_points,
    curve_of,
    draw_points,
    label_axes,
    wants_logs,
)
from sfmastats.plots.frontier_slice import (
    Drawable,
    Partial,
    moving_variables,
    partial_along,
)
from sfmastats.plots.least_input import LeastInput
from sfmastats.plots.support import UNSUPPORTED, Curve
from sfmastats.typing import Array

# Safe for colour-blind readers, and unlike the points. The two counts share no factor,
# so 28 curves all differ, and curves that coincide show through each other's dashes.
_COLOURS = (style.LINE, "#009e73", "#cc79a7", "#e69f00", "k", "#56b4e9", "#882255")
_DASHES = ("-", "--", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MOST_INSIDE = 7
_NEAREST_ROWS = 200
_MOVED = "Points are moved there by {}, so some may lie beyond the other frontiers"
_UNMOVED = "Points keep their own values of these, so some may lie beyond a frontier"

Fits = Mapping[Any, Drawable]


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-9, 0)


def _outcome(fit: Drawable) -> Array:
    return scale_of(fit.model).to_level(fit.inputs.matrices[OUTCOME][:, 0])


def _is_outcome_of(fit: Drawable, other: Drawable) -> bool:
    """Whether two fits explain one outcome, by its values or else by its name."""
    if _same(_outcome(fit), _outcome(other)):
        return True
    one, two = ("".join(scale_of(f.model).name.split()) for f in (fit, other))
    return one == two


def _facing_one_way(fits: Fits) -> Fits:
    """Turn round any DEA whose one input is the outcome of another fit."""
    turned = {name: LeastInput.of(fit) for name, fit in fits.items()}
    leader = next((fits[name] for name in fits if not turned[name]), None)
    leader = leader or next(iter(fits.values()))
    return {
        name: other if other and _is_outcome_of(other, leader) else fits[name]
        for name, other in turned.items()
    }


def _check_outcomes(fits: Fits, partials: dict[Any, Partial]) -> None:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if _same(_outcome(first), _outcome(fit)):
            continue
        one, other = (scale_of(f.model).name for f in (first, fit))
        # Every array is called y, so at the same x the name proves nothing.
        unnamed = any(f.inputs.designs[OUTCOME].from_array for f in (first, fit))
        at_same_x = _same(partials[first_name].x, partials[name].x)
        if "".join(one.split()) != "".join(other.split()) or (unnamed and at_same_x):
            raise InputError(
                f"{first_name!r} and {name!r} are fits of different outcomes "
                f"({one}, {other}), so they can't share an axis. If one is the other's "
                'log, write np.log(...) in its formula, or give outcome_scale="log".'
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


def _heights(fit: Drawable, along: Partial) -> Array:
    return scale_of(fit.model).to_level(along.outcome(fit))


def _points(fits: Fits, partials: dict[Any, Partial]) -> tuple[Array, Array, Array]:
    """Return the rows of the first fit, then those that only later fits count.

    The third array says which of them to draw.
    """
    parts: list[tuple[Array, Array, Array]] = []
    seen = np.empty(0, complex)
    for name, fit in fits.items():
        along = partials[name]
        # Single precision hides the rounding of a log that was undone.
        keys = along.x + 1j * _outcome(fit).astype(np.float32)
        fresh = ~np.isin(keys, seen) & along.counted
        if fresh.any():
            rows = fresh if parts else slice(None)
            parts.append((along.x[rows], _heights(fit, along)[rows], fresh[rows]))
            seen = np.r_[seen, keys[fresh]]
    x, y, counted = map(np.concatenate, zip(*parts, strict=True))
    return x, y, counted


def _curve(fit: Drawable, along: Partial, on_logs: bool) -> tuple[Curve, Array]:
    # DEA's corners are rows, which an even grid would cut off.
    members, trimmed = along.counted, getattr(fit, "trimmed", None)
    nearest = np.argsort(np.abs(fit.resid.to_numpy()[members]))[:_NEAREST_ROWS]
    curve = curve_of(along, members, trimmed, on_logs, along.x[members][nearest])
    frontier = fit.predict(along.grid(members, curve.steps)).to_numpy()
    return curve, scale_of(fit.model).to_level(frontier)


def draw_frontiers(
    fits: Fits,
    variable: str | None,
    ax: Axes | None,
    logs: dict[str, bool],
    trimmed: Any,
    label: Any = None,
    highlight: Any = None,
) -> Figure:
    """Draw several fits; see `plot_frontiers`."""
    fits = _facing_one_way(fits)
    partials, marked = _partials(fits, variable), _marked(fits, trimmed)
    _check_outcomes(fits, partials)
    lead = marked[0] if marked else next(iter(fits))
    x, y, counted = _points({lead: fits[lead], **fits}, partials)
    for which, values in (("x", x[counted]), ("y", y[counted])):
        if logs.get(which) and (values <= 0).any():
            raise InputError(
                f"log{which}=True needs values above zero, and the least is "
                f"{np.nanmin(values):g}."
            )
    inputs, along = fits[lead].inputs, partials[lead]
    on_logs = logs.get("x", False) if logs else wants_logs(inputs, along)
    on_logs &= bool(x[counted].min() > 0)
    chosen = chosen_points(fits[lead], along, y[: len(along.x)], label, highlight)
    curves = {}
    for name, fit in fits.items():
        with about(name):
            curves[name] = _curve(fit, partials[name], on_logs)

    figure, ax = style.canvas(ax)
    entries: list[tuple[Any, str]] = []
    unsupported = []
    for position, (name, (curve, frontier)) in enumerate(curves.items()):
        line, dotted = curve.draw(
            ax,
            np.where(frontier > 0, frontier, np.nan) if logs.get("y") else frontier,
            color=_COLOURS[position % len(_COLOURS)],
            linestyle=_DASHES[position % len(_DASHES)],
        )
        is_short = not getattr(fits[name], "converged", True)
        entries.append((line, str(name) + " (did not converge)" * is_short))
        unsupported += [(dotted, UNSUPPORTED)] * bool(dotted)
    cut = np.zeros(len(x), bool)
    if marked:
        cut[: len(along.x)] = getattr(fits[lead], "trimmed", False)
    dots, *crosses = draw_points(ax, x, y, counted, Decoration(cut), style.POINTS)
    entries += [*unsupported[:1], dots]
    entries += [(handle, f"{text} in {lead}") for handle, text in crosses]

    held = {key: value for p in partials.values() for key, value in p.held.items()}
    remark = _MOVED.format(lead) if along.held else _UNMOVED
    scale, along = scale_of(fits[lead].model), replace(along, held=held)
    label_axes(ax, inputs, along, scale, remark * (len(fits) > 1))
    if logs:
        ax.set(xscale="linear", yscale="linear")
    for which in (which for which, is_log in logs.items() if is_log):
        style.log_axis(ax, which)
    style.legend(ax, entries, "best" if len(fits) <= _MOST_INSIDE else "upper left")
    if len(fits) > _MOST_INSIDE and (legend := ax.get_legend()):
        legend.set_bbox_to_anchor((1, 1))
    if chosen:
        names.name_points(ax, x, y, chosen)
    return figure
