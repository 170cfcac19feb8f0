import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import DEA, datasets
from sfmastats.exceptions import DataWarning, InputError

RICE = datasets.rice.load_pandas().data.query("farm <= 12 and year <= 4")


def change(data, formula="prod ~ area + labor", **options):
    model = DEA.from_formula(formula, data, entity="farm", time="year", **options)
    return model.fit().productivity_change()


@pytest.mark.parametrize("rts", ["crs", "vrs", "nirs"])
@pytest.mark.parametrize("orientation", ["input", "output"])
def test_one_input_gives_the_growth_of_yield(rts, orientation):
    table = change(RICE, "prod ~ area", rts=rts, orientation=orientation)
    yields = np.log(RICE["prod"] / RICE["area"])
    assert_allclose(table["total"], yields.groupby(RICE["farm"]).diff().dropna())
    best = yields.groupby(RICE["year"]).max().diff()
    assert_allclose(table["technical"], best[RICE["year"][table.index]], atol=1e-12)
    assert_allclose(table.iloc[:, :3].sum(axis=1), table["total"], atol=1e-12)


@pytest.mark.parametrize(
    "times",
    [
        [1990, 1995, 2000, 2005],
        [1990, 1993, 1997, 1999],
        ["2019Q3", "2019Q4", "2020Q1", "2020Q2"],
        pd.date_range("2020-01-31", periods=4, freq="ME"),
        pd.Categorical(list("dcba"), list("dcba"), ordered=True),
    ],
)
def test_order_and_kind_of_time_do_not_matter(times):
    data = RICE.assign(year=pd.Series(times).array[RICE["year"].to_numpy() - 1])
    table = change(data.sample(frac=1, random_state=0)).sort_index()
    pd.testing.assert_frame_equal(table, change(RICE))


def test_gaps_are_nan_and_counted():
    lost = RICE.query("farm == 1 and year == 2 or farm == 2 and year == 1").index
    data = RICE.drop(lost)
    with pytest.warns(DataWarning, match="1 of 34 changes are NaN.*gap"):
        table = change(data)
    assert table.attrs == {"gaps": 1, "infeasible": 0}
    after = data.query("farm == 1 and year == 3").index
    assert table.loc[after].isna().all(axis=None)
    assert table.drop(after).notna().all(axis=None)
    assert_allclose(table.tail(12), change(RICE).tail(12))
    with pytest.warns(DataWarning, match="12 of 24"):
        change(RICE.query("year != 3"))


def test_infeasible_programs_are_nan_and_counted():
    data = RICE.assign(labor=RICE["labor"].mask(RICE.index == RICE.index[-1], 0))
    with pytest.warns(DataWarning, match="1 of 36.*infeasible"):
        table = change(data)
    assert table.iloc[-1].isna().tolist() == [True, False, False, True]


def test_arrays_update_and_saving():
    expected, labels = change(RICE), {"entity": RICE["farm"], "time": RICE["year"]}
    res = DEA(RICE["prod"], RICE[["area", "labor"]], **labels).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).productivity_change(), expected)
    plain = pickle.loads(pickle.dumps(DEA.from_formula("prod ~ area", RICE)))
    panel = plain.update(". ~ . + labor", entity="farm", time="year")
    assert_allclose(panel.fit().productivity_change(), expected)
    with pytest.raises(InputError, match="Give DEA both"):
        plain.fit().productivity_change()
    with pytest.raises(InputError, match="Did you mean 'rts'"):
        plain.update(rtss="crs")
    with pytest.raises(InputError, match="together"):
        plain.update(entity="farm")


def test_refusals():
    with pytest.raises(InputError, match="is repeated"):
        change(pd.concat([RICE, RICE.tail(1)]))
    with pytest.raises(InputError, match="No entity has two rows"):
        change(RICE.query("year == 1"))
    with pytest.raises(InputError, match="convex"):
        change(RICE, rts="fdh")
