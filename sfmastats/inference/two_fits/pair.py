"""Two fits whose likelihoods can be compared: those of the same rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sfmastats.estimation.estimate import Estimates, row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.inputs import OUTCOME
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Fit:
    """A maximum of a likelihood, with its rows in the order of the pair's.

    Attributes
    ----------
    specification : Specification
        The model.
    estimates : Estimates
        Its estimates before any correction for trimming, to which `llf` belongs.
    clusters : ndarray or None
        The clusters of its units, if its errors allow for any.
    rows : ndarray
        The positions in its data of the rows that count.
    """

    specification: Specification
    estimates: Estimates
    clusters: Array | None
    rows: Array

    def take(self, per_row: PerRow) -> Array:
        """Return a quantity of the data's rows on the rows that count."""
        return (
            per_row[self.rows] if np.ndim(per_row) else np.full(len(self.rows), per_row)
        )

    @cached_property
    def units(self) -> Array:
        """The independent unit of each row."""
        specification = self.specification
        units = np.arange(specification.sample.n_units)
        return self.take(specification.units.for_rows(units))

    @cached_property
    def weights(self) -> Array:
        """What each row counts for."""
        return self.take(row_weights(self.specification, self.estimates))

    @property
    def is_within(self) -> bool:
        """Whether the likelihood is that of deviations from the entities' means."""
        return bool(self.specification.structure.free_levels)


def lies_within(fine: Array, coarse: Array) -> bool:
    """Whether rows that share one code always share another."""
    of_fine = np.empty(fine.max() + 1, dtype=coarse.dtype)
    of_fine[fine] = coarse
    return bool((of_fine[fine] == coarse).all())


def same_units(one: Fit, other: Fit) -> bool:
    """Whether two fits group the rows alike."""
    return lies_within(one.units, other.units) and lies_within(other.units, one.units)


def _outcome(specification: Specification) -> Array:
    return specification.inputs.with_rows().matrices[OUTCOME][:, 0]


def _agree(one: Array, other: Array) -> Array:
    return np.abs(one - other) <= 1e-12 * np.abs(one).max()


def _matching_order(test: str, one: Specification, other: Specification) -> Array:
    """Return where each row of one fit stands in another."""
    y, other_y = _outcome(one), _outcome(other)
    index, other_index = one.inputs.index, other.inputs.index
    cure = "Drop the rows that either lacks from the data, and fit both again."
    if len(y) != len(other_y):
        raise InputError(
            f"{test} needs fits of the same rows, and these have {len(y):,} and "
            f"{len(other_y):,}. {cure}"
        )
    order = np.arange(len(y))
    has_same_labels = index.equals(other_index)
    if not has_same_labels and index.is_unique and index.isin(other_index).all():
        has_same_labels, by_label = True, other_index.get_indexer(index)
        if _agree(y, other_y[by_label]).all():
            return by_label
    if (same := _agree(y, other_y)).all():
        return order
    names = [s.inputs.designs[OUTCOME].names[0] for s in (one, other)]
    if not has_same_labels:
        raise InputError(
            f"{test} needs fits of the same rows, and these differ. {cure}"
        )
    if names[0] != names[1]:
        raise InputError(
            f"{test} needs fits of the same outcome on the same rows, not {names[0]} "
            f"and {names[1]}. Give both the same left side."
        )
    raise InputError(
        f"{test} needs fits of the same rows, and the outcome {names[0]} differs in "
        f"{name_rows(index, ~same)}. Fit both to the same data."
    )


def pair_up(
    test: str,
    one: tuple[Specification, Estimates, Array | None],
    other: tuple[Specification, Estimates, Array | None],
) -> tuple[Fit, Fit]:
    """Match the rows of two fits; raise unless they are the same data."""
    order = _matching_order(test, one[0], other[0])
    if {*one[0].settings.endogenous} != {*other[0].settings.endogenous}:
        raise InputError(
            f"{test} can't compare these: a likelihood includes the first stages, so "
            "both need the same endogenous expressions. exogeneity_test() compares a "
            "fit with the one that has none."
        )
    given = [
        s.inputs.numbers.get("weights", 1.0) * np.ones(len(order))
        for s in (one[0], other[0])
    ]
    if not _agree(given[0], given[1][order]).all():
        raise InputError(
            f"{test} needs fits of the same rows with the same weights. Give both the "
            "same weights."
        )
    weights = row_weights(*one[:2])
    if (differs := (weights > 0) != (row_weights(*other[:2])[order] > 0)).any():
        raise InputError(
            f"{test} needs fits of the same rows, and only one of these trimmed "
            f"{name_rows(one[0].inputs.index, differs)}. Fit both without trim, to all "
            "rows or to subset=~res.trimmed."
        )
    rows = np.flatnonzero(weights)
    first, second = (
        Fit(specification, estimates.raw or estimates, clusters, places)
        for (specification, estimates, clusters), places in (
            (one, rows),
            (other, order[rows]),
        )
    )
    if first.is_within != second.is_within or (
        first.is_within and not same_units(first, second)
    ):
        raise InputError(
            f"{test} can't compare these: with fixed effects, the likelihood is that "
            "of deviations from the entities' means. Give both the same fixed effects."
        )
    return first, second


def warn_of_doubts(test: str, fits: tuple[Fit, Fit]) -> None:
    """Warn of what spoils any test of two fits."""
    if any(
        fit.estimates.trimmed is not None or fit.estimates.cut_rows is not None
        for fit in fits
    ):
        warn(
            f"{test} uses the kept rows, which were chosen to suit these models, so "
            "its p-value is not valid. Test on untrimmed fits.",
            InferenceWarning,
        )
    if any(fit.estimates.status not in ("converged", "drifting") for fit in fits):
        warn(f"{test} can't be trusted, as a fit did not converge.", InferenceWarning)
