"""The scripts that reproduce the paper."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sfmastats import DEA, datasets, simulate

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "docs" / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")


@pytest.fixture(autouse=True)
def examples_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    yield
    plt.close("all")


def coverage():
    data = datasets.uhc_simulated.load_pandas().data[::10]
    return data.rename(columns={"location": "location_id"}).eval("nurses = 3 * phys")


def countries():
    data = datasets.gapminder.load_pandas().data[::10]
    return data.rename(columns={"gdpPercap": "gdp", "lifeExp": "le"})


def study_of(script):
    return runpy.run_path(str(EXAMPLES / script))["STUDY"]


@pytest.mark.parametrize(
    ("script", "make", "trimmed"),
    [
        ("gdp_life_expectancy.py", countries, 5),
        ("uhc_physicians.py", coverage, 8),
        ("uhc_nurses.py", coverage, 8),
    ],
)
def test_studies_run(script, make, trimmed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make().to_csv("data.csv", index=False)
    options = ["--figure", "figure.png", "--trimmed", "trimmed.csv"]
    monkeypatch.setattr(sys, "argv", [script, "data.csv", *options])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    assert "Least efficient units" in capsys.readouterr().out
    assert len(pd.read_csv("trimmed.csv")) == trimmed
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
    scales = [(ax.get_xscale(), ax.get_yscale()) for ax in plt.gcf().axes]
    assert scales == [("linear", "linear"), ("log", "log")]


def test_gdp_frontier_passes_under_the_wrong_points(shared_data):
    data = shared_data("gdp_le.csv").dropna()
    fits = study_of("gdp_life_expectancy.py").fit(data)
    sfma, wrong = fits["SFMA"], (data["gdp"] < 100) & (data["le"] > 60)
    assert fits["StoNED"].nobs == 11_681
    assert sfma.trimmed[wrong].all()
    assert (sfma.resid[wrong] > 0).all()
    assert 0.02 < (sfma.resid[~sfma.trimmed] > 0).mean() < 0.1


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1).encode(),
    ],
    ids=["byte order mark", "CRLF", "comma after each row"],
)
def test_harmless_ways_to_save(save, tmp_path):
    from study import read

    data = coverage().reset_index(drop=True)
    (tmp_path / "data.csv").write_bytes(
        save(data.to_csv(index=False, lineterminator="\n"))
    )
    assert_frame_equal(read(tmp_path / "data.csv"), data)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda text: text.replace(",", ";").encode(), "sep=';'"),
        (lambda text: text.replace(",", ";").replace(".", ",").encode(), "decimal"),
        (lambda text: text.replace(",", "\t").encode(), "sep="),
        (lambda text: text.encode("utf-16"), "UTF-8"),
        (lambda text: text.replace("sim", "sí").encode("latin-1"), "UTF-8"),
        (lambda text: f"Coverage,,,,,\n{text}".encode(), "title rows"),
        (lambda text: f"Coverage\n{text}".encode(), "header"),
        (lambda text: text.replace(".", ",").encode(), "decimal"),
        (lambda text: f"{text}sim999,2001,..,0.5,0.01,3\n".encode(), "as text.*'..'"),
        (lambda text: (text + text).encode(), "as text"),
        (lambda text: text.replace(",", ", ").encode(), "stray characters"),
        (lambda text: text.replace("location_id", "id").encode(), "'location_id'"),
        (lambda text: b"", "empty"),
    ],
)
def test_a_badly_saved_file_gets_its_cause(save, message, tmp_path):
    (tmp_path / "data.csv").write_bytes(save(coverage().to_csv(index=False)))
    with pytest.raises(SystemExit, match=message):
        study_of("uhc_physicians.py").main("", [str(tmp_path / "data.csv")])


def test_table_has_every_cell():
    script = runpy.run_path(str(ROOT / "benchmarks" / "paper_table.py"))
    errors = script["run"](draws=2, seed=0, jobs=1, progress=False)
    table = script["tabulate"](errors)
    assert len(table) == 36
    assert np.isfinite(table.drop(columns="paper")).all(axis=None)
    assert table.loc[(4, "SFMA, trimmed, raw"), "paper"] == 0.00105
    assert table.loc[(4, "SFMA, trimmed"), "mean"] < table.loc[(4, "SFMA"), "mean"]
    one, two = errors.query("simulation == 1 and method == 'DEA'")["error"]
    assert_allclose(table.loc[(1, "DEA"), "mean_mc"], abs(one - two) / 2)
    assert len(script["as_text"](table).splitlines()) == 38
    data = simulate.paper(1).query("y > 0")
    plain = DEA(data["y"], data["x"]).fit().fittedvalues
    assert_allclose(script["dea_frontier"](data), plain)
