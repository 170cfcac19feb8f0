"""Cochran's Q, over all rows or within entities."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sfmastats.likelihood.sample import Sample
from sfmastats.typing import Array


class Cochran(NamedTuple):
    """Cochran's Q, its degrees of freedom, and the typical known variance."""

    q: float
    df: float
    typical: float


def cochran(sample: Sample, between: float, within: bool) -> Cochran:
    """Return Q with a variance added to each row, within entities or over all rows."""
    counts = sample.for_rows(sample.counts)
    precision = np.broadcast_to(1 / (sample.known + between), sample.y.shape)
    both, roots = np.column_stack([sample.x, sample.y]), np.sqrt(counts * precision)
    sizes = np.linalg.norm(sample.x * roots[:, None], axis=0) + 1e-300
    left: Array = counts
    if within:
        shares = precision / sample.for_rows(sample.total(precision))
        both = both - sample.for_rows(sample.total(both * shares[:, None]))
        left = counts * (1 - shares)
    both *= roots[:, None]
    basis, values, _ = np.linalg.svd(both[:, :-1] / sizes, full_matrices=False)
    basis = basis[:, values > 1e-10]
    resid = both[:, -1] - basis @ (both[:, -1] @ basis)
    left = left - (basis**2).sum(axis=1)
    df = float(np.round(left.sum(), 6))
    return Cochran(float(resid @ resid), df, df / (left @ precision) if df else np.nan)


def gamma_limit(sample: Sample, tail: float) -> float:
    """Return the gamma at which Q has a given upper tail.

    With entity effects Q is taken within the entities, so the limit is exact there too.
    """
    within = sample.has_effects
    q, df, _ = cochran(sample, 0.0, within)
    if not df:
        return np.nan
    target = special.chdtri(df, tail)
    if target >= q:
        return 0.0
    most = 2 * q * np.max(sample.known) / target
    return optimize.brentq(
        lambda gamma: cochran(sample, gamma, within).q - target,
        0,
        most,
        xtol=1e-14 * most,
    )
