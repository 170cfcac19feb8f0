"""What saves also loads, equal, whatever the frame holds and wherever it is opened."""

import datetime
import decimal
import importlib
import io
import pickle
import sys
import uuid
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sfmastats
from sfmastats import SFMA
from sfmastats.exceptions import InputError, SFMAWarning
from sfmastats.storage import plain_pandas, saving
from tests.storage.released.make_released import HERE

ROWS = 24
COUNT = np.arange(ROWS)
DATES = pd.date_range("2020-03-15", periods=ROWS)  # the clocks change among them
HOUR = datetime.timedelta(hours=1)
PARIS = tz.gettz("Europe/Paris")
try:
    DATES.tz_localize(PARIS)
except AttributeError:  # pandas 2 can't use the zones of dateutil 4
    PARIS = zoneinfo.ZoneInfo("Europe/Paris")
ZONES = {
    "zoneinfo": zoneinfo.ZoneInfo("Europe/Paris"),
    "dateutil": PARIS,
    "dateutil-utc": tz.tzutc(),
    "dateutil-local": tz.tzlocal(),
    "dateutil-offset": tz.tzoffset("BRT", -10800),
    "utc": datetime.UTC,
    "offset": datetime.timezone(5.5 * HOUR),
    "named": datetime.timezone(5.5 * HOUR, "IST"),
    "misnamed": datetime.timezone(8 * HOUR, "CET"),
}
NUMPY = ["?", "i1", "u8", "f4", "f8", "c16", "M8[s]", "M8[ns]", "m8[ms]", "O"]


def objects(items):
    return pd.Series(np.fromiter(items, object), dtype=object)


def arrow_columns():
    try:
        import pyarrow as pa
    except ImportError:
        return {}
    numbers, texts = COUNT.tolist(), [f"t{i % 3}" for i in COUNT]
    arrays = {
        "int": pa.array(numbers, pa.int16()),
        "float": pa.array([np.nan, *numbers[1:]]),
        "bool": pa.array(COUNT % 2 == 0),
        "text": pa.array(texts),
        "long-text": pa.array(texts, pa.large_string()),
        "bytes": pa.array(texts, pa.binary()),
        "date": pa.array(DATES.date),
        "time": pa.array(DATES.time),
        "stamp": pa.array(numbers, pa.timestamp("ns")),
        "zoned": pa.array(numbers, pa.timestamp("s", "Asia/Tokyo")),
        "span": pa.array(numbers, pa.duration("ns")),
        "decimal": pa.array(map(decimal.Decimal, numbers), pa.decimal128(9, 2)),
        "dictionary": pa.array([30, 10, 20] * 8).dictionary_encode(),
        "list": pa.array([[i, i] for i in numbers]),
        "struct": pa.array([{"a": i} for i in numbers]),
        "null": pa.nulls(ROWS),
    }
    columns = {k: pd.arrays.ArrowExtensionArray(v) for k, v in arrays.items()}
    columns["string"] = pd.array(texts, "string[pyarrow]")
    return {f"arrow-{name}": column for name, column in columns.items()}


COLUMNS = {
    **{kind: pd.Series(COUNT.astype(kind), dtype=kind) for kind in NUMPY},
    **{kind: pd.array(COUNT % 2, kind) for kind in ("UInt8", "Float32", "boolean")},
    **{name: DATES.tz_localize(zone) for name, zone in ZONES.items()},
    **{f"period-{f}": DATES.to_period(f) for f in ("Y-JUN", "2Q", "W", "h")},
    "text": pd.Series(map(str, COUNT)),
    "string": pd.array(COUNT.astype(str), "string[python]"),
    "object-text": objects(map(str, COUNT)),
    "ordered": pd.Categorical(COUNT % 3, [2, 0, 1, 7], ordered=True),
    "zoned-categories": pd.Categorical(DATES.tz_localize(ZONES["named"])),
    "cut": pd.cut(COUNT, 3),
    "zoned-cut": pd.cut(DATES.tz_localize(ZONES["dateutil"]), 2),
    "intervals": pd.interval_range(0.5, periods=ROWS, closed="both"),
    "sparse": pd.arrays.SparseArray(COUNT % 3, fill_value=2),
    "sparse-float": pd.arrays.SparseArray(COUNT / 2),
    "days": objects(DATES.date),
    "stamps": objects(DATES.tz_localize(ZONES["dateutil"]).to_pydatetime()),
    "zoned-intervals": objects(
        pd.interval_range(DATES.tz_localize("Europe/Paris")[0], periods=ROWS)
    ),
    "gaps": objects([None, np.nan, pd.NA, pd.NaT, "a", 1] * 4),
    "nested": objects([[1], (1, 2), {"a": 1}, {3}, b"x", uuid.UUID(int=1)] * 4),
    "others": objects([decimal.Decimal("1.10"), HOUR, pd.Timedelta(1), 10**30] * 6),
    **arrow_columns(),
}
# pandas can't make an index of these, or not when they have gaps.
NO_KEYS = {
    "nested",
    "gaps",
    *(f"arrow-{k}" for k in ("list", "struct", "null", "dictionary")),
}


