"""Normal noise convolved with the kernel exp(a v - b v^2 / 2) on v >= 0.

The exponential and the truncated normal laws are such kernels, less a constant.
Given r, v is a cut normal, and every derivative of the log density is made of its
cumulants. They stay accurate as b goes to zero, where the usual formulas cancel.
"""

import numpy as np

from sfmastats.likelihood.law import FRONTIER, GAMMA, Terms
from sfmastats.likelihood.normal_tail import (
    LOG_2PI,
    CutNormal,
    Tail,
    higher_cumulants,
    tail,
)
from sfmastats.typing import Array, PerRow

A, B = "a", "b"


def conditional(r: Array, w: PerRow, a: PerRow, b: PerRow) -> CutNormal:
    """Return the law of v given r."""
    scale = np.sqrt(w / (1 + b * w))
    return CutNormal(scale * (a - r / w), scale)


def cumulants(law: CutNormal, cut: Tail) -> tuple[Array, Array, Array, Array]:
    """Return the first four cumulants of a cut normal."""
    third, fourth = higher_cumulants(law.z, cut)
    variance = law.scale * law.scale
    return (
        law.scale * cut.mean,
        variance * cut.variance,
        variance * law.scale * third,
        variance * variance * fourth,
    )


def kernel_derivatives(
    k1: Array, k2: Array, k3: Array, k4: Array
) -> tuple[dict[str, PerRow], dict[tuple[str, str], PerRow]]:
    """Differentiate the log of a kernel's integral in a and b, given its cumulants."""
    first = {A: k1, B: -0.5 * (k2 + k1 * k1)}
    second = {
        (A, A): k2,
        (A, B): -0.5 * k3 - k1 * k2,
        (B, B): 0.25 * k4 + k1 * k3 + k2 * (0.5 * k2 + k1 * k1),
    }
    return first, second


def _value(r: Array, w: PerRow, a: PerRow, b: PerRow, z: Array, cut: Tail) -> Array:
    share = 1 / (1 + b * w)
    # Each form is free of cancellation on its own side of zero.
    left = -0.5 * (r * r / w + LOG_2PI) - np.log(cut.hazard)
    right = 0.5 * share * (w * a * a - r * (2 * a + b * r)) + cut.log_cdf
    return 0.5 * np.log(share) + np.where(z < 0, left, right)


def log_density(r: Array, w: PerRow, a: PerRow, b: PerRow) -> Array:
    """Return the log of the convolution at r."""
    z = conditional(r, w, a, b).z
    return _value(r, w, a, b, z, tail(z))


def terms(r: Array, w: PerRow, a: PerRow, b: PerRow, noise: bool) -> Terms:
    """Return the log of the convolution, with derivatives in r, log w, a and b."""
    law = conditional(r, w, a, b)
    cut = tail(law.z)
    k1, k2, k3, k4 = cumulants(law, cut)
    first, second = kernel_derivatives(k1, k2, k3, k4)
    share = 1 / (1 + b * w)
    right = share * (a + b * r) + cut.hazard * law.scale / w
    slope = -np.where(law.z < 0, (r + k1) / w, right)
    bend = -share * (b + cut.hazard * cut.mean / w)
    first[FRONTIER] = slope
    second[FRONTIER, FRONTIER] = bend
    second[FRONTIER, A] = second[A, A] / -w
    second[FRONTIER, B] = second[A, B] / -w
    if noise:
        # The heat equation turns derivatives in w into derivatives in r.
        third, fourth = k3 / -(w * w), k4 / (w * w)
        first[GAMMA] = 0.5 * w * (bend + slope * slope)
        second[FRONTIER, GAMMA] = 0.5 * third + w * slope * bend
        second[GAMMA, GAMMA] = first[GAMMA] + 0.25 * fourth
        second[GAMMA, GAMMA] += w * (slope * third + w * bend * (bend / 2 + slope**2))
        second[GAMMA, A] = 0.5 * k3 / w - slope * k2
        second[GAMMA, B] = -(0.25 * k4 + 0.5 * (k2 * k2 + k1 * k3)) / w
        second[GAMMA, B] -= slope * second[A, B]
    return Terms(_value(r, w, a, b, law.z, cut), first, second)
