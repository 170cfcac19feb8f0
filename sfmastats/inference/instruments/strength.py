"""How well the instruments predict the endogenous inputs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from sfmastats.estimation.endogenous import FirstStages
from sfmastats.estimation.specification import Specification
from sfmastats.formula.rank import list_names
from sfmastats.inference.uncertainty.clusters import clustered_products, count_clusters
from sfmastats.likelihood.reduced_form import basis_beside, coefficients
from sfmastats.linalg import take
from sfmastats.typing import Array

#: The rule of thumb of Staiger and Stock (1997).
WEAK_BELOW = 10.0


@dataclass(frozen=True)
class Rows:
    """The rows that count in a fit with first stages, and their clusters."""

    specification: Specification
    clusters: Array | None

    @property
    def stages(self) -> FirstStages:
        """The first stages."""
        assert self.specification.first_stages
        return self.specification.first_stages

    def take(self, values: Array) -> Array:
        """Return some values of the data on these rows."""
        counted = self.specification.counted
        return values if counted is None else take(values, counted)

    @property
    def z(self) -> Array:
        """The design of the first stages."""
        return self.take(self.stages.z)

    @property
    def errors(self) -> Array:
        """Their residuals by least squares."""
        return self.take(self.stages.values) - self.z @ self.stages.reduced_form.stages

    @property
    def df(self) -> float:
        """The degrees of freedom of a sandwich."""
        if self.clusters is not None:
            return count_clusters(self.clusters, None) - 1
        return self.stages.reduced_form.mass - len(self.stages.terms)

    def products(self, scores: Array) -> Array:
        """Return the covariance of the weighted sums of some columns."""
        weights = self.specification.problem.sample.counts
        left = max(weights.sum() - len(self.stages.terms), 1)
        if self.clusters is None:
            return weights.sum() / left * (scores.T * weights) @ scores
        factor = (weights.sum() - 1) / left
        return clustered_products(scores.T * weights, weights, self.clusters, factor)


@dataclass(frozen=True)
class Strength:
    """Tests that the instruments do not enter the first stages.

    Attributes
    ----------
    endogenous : tuple of str
        The endogenous expressions.
    fvalue, pvalue, partial_rsquared : ndarray
        For each: the F test, and the share that the instruments explain of what the
        frontier's exogenous terms leave.
    cragg_donald : float
        The F statistic of the combination of them that is predicted worst.
    is_robust : bool
        Whether `fvalue` is from a sandwich.
    """

    endogenous: tuple[str, ...]
    fvalue: Array
    pvalue: Array
    partial_rsquared: Array
    cragg_donald: float
    is_robust: bool

    @property
    def doubt(self) -> str:
        """Say that the instruments are weak, or ""."""
        pairs = zip(self.endogenous, self.fvalue, strict=True)
        low = [f"{value:.3g} for {name}" for name, value in pairs if value < WEAK_BELOW]
        if low:
            found = f"the first-stage F is {list_names(low)}"
        elif len(self.endogenous) > 1 and self.cragg_donald < WEAK_BELOW:
            found = (
                f"they move the inputs alike, with a joint F of {self.cragg_donald:.3g}"
            )
        else:
            return ""
        return (
            f"The instruments are weak: {found}, which is under {WEAK_BELOW:g}. "
            "Standard errors and bands may be far too narrow. The intervals and "
            "p-values of the endogenous inputs' coefficients, though not a spline's, "
            "allow for that."
        )


def strength(rows: Rows, is_robust: bool) -> Strength:
    """Measure the instruments by least squares."""
    form, count = rows.stages.reduced_form, len(rows.stages.instruments)
    added = basis_beside(form.z[:, -count:], form.z[:, :-count])
    gains, df = added.T @ form.inputs, form.mass - form.z.shape[1]
    explained, left = gains.T @ gains, form.omega * form.mass
    fvalue = explained.diagonal() / left.diagonal() * df / count
    if is_robust:
        columns = rows.z @ coefficients(added, form.z)
        for at, error in enumerate(rows.errors.T):
            inverse = np.linalg.pinv(rows.products(columns * error[:, None]))
            fvalue[at] = max(gains[:, at] @ inverse @ gains[:, at] / count, 0)
    return Strength(
        rows.stages.endogenous,
        fvalue,
        special.fdtrc(count, rows.df if is_robust else df, fvalue),
        explained.diagonal() / (explained + left).diagonal(),
        float(linalg.eigvalsh(explained, left)[0] * df / count),
        is_robust,
    )
