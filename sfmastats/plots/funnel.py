"""The funnel plot of a meta-analysis."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.meta.studies import Studies
from sfmastats.inference.uncertainty.band import normal_quantile
from sfmastats.plots import names, style
from sfmastats.plots.frontier import Decoration, draw_points
from sfmastats.plots.frontier_slice import Drawable
from sfmastats.typing import Array

_CONTOURS = {0.1: "0.95", 0.05: "0.88", 0.01: "0.8"}


@dataclass(frozen=True)
class Funnel:
    """What a funnel plot shows.

    Attributes
    ----------
    studies : Studies
        The rows.
    x : ndarray
        Their effects, or with moderators their residuals.
    centre : float or None
        The pooled effect; None with moderators.
    scale : OutcomeScale
        What the horizontal axis shows.
    chosen : Highlight or None
        The points to name.
    """

    studies: Studies
    x: Array
    centre: float | None
    scale: OutcomeScale
    chosen: names.Highlight | None

    @classmethod
    def of(
        cls,
        fit: Drawable,
        studies: Studies,
        scale: OutcomeScale,
        label: object,
        highlight: object,
    ) -> "Funnel":
        """Lay out a fit; see ``plot_funnel`` of the results."""
        if scale.kind != "log" or scale.shift:
            scale = OutcomeScale(None, fit.inputs.designs[OUTCOME].names[0])
        resid, chosen = fit.resid.to_numpy(), None
        if label is not None or highlight is not None:
            distance = np.abs(resid) / np.sqrt(studies.se**2 + studies.between)
            distance[~studies.counted] = np.nan
            labels = names.row_labels(fit.inputs, label)
            chosen = names.choose_points(labels, distance, highlight)
        fitted = fit.fittedvalues.to_numpy()[studies.counted]
        if np.ptp(fitted):
            return cls(studies, resid, None, scale, chosen)
        return cls(studies, studies.y, float(fitted[0]), scale, chosen)


def draw_funnel(
    funnel: Funnel, alpha: float, contours: bool, xlabel: str | None, ax: Axes | None
) -> Figure:
    """Draw a funnel plot; see ``plot_funnel`` of the results."""
    studies, shown, centre = funnel.studies, funnel.scale.to_level, funnel.centre or 0.0
    has_moderators, counted = funnel.centre is None, studies.counted
    if contours and has_moderators:
        raise InputError(
            "contours=True shows each study's own significance, which the residuals "
            "of a fit with moderators don't have. Draw it for a fit without them."
        )
    errors = np.linspace(0, 1.08 * studies.se[counted].max() or 1.0, 100)
    sides = normal_quantile(alpha) * np.array([[-1], [1]])
    between = float(studies.shares @ studies.between)
    inner, outer = (centre + sides * np.sqrt(errors**2 + v) for v in (0, between))
    reach = 1.06 * max(np.abs(funnel.x[counted] - centre).max(), outer.max() - centre)
    view = centre + reach * np.array([-1, 1])
    if contours:
        view = np.array([min(view[0], -reach / 4), max(view[1], reach / 4)])

    figure, ax = style.canvas(ax)
    entries: list = []
    for pvalue, grey in _CONTOURS.items() if contours else ():
        edge = normal_quantile(pvalue) * errors
        for side, end in zip((-1, 1), view, strict=True):
            far = side * np.maximum(edge, abs(end))
            area = ax.fill_betweenx(
                errors, shown(side * edge), shown(far), color=grey, lw=0
            )
        entries.append((area, f"p < {pvalue:g}"))
    level = f"{100 * (1 - alpha):g}%"
    if not contours:
        ax.fill_betweenx(errors, *shown(inner), color=style.LINE, alpha=0.08, lw=0)
    line = ax.axvline(float(shown(centre)), color=style.LINE, lw=1.2)
    entries.append((line, "Fitted value" if has_moderators else "Pooled effect"))
    line = ax.plot(shown(inner.T), errors, color=style.LINE, lw=0.8)[0]
    entries.append((line, f"{level} of sampling error"))
    if between:
        line = ax.plot(shown(outer.T), errors, "--", color=style.LINE, lw=0.8)[0]
        entries.append((line, f"{level} with heterogeneity"))
    x = shown(funnel.x)
    points = draw_points(ax, x, studies.se, counted, Decoration(studies.trimmed), "k")
    entries += points[1:]

    ax.set(xlim=shown(view), ylim=(errors[-1], 0))
    name, is_log = funnel.scale.name, funnel.scale.kind == "log"
    if has_moderators:
        name = f"{name} over its fitted value" if is_log else f"Residual of {name}"
    ax.set_xlabel(style.literal(name if xlabel is None else xlabel))
    ax.set_ylabel("Standard error" + " of the log" * is_log)
    if is_log:
        style.log_axis(ax, "x")
    style.legend_above(ax, entries)
    if funnel.chosen:
        names.name_points(ax, x, studies.se, funnel.chosen)
    return figure
