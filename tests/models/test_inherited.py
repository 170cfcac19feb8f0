"""Every public name that comes from statsmodels answers rightly or refuses."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

from tests.models.samples import SPLINE, model, sample

NAMES = ["Intercept", "x1", "x2"]
close = np.allclose


def refuses(method, *arguments):
    with pytest.raises(NotImplementedError, match="fit|t_test"):
        method(*arguments)
    return True


def saved(results, path):
    results.save(path)
    return type(results).load(path)


def without_data(results):
    results.remove_data()
    return results


def z_of_x1(r):
    return r.params["x1"] / r.bse["x1"]


MODEL = {
    "endog_names": lambda m, r: m.endog_names == "y",
    "exog_names": lambda m, r: m.exog_names == NAMES,
    "fit": lambda m, r: r.converged,
    "from_formula": lambda m, r: close(m.exog[:, 1], m.data.frame.x1),
    "hessian": lambda m, r: close(-np.linalg.inv(m.hessian(r.params)), r.cov_params()),
    "information": lambda m, r: close(m.information(r.params), -m.hessian(r.params)),
    "initialize": lambda m, r: m.initialize() is None and m.fit().llf == r.llf,
    "loglike": lambda m, r: close(m.loglike(r.params), r.llf),
    "predict": lambda m, r: close(m.predict(r.params, m.exog[:3]), r.fittedvalues[:3]),
    "score": lambda m, r: close(m.score(r.params), 0, atol=1e-4),
}
RESULTS = {
    "bse": lambda r, _: close(r.bse**2, np.diag(r.cov_params())),
    "conf_int": lambda r, _: close(r.conf_int().mean(axis=1)[:3], r.params[:3]),
    "cov_params": lambda r, _: list(r.cov_params()) == [*NAMES, "eta", "gamma"],
    "f_test": lambda r, _: close(r.f_test("x1 = 0").fvalue, z_of_x1(r) ** 2),
    "initialize": lambda r, _: refuses(r.initialize, r.model, r.params),
    "llf": lambda r, _: close(r.aic, 10 - 2 * r.llf),
    "load": lambda r, path: saved(r, path).params.equals(r.params),
    "normalized_cov_params": lambda r, _: r.normalized_cov_params.equals(
        r.cov_params()
    ),
    "predict": lambda r, _: close(
        r.predict({"x1": [2], "x2": [3]}), r.params[:3] @ [1, 2, 3]
    ),
    "pvalues": lambda r, _: close(r.pvalues["x1"] / stats.norm.sf(z_of_x1(r)), 2),
    "remove_data": lambda r, _: not len(without_data(r).model.endog),
    "save": lambda r, path: saved(r, path).resid.equals(r.resid),
    "summary": lambda r, _: "Cabbage" in str(r.summary("Cabbage", list("abcde"))),
    "t_test": lambda r, _: close(r.t_test("x1").tvalue, z_of_x1(r)),
    "t_test_pairwise": lambda r, _: refuses(r.t_test_pairwise, "x1"),
    "tvalues": lambda r, _: close(r.tvalues["x1"], z_of_x1(r)),
    "use_t": lambda r, _: r.use_t is False,
    "wald_test": lambda r, _: close(r.wald_test("x1").statistic, z_of_x1(r) ** 2),
    "wald_test_terms": lambda r, _: "x2" in str(r.wald_test_terms()),
}
each_model = pytest.mark.parametrize("panel", [False, True])


def public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


@each_model
@pytest.mark.parametrize("name", public(LikelihoodModel))
def test_each_name_of_a_model(name, panel):
    fitted = model(sample(panel=panel), panel=panel)
    assert MODEL[name](fitted, fitted.fit())


@each_model
@pytest.mark.parametrize("name", public(LikelihoodModelResults))
def test_each_name_of_the_results(name, panel, tmp_path):
    assert RESULTS[name](
        model(sample(panel=panel), panel=panel).fit(), tmp_path / "fit"
    )


def test_use_t_is_not_ignored():
    results = model(sample()).fit()
    with pytest.raises(ValueError, match="use_t"):
        results.use_t = True


@pytest.mark.grid
@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.resid,
        lambda r: r.trimmed,
        lambda r: r.predict(),
        lambda r: r.slope("x1"),
        lambda r: r.efficiency(),
        lambda r: r.inefficiency(),
        lambda r: r.random_effects(),
        lambda r: r.trimmed_report(),
        lambda r: r.marginal_effects(),
        lambda r: r.lr_test(),
        lambda r: r.bootstrap(2),
        lambda r: r.plot_frontier(),
        lambda r: r.plot_diagnostics(),
        lambda r: r.model.fit(),
        lambda r: r.model.fit(cov_type="cluster", cov_kwds={"groups": "g"}),
        lambda r: r.model.loglike(r.params),
        lambda r: r.model.select_df(),
    ],
)
def test_what_needs_rows_says_that_they_were_removed(call):
    results = without_data(model(sample(), SPLINE, eta_formula="z").fit())
    with pytest.raises(ValueError, match="remove_data"):
        call(results)


@pytest.mark.grid
@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_the_formula_engine_of_statsmodels_changes_nothing(engine, request):
    pytest.importorskip(engine, reason=f"needs {engine}")
    script = """
from tests.models.samples import SPLINE, model, sample
r = model(sample(), SPLINE).fit()
tests = r.t_test("x2 = 0.5"), r.f_test("x2 = 0.5")
print(*(t.pvalue for t in tests), r.wald_test_terms().table.pvalue["x2"])
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=request.config.rootpath,
        env={**os.environ, "SM_FORMULA_ENGINE": engine},
    )
    r = model(sample(), SPLINE).fit()
    expected = r.t_test("x2 = 0.5").pvalue, r.f_test("x2 = 0.5").pvalue, r.pvalues["x2"]
    assert_allclose(list(map(float, printed.split())), expected, 1e-6)
