"""Where a fit's shapes and constraints bind, in words."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from sfmastats.formula.design import Design
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.formula.terms.factor import Factor
from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.shapes import FLAGS, shape_rows
from sfmastats.splines.surface import SurfaceBasis

_PLACE = (
    rf"(?: \((?P<group>.*)\))? (?P<flag>{'|'.join(FLAGS)}) "
    r"(?:\[(?P<row>\d+)\]|at the (?P<end>left|right) end)"
)
_LOG = re.compile(r"(?:np\.)?log\((\w+)\)")
# What each flag forbids, and the derivative that it holds at zero.
_FORBIDDEN = {
    "incr": ("fall", 1),
    "decr": ("rise", 1),
    "concave": ("bend up", 2),
    "convex": ("bend down", 2),
}
_MOST_STRETCHES = 4


def _written(value: float, size: float) -> str:
    """Round a value to three digits of some size; a year gets no comma."""
    decimals = max(2 - int(np.floor(np.log10(size))), 0)
    text = f"{value:z{',' * bool(abs(value) >= 1e4)}.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def _stretches(
    basis: SplineBasis, order: int, rows: Sequence[int], is_log: bool
) -> str:
    """Say where a derivative is zero, given which of its B-spline coefficients are."""
    found = []
    for _, run in groupby(enumerate(sorted(set(rows))), lambda pair: pair[1] - pair[0]):
        held = [row for _, row in run]
        # Between these knots, every other B-spline is zero.
        ends = basis.knots[[held[0] + basis.degree, held[-1] + order + 1]]
        points = np.array([*ends, ends.mean()])
        span = np.ptp(basis.breaks)
        points = np.exp(points) if is_log else points
        sizes = points * min(span, 1) if is_log else [span] * 3
        low, high, middle = map(_written, points, sizes)
        found.append(f"from {low} to {high}" if ends[0] < ends[1] else f"near {middle}")
    if len(found) > _MOST_STRETCHES:
        return f"{found[0]} or {found[-1]}, or in {len(found) - 2} places between"
    return " or ".join(found)


def _place(factor: Factor, axis: int, flag: str, found: list[re.Match]) -> str:
    """Say where one flag of one input binds."""
    code, basis = factor.arguments[axis].code, factor.spline
    log = _LOG.fullmatch(code)
    name = log[1] if log else code
    rows = [int(match["row"]) for match in found if match["row"]]
    ends, other = [match["end"] for match in found if match["end"]], ""
    if isinstance(basis, SurfaceBasis):
        # Its rows repeat the input's own along each line of the other input.
        lines, basis = basis.margins[1 - axis].size, basis.margins[axis]
        own = len(shape_rows(basis, (flag,))[0])
        edges = (row // lines - own for row in rows if row >= own * lines)
        ends += [("left", "right")[edge] for edge in edges]
        rows = [r % own if axis else r // lines for r in rows if r < own * lines]
        other = f", for some {factor.arguments[1 - axis].code}" * bool(rows)
    assert basis
    extremes = {"left": "lowest", "right": "highest"}
    places = [f"at its {extremes[end]}" for end in dict.fromkeys(ends)]
    if rows:
        places.insert(0, _stretches(basis, _FORBIDDEN[flag][1], rows, bool(log)))
    return f"where {name} is {' or '.join(places)}{other}"


def _shape_notes(key: str, design: Design, left: list[str]) -> Iterator[str]:
    """Describe the labels that are of this design's shapes, and take them out."""
    prefix, curve = ("", "the curve") if key == PREDICTORS else (f"{key}: ", key)
    for factor in (factor for factor in design.factors if factor.shape):
        for axis, argument in enumerate(factor.arguments):
            pattern = re.compile(re.escape(prefix + argument.code) + _PLACE)
            found: dict[tuple[str, str], list[re.Match]] = {}
            for match in filter(None, map(pattern.fullmatch, list(left))):
                found.setdefault((match["group"], match["flag"]), []).append(match)
                left.remove(match.string)
            for (group, flag), matches in found.items():
                move, order = _FORBIDDEN[flag]
                state = "flat" if order == 1 else f"straight in {argument.code}"
                yield (
                    f"The shape {flag} binds {_place(factor, axis, flag, matches)}: "
                    f"{curve}{f' of {group}' * bool(group)} would {move} there, and "
                    f"is held {state}."
                )


def binding_notes(active: Sequence[str], designs: Mapping[str, Design]) -> list[str]:
    """Turn the labels of `active_constraints` into sentences."""
    left = list(active)
    notes = [
        note
        for key, design in designs.items()
        if key != OUTCOME
        for note in _shape_notes(key, design, left)
    ]
    if "frontier_bounds" in left:
        left.remove("frontier_bounds")
        notes.append("The frontier touches frontier_bounds, and would pass them.")
    if left:
        notes.append(f"Constraints that bind, and so hold exactly: {'; '.join(left)}.")
    return notes
