import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.table import SimpleTable

from sfmastats import DEA, compare_fits
from sfmastats.exceptions import InputError, SFMAWarning
from sfmastats.tables.numbers import fixed
from tests.models.samples import LINEAR, SPLINE, model, sample
from tests.tables.test_summary import cells

DATA = sample()


@pytest.fixture(scope="module")
def fits():
    formula = "y ~ x1 + I(-1e5 * x2) + C(g)"
    return {"OLS": smf.ols(formula, DATA).fit(), "SFA": model(DATA, formula).fit()}


@pytest.mark.parametrize(
    ("values", "digits", "texts"),
    [
        ([0.029, 0.00853], 3, ["0.029", "0.0085"]),
        ([1.23456, 0.00999], 3, ["1.235", "0.010"]),
        ([-2e-5, 0.05], 3, ["0.000", "0.050"]),
        ([3e7, 1e6], 1, ["30000000.0", "1000000.0"]),
        ([2e-7, np.nan], 4, ["0.00000020", ""]),
        ([4.2, 0.04], 0, ["4", "0.040"]),
    ],
)
def test_only_small_numbers_get_more_decimals(values, digits, texts):
    assert fixed(values, digits, values[1]) == texts


def test_no_powers_of_ten_and_the_points_line_up(fits):
    table = compare_fits(fits, digits=3, stars=True, stats=["llf", "aic"])
    assert "e-0" not in f"{table}{fits['SFA'].summary()}"
    shown = float(cells(table)["I(-1e5 * x2)"][1].rstrip("*"))
    assert shown == pytest.approx(fits["SFA"].params.iloc[4], rel=0.02)
    body = str(table).split("=\n")[1].splitlines()[2:-4]
    assert len({line.rindex(".") for line in body if "." in line}) == 1


def test_labels_drop_and_stats(fits):
    labels = {"x1": "Labour", "y": "Output", "nobs": "N", "eta": "Scale"}
    stats = ["bic", "aic", "nobs", "Mean efficiency", "rsquared"]
    table = compare_fits(fits, labels=labels, drop=["C(g)", "I"], stats=stats)
    frame = table.to_frame()
    rows = ["Labour", "Scale", "gamma", "BIC", "AIC", "N", "Mean efficiency"]
    assert [name for name in frame.index if name] == [*rows, "R-squared"]
    assert_allclose(
        frame.loc["AIC"].tolist(), [fits["OLS"].aic + 2, fits["SFA"].aic], 1e-5
    )
    assert frame.loc["Labour", "SFA"] == round(fits["SFA"].params["x1"], 4)
    assert "Output" in table.extra_txt
    assert "4 parameters are not shown" in table.extra_txt
    assert "Model" not in str(compare_fits(fits, stats=[]))


def test_terms_with_one_label_share_a_row():
    fits = [model(DATA, SPLINE).fit(), model(DATA).fit()]
    labels = {"bs_shape(x1,df=4,incr,concave)": "Input", "x1": "Input"}
    assert cells(compare_fits(fits, labels=labels))["Input"][0] == "df = 4"
    with pytest.raises(InputError, match="x1 and x2 would both be called"):
        compare_fits(fits, labels={"x1": "Input", "x2": "Input"})


def test_mistaken_options_are_named(fits):
    with pytest.raises(InputError, match="Did you mean 'aic'"):
        compare_fits(fits, stats=["aicc"])
    for options in ({"labels": ["x1"]}, {"drop": 3}, {"drop": ""}):
        with pytest.raises(InputError, match="must be"):
            compare_fits(fits, **options)
    for options in ({"labels": {"gama": "Noise"}}, {"drop": "gama"}):
        with pytest.warns(SFMAWarning, match="Did you mean 'gamma'"):
            compare_fits(fits, **options)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_mixed_model_shows_what_its_own_summary_does():
    data = sample(panel=True).assign(y=lambda d: 10 * d.y)
    options = {"re_formula": "~x2", "vc_formula": {"year": "0 + C(year)"}}
    mixed = smf.mixedlm(LINEAR, data, groups="firm", **options).fit()
    own = mixed.summary().tables[1]
    lines = cells(compare_fits([mixed], stars=True, digits=6))
    for name, value, error, z, *_ in own.itertuples():
        assert float(lines[name][0].rstrip("*")) == pytest.approx(
            float(value), abs=6e-4
        )
        if z:
            shown = float(lines[f"{name}()"][0].strip("()"))
            assert shown == pytest.approx(float(error), abs=6e-4)
    assert "*" not in lines["firm Var"][0]
    assert float(lines["Scale"][0]) == pytest.approx(mixed.scale, abs=1e-6)


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"])
def test_no_text_reaches_a_spreadsheet_as_a_formula(fits, name):
    pytest.importorskip("openpyxl")
    res = fits["SFA"]
    summary = res.summary(yname=name, xname=[name, *res.params.index[1:]])
    table = compare_fits({name: res}, labels={"x1": name})
    for shown in (table, summary, res.summary2(yname=name)):
        texts = [shown.as_csv(), shown.to_frame(notes=True).to_csv()]
        texts += [t.as_csv() for t in shown.tables if isinstance(t, SimpleTable)]
        found = [c for t in texts for row in csv.reader(io.StringIO(t)) for c in row]
        assert name not in found
        assert f"'{name}" in found
        assert f"{res.llf:.3f}" in found
    table.to_frame().to_excel(file := io.BytesIO())
    back = pd.read_excel(file, index_col=0)
    assert back.loc["Log-Likelihood", f"'{name}"] == round(res.llf, 3) < 0


