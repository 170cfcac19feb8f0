from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from sfmastats import DEA, compare_fits, plot_frontiers
from sfmastats.exceptions import InputError
from sfmastats.plots.support import UNSUPPORTED, supported_stretches
from tests.models.samples import model, sample
from tests.plots.test_plots import close_figures, legend_of  # noqa: F401

DATA = sample().assign(name=lambda d: "Republic of $" + d.index)


@pytest.fixture(scope="module")
def fit():
    return model(DATA, outcome_scale="log").fit()


def written(figure):
    """Return the names on a figure, having checked that all are clear and inside."""
    figure.canvas.draw()
    (ax,) = figure.axes
    boxes = [text.get_window_extent() for text in ax.texts]
    for one, other in combinations([*boxes, ax.get_legend().get_window_extent()], 2):
        assert not one.overlaps(other)
    assert all(ax.bbox.contains(*b.p0) and ax.bbox.contains(*b.p1) for b in boxes)
    return [text.get_text().replace(r"\$", "$") for text in ax.texts]


def test_the_furthest_rows_are_named_and_no_names_overlap(fit):
    furthest = DATA["name"][fit.resid.abs().nlargest(20).index].tolist()
    assert written(fit.plot_frontier(label="name", highlight=20)) == furthest
    assert written(plot_frontiers([fit], label=DATA["name"])) == furthest[:5]
    worst = DATA["name"][fit.efficiency().nsmallest(12).index].tolist()
    assert written(fit.plot_efficiency(label="name", highlight=12)) == worst


def test_a_listed_label_is_written_once_and_all_its_rows_are_ringed():
    data = sample(panel=True)
    results = model(data, "y ~ x1", panel=True, outcome_scale="log").fit()
    figure = results.plot_frontier(highlight=["f1", "f2"], original_scale=False)
    assert sorted(written(figure)) == ["f1", "f2"]
    rings = figure.axes[0].collections[-1].get_offsets()[:, 1]
    assert sorted(rings) == sorted(data.y[data.firm.isin(["f1", "f2"])])
    ticks = results.plot_efficiency(label="region").axes[0].get_xticklabels()
    assert ticks[-1].get_text() == str(data.region[results.efficiency().idxmin()])


def test_new_rows_are_ranked_by_themselves(fit):
    new = DATA[DATA.year == 2005]
    (ax,) = fit.plot_efficiency(new=new, label="firm").axes
    expected = fit.efficiency()[new.index].sort_values(ascending=False)
    assert_allclose(ax.lines[0].get_ydata(), expected)
    assert [t.get_text() for t in ax.get_xticklabels()] == list(
        new.firm[expected.index]
    )


def test_bad_names_are_refused_before_a_figure_is_made(fit):
    cases = {
        "Did you mean 'name'": {"label": "nam"},
        "Did you mean 'f1": {"label": "firm", "highlight": ["f1x"]},
        "whole number": {"highlight": -1},
        "room for 60 names": {"highlight": 100},
    }
    for message, options in cases.items():
        for plot in (fit.plot_frontier, fit.plot_efficiency):
            with pytest.raises(InputError, match=message):
                plot(**options)
    assert not plt.get_fignums()


def test_a_stretch_of_trimmed_rows_is_dotted_and_sets_no_axis():
    data = sample().assign(x1=lambda d: 10 + d.x1, y=lambda d: d.y + 3 * d.x1)
    data.loc[data.index[:3], ["x1", "y"]] = [[1, 15], [1.5, 15], [2, 15]]
    results = model(data, "y ~ x1").fit(trim=0.05)
    first = data.x1[~results.trimmed].min()
    assert results.predict({"x1": [1]}).item() < data.y.min() - 10
    for figure in (results.plot_frontier(), plot_frontiers([results])):
        (ax,) = figure.axes
        solid, dotted = ax.lines
        assert solid.get_xdata()[0] == dotted.get_xdata()[-1] == first > 10
        assert UNSUPPORTED in legend_of(ax)
        assert data.y.min() - 2.5 < ax.get_ylim()[0] < data.y.min()


def test_a_wide_gap_has_no_support_but_few_values_have():
    x = np.r_[np.linspace(0, 1, 50), np.linspace(4, 5, 50)]
    assert supported_stretches(x, x < 9, False).tolist() == [[0, 1], [4, 5]]
    assert supported_stretches(x.round(), x < 9, False).tolist() == [[0, 5]]


@pytest.mark.parametrize("panel", [False, True])
def test_rows_of_weight_zero_are_in_no_count_and_no_plot(panel):
    data = sample(panel=panel)
    data.loc[data.w == 0, ["x1", "x2"]] *= 50

    def drawn(rows):
        res = model(rows, panel=panel, weights="w", outcome_scale="log").fit()
        figures = res.plot_frontier(), res.plot_efficiency(), plot_frontiers([res])
        axes = [ax for f in (*figures, res.plot_diagnostics()) for ax in f.axes]
        counts = compare_fits([res], stats=["nobs", "entities"]).to_frame()[-2:]
        assert res.summary().to_frame().loc["Rows used", "coef"] == (data.w > 0).sum()
        return [ax.dataLim.extents for ax in axes], counts.to_dict()

    (limits, counts), (expected, expected_counts) = drawn(data), drawn(data[data.w > 0])
    assert_allclose(limits, expected, atol=1e-5)
    assert counts == expected_counts


def test_a_logit_is_undone():
    data = DATA.assign(share=special.expit(DATA.y - 3))
    results = model(data, "logit(share) ~ x1").fit()
    (ax,) = results.plot_frontier().axes
    x, y = ax.lines[0].get_data()
    assert ax.get_ylabel() == "share"
    assert_allclose(y, special.expit(results.predict({"x1": x})))
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], data.share)


def test_points_moved_by_one_fit_are_explained_and_dea_keeps_its_scores():
    data = DATA.assign(y=np.exp(DATA.y), x2=np.exp(DATA.x2))
    dea = DEA.from_formula("y ~ x1 + x2", data[:60], rts="crs").fit()
    sfa = model(data, "np.log(y) ~ np.log(x1) + np.log(x2)").fit()
    assert "moved there by SFMA" in plot_frontiers([sfa, dea]).axes[0].get_title()
    x, y = dea.plot_frontier().axes[0].collections[0].get_offsets().T
    frontier = dea.predict({"x1": x, "x2": 0 * x + data.x2[:60].quantile(0.5, "lower")})
    assert_allclose(y / frontier, dea.efficiency())
