"""A part of a large fit, which is enough to show any fault that matters."""

from dataclasses import replace

import numpy as np

from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.specification import Specification
from sfmastats.formula.inputs import Inputs
from sfmastats.typing import Array

# Runs of adjacent units are taken, so that neighbours can still be compared.
_RUNS = 100
# So many rows of each column's rarest kind are added, or a dummy might be lost.
_RARE = 5


def sampled_units(specification: Specification, most_rows: int) -> Array | None:
    """Return a mask of the units to check, or None for all."""
    sample = specification.sample
    count = sample.n_units * most_rows // len(sample.y)
    if count >= sample.n_units:
        return None
    period = max(sample.n_units // _RUNS, 1)
    length = max(count, 20) * period / sample.n_units
    places = np.arange(sample.n_units)
    chosen = (
        places % period < length
        if length >= 1
        else places % (sample.n_units // max(count, 20) or 1) == 0
    )
    owners, taken = sample.for_rows(places), sample.for_rows(chosen)
    for design in sample.designs.values():
        if design is not None and len(design) == len(owners):
            for column in np.flatnonzero(
                np.count_nonzero(design[taken], axis=0) < _RARE
            ):
                chosen[owners[np.flatnonzero(design[:, column])[:_RARE]]] = True
    return chosen


def on_units(
    specification: Specification,
    estimates: Estimates,
    clusters: Array | None,
    units: Array,
) -> tuple[Inputs, Estimates, Array | None]:
    """Return the inputs, the estimates and the clusters of some units."""
    trimmed, cut = estimates.trimmed, estimates.cut_rows
    estimates = replace(
        estimates,
        trimmed=None if trimmed is None else trimmed[units],
        cut_rows=None if cut is None else cut[specification.sample.for_rows(units)],
    )
    if clusters is not None:
        counted = specification.counted
        clusters = clusters[units if counted is None else units[counted]]
    return (
        specification.inputs.cut(specification.units.for_rows(units)),
        estimates,
        clusters,
    )
