"""Clusters: their codes, their sums of scores, and what too few of them spoil."""

from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates, row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.design import Design
from sfmastats.formula.rank import list_names
from sfmastats.linalg import take, unit_columns
from sfmastats.typing import Array

# With fewer clusters, a 5% test rejects a true value over twice as often as it should.
_FEWEST_CLUSTERS = 6
# A dummy for two clusters keeps half of its variance, and one for three keeps 2/3.
_LEAST_SHARE = 0.6
_CHUNK_CELLS = 1_000_000


def cluster_codes(specification: Specification, ways: list[Any]) -> Array:
    """Return a code for each counted unit; a column of them for each of two ways."""
    codes = [_codes(specification, way) for way in ways]
    return codes[0] if len(codes) == 1 else np.column_stack(codes)


def _codes(specification: Specification, groups: Any) -> Array:
    labels = specification.inputs.labels_for("groups", groups)
    codes = pd.factorize(labels)[0]
    if (codes < 0).any():
        rows = name_rows(specification.inputs.index, codes < 0)
        raise InputError(
            f"groups is missing in {rows}. Drop those rows, and fit again."
        )
    codes = specification.units.one_each(
        "groups", codes, "a cluster must hold whole entities."
    )
    if specification.counted is not None:
        codes = pd.factorize(take(codes, specification.counted))[0]
    if not codes.any():
        raise InputError("groups has one value, and clustering needs two or more.")
    return codes


def _ways(clusters: Array) -> Array:
    return clusters.reshape(len(clusters), -1).T


def count_clusters(clusters: Array, weights: Array | None) -> int:
    """Return how many clusters have weight; of two ways, the smaller number."""
    return min(int(np.count_nonzero(np.bincount(w, weights))) for w in _ways(clusters))


def clustered_products(
    scores: Array, weights: Array | None, clusters: Array, row_factor: float | None
) -> Array:
    """Return the outer products of the clusters' scores, given a column for each unit.

    Two ways add, less what they share (Cameron, Gelbach and Miller, 2011), so the sum
    may be indefinite. With `row_factor`, each part gets its small-sample factor.
    """
    parts = [(1, way) for way in _ways(clusters)]
    if len(parts) == 2:
        first, second = _ways(clusters)
        parts.append((-1, pd.factorize(first * (second.max() + 1) + second)[0]))
    total = np.zeros((len(scores), len(scores)))
    for sign, codes in parts:
        sums = np.array([np.bincount(codes, row) for row in scores])
        count = count_clusters(codes, weights)
        factor = 1 if row_factor is None else row_factor * count / max(count - 1, 1)
        total += sign * factor * (sums @ sums.T)
    return total


def two_way_note(
    names: tuple[str, ...], clusters: Array, weights: Array | None, meat: Array
) -> tuple[str, ...]:
    """Count the clusters of each of two ways, and say if their sum was indefinite."""
    if clusters.ndim == 1:
        return ()
    counts = (
        f"{name or default} ({count_clusters(way, weights)})"
        for name, default, way in zip(
            names, ("one grouping", "another"), clusters.T, strict=True
        )
    )
    note = f"Errors are clustered two ways, by {' and '.join(counts)}."
    values = np.linalg.eigvalsh(meat)
    if values[0] < -1e-9 * values[-1]:
        note += (
            " That gave some combinations of parameters a negative variance, now set "
            "to zero, so compare the errors with those of each way alone."
        )
    return (note,)


def codes_of_rows(specification: Specification, clusters: Array) -> Array:
    """Return the cluster of each row of the data; -1 for a row without weight."""
    codes = np.full((specification.sample.n_units, *clusters.shape[1:]), -1)
    counted = specification.counted
    codes[slice(None) if counted is None else counted] = clusters
    return specification.units.for_rows(codes)


def cluster_doubts(
    specification: Specification, estimates: Estimates, clusters: Array | None
) -> tuple[str, ...]:
    """Say which robust errors rest on too few clusters, or rows, to be believed."""
    if clusters is None and estimates.settings.cov_type not in ("HC0", "bootstrap"):
        return ()
    weights, unit = row_weights(specification, estimates), "clusters"
    if clusters is None:
        unit, count = specification.unit_name, specification.sample.n_units
        ways = [specification.units.for_rows(np.arange(count))]
    else:
        ways = list(_ways(np.maximum(codes_of_rows(specification, clusters), 0)))
    fewest = min(count_clusters(way, weights) for way in ways)
    if fewest < _FEWEST_CLUSTERS:
        shown = [specification.param_names[at] for at in specification.reported]
        return (
            f"There are only {fewest} {unit}, too few for robust errors. Those of "
            f"{list_names(shown)} may be far too small, and so "
            f'may their p-values. Use more {unit}, or cov_type="nonrobust".',
        )
    known = specification.inputs.numbers.get("se", 0.0) ** 2
    precision = weights / (known + specification.problem.scale**2)
    names = [
        specification.names[key][column]
        for key, design in specification.inputs.designs.items()
        if key in estimates.point and len(design.names) == len(specification.names[key])
        for column in _lonely(
            design, specification.inputs.matrices[key], precision, ways
        )
    ]
    if not names:
        return ()
    return (
        f"The robust errors of {list_names(names)} rest on one or two {unit}, whose "
        "residuals the fit itself takes up. They may be far too small, and so may "
        "their p-values. Merge rare categories, or test these with "
        'cov_type="nonrobust".',
    )


def _lonely(design: Design, x: Array, weights: Array, ways: list[Array]) -> list[int]:
    """Return the columns whose variance a sandwich would largely miss.

    A spline's single coefficients are not reported on, and its end ones always rest
    on few rows, so its columns are left out.
    """
    plain = [
        column
        for block in design.blocks
        if not any(design.factors[i].spline for i in block.factors)
        for column in range(block.start, block.stop)
    ]
    if not plain:
        return []
    scaled = unit_columns(x[:, plain] * np.sqrt(weights)[:, None])
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    seen = values > 1e-13 * values.max()
    if not seen.any():
        return []
    white = vectors[:, seen] / np.sqrt(values[seen])
    basis, contrasts = scaled @ white, unit_columns(white.T)
    shares = np.min([_share_seen(basis, contrasts, way) for way in ways], axis=0)
    return [plain[i] for i in np.flatnonzero(shares < _LEAST_SHARE)]


def _share_seen(basis: Array, contrasts: Array, codes: Array) -> Array:
    """Return the expected sandwich over the true variance, under independent errors.

    With an orthonormal basis Q and a unit contrast c, a cluster's residuals lack the
    part |Q_g' Q_g c|^2 of the variance.
    """
    sizes = np.bincount(codes)
    order, starts = np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes
    lost = np.zeros(contrasts.shape[1])
    for size in np.unique(sizes[sizes > 0]):
        first = starts[sizes == size]
        pieces = len(first) * size * len(lost) // _CHUNK_CELLS + 1
        for some in np.array_split(first, min(pieces, len(first))):
            blocks = basis[order[some[:, None] + np.arange(size)]]
            pulls, across = blocks @ contrasts, blocks.swapaxes(1, 2)
            if size < len(lost):
                lost += (pulls * ((blocks @ across) @ pulls)).sum(axis=(0, 1))
            else:
                lost += ((across @ pulls) ** 2).sum(axis=(0, 1))
    return 1 - lost
