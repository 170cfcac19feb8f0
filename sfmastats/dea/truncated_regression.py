"""Normal regression that is truncated at zero, for many outcomes at once.

The density is proportional to exp(a e - b e² / 2) for e > 0, with a = mean / sigma² and
b = 1 / sigma². The log-likelihood is concave in those, so Newton's method finds its one
maximum. There is none if b runs to zero, where the law is exponential.
"""

import numpy as np
from scipy import special

from sfmastats.typing import Array

_MOST_STEPS, _MOST_HALVINGS = 100, 30
# The least b, for outcomes whose root mean square is 1.
_LEAST_PRECISION = 1e-6
_FAR = 8.0


def draw_truncated(
    rng: np.random.Generator, mean: Array, sigma: float, count: int
) -> Array:
    """Return `count` lines of normal draws that are above zero."""
    log_share = -rng.standard_exponential((count, len(mean)))
    tail = special.ndtri_exp(log_share + special.log_ndtr(mean / sigma))
    return np.maximum(mean - sigma * tail, 0)


def _mills(cut: Array) -> Array:
    """Return the normal tail over the density; the cap keeps the ratio finite."""
    return np.sqrt(np.pi / 2) * special.erfcx(np.maximum(cut, -30) / np.sqrt(2))


def _log_likelihood(outcomes: Array, a: Array, b: Array) -> Array:
    cut = -a / np.sqrt(b)
    area = np.log(_mills(cut)) + (np.minimum(cut, -30) ** 2 - 900) / 2 - np.log(b) / 2
    return (outcomes * (a - b * outcomes / 2) - area).sum(axis=-1)


def _moments(a: Array, b: Array) -> list[Array]:
    """Return the law's first four moments about zero."""
    scale = b**-0.5
    cut = -a * scale
    moments = [np.ones_like(cut), 1 / _mills(cut) - cut]
    for k in (1, 2, 3):
        moments.append(k * moments[-2] - cut * moments[-1])
    if (is_far := cut > _FAR).any():
        # There the recursion cancels, but its ratios are a continued fraction.
        far = cut[is_far]
        ratios = [0 * far]
        for k in range(24, 0, -1):
            ratios.append(k / (far + ratios[-1]))
        for k, moment in enumerate(np.cumprod(ratios[:-5:-1], axis=0), start=1):
            moments[k][is_far] = moment
    return [moments[k] * scale**k for k in (1, 2, 3, 4)]


def _newton_step(design: Array, outcomes: Array, point: Array) -> tuple[Array, Array]:
    """Return a step that keeps b positive, and the slope along it."""
    b = point[:, -1:]
    m1, m2, m3, m4 = _moments(point[:, :-1] @ design.T, b)
    slope_a, slope_b = (outcomes - m1) @ design, (m2 - outcomes**2).sum(axis=1) / 2
    within = (design.T * (m2 - m1 * m1)[:, None]) @ design
    across, own = (m1 * m2 - m3) @ design / 2, (m4 - m2 * m2).sum(axis=1) / 4
    alone, follows = np.linalg.solve(within, np.stack([slope_a, across], -1)).T
    alone, follows = alone.T, follows.T
    curvature = np.maximum(own - (across * follows).sum(axis=1), 1e-12 * own)
    step_b = (slope_b - (across * alone).sum(axis=1)) / curvature
    step_b = np.maximum(step_b, -0.9 * b[:, 0])
    step_a = alone - follows * step_b[:, None]
    slope = (slope_a * step_a).sum(axis=1) + slope_b * step_b
    return np.column_stack([step_a, step_b]), slope


def fit_truncated(
    design: Array, outcomes: Array, start: Array | None = None
) -> tuple[Array, Array]:
    """Maximise the likelihood of each line of positive outcomes.

    Parameters
    ----------
    design : ndarray
        A matrix of full rank.
    outcomes : ndarray
        A line for each regression.
    start : ndarray, optional
        Coefficients and sigma to start from; by default those of least squares.

    Returns
    -------
    params : ndarray
        A line of coefficients and then sigma for each; NaN if there is no maximum.
    llf : ndarray
        The log-likelihoods.
    """
    basis, triangle = np.linalg.qr(design)
    unit = np.sqrt(np.mean(outcomes**2))
    outcomes, point = outcomes / unit, np.empty((len(outcomes), design.shape[1] + 1))
    if start is None:
        mean = outcomes @ basis
        variance = np.mean((outcomes - mean @ basis.T) ** 2, axis=1) + 1e-12
    else:
        mean, variance = triangle @ start[:-1] / unit, (start[-1] / unit) ** 2
    point[:, :-1], point[:, -1] = mean, 1
    point /= np.reshape(variance, (-1, 1))

    def value(lines: Array, at: Array) -> Array:
        return _log_likelihood(outcomes[lines], at[:, :-1] @ basis.T, at[:, -1:])

    active, converged = np.arange(len(point)), np.zeros(len(point), bool)
    llf = value(active, point)
    for _ in range(_MOST_STEPS):
        step, slope = _newton_step(basis, outcomes[active], point[active])
        is_done = (slope < 1e-10) & (np.abs(step[:, -1]) < 1e-3 * point[active, -1])
        converged[active[is_done]] = True
        point[active[is_done]] += step[is_done]
        active, step = active[~is_done], step[~is_done]
        waiting = active
        for _ in range(_MOST_HALVINGS):
            trial = value(waiting, point[waiting] + step)
            gains = trial >= llf[waiting] - 1e-9
            point[waiting[gains]] += step[gains]
            llf[waiting[gains]] = trial[gains]
            waiting, step = waiting[~gains], step[~gains] / 2
            if not len(waiting):
                break
        active = np.setdiff1d(active[point[active, -1] > _LEAST_PRECISION], waiting)
        if not len(active):
            break
    coefficients = np.linalg.solve(triangle, point[:, :-1].T / point[:, -1]).T
    params = unit * np.column_stack([coefficients, point[:, -1] ** -0.5])
    params[~converged] = np.nan
    return params, llf - len(design) * np.log(unit)