def test_a_summary_is_one_frame(fits):
    res = fits["SFA"]
    frame = res.summary().to_frame()
    assert frame.loc[res.params.index, "coef"].tolist() == res.params.tolist()
    assert_allclose(frame.loc[res.params.index, "std err"], res.bse)
    assert frame.loc["Rows used", "coef"] == 240
    sigma = frame.loc["sigma = sqrt(eta + gamma)", "coef"]
    assert sigma == pytest.approx(np.sqrt(res.eta + res.gamma))
    printed = res.summary().to_frame(text=True)
    assert printed.loc["x1", "coef"] == f"{res.params['x1']:.4f}"
    dea = DEA.from_formula("x1 ~ se", DATA).fit()
    assert dea.summary().to_frame().loc["efficiency", "min"] == dea.efficiency().min()


def test_the_methods_of_statsmodels_add_to_a_summary(fits):
    summary = fits["SFA"].summary()
    for fit in fits.values():
        summary.add_table_params(fit, alpha=0.1)
    summary.add_table_2cols(fits["OLS"], gleft=[("<R2>", ["0.5"])], gright=[("n", [3])])
    summary.tables.append(SimpleTable([["1_0"]], ["head"], ["stub"]))
    assert "P>|t|" in summary.tables[3].as_text()
    assert "gamma" in summary.tables[4].as_text()
    assert "&lt;R2&gt;" in summary.as_html()
    assert r"stub & 1\_0" in summary.as_latex()
    assert summary.to_frame().loc["n", "coef"] == 3


def test_a_floating_table_always_has_a_caption(fits):
    latex = compare_fits(fits).as_latex("tab:a_b", booktabs=True)
    assert re.search(r"\\caption\{Estimates for y\}\s*\\label\{tab:a_b\}", latex)
    assert r"\toprule" in latex
    with pytest.raises(InputError, match="key for LaTeX"):
        compare_fits(fits).as_latex("50%")


def test_a_cost_fit_counts_the_rows_below_its_frontier():
    res = model(sample(cost=True), cost=True).fit()
    shown = res.summary().to_frame().loc["Share below frontier", "coef"]
    assert shown == f"{(res.resid < 0).mean():.1%}"


def test_the_summary_says_what_is_raw():
    corrected = model(DATA).fit(trim=0.05)
    frame = corrected.summary().to_frame()["coef"]
    assert (frame["Estimates"], frame["eta"]) == ("corrected", corrected.eta)
    assert frame["Log-Likelihood (raw)"] == round(corrected.raw.llf, 3)
    assert corrected.raw.summary().to_frame().loc["Estimates", "coef"] == "raw"
    table = compare_fits({"default": corrected, "paper": corrected.raw})
    assert "Not corrected for trimming: paper." in table.extra_txt


def test_a_penalised_term_is_one_line():
    res = model(DATA, "y ~ bs_shape(x1, incr, concave, penalty='auto') + x2").fit()
    frame = res.summary().to_frame()
    assert frame.loc["bs_shape(x1)", "edf"] == round(res.edf.item(), 2)
    assert not frame.index.str.startswith("bs_shape(x1)[").any()
    assert cells(compare_fits([res]))["bs_shape(x1)"] == [f"edf = {res.edf.item():.1f}"]


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_no_fit_counts_rows_of_weight_zero():
    fits = [
        model(DATA, weights="w").fit(),
        smf.glm(LINEAR, DATA, freq_weights=DATA.w).fit(),
        smf.wls(LINEAR, DATA, weights=DATA.w).fit(),
    ]
    frame = compare_fits(fits).to_frame()
    assert frame.loc["Rows used"].tolist() == [(DATA.w > 0).sum()] * 3
    assert frame.loc["Sum of weights"].tolist() == [DATA.w.sum(), DATA.w.sum(), ""]


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
def test_fixed_effects_have_no_intercept_and_their_own_likelihood():
    data = sample(panel=True)
    fits = [model(data, SPLINE, True, effects=kind).fit() for kind in ("fixed", None)]
    table = compare_fits(fits)
    lines = cells(table)
    assert lines["Intercept"][0] == ""
    assert lines["bs_shape(x1)"] == ["df = 4"] * 2
    assert lines["x2"] == [f"{fit.params['x2']:.4f}" for fit in fits]
    assert lines["Entity effects"] == ["fixed", "none"]
    assert "can't be compared" in table.extra_txt
