"""The second stage of StoNED: split CNLS residuals into noise and inefficiency."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr

from sfmastats.exceptions import InputError, check_choice
from sfmastats.typing import Array

METHODS = ("moments", "qle")

# The mean, variance and third central moment of |N(0, 1)|.
_MEAN = np.sqrt(2 / np.pi)
_VARIANCE = 1 - 2 / np.pi
_THIRD = _MEAN * (4 / np.pi - 1)
_NO_SKEW = 1e-12


@dataclass(frozen=True)
class Decomposition:
    """Residuals split into normal noise and half-normal inefficiency.

    Attributes
    ----------
    eta : float
        The variance parameter of the half-normal inefficiency.
    gamma : float
        The variance of the noise.
    mean_inefficiency : float
        ``sqrt(2 eta / pi)``. The frontier is the CNLS curve plus this, or for a
        cost frontier less this.
    skewness : float
        The residuals' skewness; 0 for a perfect fit.
    wrong_skew : bool
        The residuals don't lean to the inefficient side, so `eta` is 0.
    excess_skew : bool
        They lean further than a half-normal law can, so `gamma` is 0.
    perfect_fit : bool
        They don't vary, so both variances are 0. The other flags are then false.
    """

    eta: float
    gamma: float
    mean_inefficiency: float
    skewness: float
    wrong_skew: bool = False
    excess_skew: bool = False
    perfect_fit: bool = False


def decompose(
    resid: Array, *, method: str = "moments", cost: bool = False
) -> Decomposition:
    r"""Estimate the variances of noise and inefficiency from CNLS residuals.

    Parameters
    ----------
    resid : ndarray
        y less the CNLS curve.
    method : {"moments", "qle"}
        The method of moments, or Fan, Li and Weersink's quasi-likelihood.
    cost : bool
        Whether inefficiency raises y.

    Returns
    -------
    Decomposition
        The variances, the curve's shift, and flags for the boundary cases.

    Raises
    ------
    InputError
        If the method is unknown, or the residuals are empty or not finite.

    Notes
    -----
    Both methods match the residuals' variance,
    :math:`m_2 = \gamma + (1 - 2/\pi)\eta`, also on a boundary, and both give
    :math:`\eta = 0` for the wrong skew.

    The method of moments also matches
    :math:`m_3 = -\sqrt{2/\pi}\,(4/\pi - 1)\,\eta^{3/2}`, with the other sign for
    cost. The quasi-likelihood instead maximizes the normal and half-normal
    likelihood of the shifted residuals over :math:`\lambda = \sqrt{\eta/\gamma}`.
    Its maximum is always at a finite :math:`\lambda`, so it never reports
    `excess_skew`.
    """
    check_choice("method", method, METHODS)
    resid = np.asarray(resid, dtype=float)
    if not (resid.size and np.isfinite(resid).all()):
        raise InputError("StoNED needs at least one residual, and all must be finite.")
    if resid.min() == resid.max():
        return Decomposition(0.0, 0.0, 0.0, 0.0, perfect_fit=True)
    sd = float(resid.std())
    z = (resid - resid.mean()) / sd
    skewness = float((z * z * z).mean())
    lean = skewness if cost else -skewness
    if lean <= _NO_SKEW:
        return Decomposition(0.0, sd**2, 0.0, skewness, wrong_skew=True)
    if method == "moments":
        eta = (lean / _THIRD) ** (2 / 3)
        gamma = 1 - _VARIANCE * eta
    else:
        eta, gamma = _quasi_likelihood(-z if cost else z)
    excess = bool(gamma <= 0)
    if excess:
        eta, gamma = 1 / _VARIANCE, 0.0
    return Decomposition(
        eta=float(eta * sd**2),
        gamma=float(gamma * sd**2),
        mean_inefficiency=float(_MEAN * np.sqrt(eta) * sd),
        skewness=skewness,
        excess_skew=excess,
    )


def _variances(log_ratio: float) -> tuple[float, float]:
    """Return the eta and gamma that give this log lambda and a variance of 1."""
    ratio = np.exp(2 * log_ratio)
    gamma = 1 / (1 + _VARIANCE * ratio)
    return ratio * gamma, gamma


def _quasi_likelihood(z: Array) -> tuple[float, float]:
    """Return eta and gamma for standardized residuals of a production curve."""

    def loss(log_ratio: float) -> float:
        eta, gamma = _variances(log_ratio)
        total = eta + gamma
        depth = (_MEAN * np.sqrt(eta) - z) * np.exp(log_ratio) / np.sqrt(total)
        # The shifted residuals' mean square is `total`, so that term is constant.
        return float(np.log(total) / 2 - log_ndtr(depth).mean())

    # There can be several peaks, so a grid picks the one to refine.
    step = 0.5
    start = min(np.arange(-7, 16, step), key=loss)
    best = minimize_scalar(
        loss,
        bounds=(start - step, start + step),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return _variances(best.x)
