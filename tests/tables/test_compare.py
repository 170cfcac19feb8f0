import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import spearmanr

from sfmastats import DEA, SFMA, StoNED, compare_efficiencies, datasets, plot_frontiers
from sfmastats.exceptions import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
FIRMS = datasets.front41.load_pandas().data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def dea(data=FIRMS, formula="output ~ capital", **options):
    return DEA.from_formula(formula, data, **options).fit()


def sfa(data=FIRMS, formula="np.log(output) ~ np.log(capital)", **options):
    return SFMA.from_formula(formula, data).fit(**options)


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def points(figure):
    return np.vstack([c.get_offsets() for c in figure.axes[0].collections])


def test_logs_and_levels_share_the_outcomes_units():
    fits = [sfa(), dea(), sfa(formula="np.log10(output) ~ np.log(capital)")]
    figure = plot_frontiers(fits)
    assert legend(figure) == ["SFMA 1", "DEA", "SFMA 2", "Data"]
    undos = (np.exp, np.asarray, lambda values: 10**values)
    for line, fit, undo in zip(figure.axes[0].lines, fits, undos, strict=True):
        x, y = line.get_data()
        assert_allclose(y, undo(fit.predict({"capital": x})))
    assert_allclose(points(figure), FIRMS[["capital", "output"]])
    drawn = np.interp(FIRMS["capital"], *figure.axes[0].lines[1].get_data())
    assert_allclose(drawn, fits[1].fittedvalues)


def test_other_inputs_are_held_alike_and_all_rows_are_drawn():
    formula = "np.log(output) ~ np.log(capital) + np.log(labour)"
    fits = [sfa(FIRMS[:40], formula), sfa(FIRMS[20:], formula)]
    figure = plot_frontiers(fits)
    labour = FIRMS["labour"][:40].quantile(0.5, interpolation="lower")
    for line, fit in zip(figure.axes[0].lines, fits, strict=True):
        new = pd.DataFrame({"capital": line.get_xdata(), "labour": labour})
        assert_allclose(line.get_ydata(), np.exp(fit.predict(new)))
    assert_array_equal(points(figure)[:, 0], FIRMS["capital"])


def test_the_default_variable_is_one_that_all_fits_use():
    fits = [dea(formula="output ~ capital + labour"), dea(formula="output ~ labour")]
    assert plot_frontiers(fits).axes[0].get_xlabel() == "labour"
    with pytest.raises(InputError, match="'DEA 2'.*x='capital'"):
        plot_frontiers(fits, "capital")


def test_trimmed_rows_are_marked():
    fits = {"DEA": dea(), "some": sfa(trim=0.05)}
    figure = plot_frontiers(fits)
    assert legend(figure)[-1] == "Trimmed (3) in some"
    expected = FIRMS.loc[fits["some"].trimmed, ["capital", "output"]]
    assert_allclose(figure.axes[0].collections[1].get_offsets(), expected)
    assert legend(plot_frontiers(fits, trimmed=False))[-1] == "Data"
    fits["more"] = sfa(trim=0.1)
    assert legend(plot_frontiers(fits))[-1] == "Data"
    assert legend(plot_frontiers(fits, trimmed="more"))[-1] == "Trimmed (6) in more"
    with pytest.raises(InputError, match="Did you mean 'more'"):
        plot_frontiers(fits, trimmed="mor")


@pytest.mark.parametrize(
    ("options", "scales"),
    [
        ({"logx": False}, ("linear", "linear")),
        ({"logx": True}, ("log", "linear")),
        ({"logy": True}, ("linear", "log")),
        ({"logx": True, "logy": True}, ("log", "log")),
    ],
)
def test_axes_are_as_asked(options, scales):
    wide = FIRMS.assign(capital=FIRMS["capital"] ** 3)
    _, ax = plt.subplots()
    assert plot_frontiers([sfa(wide)], ax=ax, **options) is ax.figure
    assert (ax.get_xscale(), ax.get_yscale()) == scales


