"""Files that a release saved open whole, with the numbers that they had."""

import json

import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sfmastats
from tests.storage.released.make_released import HERE, farms, numbers, other_numbers

FILES = sorted(HERE.glob("version_*/*.pickle"))


@pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_released_file_keeps_its_numbers(path):
    if path.stem == "others":
        pytest.importorskip("pyarrow", reason="pandas pickled these tables with it")
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    loaded = sfmastats.load(path)
    found = (other_numbers if path.stem == "others" else numbers)(loaded)
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        assert_allclose(found[key], values, 1e-7, 1e-9, err_msg=key)
    if path.stem != "others":
        assert type(loaded.model).__name__ in str(loaded.summary())


def test_a_released_file_keeps_its_frame():
    loaded = sfmastats.load(HERE / "version_1" / "trimmed.pickle")
    assert_frame_equal(loaded.model.data.frame, farms(), check_dtype=False)
