"""The summary says where a shape binds, and the curve is held just there."""

import re

import numpy as np
import pandas as pd
import pytest

from sfmastats import SFMA

X = np.linspace(1, 9, 200)
NOISE = np.random.default_rng(0).normal(0, 0.05, (2, 200))


def fit(formula, y, **options):
    data = pd.DataFrame(
        {"x": X, "z": NOISE[1], "y": y + NOISE[0], "g": ["a", "b"] * 100}
    )
    return SFMA.from_formula(formula, data, inefficiency=None, **options).fit()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("flag", "order"), [("incr", 1), ("concave", 2)])
def test_the_stated_stretch_is_where_the_curve_is_held(flag, order, degree):
    y = np.abs(X - 5) - 0.3 * (X - 5) ** 2 * (order - 1) + X * (2 - order) / 2
    res = fit(f"y ~ bs_shape(x, df=10, degree={degree}, {flag})", y)
    found = re.search(
        r"binds where x is .*?from (\S+) to ([\d.]+)", res.summary().extra_txt
    )
    low, high = map(float, found.groups())

    def change(start, stop):
        curve = res.predict({"x": np.linspace(start, stop, 30)})
        return np.abs(np.diff(curve, order)).max()

    assert change(low + 0.01, high - 0.01) < 1e-9 < change(low + 0.01, high + 0.5)


def test_groups_logs_ends_surfaces_and_constraints_are_in_words():
    hump = -((X - 5) ** 2)
    res = fit("y ~ g * bs_shape(np.log(x), df=4, incr, concave)", hump)
    assert (
        "The shape incr binds where x is at its highest: the curve of b would fall "
        "there, and is held flat."
    ) in res.summary().extra_txt
    res = fit("y ~ te_shape(z, x, df=4, shape={'x': 'incr'})", hump)
    assert "x is near 9, for some z" in res.summary().extra_txt
    res = fit("y ~ x + z", X, constraints="z >= 1", frontier_bounds=(None, 7))
    res.remove_data()
    assert "hold exactly: z >= 1." in res.summary().extra_txt
    assert "touches frontier_bounds" in res.summary().extra_txt
