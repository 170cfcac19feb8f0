import datetime
import decimal
import io
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sfmastats
from sfmastats import SFMA
from sfmastats.storage import saving
from tests.models.samples import SPLINE, model, sample
from tests.storage.saved.make_saved import HERE, numbers

ROWS = 40
COUNT = np.arange(ROWS)
DATES = pd.date_range("2020-01-01", periods=ROWS)
ODD_VALUES = {
    "range": pd.RangeIndex(3, 3 + 2 * ROWS, 2, name="row"),
    "repeated": pd.Index(list("ab") * (ROWS // 2)),
    "mixed": pd.Index([1, "a", 2.5, (1, 2)] * (ROWS // 4), tupleize_cols=False),
    "dates": DATES,
    "zoned": DATES.tz_localize("Europe/Paris"),
    "offset": DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "days": pd.Index(DATES.date),
    "spans": pd.to_timedelta(COUNT**2, "D"),
    "periods": DATES.to_period("Q"),
    "intervals": pd.interval_range(0, ROWS),
    "categories": pd.CategoricalIndex(pd.cut(COUNT, 3)),
    "nullable": pd.Index([None, *COUNT[1:]], dtype="Int64"),
    "text": pd.Index([None, *map(str, COUNT[1:])], dtype="string"),
    "small": pd.Index(COUNT, dtype="float32"),
    "decimals": pd.Index(map(decimal.Decimal, range(ROWS))),
}


class OnlyRestore(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("sfmastats.results.saving", "restore")
        return saving.restore


def round_trip(value):
    return OnlyRestore(io.BytesIO(pickle.dumps(value))).load()


@pytest.fixture(scope="module")
def results():
    return model(sample(), SPLINE, se="2 * se").fit()


def fit_with_local_names():
    cuts, power = [2.0, 3.0], 0.5  # noqa: F841

    def root(values):
        return values**power

    formula = "y ~ bs_shape(x1, knots=cuts, incr) + root(se) + center(x2) + C(g, Sum)"
    fitted = SFMA.from_formula(formula, sample(), se="2 * se", eta_formula="z")
    return fitted.fit(cov_type="cluster", cov_kwds={"groups": "region"})


def test_a_fit_with_local_names_loads_in_a_fresh_process(tmp_path):
    fit, new = fit_with_local_names(), sample(8, seed=1).to_dict("list")
    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "light", remove_data=True)
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))
    script = f"""
import json, statsmodels.api as sm
fits = map(sm.load, ["whole", "light", "pickled"])
bands = lambda fit: fit.get_prediction({new}).conf_int().tolist()
print(json.dumps([[str(fit.summary()), bands(fit)] for fit in fits]))
"""
    home = str(Path(sfmastats.__file__).parents[1])
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": home},
    )
    for summary, band in json.loads(printed):
        assert summary == str(fit.summary())
        assert_allclose(band, fit.get_prediction(new).conf_int(), 1e-12)


@pytest.mark.parametrize("kind", [*ODD_VALUES, "multi", "arrow"])
def test_odd_indexes_and_columns_come_back(kind):
    if kind == "arrow":
        pytest.importorskip("pyarrow", reason="needs pyarrow")
        values = pd.Index([None, *COUNT[1:]], dtype="int64[pyarrow]")
    else:
        values = ODD_VALUES.get(kind, ODD_VALUES["zoned"])
    index = values
    if kind == "multi":
        index = pd.MultiIndex.from_arrays(
            [ODD_VALUES["categories"], values], names=["a", 1]
        )
    data = sample(ROWS).assign(odd=values.array).set_axis(index)
    fit = model(data, se="2 * se").fit()
    loaded = round_trip(fit)
    assert_frame_equal(loaded.model.data.frame, data)
    assert_frame_equal(loaded.efficiency_frame(), fit.efficiency_frame())


def test_a_model_and_an_array_fit_come_back(results):
    assert round_trip(results.model).fit().params.equals(results.params)
    fit = SFMA(results.model.endog, results.model.exog, se=0.2).fit()
    assert_allclose(round_trip(fit).predict(fit.model.exog), fit.fittedvalues, 1e-12)


def test_a_bootstrap_comes_back(results):
    refits = results.bootstrap(3, progress=False)
    loaded = pickle.loads(pickle.dumps(refits))
    assert_allclose(
        loaded.get_prediction().conf_int(), refits.get_prediction().conf_int()
    )


def test_a_failed_save_leaves_the_earlier_file(results, tmp_path, monkeypatch):
    def fill_the_disk(value, file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit"
    results.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(pickle, "dump", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_damaged_file_gives_a_clear_error(results):
    whole = pickle.dumps(results)
    for data in (b"", whole[:30], whole[:-1], b"cost,x\n1,2\n", b"Id,y\n1,2\n"):
        with pytest.raises(ValueError, match="truncated, or is not a saved fit"):
            sfmastats.load(io.BytesIO(data))


def test_a_later_format_asks_for_an_upgrade(results, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        data = pickle.dumps(results)
    with pytest.raises(ValueError, match="Upgrade sfmastats"):
        sfmastats.load(io.BytesIO(data))


def test_remove_data_leaves_no_rows_and_spares_other_fits():
    data = sample(2000)
    fitted = model(data, SPLINE, se="2 * se")
    light, whole = fitted.fit(), fitted.fit()
    light.remove_data()
    assert len(pickle.dumps(light)) < data.y.nbytes
    assert light.predict(data).equals(whole.predict(data))
    assert light.slope("x1", data).equals(whole.slope("x1", data))
    assert light.t_test("x2 = 0.5").pvalue == whole.t_test("x2 = 0.5").pvalue


@pytest.mark.parametrize("name", ["sfma", "meta", "panel", "dea", "stoned"])
def test_files_of_format_version_1_still_open(name):
    expected = json.loads((HERE / "expected_v1.json").read_text())[name]
    with open(HERE / f"{name}_v1.pickle", "rb") as file:
        loaded = OnlyRestore(file).load()
    found = numbers(loaded, expected["new"])
    assert found.keys() == expected["numbers"].keys()
    for key, values in expected["numbers"].items():
        assert_allclose(found[key], values, 1e-7, 1e-9, err_msg=key)
    assert type(loaded.model).__name__ in str(loaded.summary())
