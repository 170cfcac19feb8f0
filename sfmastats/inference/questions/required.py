"""The input at which the frontier reaches a target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.exceptions import InputError, SFMAWarning, suggestion, warn
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.data.weighted import commonest, quantile
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.inference.uncertainty.limits import Limits
from sfmastats.limits import check_limit
from sfmastats.options import check_alpha, check_flag
from sfmastats.typing import Array

# Points by equal steps, and as many by quantiles: to bracket, and to check a direction.
_COARSE, _FINE = 17, 257
_MOST_ANSWERS = 1_000_000


@dataclass(frozen=True)
class _Slices:
    """The frontier along one variable, at each row of held values."""

    band: Limits
    variable: str
    held: pd.DataFrame
    alpha: float
    scale: OutcomeScale
    divisors: dict[str, float]

    def _rows(self, x: Array, row: Array) -> pd.DataFrame:
        rows = self.held.iloc[row].reset_index(drop=True)
        rows[self.variable] = x
        return rows

    def curves(self, x: Array, row: Array, limits: bool = True) -> Array:
        """Return the frontier, and then its upper limit and its lower limit.

        They are on the left side's scale, or with `divisors` in the outcome's units.
        """
        rows = self._rows(x, row)
        matrix = self.band.design.on_new(rows)[0]
        others = self.band.limits(matrix, self.alpha)[::-1] if limits else ()
        curves = np.array([matrix @ self.band.coefficients, *others])
        if not self.divisors:
            return curves
        powers = [rows[name].to_numpy(float) ** p for name, p in self.divisors.items()]
        return self.scale.to_level(curves) * np.prod(powers, axis=0)

    def on_grid(self, grid: Array, limits: bool = True) -> Array:
        """Return `curves`, by slice and by point of a grid."""
        count = len(self.held)
        at = np.tile(grid, count), np.repeat(np.arange(count), len(grid))
        return self.curves(*at, limits).reshape(-1, count, len(grid))


def _divisors(
    inputs: Inputs, scale: OutcomeScale, divided: bool | None
) -> dict[str, float]:
    """Return the inputs by which the left side is divided, and the target is not."""
    numeric = inputs.designs[PREDICTORS].variables(numeric=True)
    found = {name: power for name, power in scale.divisors if name in numeric}
    if divided is not None:
        if not found:
            raise InputError(f"No input divides {scale.name}, so drop divided=.")
        return {} if check_flag("divided", divided) else found
    if found:
        warn(
            f"target is taken for the outcome itself, before it is divided by "
            f"{' and '.join(found)}. For a target of {scale.name}, give divided=True; "
            "divided=False keeps this reading.",
            SFMAWarning,
        )
    return found


def _targets(target: Any, scale: OutcomeScale) -> tuple[Array, Array]:
    """Return the targets as they were given, and on the scale of the left side."""
    given = as_numbers("target", np.atleast_1d(target))
    if given.ndim > 1 or not len(given) or not np.isfinite(given).all():
        raise InputError("target must be a finite number, or a list of them.")
    left = scale.from_level(given)
    if not np.isfinite(left).all():
        low, high = scale.to_level([-np.inf, np.inf])
        raise InputError(
            f"target is in the units of {scale.name}, so it must lie strictly between "
            f"{low:g} and {high:g}, and {given[~np.isfinite(left)][0]:g} does not."
        )
    return given, left


def _own_values(inputs: Inputs, variable: str) -> Array:
    design = inputs.designs[PREDICTORS]
    numeric = design.variables(numeric=True)
    if not isinstance(variable, str) or variable not in numeric:
        raise InputError(
            f"{variable!r} is not a numeric variable of the frontier; those are "
            f"{numeric}.{suggestion(variable, numeric)}"
        )
    if any(inputs.columns[name].ndim > 1 for name in design.variables()):
        raise InputError("required needs a formula whose variables are single columns.")
    values = as_numbers(variable, inputs.columns[variable])
    values = values[np.isfinite(values) & (inputs.weights > 0)]
    if not np.ptp(values):
        raise InputError(f"{variable} has one value, so there is no range to search.")
    return values


def _held(inputs: Inputs, variable: str, at: Any) -> pd.DataFrame:
    """Return the other variables: as given, or at their medians or commonest levels."""
    design = inputs.designs[PREDICTORS]
    others = [name for name in design.variables() if name != variable]
    if isinstance(at, pd.Series):
        given = at.to_frame().T.infer_objects()
    elif isinstance(at, Mapping | None):
        lengths = {len(value) for value in (at or {}).values() if np.ndim(value)}
        if len(lengths) > 1:
            raise InputError("The lists in at must be of one length.")
        given = pd.DataFrame(dict(at or {}), None if lengths else [0])
    elif isinstance(at, pd.DataFrame):
        given = at
    else:
        raise InputError(
            'at must be a dict, such as {"x": 2}, a Series or a DataFrame.'
        )
    # Rows of the data may bring their other columns along.
    spare = () if isinstance(at, Mapping) else inputs.table().columns
    for name in (name for name in given if name not in others and name not in spare):
        raise InputError(
            f"at has {name!r}, which is not among the frontier's other variables: "
            f"{others}.{suggestion(name, others)}"
        )
    held = given[[name for name in others if name in given]].copy()
    if not len(held) or held.isna().to_numpy().any():
        raise InputError("at is empty or has missing values. Fill them in.")
    levels = design.variables(numeric=False)
    for name in (name for name in others if name not in given):
        column = inputs.columns[name]
        if column.dtype.kind not in "iuf" or name not in design.variables(numeric=True):
            held[name] = commonest(column, inputs.weights)
        else:  # a variable that also makes a category must keep a value that it has
            known = column.notna().to_numpy()
            way: Any = "lower" if name in levels else "linear"
            held[name] = quantile(column[known], inputs.weights[known], 0.5, way)
    return held


def _grid(values: Array, count: int) -> Array:
    shares = np.linspace(0, 1, count)
    steps = np.linspace(values.min(), values.max(), count)
    return np.union1d(steps, np.quantile(values, shares))


def _directions(slices: _Slices, grid: Array) -> Array:
    """Return whether each slice rises (1), falls (-1) or is flat (0)."""
    curves = slices.on_grid(grid, limits=False)[0]
    rounding = 1e-7 * np.ptp(curves, axis=1) + 1e-12 * np.abs(curves).max(axis=1)
    rises = (curves - np.minimum.accumulate(curves, axis=1)).max(axis=1) > rounding
    falls = (np.maximum.accumulate(curves, axis=1) - curves).max(axis=1) > rounding
    if (rises & falls).any():
        name, curve = slices.variable, curves[(rises & falls).argmax()]
        turn = curve.argmax() if 0 < curve.argmax() < len(grid) - 1 else curve.argmin()
        raise InputError(
            f"The frontier is not monotone in {name}: it turns near {grid[turn]:.4g}, "
            f"so a target has no one answer. Fit bs_shape({name}, incr), or decr."
        )
    return 1.0 * rises - falls


def _crossings(slices: _Slices, values: Array, targets: Array) -> Array:
    """Return the estimate and its limits, by slice and by target."""
    grid, signs = _grid(values, _COARSE), _directions(slices, _grid(values, _FINE))
    curves = slices.on_grid(grid)
    # A flat fit under a shape shows its direction in its band.
    falls = (curves[1:, :, -1] < curves[1:, :, 0]).all(axis=0)
    signs[signs == 0] = np.where(falls, -1, 1)[signs == 0]

    shape = (3, len(signs), len(targets))
    answer, row, aim = (part.ravel() for part in np.indices(shape))
    # The limit that reaches the target first gives the least input.
    curve = np.where((answer > 0) & (signs[row] < 0), 3 - answer, answer)
    short = signs[row, None] * (curves[curve, row] - targets[aim, None]) < 0
    # Past the upper limit, the target must stay reached.
    last = np.where(short.any(axis=1), len(grid) - short[:, ::-1].argmax(axis=1), 0)
    first = np.where(short.all(axis=1), len(grid), short.argmin(axis=1))
    cell = np.where(answer == 2, last, first)
    found = np.append(grid, np.inf)[cell]
    is_unknown = np.isnan(curves[curve, row, 0])

    def gap(x: Array, at: Array) -> Array:
        levels = slices.curves(x, row[at])[curve[at], np.arange(len(x))]
        gaps = signs[row[at]] * (levels - targets[aim[at]])
        # On a flat stretch at the target, the search must go on to its left end.
        return np.where(gaps == 0, 1e-300, gaps)

    inside = np.flatnonzero((cell > 0) & (cell < len(grid)))
    if len(inside):
        root = elementwise.find_root(
            gap,
            (grid[cell[inside] - 1], grid[cell[inside]]),
            args=(inside,),
            tolerances={"xatol": 1e-14 * np.ptp(grid), "xrtol": 1e-10, "fatol": 0},
        )
        found[inside] = np.where(root.success, root.bracket[1], found[inside])
    return np.where(is_unknown, np.nan, found).reshape(3, -1).T


def required(
    inputs: Inputs,
    band: Limits,
    scale: OutcomeScale,
    variable: str,
    target: Any,
    at: Any,
    alpha: float,
    divided: bool | None = None,
) -> pd.DataFrame:
    """Invert the frontier and its band; see ``SFMAResults.required``."""
    values = _own_values(inputs.with_rows(), variable)
    divisors = _divisors(inputs, scale, divided)
    given, targets = _targets(target, replace(scale, kind=None) if divisors else scale)
    held = _held(inputs, variable, at)
    size = len(held) * max(len(given), _FINE // 10)
    check_limit("The size of target and at", size, _MOST_ANSWERS, "Ask for fewer.")
    slices = _Slices(band, variable, held, check_alpha(alpha), scale, divisors)
    index = pd.Index(given, name="target")
    if len(held) > 1:
        index = pd.MultiIndex.from_product([held.index.to_flat_index(), index])
    found = _crossings(slices, values, targets)
    return pd.DataFrame(found, index, ["required", "lower", "upper"])
