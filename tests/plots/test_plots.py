import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.models.samples import model, sample


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_other_inputs_are_held_and_a_log_is_undone():
    data = sample().assign(output=lambda d: np.exp(d.y))
    results = model(data, "np.log(output) ~ np.log(x1) + x2").fit()
    figure, ax = plt.subplots()
    assert results.plot_frontier(ax=ax) is figure
    (x, y), held = ax.lines[0].get_data(), data.x2.quantile(0.5, "lower")
    assert_allclose(np.log(y), results.predict({"x1": x, "x2": 0 * x + held}))
    moved = data.y + results.params["x2"] * (held - data.x2)
    assert_allclose(np.log(ax.collections[-1].get_offsets()[:, 1]), moved)


def test_a_wide_power_law_has_both_axes_on_logs():
    data = sample().assign(
        output=lambda d: np.exp(d.y), size=lambda d: np.exp(2 * d.x2)
    )
    (ax,) = model(data, "np.log(output) ~ np.log(size) + x1").fit().plot_frontier().axes
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_each_group_has_a_curve_and_its_label_stays_text():
    data = sample()
    data["_g"] = data.g.map({"a": "$a_^$", "b": "5%", "c": "<&"})
    figure = model(data, "y ~ x2 + x1 + C(_g)").fit().plot_frontier()
    figure.canvas.draw()
    assert legend_of(figure.axes[0])[:3] == [r"_g = \$a_^\$", "_g = 5%", "_g = <&"]


def test_a_meta_analysis_draws_a_mean():
    (ax,) = model(sample(), inefficiency=None, se="se").fit().plot_frontier().axes
    band, points = "95% band (model-based)", "Data (larger is more precise)"
    assert legend_of(ax) == ["Mean", band, points]


def test_the_legend_names_the_band_that_is_drawn():
    results = model(sample()).fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    (ax,) = results.plot_frontier(alpha=0.1, simultaneous=True).axes
    assert legend_of(ax)[1] == "90% simultaneous band (clustered by firm)"
    wide, narrow = (
        axes.collections[0].get_paths()[0].vertices[:, 1].max()
        for axes in (ax, results.plot_frontier(alpha=0.1).axes[0])
    )
    assert wide > narrow


@pytest.mark.parametrize("as_time", [int, lambda year: f"2019m{year - 1993}"])
def test_a_panel_ranks_each_entity_in_its_last_period(as_time):
    data = sample(panel=True).query("year < 2006")
    timed = data.assign(year=data.year.map(as_time))
    results = model(timed, panel=True, decay=True, outcome_scale="log").fit()
    last = (
        data.assign(score=results.efficiency())
        .sort_values("year")
        .groupby("firm")
        .score
    )
    expected = last.last().sort_values(ascending=False)
    (ax,) = results.plot_efficiency().axes
    assert_allclose(ax.lines[0].get_ydata(), expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(expected.index)


@pytest.mark.parametrize("cost", [False, True])
def test_the_drawn_law_is_a_density_with_the_mean_of_the_residuals(cost):
    results = model(sample(2000, cost=cost), cost=cost, outcome_scale="log").fit()
    x, density = results.plot_diagnostics().axes[0].lines[0].get_data()
    moments = np.array([density, x * density]).sum(axis=1) * (x[1] - x[0])
    assert_allclose(moments, [1, results.resid.mean()], atol=0.01)
    assert "median of neighbours" in legend_of(results.plot_efficiency().axes[0])[1]


def test_a_figure_that_a_notebook_has_shown_is_not_left_to_be_shown_again(monkeypatch):
    results = model(sample()).fit()
    assert not hasattr(results.plot_frontier(), "_repr_mimebundle_")
    monkeypatch.setattr(plt, "get_backend", lambda: "inline")
    for figure in (results.plot_frontier(), results.plot_diagnostics()):
        assert plt.fignum_exists(figure.number)
        assert figure._repr_mimebundle_(include=None, exclude=None) is None
        assert not plt.fignum_exists(figure.number)
