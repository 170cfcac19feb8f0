"""The two figures of a meta-analysis show the fit's own numbers, legibly."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import InputError

BCG = datasets.bcg.load_pandas().data
META = {"se": "np.sqrt(vi)", "inefficiency": None}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def meta(formula="yi ~ 1", data=BCG, **options):
    return SFMA.from_formula(formula, data, **{**META, **options}).fit(reml=True)


def lines(figure):
    """Return the name and the numbers on each line of a forest plot."""
    ax = figure.axes[0]
    return [
        [tick.get_text(), *(t.get_text() for t in ax.texts if t.xy == (1, height))]
        for height, tick in enumerate(ax.get_yticklabels())
        if tick.get_text()
    ]


def test_the_forest_has_the_published_ratios_and_weights():
    figure = meta().plot_forest(["author", "year"], ratios=True)
    found = lines(figure)
    assert found[0] == ["Aronson, 1948", "0.41 [0.13, 1.26]", "5.1%"]
    assert found[-2:] == [
        ["Random-effects model", "0.49 [0.34, 0.70]", "100.0%"],
        ["Prediction interval", "[0.15, 1.55]"],
    ]
    assert figure.axes[0].get_xscale() == "log"
    assert "I² = 92.2%" in figure.axes[0].texts[-1].get_text()
    logged = meta("np.log(rr) ~ 1", BCG.assign(rr=np.exp(BCG["yi"])))
    assert lines(logged.plot_forest(["author", "year"])) == found


def test_moderators_give_subgroups_or_chosen_diamonds():
    res = meta("yi ~ alloc", BCG.assign(yi=-BCG["yi"]))
    found = lines(res.plot_forest(sort="effect"))
    assert [line[0] for line in found[:4]] == ["alloc: alternate", "4", "5", "Subgroup"]
    assert found[3][1].startswith(f"{res.params['Intercept']:.2f} [")
    found = lines(meta("yi ~ ablat").plot_forest(new={"ablat": [50]}))
    assert found[-2] == ["At ablat = 50", "-1.20 [-1.54, -0.87]".replace("-", "\u2212")]


def test_the_weights_of_three_levels_give_the_pooled_mean():
    data = BCG.assign(g=BCG["ablat"] // 15)
    res = PanelSFMA.from_formula("yi ~ 1", data, entity="g", effects="random", **META)
    res = res.fit(reml=True)
    assert res._studies("").shares @ BCG["yi"] == pytest.approx(res.params.iloc[0])
    names = [line[0] for line in lines(res.plot_forest())[:13]]
    assert names == sorted(names, key=names.index)
    robust = SFMA.from_formula("yi ~ 1", BCG, noise="t", noise_df=3, **META).fit()
    assert robust._studies("").shares @ BCG["yi"] == pytest.approx(
        robust.params.iloc[0]
    )


@pytest.mark.parametrize("count", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_no_text_overlaps_or_leaves_the_figure(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"yi": rng.normal(size=count), "vi": rng.uniform(0.01, 1, count)}
    )
    figure = meta(data=data).plot_forest([f"$x_{i}$ & others" for i in range(count)])
    figure.draw_without_rendering()
    ax = figure.axes[0]
    texts = [t for t in (*ax.texts, *ax.get_yticklabels()) if t.get_text()]
    boxes = [text.get_window_extent() for text in texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert min(text.get_fontsize() for text in texts) >= 7


def test_the_funnel_has_the_precise_studies_at_the_top():
    ax = meta().plot_funnel(label="author", highlight=1, contours=True).axes[0]
    assert ax.yaxis_inverted() and ax.get_ylim()[1] == 0
    assert_allclose(ax.collections[-2].get_offsets(), np.c_[BCG.yi, BCG.vi**0.5])
    res = meta("yi ~ ablat")
    ax = res.plot_funnel(ratios=True).axes[0]
    assert_allclose(ax.collections[-1].get_offsets()[:, 0], np.exp(res.resid))


def test_refusals_name_the_cause_and_leave_no_figure():
    frontier = SFMA.from_formula("yi ~ ablat", BCG, se="np.sqrt(vi)").fit()
    for method in ("plot_forest", "plot_funnel", "egger_test"):
        with pytest.raises(InputError, match="is for meta-analysis"):
            getattr(frontier, method)()
        with pytest.raises(InputError, match="needs each study's standard error"):
            getattr(meta(se=None), method)()
    with pytest.raises(InputError, match="the same se"):
        meta(se=0.1).egger_test()
    with pytest.raises(InputError, match="adds se as the term"):
        meta("yi ~ np.sqrt(vi)").egger_test()
    with pytest.raises(InputError, match="residuals"):
        meta("yi ~ ablat").plot_funnel(contours=True)
    assert not plt.get_fignums()
