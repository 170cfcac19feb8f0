"""Simulated worlds, in each of which the default model is right or is wrong.

In the right one x is uniform, the frontier is 3 + log(x + 0.2), the noise is normal
with sd 0.15, and inefficiency is half-normal with scale 0.5. Each other world says what
it changes. This file is imported by the benchmarks of `check` and of `robustness`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sfmastats import SFMA

FORMULA = "y ~ bs_shape(x, df=5, incr, concave)"
SE = 0.15
ROWS_PER_CLUSTER = 8


def concave(x):
    return 3 + np.log(x + 0.2)


def s_shaped(x):
    return 1.4 + 1.8 * special.expit(8 * (x - 0.45))


@dataclass(frozen=True)
class PartlyEfficient:
    """A share of rows lie on the frontier, and the others follow a law."""

    share: float
    law: Any

    def ppf(self, p):
        """Return quantiles."""
        return self.law.ppf(np.maximum(p - self.share, 0) / (1 - self.share))


@dataclass(frozen=True)
class Contaminated:
    """Normal noise, of which a share is some times as wide."""

    sd: float
    share: float
    times: float

    def rvs(self, size, random_state):
        """Return draws."""
        wider = np.where(random_state.uniform(size=size) < self.share, self.times, 1)
        return self.sd * wider * random_state.normal(size=size)


HALF_NORMAL, NORMAL = stats.halfnorm(scale=0.5), stats.norm(scale=SE)


@dataclass(frozen=True)
class World:
    """The laws of inefficiency and noise, and the factor on each at x.

    With `has_se`, the model is told that the noise has sd 0.15, true or not.
    """

    law: Any = HALF_NORMAL
    noise: Any = NORMAL
    law_factor: Callable = np.ones_like
    noise_factor: Callable = np.ones_like
    frontier: Callable = concave
    has_se: bool = False

    def draw(self, rng, rows, clustered=False, outliers=0.0):
        """Return the columns x, y, se and cluster.

        The eight rows of a cluster share their place in the law of inefficiency, and
        lie close in x. Outliers lie 1.5 to 3 above the frontier.
        """
        cluster = np.arange(rows) // (ROWS_PER_CLUSTER if clustered else 1)
        x, place = rng.uniform(size=(2, cluster[-1] + 1))[:, cluster]
        if clustered:
            x = 1 - np.abs(1 - np.abs(x + rng.normal(0, 0.05, rows)))
        noise = self.noise.rvs(size=rows, random_state=rng) * self.noise_factor(x)
        error = noise - self.law.ppf(place) * self.law_factor(x)
        count = round(outliers * rows)
        error[rng.choice(rows, count, replace=False)] = rng.uniform(1.5, 3, count)
        y = self.frontier(x) + error
        return pd.DataFrame({"x": x, "y": y, "se": SE, "cluster": cluster})

    def model(self, data):
        """Return the default model of some rows."""
        return SFMA.from_formula(FORMULA, data, se="se" if self.has_se else None)


def falling(x):
    return 1.6 * np.exp(-1.4 * x)


def growing(x):
    return 0.4 * np.exp(1.6 * x)


#: One thing is changed, and one of the package's models is still true.
ONE_FAULT = {
    "right": World(),
    "falling inefficiency": World(law_factor=falling),
    "growing noise": World(noise_factor=growing),
    "t noise": World(noise=stats.t(3, scale=0.12)),
    "t noise, se": World(noise=stats.t(3, scale=SE), has_se=True),
    "noise twice its se": World(noise=stats.norm(scale=2 * SE), has_se=True),
    "Rayleigh": World(stats.rayleigh(scale=0.4)),
    "exponential": World(stats.expon(scale=0.4)),
}

#: No default candidate of `robustness` is true. Its weights were chosen on these.
NONE_TRUE = {
    "lognormal": World(stats.lognorm(0.6, scale=0.35)),
    "beta(2, 5)": World(stats.beta(2, 5, scale=1.8)),
    "Lomax": World(stats.lomax(6, scale=1.8)),
    "Laplace noise": World(noise=stats.laplace(scale=0.12)),
    "inefficiency peaks midway": World(
        law_factor=lambda x: 0.6 + 0.8 * np.sin(np.pi * x)
    ),
    "chi(1.5), two spreads": World(
        stats.chi(1.5, scale=0.45),
        law_factor=lambda x: 1.4 - 0.8 * x,
        noise_factor=lambda x: 0.7 + 0.6 * x,
    ),
}

#: Nor is any true here, and these had no part in choosing the weights.
HELD_OUT = {
    "triangular": World(stats.triang(0.15, scale=1.4)),
    "half-logistic, logistic noise": World(
        stats.halflogistic(scale=0.3), stats.logistic(scale=0.085)
    ),
    "contaminated noise, se": World(noise=Contaminated(SE, 0.1, 3), has_se=True),
    "step in inefficiency": World(law_factor=lambda x: np.where(x < 0.5, 1.2, 0.8)),
    "inverse Gaussian": World(stats.invgauss(0.7, scale=0.6)),
    "a tenth efficient": World(PartlyEfficient(0.1, HALF_NORMAL)),
}

#: The declared shape is false, which no choice of law can mend.
WRONG_SHAPE = {"S-shaped": World(frontier=s_shaped)}

WORLDS = ONE_FAULT | NONE_TRUE | HELD_OUT | WRONG_SHAPE
