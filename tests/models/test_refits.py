import numpy as np
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, simulate
from sfmastats.exceptions import DataWarning
from sfmastats.solvers.trimming import search
from tests.models.samples import SPLINE, model, sample


def with_outliers():
    data = sample(120)
    data.loc[data.index[:6], "y"] += 5
    return data


@pytest.mark.parametrize("trim", [0, 0.05])
def test_select_df_tabulates_the_separate_fits(trim):
    data = with_outliers() if trim else sample(120)
    choice = model(data, SPLINE, se="2 * se").select_df([7, 3], trim=trim)
    fits = {
        df: model(data, SPLINE.replace("df=4", f"df={df}"), se="2 * se").fit(trim=trim)
        for df in (3, 7)
    }
    assert_allclose(choice.table["bic"], [fit.bic for fit in fits.values()])
    assert choice.df == min(fits, key=lambda df: fits[df].bic)
    assert_allclose(choice.results.predict(data), fits[choice.df].fittedvalues)
    assert f"df={choice.df}" in str(choice.results.summary())


@pytest.mark.filterwarnings("ignore:The best df")
def test_select_df_takes_more_knots_for_a_sharp_bend():
    data = sample(400)
    bent = data.assign(y=data.y + 8 * np.minimum(data.x1, 1.8))
    smooth, sharp = (model(d, SPLINE, se="2 * se").select_df() for d in (data, bent))
    assert smooth.df < sharp.df


def test_select_df_reports_what_it_could_not_try():
    fitted = model(sample(40), SPLINE, se="2 * se")
    with pytest.warns(DataWarning, match="can't be fitted, such as 60"):
        assert fitted.select_df([3, 60]).table.index.tolist() == [3]
    with pytest.raises(ValueError, match="needs a bs_shape term"):
        model(sample()).select_df()
    with pytest.raises(ValueError, match="values to try"):
        fitted.select_df(5)
    with pytest.raises(ValueError, match="Did you mean 'trim'"):
        fitted.select_df(trimm=0.1)


def test_select_df_with_automatic_trimming():
    data = with_outliers()
    choice = model(data, SPLINE, se="2 * se").select_df([3, 7], trim="auto")
    assert choice.results.trimmed.tolist() == [True] * 6 + [False] * 114


def test_trim_sensitivity_tabulates_the_separate_fits():
    fitted = model(with_outliers(), se="2 * se")
    found = fitted.trim_sensitivity([0, 0.05])
    plain, trimmed = fitted.fit(), fitted.fit(trim=0.05)
    shift = np.sqrt(np.mean((plain.fittedvalues - trimmed.fittedvalues) ** 2))
    assert found.table["trimmed"].tolist() == [0, 6]
    assert_allclose(found.table["eta"], [plain.eta, trimmed.eta])
    assert_allclose(found.table["frontier_shift"], [np.nan, shift])
    labels = [text.get_text() for text in found.plot().axes[0].get_legend().get_texts()]
    assert {"trim = 0.0", "trim = 0.05"} <= set(labels)


def test_automatic_trimming_finds_the_outliers_of_the_paper():
    data = simulate.paper(4, 0)
    formula = "y ~ bs_shape(x, df=5, incr, concave)"
    results = SFMA.from_formula(formula, data, se="se").fit(trim="auto")
    assert results.trimmed[(data.y - data.frontier) / data.se > 5].all()
    assert not results.trimmed[~data.outlier].any()


def test_automatic_trimming_leaves_clean_data_whole():
    fitted = model(sample(120), se="2 * se")
    assert_allclose(fitted.fit(trim="auto").params, fitted.fit().params, 1e-6)


def test_only_disp_shows_progress(capsys):
    fitted = model(sample(80), se="2 * se")
    quiet = fitted.fit(trim=0.05)
    assert capsys.readouterr() == ("", "")
    assert fitted.fit(trim=0.05, disp=True).params.equals(quiet.params)
    printed, bars = capsys.readouterr()
    assert f"{quiet.llf:.6f}" in printed
    assert "80 rows" in bars


def test_an_interrupt_leaves_the_model_usable(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fitted = model(sample(80), se="2 * se")
    with monkeypatch.context() as patch:
        patch.setattr(search, "settle", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fitted.fit(trim=0.05)
    fresh = model(sample(80), se="2 * se")
    assert fitted.fit(trim=0.05).params.equals(fresh.fit(trim=0.05).params)
