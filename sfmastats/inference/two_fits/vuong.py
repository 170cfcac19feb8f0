"""Vuong's (1989) test of two fits of which neither is nested in the other."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.inference.hypothesis_tests import FrontierTest
from sfmastats.inference.two_fits.likelihood_ratio import strictly_nested
from sfmastats.inference.two_fits.pair import Fit, warn_of_doubts
from sfmastats.inference.uncertainty.clusters import (
    clustered_products,
    codes_of_rows,
    count_clusters,
)
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.typing import Array

_FEW_GROUPS = 20


@dataclass(frozen=True, repr=False)
class VuongTest(FrontierTest):
    """The outcome of Vuong's test, whose null is that both models are equally close.

    A positive `statistic` favours the fit whose method was called. The `pvalue` is
    two-sided, and `df` is that fit's number of parameters less the other's.
    """

    def __repr__(self) -> str:
        closer = "this fit" if self.statistic > 0 else "the other fit"
        return f"{super().__repr__()}; it leans to {closer}"


def _by_row(fit: Fit) -> Array:
    """Spread each unit's log-likelihood evenly over its rows."""
    sample, theta = fit.specification.fitted(fit.estimates.point)
    return (log_likelihoods(sample, theta) / sample.structure.sizes)[fit.units]


def _joined(groupings: list[Array]) -> Array:
    """Return the finest groups that split no group of any grouping."""
    rows = len(groupings[0])
    starts = rows + np.cumsum([0, *(codes.max() + 1 for codes in groupings)])
    ends = np.concatenate([c + s for c, s in zip(groupings, starts, strict=False)])
    links = np.ones(len(ends)), (np.tile(np.arange(rows), len(groupings)), ends)
    graph = sparse.coo_array(links, shape=(starts[-1], starts[-1]))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels[:rows], return_inverse=True)[1]


def _clusterings(fits: tuple[Fit, Fit]) -> list[Array]:
    """Return each row's cluster, in each way that either fit's errors are clustered."""
    ways: list[Array] = []
    for fit in fits:
        if fit.clusters is None:
            continue
        codes = fit.take(codes_of_rows(fit.specification, fit.clusters))
        for way in np.atleast_2d(codes.T):
            way = _joined([way, *(each.units for each in fits)])
            if not any(np.array_equal(way, known) for known in ways):
                ways.append(way)
    return ways


def _variance(differences: Array, fits: tuple[Fit, Fit]) -> tuple[float, float]:
    """Return the variance of the weighted sum, and the number of independent groups."""
    weights = fits[0].weights
    if ways := _clusterings(fits):
        if len(ways) > 2:
            raise InputError("The fits have different clusters. Give both the same.")
        centred = differences - np.average(differences, weights=weights)
        scores, codes = (weights * centred)[None], np.column_stack(ways)
        variance = clustered_products(scores, weights, codes, 1.0).item()
        return variance, count_clusters(codes, weights)
    groups = _joined([fit.units for fit in fits])
    copies = np.bincount(groups, weights) / np.bincount(groups)
    sums = np.bincount(groups, differences)
    spread = (sums - np.average(sums, weights=copies)) ** 2
    return float(copies @ spread), float(copies.sum())


def vuong_test(one: Fit, other: Fit, correction: str | None) -> VuongTest:
    """Test whether one fit is closer to the truth than another."""
    check_choice("correction", correction, (None, "aic", "bic"))
    fits = (one, other)
    if any(fit.estimates.settings.reml for fit in fits):
        raise InputError(
            "vuong_test needs a likelihood for each row, which REML lacks. Fit both "
            "with reml=False."
        )
    if any(fit.estimates.cut_rows is not None for fit in fits):
        raise InputError(
            'vuong_test compares whole entities, and trim_by="row" cut into them. Fit '
            "both without trim, to subset=~res.trimmed."
        )
    if not all(isinstance(strictly_nested(*two), str) for two in (fits, fits[::-1])):
        raise InputError(
            "One of the fits is nested in the other, so Vuong's statistic is not "
            "normal. Use full.lr_test(restricted)."
        )
    differences = _by_row(one) - _by_row(other)
    if np.ptp(differences) < 1e-5:
        raise InputError(
            "The fits give every row the same likelihood, as when neither finds any "
            "inefficiency, so vuong_test can't tell them apart."
        )
    variance, groups = _variance(differences, fits)
    if groups < 2 or variance <= 0:
        raise InputError(
            "vuong_test needs independent groups, and the fits' entities and clusters "
            "leave too few. Give both the same entities, or one-way clusters."
        )
    warn_of_doubts("vuong_test", fits)
    if groups < _FEW_GROUPS:
        warn(
            f"vuong_test rests on {groups:g} independent rows or groups, too few for "
            "its normal law.",
            InferenceWarning,
        )
    extra = one.estimates.free - other.estimates.free
    price = {None: 0, "aic": 1, "bic": np.log(one.estimates.nobs) / 2}[correction]
    statistic = float((one.weights @ differences - price * extra) / np.sqrt(variance))
    return VuongTest(
        "Vuong's test" + f", with the correction of {correction}" * bool(correction),
        statistic,
        float(2 * special.ndtr(-abs(statistic))),
        "both tails of N(0, 1)",
        round(extra),
    )
