"""Which rows go together: our designs against patsy's, and the rule of matching."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from sfmastats import DEA, SFMA, PanelSFMA, StoNED, compare_efficiencies
from sfmastats.exceptions import DataWarning, InputError
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, read_formula

ROWS = 60
ORDER = np.random.default_rng(1).permutation(ROWS)
INDEXES = {
    "plain": pd.RangeIndex(ROWS),
    "shuffled": pd.Index(ORDER),
    "repeated": pd.Index(ORDER % 7),
    "text": pd.Index([f"row {i}" for i in ORDER]),
    "two levels": pd.MultiIndex.from_arrays(
        np.divmod(ORDER, 5), names=["unit", "wave"]
    ),
}
every_index = pytest.mark.parametrize("index", INDEXES.values(), ids=list(INDEXES))
NUMBERS = [
    "x",
    "np.log(w)",
    "I(x * z)",
    "np.where(z > 0, x, w)",
    "w.groupby(farm).cumsum()",
    "x.groupby(farm).diff()",
    "np.log(w).groupby(farm).shift()",
    "I(z - z.groupby(g).transform('mean'))",
    "farm.map(w.groupby(farm).max())",
    "w.rank()",
    "w.values[::-1]",
    "np.column_stack([*(w, w.shift())])[:, 1]",
    "I(w / w.groupby(farm).shift().mean())",
    "I(x - first.fitted.mean())",
    "z.rolling(2).mean()",
    "z.ffill()",
    "x.shift().fillna(0)",
    "zscore(w)",
    "I(z - first.fitted)",
    "np.maximum(w, kept['w'])",
    "w.mul(first.fitted)",
    "I(x * first.array)",
    "less_fitted(w)",
    "outside.cumsum()",
    "np.log(other.w)",
    "matrix[:, 1]",
    "farm.map(by_farm)",
    "table[farm]",
]
CATEGORIES = ["g", "C(farm % 3)", "C(w.groupby(farm).cumcount() > 1)", "pd.qcut(w, 3)"]


def sample(seed, index, gaps="yxz"):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(1, 3, (ROWS, 3)), columns=list("yxw")).assign(
        z=rng.normal(size=ROWS),
        farm=rng.integers(0, 6, ROWS),
        g=rng.choice(list("ab"), ROWS),
    )
    for name in gaps:
        data.loc[rng.choice(ROWS, 3), name] = np.nan
    return data.set_axis(index)


def callers(data):
    fitted = np.sin(data.w)
    return {
        "np": np,
        "pd": pd,
        "first": SimpleNamespace(fitted=fitted, array=fitted.to_numpy()),
        "kept": {"w": fitted + 1},
        "outside": fitted,
        "other": data.copy(),
        "matrix": np.c_[fitted, fitted**2],
        # As long as the data, but to be looked into.
        "by_farm": pd.Series(np.sqrt(np.arange(ROWS)), ORDER),
        "table": np.sqrt(np.arange(ROWS)),
        "zscore": lambda values: (values - values.mean()) / values.std(),
        "less_fitted": lambda values: values - fitted,
    }


def read(formula, data, names=None, **options):
    return read_formula({PREDICTORS: formula}, data, names or callers(data), **options)


@pytest.mark.grid
@pytest.mark.filterwarnings("error")
@every_index
@pytest.mark.parametrize("seed", range(len(NUMBERS) // 2))
def test_generated_designs_equal_patsys(seed, index):
    rng, data = np.random.default_rng(seed), sample(seed, index)
    first, second = NUMBERS[2 * seed : 2 * seed + 2]
    third, category = rng.choice(NUMBERS), rng.choice(CATEGORIES)
    left = rng.choice(["y", "np.log(y)", "y.groupby(farm).diff()"])
    formula = (
        f"{left} ~ {first} + {second}{rng.choice([':', ' * '])}{category} + {third}"
    )
    if "np.where" in formula:  # patsy would not see the gaps that it hides
        formula += " + x + z"
    env = patsy.EvalEnvironment([callers(data)])
    y, x = patsy.dmatrices(formula, data, env, return_type="dataframe")
    inputs = read(formula, data)
    assert inputs.index.equals(x.index), formula
    assert list(inputs.designs[PREDICTORS].names) == list(x), formula
    assert_allclose(inputs.matrices[PREDICTORS], x, atol=1e-12, err_msg=formula)
    assert_allclose(inputs.matrices[OUTCOME], y, atol=1e-12, err_msg=formula)
    assert inputs.rows.dropped == ROWS - len(x)


@pytest.mark.parametrize(
    "term",
    [
        "center({})",
        "bs({}, df=4)",
        "bs_shape({}, df=4, incr)",
        "te_shape({}, w)",
        "translog({}, w)",
    ],
)
def test_knots_and_centres_come_from_the_fitted_rows(term):
    data, lag = sample(0, INDEXES["shuffled"]), "w.groupby(farm).shift()"
    ready = data.assign(lag=data.w.groupby(data.farm).shift()).dropna(
        subset=["y", "lag"]
    )
    expected = read(f"y ~ {term.format('lag')}", ready).matrices[PREDICTORS]
    assert_allclose(
        read(f"y ~ {term.format(lag)}", data).matrices[PREDICTORS], expected
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(z - s)",
        "I(z - box.s)",
        "np.subtract(z, box.s)",
        "np.where(z < 9, z - box.s, 0)",
        "z.sub(box.s)",
        "I(z - frame['s'])",
    ],
)
@pytest.mark.parametrize("rows", ["all", "fewer", "subset"])
def test_the_callers_series_is_matched_by_label(term, rows):
    data = sample(0, INDEXES["shuffled"], "y")
    s = np.sin(data.w).sort_index()
    names = {"s": s, "box": SimpleNamespace(s=s), "frame": s.to_frame("s")}
    subset = list(data.index[::-2]) if rows == "subset" else None
    data = data.iloc[10:] if rows == "fewer" else data
    inputs = read(f"y ~ 0 + {term}", data, names, subset=subset)
    assert_allclose(inputs.matrices[PREDICTORS][:, 0], (data.z - s)[inputs.index])


def test_residuals_of_a_fit_that_dropped_rows():
    data = sample(0, INDEXES["shuffled"], "yx")
    first = SFMA.from_formula("w ~ x", data, inefficiency=None).fit()
    res = SFMA.from_formula("y ~ x + first.resid", data, inefficiency=None).fit()
    ready = data.assign(resid=first.resid)
    expected = SFMA.from_formula("y ~ x + resid", ready, inefficiency=None).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(pickle.loads(pickle.dumps(res)).slope("x"), expected.slope("x"))
    with pytest.raises(InputError, match="no value for new data"):
        res.predict(data)
    given = data.assign(**{"first.resid": first.resid})
    assert_allclose(res.predict(given), expected.predict(ready))
    with pytest.warns(DataWarning, match="first.resid is matched to the data by label"):
        SFMA.from_formula("y ~ first.resid", data)
    with pytest.raises(InputError, match="index does not match"):
        SFMA.from_formula("y ~ first.resid", data.set_axis(data.index + 30))


def test_terms_that_need_the_index():
    data = sample(0, INDEXES["two levels"], "y")
    terms = "w.groupby(level='unit').shift() + w.index.get_level_values('wave')"
    x = patsy.dmatrices(f"y ~ {terms}", data)[1]
    assert_allclose(read(f"y ~ {terms}", data).matrices[PREDICTORS], x)


def test_a_result_in_another_order_is_put_back_or_refused():
    data = sample(0, INDEXES["text"], "")
    inputs = read("y ~ 0 + w.sort_values().cumsum()", data)
    assert_allclose(
        inputs.matrices[PREDICTORS][:, 0], data.w.sort_values().cumsum()[data.index]
    )
    with pytest.raises(InputError, match="index does not match"):
        read("y ~ w.groupby(farm).expanding().mean()", data)


def test_what_a_lag_cannot_do_is_explained():
    data = sample(0, INDEXES["plain"], "")
    with pytest.raises(InputError, match=r"np.log\(z\) is infinite or undefined"):
        read("y ~ np.log(z).diff()", data)
    with pytest.raises(InputError, match=r"'x.diff\(\)' is missing in row 0"):
        read("y ~ x.diff()", data, missing="raise")
    res = SFMA.from_formula("y ~ x + x.cumsum()", data, inefficiency=None).fit()
    with pytest.raises(InputError, match="no slope in 'x'"):
        res.slope("np.log(x)")


@every_index
def test_options_and_other_formulas_see_all_rows(index):
    data = sample(0, index, "y")
    total, names = data.w.groupby(data.farm).cumsum(), callers(data)
    code, kept = "w.groupby(farm).cumsum()", data.y.notna().to_numpy()
    inputs = SFMA.from_formula(
        "y ~ x",
        data,
        eval_env=names,
        se="2 + first.fitted",
        weights=code,
        eta_formula=code,
    ).inputs
    assert_allclose(inputs.numbers["se"], 2 + np.sin(data.w)[kept])
    assert_allclose(inputs.numbers["weights"], total[kept])
    assert_allclose(inputs.matrices["eta"][:, 1], total[kept])
    for model in (DEA, StoNED):
        assert_allclose(model.from_formula(f"y ~ {code}", data).exog[:, 0], total[kept])
    time = "farm.groupby(farm).cumcount()"
    panel = PanelSFMA.from_formula("y ~ x", data, entity="farm", time=time)
    assert_allclose(panel.inputs.labels["time"], data.groupby("farm").cumcount()[kept])


@pytest.mark.parametrize("form", ["arrays", "dict", "records"])
def test_data_without_an_index_are_matched_by_position(form):
    data = sample(0, INDEXES["shuffled"], "y")
    options = {"se": data.w / 20, "inefficiency": None}
    expected = SFMA.from_formula("y ~ x", data, **options)
    if form == "arrays":
        model = SFMA(data.y.to_numpy(), np.c_[np.ones(ROWS), data.x], **options)
    else:
        bare = data.to_dict("list") if form == "dict" else data.to_records(index=False)
        model = SFMA.from_formula("y ~ x", bare, **options)
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": data.farm}}
    res = pickle.loads(pickle.dumps(model)).fit(**cluster)
    assert_allclose(res.bse, expected.fit(**cluster).bse)


def test_a_dict_of_series_in_two_orders_and_an_array_is_refused():
    data = sample(0, INDEXES["shuffled"], "")
    mixed = {"y": data.y, "x": data.x.sort_index(), "w": data.w.to_numpy()}
    with pytest.raises(InputError, match="which rows the array 'w' follows"):
        SFMA.from_formula("y ~ x + w", mixed)


@pytest.mark.parametrize("model", [SFMA, DEA, StoNED])
@pytest.mark.parametrize("names", [["x2", "x1"], ["land", "labor"]])
def test_a_fit_of_an_unnamed_array_predicts_by_position(model, names):
    data = sample(0, INDEXES["text"], "")
    frame = data[["x", "w"]].set_axis(names, axis=1)
    options = {"inefficiency": None} if model is SFMA else {}
    if model is SFMA:
        frame.insert(0, "const", 1.0)
    res = model(data.y.to_numpy(), frame.to_numpy(), **options).fit()
    assert_allclose(res.predict(frame), res.fittedvalues, atol=1e-7)
    assert_allclose(res.predict(frame.iloc[3]), res.fittedvalues[3], atol=1e-7)
    with pytest.raises(InputError, match="matched by position"):
        res.predict(frame.assign(more=1.0))
    named = model(data.y, frame, **options).fit()
    assert_allclose(named.predict(frame.iloc[:, ::-1]), res.fittedvalues, atol=1e-7)


@pytest.mark.parametrize(
    "term",
    ["pd.get_dummies(h, drop_first=True)", "pd.get_dummies(h)[['c']]", "h.cat.codes"],
)
def test_dummies_need_the_fitted_categories(term):
    data = sample(0, INDEXES["plain"], "")
    data["h"] = pd.Categorical(np.array(list("abc"))[data.farm % 3], list("cab"))
    inputs = read(f"y ~ {term}", data)
    for new in (data[:2], data.astype({"h": str})):
        found = inputs.matrix_at(PREDICTORS, new)[0]
        assert_allclose(found, inputs.matrices[PREDICTORS][: len(new)])
    for labels in ("ac", "acd"):
        with pytest.raises(InputError, match="list of categories of h"):
            inputs.matrix_at(PREDICTORS, {"h": list(labels)})


@pytest.mark.parametrize("levels", [[30, 10, 20], ["mid", "low", "high"]])
def test_an_arrow_dictionary_is_a_category_in_its_own_order(levels):
    pa = pytest.importorskip("pyarrow")
    data = sample(0, INDEXES["shuffled"], "y")
    codes = np.where(np.arange(ROWS) == 5, -1, data.farm % 3)
    column = pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels)
    arrow = data.assign(h=pd.arrays.ArrowExtensionArray(column))
    found = read("y ~ h", arrow)
    expected = read("y ~ h", data.assign(h=pd.Categorical.from_codes(codes, levels)))
    assert found.designs[PREDICTORS].names == expected.designs[PREDICTORS].names
    assert_allclose(found.matrices[PREDICTORS], expected.matrices[PREDICTORS])
    new = found.matrix_at(PREDICTORS, arrow.loc[found.index])[0]
    assert_allclose(new, expected.matrices[PREDICTORS])


@pytest.mark.parametrize("form", ["frame", "dict", "records", "arrays"])
def test_big_endian_columns(form):
    data = sample(0, INDEXES["shuffled"], "y").drop(columns="g")
    big = {n: c.to_numpy().astype(c.dtype.newbyteorder(">")) for n, c in data.items()}
    frame = pd.DataFrame(big, ORDER.astype(">i8"))
    options = {"se": big["w"], "inefficiency": None}
    if form == "arrays":
        new = pd.DataFrame({"x": big["x"]}, frame.index)
        model = SFMA(frame.y, new, **options)
    else:
        records = np.rec.fromarrays(list(big.values()), names=list(big))
        new = {"frame": frame, "dict": big, "records": records}[form]
        model = SFMA.from_formula("y ~ 0 + x", new, **options)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": frame.farm})
    expected = SFMA.from_formula("y ~ 0 + x", data, se="w", inefficiency=None).fit(
        cov_type="cluster", cov_kwds={"groups": "farm"}
    )
    assert_allclose(res.bse, expected.bse)
    assert_allclose(res.predict(new), expected.predict(data))


def test_a_fit_of_arrays_is_compared_by_position():
    data = sample(0, INDEXES["shuffled"], "y")

    def of_arrays(rows):
        return DEA(rows.y.to_numpy(), rows.w.to_numpy()).fit()

    fits = {"frame": DEA.from_formula("y ~ w", data).fit(), "all": of_arrays(data)}
    table = compare_efficiencies({**fits, "complete": of_arrays(data.dropna())})
    assert_allclose(table.correlations, 1)
    with pytest.raises(InputError, match="matched by position"):
        compare_efficiencies({**fits, "some": of_arrays(data[:20])})
