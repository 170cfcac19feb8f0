import csv
import html
import io
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats import DEA, compare_fits
from sfmastats.tables.summary import number
from tests.models.samples import LINEAR, SPLINE, model, sample

ODD = "R&D_5% <b>$"
LONG = "a_very_long_name_for_a_variable_that_someone_chose"


def cells(table):
    """Return a table's lines by label; one without a label belongs to the last."""
    lines, label = {}, ""
    for first, *others in csv.reader(io.StringIO(table.as_csv())):
        label = first or label + "()"
        lines[label] = others
    return lines


@pytest.fixture(scope="module")
def fits():
    data = sample()
    return {
        "OLS": smf.ols(LINEAR, data).fit(),
        "linear": model(data).fit(),
        "spline": model(data, SPLINE, se="2 * se").fit(trim=0.05),
    }


@pytest.fixture
def odd_fits():
    data = sample().rename(columns={"x2": ODD, "z": LONG})
    data["g"] = data.g.map({"a": "#1", "b": "5%_&", "c": "{$}"})
    formula = f'y ~ x1 + Q("{ODD}") + C(g) + {LONG}'
    return [model(data, formula).fit(), smf.ols(formula, data).fit()]


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.12345678, "0.1235"), (-0.0, "0.0000"), (2e-5, "2.000e-05"), (np.nan, "")],
)
def test_small_numbers_keep_their_digits(value, text):
    assert number(value) == text


def test_fits_stand_side_by_side(fits):
    lines, (ols, linear, spline) = cells(compare_fits(fits, stars=True)), fits.values()
    assert lines["x2"] == [f"{fit.params['x2']:.4f}***" for fit in fits.values()]
    assert lines["x2()"] == [f"({fit.bse['x2']:.4f})" for fit in fits.values()]
    assert lines["eta"] == ["", f"{linear.eta:.4f}", f"{spline.eta:.4f}"]
    assert lines["bs_shape(x1)"] == ["", "", "df = 4"]
    assert lines["bs_shape(x1)()"] == ["", "", "incr, concave"]
    assert lines["Rows used"] == ["240", "240", "228"]
    assert lines["Rows trimmed"] == ["", "0", "12"]
    assert lines["Log-Likelihood"][0] == f"{ols.llf:.3f}"
    mean = spline.inefficiency()[~spline.trimmed].mean()
    assert lines["Mean inefficiency"][2] == f"{mean:.4f}"
    assert "Converged" not in lines


def test_an_unfolded_spline_has_no_stars(fits):
    lines = cells(compare_fits([fits["spline"]], fold_splines=False, stars=True))
    assert lines["bs_shape(x1)[3]"] == [f"{fits['spline'].params.iloc[4]:.4f}"]


def test_a_fit_that_did_not_converge_is_marked():
    with pytest.warns(ConvergenceWarning):
        table = compare_fits([model(sample()).fit(maxiter=1)], stars=True)
    assert cells(table)["Converged"] == ["NO"]
    assert "*" not in cells(table)["x2"][0]
    assert "(1) did not converge" in str(table)


def test_other_results_of_statsmodels_fit_in():
    data = sample()
    others = [
        sm.OLS(data.y.to_numpy(), sm.add_constant(data.x2.to_numpy())).fit(),
        smf.rlm(LINEAR, data).fit(),
        smf.poisson("w ~ x1", data).fit(disp=False),
        smf.mixedlm(LINEAR, data, groups=data.z.round()).fit(),
    ]
    lines = cells(compare_fits(others))
    assert lines["x1"][:2] == [
        f"{others[0].params[1]:.4f}",
        f"{others[1].params['x1']:.4f}",
    ]
    assert lines["Dep. Variable"] == ["y", "y", "w", "y"]
    assert lines["Log-Likelihood"][1:] == ["", f"{others[2].llf:.3f}", ""]
    assert lines["Restricted log-likelihood"][3] == f"{others[3].llf:.3f}"


def test_what_has_no_coefficients_is_refused():
    for given in (
        [],
        [model(sample())],
        [DEA.from_formula("x1 ~ se", sample(20)).fit()],
    ):
        with pytest.raises(ValueError, match="results|coefficients"):
            compare_fits(given)


def test_tables_outlive_the_data(odd_fits):
    def texts():
        frontier = odd_fits[0]
        both = compare_fits(odd_fits), summary_col(odd_fits)
        return [table.as_latex() for table in (frontier.summary(), *both)]

    before = texts()
    for fit in odd_fits:
        fit.remove_data()
    assert texts() == before
    assert "gamma" in before[2]


def test_names_stay_text_in_html(odd_fits):
    for table in (
        odd_fits[0].summary(),
        odd_fits[0].summary2(),
        compare_fits(odd_fits),
    ):
        assert "<b>" not in table._repr_html_()
        assert ODD in html.unescape(table._repr_html_().replace("<span>$</span>", "$"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(odd_fits, fits, tmp_path):
    def log_of(*parts):
        text = "\n".join([r"\documentclass{article}\begin{document}", *parts])
        (tmp_path / "a.tex").write_text(text + "\n\\end{document}")
        command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "a.tex"]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, check=True
        ).stdout

    ours = [fit.summary().as_latex() for fit in (odd_fits[0], fits["spline"])]
    ours.append(odd_fits[0].summary2().as_latex("label"))
    ours.append(
        compare_fits([*odd_fits, *fits.values()], stars=True, title=ODD).as_latex()
    )
    assert b"Overfull" not in log_of(*ours)
    assert b"\n!" not in log_of(summary_col(odd_fits).as_latex())


def test_derived_parameters_follow_the_delta_method(fits):
    results = fits["linear"]
    table, (eta, gamma) = results.summary2().tables[2], results.params.iloc[-2:]
    total, ratio = eta + gamma, np.sqrt(eta / gamma)
    assert_allclose(table["estimate"], [np.sqrt(total), ratio, eta / total])
    slopes = np.array([[1, 1], [1 / gamma, -eta / gamma**2], [gamma, -eta]])
    slopes /= np.array([[2 * np.sqrt(total)], [2 * ratio], [total**2]])
    covariance = slopes @ results.cov_params().to_numpy()[-2:, -2:] @ slopes.T
    assert_allclose(table["Std.Err."] ** 2, np.diag(covariance))
    assert "conditional on the kept rows" in str(fits["spline"].summary())
