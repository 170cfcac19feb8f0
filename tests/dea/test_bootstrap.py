import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import sfmastats
from sfmastats import DEA, compare_efficiencies, compare_fits, datasets
from sfmastats.dea.truncated_regression import draw_truncated, fit_truncated
from sfmastats.exceptions import InferenceWarning, InputError

RICE = datasets.rice.load_pandas().data.query("year <= 2")
pytestmark = pytest.mark.filterwarnings("ignore:In .* sigma ran to infinity")
FORMULA = "prod ~ area + labor"


@pytest.fixture(scope="module")
def res():
    return DEA.from_formula(FORMULA, RICE).fit()


@pytest.mark.grid
@pytest.mark.parametrize("inputs", [1, 2])
def test_default_limits_cover(inputs):
    covered = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, truth = (
            rng.uniform(1, 10, (400, inputs)),
            np.exp(-abs(rng.normal(0, 0.3, 400))),
        )
        fit = DEA(np.prod(x ** (0.8 / inputs), axis=1) * truth, x).fit()
        frame = fit.bootstrap(200, progress=False).efficiency_frame()
        covered.append((frame.iloc[:, 2] <= truth) & (truth <= frame.iloc[:, 3]))
        assert not frame["reliable"][x.prod(axis=1).argmin()]
        assert frame.eval("efficiency_lower < efficiency_upper").all()
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("orientation", ["input", "output"])
@pytest.mark.parametrize(
    ("rts", "method"),
    [
        ("fdh", "subsampling"),
        ("ndrs", "subsampling"),
        ("crs", "smoothed"),
        ("nirs", "smoothed"),
    ],
)
def test_limits_are_ordered_and_free_of_units(rts, method, orientation):
    def frame(data):
        fit = DEA.from_formula(FORMULA, data, rts=rts, orientation=orientation).fit()
        return fit.bootstrap(200, method, progress=False).efficiency_frame()

    data = RICE.head(30)
    found = frame(data)
    assert (found["efficiency_lower"] > 0).all()
    assert found.eval("efficiency_lower <= efficiency_upper <= efficiency").all()
    assert found.eval("efficiency_corrected <= efficiency").all()
    scaled = frame(data.assign(area=data["area"] * 1e8, prod=data["prod"] / 1e7))
    pd.testing.assert_frame_equal(scaled, found, rtol=1e-8)


def test_seed_fixes_the_numbers_whatever_n_jobs(res):
    def draws(seed, n_jobs):
        options = {"reps": 120, "seed": seed, "n_jobs": n_jobs, "progress": False}
        stage = res.second_stage("age", bias_reps=60, **options)
        return np.r_[res.bootstrap(**options).efficiency(), stage.bse]

    with parallel_config("threading"):
        assert (draws(1, 2) == draws(1, 1)).all()
    assert (draws(2, 1) != draws(1, 1)).any()


def test_bootstrap_goes_into_tables_plots_and_files(res, tmp_path):
    boot = res.bootstrap(100, "smoothed", progress=False)
    frame = boot.efficiency_frame(0.1)
    assert "can't be trusted" in boot.summary().as_text()
    both = compare_efficiencies({"DEA": res, "corrected": boot}).efficiencies
    assert_allclose(both, frame[["efficiency", "efficiency_corrected"]])
    ax = boot.plot_efficiency(alpha=0.1, label="farm").axes[0]
    ends = np.vstack([bars.get_segments() for bars in ax.collections[:2]])[:, 0, 1]
    assert_allclose(np.sort(ends), np.sort(frame["efficiency_lower"]))
    plt.close(ax.figure)
    boot.save(tmp_path / "boot")
    loaded = sfmastats.load(tmp_path / "boot")
    pd.testing.assert_frame_equal(loaded.efficiency_frame(0.1), frame)
    boot.save(tmp_path / "boot", remove_data=True)
    light = sfmastats.load(tmp_path / "boot")
    assert str(light.summary()) == str(boot.summary())
    with pytest.raises(InputError, match="remove_data"):
        light.efficiency_frame()


@pytest.mark.parametrize(("level", "slope"), [(1, 0.5), (-1, 1), (60, 1), (0, 12)])
def test_truncated_regression_reaches_the_maximum(level, slope):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(300), rng.normal(size=300)]
    outcomes = draw_truncated(rng, design @ [level, slope], 1.0, 2)

    def law(params):
        mean = design @ params[:2]
        return stats.truncnorm(-mean / params[2], np.inf, mean, params[2])

    assert (
        stats.kstest(law([level, slope, 1]).cdf(outcomes[0]), "uniform").pvalue > 1e-3
    )
    for y, params, llf in zip(outcomes, *fit_truncated(design, outcomes), strict=True):
        assert law(params).logpdf(y).sum() == pytest.approx(llf)
        slopes = approx_fprime(
            params, lambda p, y=y: law(p).logpdf(y).sum(), centered=True
        )
        assert_allclose(slopes, 0, atol=1e-4)


