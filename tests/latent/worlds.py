"""Simulated firms with one technology or two."""

import numpy as np
import pandas as pd

SPLINE = "y ~ bs_shape(x, df=4, incr, concave)"


def frontier(x, technology):
    return np.where(technology == 1, 1 + 0.3 * np.log(x), 1.3 + 0.8 * np.log(x))


def firms(seed=0, entities=60, periods=5, second=0.35, noise=0.1, scale=0.25):
    """A panel in which z raises the odds of the second technology."""
    rng = np.random.default_rng(seed)
    z, rows = rng.normal(size=entities), entities * periods
    odds = second / (1 - second) * np.exp(z)
    technology = 1 + (rng.random(entities) < odds / (1 + odds))
    data = pd.DataFrame(
        {
            "firm": np.arange(entities).repeat(periods),
            "z": z.repeat(periods),
            "technology": technology.repeat(periods),
            "x": rng.uniform(1, 10, rows),
            "w": rng.normal(size=rows),
            "v": scale * np.abs(rng.normal(size=rows)),
        }
    )
    mean = frontier(data.x, data.technology) - data.v
    return data.assign(y=mean + noise * rng.normal(size=rows))
