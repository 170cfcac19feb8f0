"""Curves and bands that show where no kept row supports them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from sfmastats.typing import Array

UNSUPPORTED = "No kept rows here"
# As shares of the axis: a stretch past the last row that is too short to be seen, and
# a gap between two rows that is worth marking.
_UNSEEN, _WIDE_GAP = 0.01, 0.25
# Few distinct values are far apart by design, so a gap must also span this many others.
_SPACINGS = 10


def supported_stretches(x: Array, kept: Array, on_logs: bool) -> Array:
    """Return the start and end of each stretch of `x` that has kept rows, as rows."""
    values = np.unique(x[kept])
    if not len(values):
        return np.empty((0, 2))
    place: Any = np.log if on_logs else np.asarray
    low, high = x.min(), x.max()
    span, gaps = place(high) - place(low), np.diff(place(values))
    wide = np.flatnonzero(gaps > span * max(_WIDE_GAP, _SPACINGS / len(values)))
    starts, ends = values[np.r_[0, wide + 1]], values[np.r_[wide, -1]]
    if place(starts[0]) - place(low) <= _UNSEEN * span:
        starts[0] = low
    if place(high) - place(ends[-1]) <= _UNSEEN * span:
        ends[-1] = high
    return np.column_stack([starts, ends])


def _runs(is_on: Array) -> Iterator[slice]:
    """Yield the points of each run of segments that are on."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return (slice(a, b + 1) for a, b in zip(edges[::2], edges[1::2], strict=True))


class Curve:
    """The steps of a curve, cut into stretches with and without kept rows."""

    def __init__(self, steps: Array, stretches: Array) -> None:
        starts, ends = stretches.T[:, :, None]
        self.steps = steps
        self._held = ((starts <= steps) & (steps <= ends)).any(axis=0)
        self._spans = ((starts <= steps[:-1]) & (steps[1:] <= ends)).any(axis=0)

    def _joined(self, values: Array, spans: Array) -> tuple[Array, Array]:
        """Return the runs of some segments as one line, with a NaN between runs."""
        points, gap = np.array([self.steps, values]), np.full((2, 1), np.nan)
        parts = [part for run in _runs(spans) for part in (gap, points[:, run])]
        x, y = np.hstack(parts[1:] or [np.empty((2, 0))])
        return x, y

    def draw(self, ax: Axes, values: Array, **look: Any) -> tuple[Any, Any]:
        """Draw the curve; return its line, and the dotted line if it has one."""
        (line,) = ax.plot(
            *self._joined(values, self._spans), linewidth=1.8, zorder=4, **look
        )
        if self._spans.all():
            return line, None
        look.update(linestyle=(0, (1, 2)), linewidth=1.3, zorder=4)
        # Unlike plot, add_artist leaves the axes' limits alone.
        return line, ax.add_artist(Line2D(*self._joined(values, ~self._spans), **look))

    def draw_band(self, ax: Axes, limits: Array, y: Array, colour: str) -> Any:
        """Draw a band, fainter without support; it widens the axes only so far.

        `y` holds the heights of the points.
        """
        low, high = np.nanmin(y), np.nanmax(y)
        span = high - low
        limits = np.nan_to_num(
            limits, nan=np.nan, posinf=high + 1e3 * span, neginf=low - 1e3 * span
        )
        known = np.isfinite(limits.sum(axis=1))
        drawn = []
        for spans, opacity in ((self._spans, 0.22), (~self._spans, 0.08)):
            outlines = [
                np.column_stack(
                    [
                        np.r_[self.steps[run], self.steps[run][::-1]],
                        np.r_[limits[run, 0], limits[run, 1][::-1]],
                    ]
                )
                for run in _runs(spans & known[1:] & known[:-1])
            ]
            band = PolyCollection(outlines, color=colour, alpha=opacity, lw=0, zorder=3)
            drawn.append(ax.add_collection(band, autolim=False) if outlines else band)
        shown = np.clip(limits[self._held & known], low - span / 2, high + span / 2)
        ax.update_datalim(np.column_stack([shown.ravel()] * 2), updatex=False)
        return drawn[0]