def test_a_long_tail_has_no_maximum():
    distance = 1 + np.random.default_rng(0).lognormal(0, 2, 80)
    fit = DEA(np.arange(1, 81) / distance, np.arange(1, 81), rts="crs").fit()
    with pytest.raises(InputError, match="no maximum"):
        fit.second_stage("1", progress=False)


def test_replicates_without_a_maximum_are_counted(res):
    with pytest.warns(InferenceWarning, match="sigma ran to infinity"):
        stage = res.second_stage("age", 1, 100, progress=False)
    assert f"In {100 - len(stage.replicates)} of 100" in str(stage.summary())
    # Without terms, there is a maximum just when the sd is below the mean.
    outcomes = np.random.default_rng(0).exponential(size=(200, 30))
    is_found = ~np.isnan(fit_truncated(np.ones((30, 1)), outcomes)[0][:, 0])
    assert (is_found == (outcomes.std(axis=1) < outcomes.mean(axis=1))).all()


def test_second_stage_written_in_other_ways(res):
    def stage(fit, formula, **options):
        return fit.second_stage(formula, 1, 20, progress=False, **options).params

    expected = stage(res, "age + C(year)")
    assert stage(res, "I(age * 1e9) + C(year)").iloc[2] * 1e9 == pytest.approx(
        expected["age"]
    )
    assert stage(res, "0 + C(year) + age").iloc[0] == pytest.approx(expected.iloc[0])
    arrays = DEA(RICE["prod"], RICE[["area", "labor"]]).fit()
    assert_allclose(stage(arrays, "age + C(year)", data=RICE[::-1]), expected)


def test_second_stage_takes_lags(res):
    panel = res.model.update(entity="farm", time="year").fit()
    before = RICE.groupby("farm")[["hhsize"]].shift()
    lagged = panel.second_stage("lag(hhsize)", 1, 20, progress=False)
    by_hand = res.second_stage("hhsize", 1, 20, progress=False, data=before)
    assert_allclose(lagged.params, by_hand.params)


def test_rows_without_a_determinant_stay_in_the_frontier(res):
    data = RICE.assign(age=RICE["age"].mask(res.efficiency() == 1))
    fit = DEA.from_formula(FORMULA, data).fit()
    first, second = (r.second_stage("age", 1, 20, progress=False) for r in (fit, res))
    assert_allclose(first.params, second.params)
    corrected = fit.second_stage("age", reps=20, bias_reps=20, progress=False)
    assert corrected.nobs == data["age"].count() == 86 - corrected.rows_missing
    assert (corrected.scores < res.efficiency()).all()


def test_second_stage_goes_into_tables_and_files(res, tmp_path):
    stage = res.second_stage("age + banrat", reps=400, bias_reps=20, progress=False)
    limits = stage.conf_int(0.2).drop("sigma")
    assert ((limits.prod(axis=1) > 0) == (stage.pvalues.dropna() < 0.2)).all()
    table = compare_fits([stage], stars=True).to_frame(text=True)
    assert table.loc["Rows used"].item() == "86"
    assert table.loc["sigma"].item() == f"{stage.params['sigma']:.4f}"
    stage.save(tmp_path / "stage")
    assert str(sfmastats.load(tmp_path / "stage").summary()) == str(stage.summary())


@pytest.mark.parametrize(
    ("rts", "method", "options", "message"),
    [
        ("fdh", "bootstrap", {"method": "smoothed"}, "not valid for the free"),
        ("vrs", "bootstrap", {"method": "smooth"}, "Did you mean"),
        ("vrs", "bootstrap", {"method": "smoothed", "subsample": 9}, "no effect"),
        ("vrs", "bootstrap", {"subsample": 86}, "well below"),
        ("vrs", "bootstrap", {"reps": 0}, "reps must"),
        ("fdh", "second_stage", {"formula": "age"}, "algorithm=1"),
        ("vrs", "second_stage", {"formula": "age", "algorithm": 3}, "1 or 2"),
        ("vrs", "second_stage", {"formula": "prod ~ age"}, "no left side"),
        ("vrs", "second_stage", {"formula": "age + I(2 * age)"}, "collinear"),
        ("vrs", "second_stage", {"formula": "0 + age"}, "intercept"),
        ("vrs", "second_stage", {"formula": "bs_shape(age, incr)"}, "shape"),
    ],
)
def test_refusals(rts, method, options, message):
    fit = DEA.from_formula(FORMULA, RICE, rts=rts).fit()
    with pytest.raises(InputError, match=message):
        getattr(fit, method)(**options, progress=False)
