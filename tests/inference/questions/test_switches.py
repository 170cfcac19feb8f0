"""A category's marginal effect is the change when the category itself changes."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from tests.models.samples import model, sample


@pytest.mark.parametrize(
    ("formula", "column", "levels", "names"),
    [
        ("g + C(g):z", "g", "abc", ["z", "g[T.b]", "g[T.c]"]),
        ("C(g, Sum) + C(g, levels=['c', 'b', 'a']):z", "g", "abc", None),
        ("g + I(g == 'a'):z", "g", "abc", ["z", "g[T.b]", "g[T.c]"]),
        ("z + I((g == 'b') * z)", "g", "abc", ["z", "g[T.b]", "g[T.c]"]),
        ("C(k) + k:z", "k", [0, 1, 2], ["z", "C(k)[T.1]", "C(k)[T.2]"]),
    ],
)
def test_a_level_has_one_effect_through_all_its_terms(formula, column, levels, names):
    data = sample().assign(k=lambda d: d.region % 3)
    results = model(data, se="2 * se", eta_formula=formula).fit()
    found, design = results.marginal_effects(), patsy.dmatrix(formula, data).design_info
    assert found.shape[1] == 3
    assert names in (None, found.columns.tolist())

    def mean_at(level):
        (x,) = patsy.build_design_matrices([design], data.assign(**{column: level}))
        return np.sqrt(2 / np.pi * np.exp(x @ results.params.to_numpy()[3:]))

    first, *later = map(mean_at, levels)
    assert_allclose(
        found.iloc[:, 1:], np.column_stack(later) - first[:, None], atol=1e-12
    )
    assert_allclose(results.average_marginal_effects()["effect"], found.mean())


def test_two_spellings_of_one_split_move_together():
    def effects(formula):
        return (
            model(sample(), se="2 * se", eta_formula=formula).fit().marginal_effects()
        )

    assert_allclose(
        effects("C(x1 > 2) + I(x1 > 2):z"),
        effects("C(x1 > 2) + C(x1 > 2):z"),
        atol=1e-7,
    )
