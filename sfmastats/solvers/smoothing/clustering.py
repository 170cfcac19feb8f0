"""How far clusters make the likelihood overstate the evidence for a term's bends."""

from dataclasses import dataclass

import numpy as np

from sfmastats.likelihood.sample import Sample
from sfmastats.typing import Array


@dataclass(frozen=True)
class Clustering:
    """One way of clustering a sample's units.

    Attributes
    ----------
    sample : Sample
        The data.
    codes : ndarray
        The cluster of each unit.
    scores : ndarray
        The weighted sum of the scores in each cluster, as rows.
    """

    sample: Sample
    codes: Array
    scores: Array

    @classmethod
    def of(cls, sample: Sample, codes: Array, unit_scores: Array) -> "Clustering":
        """Sum the units' scores."""
        return cls(sample, codes, _sums(codes, unit_scores.T * sample.counts))

    def left_over(self, key: str, smoother: Array) -> float:
        """Return the share of the clusters' scatter that a predictor's fit leaves.

        A curve takes up as much of it as it spends on following the clusters' means.
        `smoother` carries the predictor's unpenalised coefficients to the fitted ones.
        """
        sample = self.sample
        design = sample.by_row(key, sample.designs[key])
        weights = sample.for_rows(sample.counts)
        sums = _sums(sample.for_rows(self.codes), design.T * weights)
        sizes = np.bincount(sample.for_rows(self.codes), weights)
        sums, sizes = sums[sizes > 0], sizes[sizes > 0]
        between = np.linalg.lstsq(
            (design.T * weights) @ design, (sums.T / sizes) @ sums, rcond=1e-12
        )[0]
        return float(max(len(sizes) - np.sum(smoother.T * between), 1) / len(sizes))


def _sums(codes: Array, columns: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in columns])