def fit(frame=None, formula="y ~ x", **options):
    x = np.linspace(1, 3, ROWS)
    frame = pd.DataFrame(index=range(ROWS)) if frame is None else frame
    frame = frame.assign(x=x, y=x + np.sin(7 * x))
    return SFMA.from_formula(formula, frame, inefficiency=None, **options).fit(), frame


def saved(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return io.BytesIO(file.getvalue())


def frame_of(names):
    return pd.DataFrame({name: pd.Series(COLUMNS[name]) for name in names})


@pytest.mark.parametrize("seed", range(12))
def test_a_generated_frame_comes_back_equal(seed):
    rng = np.random.default_rng(seed)
    names = list(COLUMNS)[seed::6] if seed < 6 else rng.choice(list(COLUMNS), 12)
    frame = frame_of(names)
    if seed % 2:  # with gaps, in whatever way each type holds them
        frame = frame.reindex(rng.permutation(ROWS) - 2).reset_index(drop=True)
    keys = [str(name) for name in frame if name not in NO_KEYS]
    frame = frame.set_index(
        rng.choice(keys, 1 + seed % 3 // 2, False).tolist(), drop=False
    )
    results, frame = fit(frame.rename_axis([None] * frame.index.nlevels))
    loaded = sfmastats.load(saved(results))
    assert_frame_equal(loaded.model.data.frame, frame)
    assert loaded.params.equals(results.params)


@pytest.mark.parametrize("name", COLUMNS)
def test_each_type_comes_back_as_a_column_and_an_index(name):
    frame = frame_of([name])
    if name not in NO_KEYS:
        frame = frame.set_axis(pd.Index(frame[name], dtype=frame[name].dtype))
    found = saving.decode(pickle.loads(pickle.dumps(saving.encode(frame))))
    assert_frame_equal(found, frame)
    assert repr(found[name].tolist()) == repr(frame[name].tolist())


@pytest.mark.parametrize("zone", ZONES.values(), ids=list(ZONES))
def test_a_zone_of_format_1_keeps_its_instants(zone):
    dates = DATES.tz_localize(zone)
    parts = {"utc": dates.tz_convert(None).to_numpy(), "zone": str(zone)}
    assert (plain_pandas.join_values(parts) == dates).all()


def test_a_released_file_keeps_its_dateutil_zone():
    seen = sfmastats.load(HERE / "version_1" / "zoned.pickle").model.data.frame.seen
    assert str(seen.iloc[0]) == "2020-01-01 00:00:00+01:00"


def test_arrow_columns_load_without_pyarrow(monkeypatch):
    pytest.importorskip("pyarrow")
    results, _ = fit(frame_of(arrow_columns()), "y ~ x + Q('arrow-dictionary')")
    file = saved(results)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pd.option_context("mode.string_storage", "python"):
        loaded = sfmastats.load(file)
    found = loaded.model.data.frame
    assert found["arrow-dictionary"].cat.categories.tolist() == [30, 10, 20]
    assert found["arrow-int"].tolist() == COUNT.tolist()
    assert_allclose(loaded.predict(found), results.fittedvalues)


def test_what_would_not_load_is_not_saved(monkeypatch, tmp_path):
    results, _ = fit()
    monkeypatch.setattr(plain_pandas, "join_frame", lambda parts: 1 / 0)
    with pytest.raises(InputError, match="can't be saved so that it loads"):
        results.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


HELPERS = """
import numpy as np
LIMIT = {}
def f(x):
    return np.minimum(x, LIMIT)
class Cap:
    def __call__(self, x):
        return f(x)
cap = Cap()
"""


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("term", ["helpers.f(x)", "bs_shape(cap(x), df=3)", "f(x)"])
def test_edited_code_gives_the_same_or_a_warning(
    term, remove_data, tmp_path, monkeypatch
):
    def write(limit):
        (tmp_path / "helpers.py").write_text(HELPERS.format(limit))
        monkeypatch.delitem(sys.modules, "helpers", raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("helpers")

    monkeypatch.syspath_prepend(tmp_path)
    helpers = write(2.9)
    names = {"helpers": helpers, "cap": helpers.cap, "f": helpers.f}
    results, frame = fit(formula=f"y ~ {term}", eval_env=names)
    expected = results.predict(frame)
    data = saved(results, remove_data=remove_data).getvalue()
    assert pickle.loads(data).predict(frame).equals(expected)
    write(2.875)
    if term == "f(x)":  # a function is saved with its code
        assert pickle.loads(data).predict(frame).equals(expected)
        return
    with pytest.warns(SFMAWarning, match="has changed"):
        loaded = pickle.loads(data)
    with pytest.warns(SFMAWarning, match="has changed"):
        loaded.predict(frame)
