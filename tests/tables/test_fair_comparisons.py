"""A comparison shares a row only where the meaning is shared, and says what differs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sfmastats import (
    DEA,
    SFMA,
    PanelSFMA,
    compare_efficiencies,
    compare_fits,
    datasets,
    plot_frontiers,
)
from sfmastats.exceptions import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
BCG, RICE = (each.load_pandas().data for each in (datasets.bcg, datasets.rice))
F = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
REORDERED = BCG.assign(
    alloc=pd.Categorical(BCG["alloc"], ["random", "alternate", "systematic"])
)


def meta(formula, data=BCG, reml=True):
    options = {"se": "np.sqrt(vi)", "inefficiency": None}
    return SFMA.from_formula(formula, data, **options).fit(reml=reml)


def rice(formula=F, data=RICE, **options):
    return SFMA.from_formula(formula, data, **options).fit()


def rows(table):
    return [name for name in table.to_frame().index if name]


def notes(*fits):
    return compare_fits(fits, stats=["aic", "bic"]).extra_txt


def test_one_likelihood_has_one_aic():
    fits = [rice(inefficiency=None), smf.ols(F, RICE).fit(), smf.glm(F, RICE).fit()]
    table = compare_fits(fits, stats=["aic", "bic"])
    assert (table.to_frame().loc[["AIC", "BIC"]].nunique(axis=1) == 1).all()
    assert "For (2), (3), statsmodels' own do not" in table.extra_txt
    assert "can't be compared" not in table.extra_txt
    counts = smf.glm("edyrs ~ age", RICE, family=sm.families.Poisson()).fit()
    table = compare_fits([counts, smf.ols("edyrs ~ age", RICE).fit()], stats="aic")
    assert table.to_frame().loc["AIC", "(1)"] == round(counts.aic, 3)
    assert "is a probability" in table.extra_txt


def test_likelihoods_that_do_not_compare_are_named():
    assert "different terms" in notes(meta("yi ~ 1"), meta("yi ~ ablat"))
    assert "different terms" in notes(meta("yi ~ year"), meta("yi ~ ablat"))
    assert "with a full one" in notes(meta("yi ~ 1"), meta("yi ~ 1", reml=False))
    whole, first, last = rice(), rice(data=RICE[:301]), rice(data=RICE[43:])
    assert "different rows" in notes(first, last)
    assert "different rows" in notes(whole, rice(weights="1 + (area > 2)"))
    assert "different rows" in notes(whole, whole.model.fit(trim=0.01))
    assert "do compare: (1), (3)." in notes(whole, first, smf.ols(F, RICE).fit())
    whole.remove_data()
    assert "different rows" in notes(whole, first)
    assert "compared" not in compare_fits([whole, first], stats="nobs").extra_txt


def test_likelihoods_that_compare_get_no_note():
    repeated = RICE.loc[RICE.index.repeat(1 + (RICE["area"] > 2))]
    arrays = SFMA(np.log(RICE["prod"]).to_numpy(), np.ones((344, 1)), inefficiency=None)
    pairs = [
        (meta("yi ~ 1", reml=False), meta("yi ~ ablat", reml=False)),
        (meta("yi ~ ablat"), meta("yi ~ I(ablat / 10)", BCG[::-1])),
        (meta("yi ~ alloc"), meta("yi ~ 0 + alloc")),
        (rice(weights="1 + (area > 2)"), rice(data=repeated)),
        (rice(), PanelSFMA.from_formula(F, RICE, entity="farm").fit(), arrays.fit()),
    ]
    for pair in pairs:
        assert "compare" not in notes(*pair)


@pytest.mark.parametrize("fit", [meta, lambda *given: smf.ols(*given).fit()])
def test_other_base_levels_get_other_rows(fit):
    fits = [fit("yi ~ alloc", data) for data in (BCG, REORDERED)]
    table = compare_fits(fits)
    frame = table.to_frame()
    for base, column, res in zip(("alternate", "random"), frame, fits, strict=True):
        shown = frame.loc[f"alloc[T.systematic] vs {base}"]
        assert shown[column] == round(res.params["alloc[T.systematic]"], 4)
        assert "" in shown.tolist()
    assert "alloc is alternate in (1); random in (2)" in table.extra_txt
    frame = compare_fits(fits, base_levels=True).to_frame()
    assert frame.loc["alloc[T.alternate]", "(1)"] == "base"
    assert frame.loc["alloc[T.random]", "(2)"] == "base"
    assert "base" not in str(compare_fits([fits[0], fit("yi ~ alloc + year", BCG)]))


def test_other_contrasts_are_split_only_if_their_meaning_differs():
    def names(coding):
        fits = [meta(f"yi ~ C(alloc, {coding})", data) for data in (BCG, REORDERED)]
        return rows(compare_fits(fits, stats=[]))

    assert "C(alloc, Poly).Linear in (2)" in names("Poly")
    assert "C(alloc, Sum)[S.random]" in names("Sum")


def test_base_levels_and_labels_reach_every_part():
    data = RICE.assign(size=np.where(RICE["area"] > 2, "big", "small"))
    res = rice("np.log(prod) ~ size * age + translog(npk)", data, eta_formula="size")
    labels = {"size": "Farm", "age": "Age", "log(npk)": "NPK", "log_eta": "Spread"}
    assert rows(compare_fits([res], labels=labels, base_levels=True, stats=[])) == [
        *("Intercept", "Farm: big", "Farm: small", "Age", "Farm: small \u00d7 Age"),
        *("NPK", "NPK²/2", "Spread: Intercept", "Spread: Farm: big"),
        *("Spread: Farm: small", "gamma"),
    ]
    table = compare_fits([res], base_levels=True, drop="size", stats=[])
    assert "size[T.big]" not in rows(table)
    assert "2 parameters are not shown" in table.extra_txt


def test_the_base_of_intervals_is_found():
    data = BCG.assign(band=pd.cut(BCG["ablat"], [0, 20, 40, 60]))
    last = "C(band, Treatment(-1))"
    table = compare_fits(
        [meta(f"yi ~ {last}", data)], labels={last: "Band"}, base_levels=True
    )
    assert rows(table)[1:4] == ["Band: (40, 60]", "Band: (0, 20]", "Band: (20, 40]"]


def test_the_order_of_an_interaction_does_not_matter():
    fits = [
        rice(f"np.log(prod) ~ translog({inputs}) + {term}", eta_formula=term)
        for inputs, term in (("area, npk", "age:edyrs"), ("npk, area", "edyrs:age"))
    ]
    frame = compare_fits(fits, stats=[]).to_frame()
    assert frame["(1)"].tolist() == frame["(2)"].tolist()
    table = compare_fits(fits, drop=["translog", "age"], stats=[])
    assert rows(table) == [
        "Intercept",
        "log_eta:Intercept",
        "log_eta:age:edyrs",
        "gamma",
    ]
    assert "Both" in rows(compare_fits(fits, labels={"edyrs:age": "Both"}))
    frame = compare_fits(fits, labels={"age": "Age"}, stats=[]).to_frame()
    assert frame.loc["Age \u00d7 edyrs"].nunique() == 1
    assert "log(area)$^2$/2" in compare_fits(fits).as_latex()


def test_a_colon_in_an_arrays_name_is_no_interaction():
    ratio = RICE["labor"] / RICE["area"]
    fits = [
        sm.OLS(RICE["prod"], pd.DataFrame(column)).fit()
        for column in ({"L:A": ratio}, {"A:L": 1 / ratio})
    ]
    assert rows(compare_fits(fits, stats=[])) == ["L:A", "A:L"]


def test_a_mixed_models_variance_has_the_error_of_our_own_fit():
    formula = "np.log(prod) ~ np.log(area)"
    options = {"entity": "farm", "effects": "random", "inefficiency": None}
    ours = PanelSFMA.from_formula(formula, RICE, **options).fit()
    mixed = smf.mixedlm(formula, RICE, groups="farm").fit(reml=False)
    shown = compare_fits([mixed]).to_frame(numeric=True).loc["farm Var"]
    variance = np.linalg.inv(ours.model.information(ours.params))[-1, -1]
    expected = [ours.params["gamma_entity"], np.sqrt(variance)]
    assert_allclose(shown.tolist(), expected, rtol=1e-3)


def test_numbers_stand_apart_from_their_stars():
    res = rice()
    table = compare_fits({"a": res}, stars=True, stats=["aic"])
    frame = table.to_frame(numeric=True)
    assert frame["a"].tolist() == [*res.params, round(res.aic, 3)]
    assert_allclose(frame["a std err"][:-1], res.bse)
    assert frame["a stars"].tolist() == ["***"] * 4 + [""] * 3
    with pytest.raises(InputError, match="contradict"):
        table.to_frame(text=True, numeric=True)


def test_efficiencies_count_a_weight_as_repeated_rows():
    data = RICE.assign(
        w=np.where(RICE["prod"] / RICE["area"] < 2.5, 5, RICE["farm"] % 2)
    )
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    found, expected = (
        compare_efficiencies([rice(f, **given) for f in (F, "np.log(prod) ~ area")])
        for given in ({"data": data, "weights": "w"}, {"data": repeated})
    )
    described = expected.efficiencies.describe().T
    assert_frame_equal(found.table.iloc[:, 1:], described, check_dtype=False)
    assert_frame_equal(found.correlations, expected.efficiencies.corr("spearman"))


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_efficiencies_name_what_is_unusual_in_every_format():
    model = SFMA.from_formula(F, RICE)
    cut = model.fit(trim=0.05)
    given = cut.efficiency()[::-1].mask(lambda scores: scores < 0.3)
    found = compare_efficiencies(
        {"short": model.fit(maxiter=1), "cut": cut, "s": given}
    )
    for text in (found.as_latex(), found.as_html(), found.as_csv(), str(found)):
        assert "short did not converge" in text
        assert "cut include the trimmed rows" in text
    legend = plot_frontiers({"short": model.fit(maxiter=1)}).axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "short (did not converge)"
    assert found.correlations.loc["cut", "s"] == pytest.approx(1)
    assert found.table.loc["s", "count"] == given.count() < 344
    shown = cut.summary().to_frame().loc["Mean efficiency (kept rows)", "coef"]
    assert shown == round(cut.efficiency()[~cut.trimmed].mean(), 4)
    assert "means are of its kept rows" in compare_fits([cut]).extra_txt


@pytest.mark.parametrize("order", [1, -1])
def test_dea_is_drawn_as_the_least_cost_beside_a_cost_frontier(order):
    data = pd.DataFrame({"output": RICE["prod"], "cost": RICE["labor"]})[:80]
    dea = DEA.from_formula("output ~ cost", data).fit()
    fits = [dea, rice("np.log(cost) ~ np.log(output)", data, cost=True)][::order]
    ax = plot_frontiers(fits).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("output", "cost")
    x, y = next(
        line for line in ax.lines[::order] if len(line.get_xdata()) > 99
    ).get_data()
    known = ~np.isnan(x)
    assert_allclose(y[known], dea.least_input({"output": x[known]}))
    assert_allclose(ax.collections[0].get_offsets(), data)
