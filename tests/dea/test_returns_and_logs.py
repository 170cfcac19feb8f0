import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sfmastats import DEA, datasets
from sfmastats.exceptions import DataWarning

FIRMS = datasets.front41.load_pandas().data


@pytest.mark.parametrize("orientation", ["input", "output"])
@pytest.mark.parametrize("inputs", ["capital", "capital + labour"])
def test_irs_and_drs_split_the_variable_and_constant_scores(inputs, orientation):
    def scores(rts):
        formula = f"output ~ {inputs}"
        model = DEA.from_formula(formula, FIRMS, rts=rts, orientation=orientation)
        return model.fit().efficiency()

    irs, drs = scores("irs"), scores("drs")
    assert_array_equal([irs, drs], [scores("ndrs"), scores("nirs")])
    assert_allclose(np.minimum(irs, drs), scores("crs"))
    assert_allclose(np.maximum(irs, drs), scores("vrs"))


def test_irs_scales_a_row_up_but_not_down():
    fit = DEA([1, 4, 5], [1, 2, 4], rts="irs").fit()
    assert_allclose(fit.efficiency(), [1, 1, 5 / 8])
    assert_allclose(fit.predict([0.5, 1.5, 10]), [np.nan, 2.5, 20])
    assert_allclose(fit.least_input([0.5, 20]), [1, 10])
    assert "non-decreasing" in str(fit.summary())


@pytest.mark.parametrize(
    "formula",
    ["np.log(output) ~ labour", "output ~ I(2 * np.log10(labour)) + np.log1p(capital)"],
)
def test_a_formula_in_logs_is_warned_of(formula):
    with pytest.warns(DataWarning, match="ratios of logs"):
        DEA.from_formula(formula, FIRMS)


def test_a_log_that_is_undone_or_only_a_name_is_quiet():
    data = FIRMS.assign(log=FIRMS["labour"])
    with warnings.catch_warnings(action="error"):
        DEA.from_formula("output ~ log + np.exp(0.5 * np.log(capital))", data)
