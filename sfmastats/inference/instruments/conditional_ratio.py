"""Intervals that hold however weak the instruments (Moreira, 2003).

Least squares of the outcome on the frontier's terms and the instruments is regular at
any strength. Given the controls, it estimates each coefficient, and some moments that
must be zero. A value is rejected if no controls make it and the moments plausible.
With no instrument to spare, that is the test of Anderson and Rubin (1949).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from sfmastats.estimation.estimate import Estimates
from sfmastats.inference.instruments.strength import Rows
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.reduced_form import ReducedForm, coefficients
from sfmastats.typing import Array

# Controls this many standard errors away stand for infinite ones.
_FAR = 1e6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _least(function: Callable[[Array], float], start: Array) -> Array:
    simplex = start + np.vstack([0 * start, 0.5 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": np.inf}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).x


@dataclass(frozen=True)
class ConditionalRatio:
    """Coefficients and then moments, which are linear in the controls.

    Attributes
    ----------
    names : tuple of str
        The coefficients.
    values : ndarray
        A row of all of them at the fitted controls, then their slopes in each of the
        controls' directions. The units are about standard errors; the weakest is last.
    products : ndarray
        The covariance of `values`, with four axes.
    df : float
        Its degrees of freedom.
    """

    names: tuple[str, ...]
    values: Array
    products: Array
    df: float

    def _given(self, controls: Array) -> tuple[float, Array, Array]:
        """Return the moments' statistic, and the coefficients with their variances."""
        mix, size = np.r_[1.0, controls], len(self.names)
        values = mix @ self.values
        covariance = np.einsum("a,aibj,b->ij", mix, self.products, mix)
        moments, cross = values[size:], covariance[:size, size:]
        inverse = np.linalg.pinv(covariance[size:, size:])
        variances = covariance.diagonal()[:size] - (cross @ inverse * cross).sum(axis=1)
        return (
            moments @ inverse @ moments,
            values[:size] - cross @ inverse @ moments,
            np.maximum(variances, np.finfo(float).tiny),
        )

    @cached_property
    def _best(self) -> Array:
        return _least(lambda x: self._given(x)[0], np.zeros(len(self.values) - 1))

    @cached_property
    def _floor(self) -> float:
        """The least statistic, from which a likelihood ratio is measured."""
        return self._given(self._best)[0]

    @cached_property
    def _at_infinity(self) -> float:
        def statistic(others: Array) -> float:
            return self._given(_FAR * np.r_[others, 1.0])[0] - self._floor

        others = np.zeros(len(self.values) - 2)
        return max(statistic(_least(statistic, others) if len(others) else others), 0)

    @property
    def _tested(self) -> int:
        """One for the coefficient, and one for each moment that no control uses up."""
        return 2 + self.values.shape[1] - len(self.names) - len(self.values)

    def _pvalue(self, ratio: float) -> float:
        """Return a ratio's tail, given a lower bound on the instruments' strength.

        The spare moments count in full if that is low, and not at all if it is high.
        """
        angles, size = np.pi / 4 * (1 + _NODES), self._tested
        share = min(ratio / max(self._at_infinity + self._floor, 1e-300), 1.0)
        parts = np.sin(angles) ** 2 + share * np.cos(angles) ** 2 if size > 1 else 1.0
        tails = special.fdtrc(size, self.df, ratio / size / parts)
        weights = _WEIGHTS * np.cos(angles) ** (size - 2)
        return float(np.sum(weights * tails) / weights.sum())

    def limits(self, alpha: float) -> Array:
        """Return a row of limits for each coefficient; they may be infinite."""
        most = 2 * self._tested * special.fdtri(self._tested, self.df, 1 - alpha)
        critical = optimize.brentq(lambda ratio: self._pvalue(ratio) - alpha, 0, most)
        found = np.tile([-np.inf, np.inf], (len(self.names), 1))
        if self._at_infinity > critical:
            for at, side in np.ndindex(found.shape):
                found[at, side] = self._limit(at, 2 * side - 1, critical)
        return found

    def _limit(self, at: int, sign: int, critical: float) -> float:
        def shortfall(controls: Array) -> float:
            statistic, values, variances = self._given(controls)
            if (room := critical + self._floor - statistic) < 0:
                return np.inf
            return -sign * values[at] - np.sqrt(room * variances[at])

        return -sign * shortfall(_least(shortfall, self._best))

    def pvalues(self) -> Array:
        """Return the largest alpha at which each interval holds zero."""

        def least(at: int) -> float:
            def statistic(controls: Array) -> float:
                moments, values, variances = self._given(controls)
                return moments - self._floor + values[at] ** 2 / variances[at]

            return max(
                min(statistic(_least(statistic, self._best)), self._at_infinity), 0
            )

        with np.errstate(over="ignore"):
            return np.array([self._pvalue(least(at)) for at in range(len(self.names))])


def _columns(rows: Rows) -> list[int]:
    """Return the frontier's free coefficients that are endogenous, and no spline's."""
    design = rows.specification.inputs.designs[FRONTIER]
    chosen = ~rows.stages.is_exogenous
    for block in design.blocks:
        if any(design.factors[at].spline for at in block.factors):
            chosen[block.start : block.stop] = False
    is_free = rows.specification.problem.bases[FRONTIER].any(axis=1)
    return np.flatnonzero(chosen & is_free).tolist()


def conditional_ratio(rows: Rows, estimates: Estimates) -> ConditionalRatio:
    """Gather what the intervals need, with a sandwich for its covariance."""
    whole, columns = rows.specification.problem, _columns(rows)
    problem, theta = whole.at(whole.inward(estimates.point))
    sample, z, errors = problem.sample, rows.z, rows.errors
    at = sample.predictors(theta)
    # Determinants of inefficiency would otherwise be terms that the regression omits.
    y = sample.y + sample.sign * at.law.moments(at.eta, at.mu).mean
    form = ReducedForm.of(y, sample.x, errors, z, sample.counts)
    # Each coefficient and moment is the product of the outcome with one of these.
    identity = np.eye(len(form.y))
    duals = (whole.bases[FRONTIER][columns] @ coefficients(identity, form.x)).T
    duals = np.c_[duals, form.excluded]
    small, large = np.c_[form.x, form.z, form.errors], np.c_[sample.x, z, errors]
    rest = y - large @ coefficients(form.y, small)
    scores = [large @ coefficients(duals, small) * rest[:, None]]
    projected = z @ coefficients(duals, form.z)
    scores += [projected * error[:, None] for error in errors.T]
    values = np.c_[form.y, -form.errors].T @ duals
    values[0, : len(columns)] += whole.origin[columns]
    products = rows.products(np.hstack(scores)).reshape(*values.shape, *values.shape)

    fitted = [estimates.point[key][0] for key in rows.stages.controls]
    total = np.sqrt(
        np.average(rest**2, weights=sample.counts) + fitted @ form.omega @ fitted
    )
    white = np.linalg.inv(np.linalg.cholesky(form.omega))
    turn, sizes, _ = np.linalg.svd(white @ values[1:, len(columns) :], False)
    mix = np.zeros((len(values), len(values)))
    mix[0], mix[1:, 1:] = (
        np.r_[1, fitted],
        (turn * total / np.maximum(sizes, 1)).T @ white,
    )
    return ConditionalRatio(
        tuple(rows.specification.names[FRONTIER][at] for at in columns),
        mix @ values,
        np.einsum("ac,cidj,bd->aibj", mix, products, mix),
        rows.df,
    )
