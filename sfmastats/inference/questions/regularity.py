"""Whether the frontier has, at each row, the slopes and curvature that theory asks."""

from functools import partial

import numpy as np
import pandas as pd

from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.terms.differences import difference_quotient
from sfmastats.inference.questions.elasticities import ROUNDING, Elasticities
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.typing import Array

# The error of an elasticity's numerical slope. A linear frontier is just concave.
_BLUR = 1e-6


def _prices(specification: Specification, found: Elasticities) -> list[str]:
    """Return a cost frontier's prices: those in which it is homogeneous."""
    quantities = found.quantities
    names = quantities.names
    if quantities.summed:
        return [name for name in names if name not in quantities.summed]
    if declared := specification.settings.homogeneous:
        return [name for name in names if name in declared]
    divisors = [name for name, _ in quantities.scale.divisors if name in names]
    if len(divisors) == 1:
        # The other prices stand over this one, so that their rates cancel its rate.
        others = [name for name in names if name not in divisors]
        rates = np.column_stack([found.rates[n].ravel() for n in divisors + others])
        rates = rates[np.isfinite(rates).all(axis=1)]
        is_price = np.linalg.lstsq(rates[:, 1:], -rates[:, 0], rcond=None)[0] > 0.5
        if np.allclose(rates[:, 1:] @ is_price, -rates[:, 0], atol=_BLUR):
            return divisors + [
                n for n, is_one in zip(others, is_price, strict=True) if is_one
            ]
    raise InputError(
        f"It is not known which of {names} are prices, in which cost must be concave. "
        "Name the others with outputs=, or fit with homogeneous=."
    )


def _curvature(
    found: Elasticities, point: Point, names: list[str]
) -> tuple[Array, Array]:
    """Return the complete rows' elasticities, and x_i x_j f_ij / f."""
    quantities, index = found.quantities, found.index[found.complete]

    def moved(name: str, values: Array) -> Array:
        columns = {**found.columns, quantities.column(name): pd.Series(values)}
        frontier = quantities.design.matrix(columns, index) @ point[FRONTIER]
        changes = (quantities.rate(n, columns, index) @ point[FRONTIER] for n in names)
        each = zip(names, changes, strict=True)
        return np.column_stack([quantities.elasticity(n, frontier, c) for n, c in each])

    rows = [found.names.index(name) for name in names]
    first = found.values(point)[rows][:, found.complete].T
    second = np.zeros((len(index), len(names), len(names)))
    for at, name in enumerate(names):
        if (column := quantities.column(name)) in quantities.design.variables():
            x = as_numbers(name, found.columns[column])
            slopes = difference_quotient(partial(moved, name), x)
            second[:, at] = slopes * (x[:, None] if column == name else 1)
    second += first[:, :, None] * (first[:, None, :] - np.eye(len(names)))
    return first, (second + second.swapaxes(1, 2)) / 2


def regularity(
    specification: Specification, found: Elasticities, point: Point
) -> pd.DataFrame:
    """Check each row; see ``SFMAResults.regularity``."""
    is_cost, names = specification.settings.cost, found.quantities.names
    curved = _prices(specification, found) if is_cost else names
    slopes = found.by_row(point)[names].to_numpy()
    largest = np.where(np.isnan(slopes).any(axis=1), np.nan, 0.0)
    if curved and found.complete.any():
        first, second = _curvature(found, point, curved)
        if not is_cost:  # only moves along the isoquant count
            sizes = np.linalg.norm(first, axis=1, keepdims=True)
            normal = np.divide(
                first, sizes, np.zeros_like(first), where=sizes > ROUNDING
            )
            along = np.eye(len(curved)) - normal[:, :, None] * normal[:, None, :]
            second = along @ second @ along
        is_known = np.isfinite(second.sum(axis=(1, 2)))
        values = np.linalg.eigvalsh(np.where(is_known[:, None, None], second, 0))
        largest[found.complete] += np.where(is_known, values[:, -1], np.nan)
    monotone, bends = (slopes >= -ROUNDING).all(axis=1), largest <= _BLUR
    columns = {"monotone": monotone, "curvature": bends, "regular": monotone & bends}
    table = pd.DataFrame(columns, found.index)
    if (unknown := np.isnan(largest)).any():
        table = table.astype("boolean")
        table[unknown] = pd.NA
    table.attrs.update(inputs=names, curved_in=curved)
    return table