def test_many_curves_all_differ_and_names_stay_text():
    fit = dea()
    figure = plot_frontiers({f"_{i} $\\a$": fit for i in range(12)})
    figure.canvas.draw()
    styles = {(c.get_color(), c.get_linestyle()) for c in figure.axes[0].lines}
    assert len(styles) == 12
    assert legend(figure)[0] == r"_0 \$\a\$"


def test_refusals_leave_no_figure():
    y, x, bare = FIRMS["output"].to_numpy(), FIRMS["capital"].to_numpy(), dea()
    bare.remove_data()
    cases = {
        r"different outcomes \(output, labour\)": [
            dea(),
            dea(formula="labour ~ capital"),
        ],
        "different outcomes": [DEA(y, x).fit(), StoNED(np.log(y), x).fit()],
        "several outputs": [dea(formula="output + labour ~ capital")],
        "no fits": {},
        "of type DEA": [DEA(y, x)],
        "'bare'.*remove_data": {"bare": bare},
    }
    for message, fits in cases.items():
        with pytest.raises(InputError, match=message):
            plot_frontiers(fits)
    with pytest.raises(InputError, match="logx=True needs values above zero"):
        plot_frontiers([StoNED(y, x - 5).fit()], logx=True)
    assert not plt.get_fignums()


def test_each_fit_gets_the_scale_of_its_outcome():
    stoned = StoNED.from_formula("output ~ capital", FIRMS, outcome_scale="level").fit()
    fits = {"DEA": dea(), "a_b": sfa(), "StoNED": stoned}
    found = compare_efficiencies(fits)
    expected = [dea().efficiency(), sfa().efficiency(), stoned.efficiency("level")]
    assert_array_equal(found.efficiencies.T, expected)
    assert found.table["scale"].tolist() == ["level", "log", "level"]
    assert_allclose(found.table["mean"], np.mean(expected, axis=1))
    assert_allclose(found.correlations.iloc[0, 1], spearmanr(*expected[:2]).statistic)
    assert r"a\_b" in found.summary().as_latex()
    for scale in ("log", {"StoNED": "log"}):
        scales = compare_efficiencies(fits, scale).table["scale"]
        assert scales.tolist() == ["level", "log", "log"]
    with pytest.raises(InputError, match="Did you mean 'StoNED'"):
        compare_efficiencies(fits, {"stoned": "log"})


def test_repeated_labels_and_different_missing_rows():
    data = FIRMS.set_axis(list("abc") * 20)
    data.iloc[0, 2] = data.iloc[4, 3] = data.iloc[7, 1] = np.nan
    fits = {"one": dea(data), "two": dea(data, "output ~ labour")}
    found = compare_efficiencies(fits)
    assert found.efficiencies.index.equals(data.index.delete(7))
    assert np.argwhere(found.efficiencies.isna()).tolist() == [[0, 0], [4, 1]]
    for name, fit in fits.items():
        assert_array_equal(found.efficiencies[name].dropna(), fit.efficiency())
    both = spearmanr(found.efficiencies.dropna()).statistic
    assert_allclose(found.correlations.loc["one", "two"], both)
    with pytest.raises(InputError, match="labels repeat"):
        compare_efficiencies([dea(data), dea(data[9:])])


def test_different_frames_are_matched_by_label():
    fits = {"first": dea(FIRMS[:40]), "last": dea(FIRMS[:19:-1])}
    found = compare_efficiencies(fits).efficiencies
    expected = pd.DataFrame({name: fit.efficiency() for name, fit in fits.items()})
    assert_array_equal(found.sort_index(), expected.sort_index())
    with pytest.raises(InputError, match="shares no row label"):
        compare_efficiencies([dea(), dea(FIRMS.rename(index=str))])
    with pytest.warns(DataWarning, match="output differs"):
        compare_efficiencies([dea(), sfa(FIRMS[5:].reset_index())])


def test_matplotlib_waits_for_a_plot():
    code = (
        "import sys; from sfmastats import DEA, StoNED, compare_efficiencies\n"
        "fits = [m([1, 3, 2, 4], [1, 2, 3, 4]).fit() for m in (DEA, StoNED)]\n"
        "print(compare_efficiencies(fits), *(fit.summary() for fit in fits))\n"
        "assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
