import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls

from sfmastats.exceptions import InputError, SolverError
from sfmastats.stoned import cnls, cnls_afriat, cnls_hinges
from sfmastats.stoned.cnls import fit_cnls, predict_cnls

both_sides = pytest.mark.parametrize("cost", [False, True])
one_and_several = pytest.mark.parametrize("inputs", [1, 3])


def draw(rows, inputs, cost=False, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 10, (rows, inputs))
    curve = (x**2).mean(axis=1) / 10 if cost else x.prod(axis=1) ** (0.8 / inputs)
    return x, curve + rng.normal(0, noise, rows)


def full_program(x, y, cost):
    """Fit the textbook program, with every Afriat inequality, by SLSQP."""
    n, inputs = x.shape
    planes = np.einsum("ih,jk->ijhk", np.eye(n), np.column_stack([np.ones(n), x]))
    planes = planes.reshape(n, n, -1)  # Plane i at point j.
    own = planes[np.arange(n), np.arange(n)]
    rows = (planes - own)[~np.eye(n, dtype=bool)] * (-1 if cost else 1)
    result = minimize(
        lambda z: np.sum((own @ z - y) ** 2),
        np.zeros(own.shape[1]),
        jac=lambda z: 2 * own.T @ (own @ z - y),
        bounds=([(None, None)] + [(0, None)] * inputs) * n,
        constraints={"type": "ineq", "fun": lambda z: rows @ z, "jac": lambda z: rows},
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 2000},
    )
    return own @ result.x


def dense_hinges(x, y, cost):
    hinges = (np.maximum if cost else np.minimum)(x[:, None], np.unique(x))
    hinges -= hinges.mean(axis=0)
    return y.mean() + hinges @ nnls(hinges, y - y.mean(), maxiter=10**5)[0]


def assert_optimal(x, y, fit):
    """Check the optimality conditions of a one-input production fit."""
    order = np.argsort(x)
    x, resid = x[order], fit.resid[order]
    along_hinges = np.cumsum(resid * x) - x * np.cumsum(resid)
    size = len(x) * y.std()
    assert abs(resid.sum()) < 1e-11 * size
    assert along_hinges.max() < 1e-11 * size * x.std()
    assert abs(fit.resid @ (fit.fitted - y.mean())) < 1e-11 * size * y.std()
    assert (np.diff(fit.slopes[:, 0]) <= 0).all()
    assert (fit.slopes >= 0).all()


@both_sides
@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_agrees_with_the_full_program(inputs, cost):
    x, y = draw(20, inputs, cost)
    expected = full_program(x, y, cost)
    fit = fit_cnls(x, y, cost=cost)
    assert fit.ssr == pytest.approx(np.sum((y - expected) ** 2), rel=1e-8)
    assert_allclose(fit.fitted, expected, atol=1e-5)


@both_sides
def test_repeated_rows_agree_with_the_full_program(cost):
    x, y = draw(20, 2, cost)
    x = np.ceil(x / 3)
    fit = fit_cnls(x, y, cost=cost)
    assert len(fit.points) < len(x)
    assert_allclose(fit.fitted, full_program(x, y, cost), atol=1e-5)


@both_sides
@pytest.mark.parametrize("noise", [1e-3, 0.1, 3])
@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_one_input_agrees_with_dense_nnls(decimals, noise, cost):
    for seed in range(5):
        x, y = draw(150, 1, cost, seed, noise)
        x = x[:, 0].round(decimals)
        fitted = fit_cnls(x, y, cost=cost).fitted
        assert_allclose(fitted, dense_hinges(x, y, cost), atol=1e-9, rtol=0)


def test_the_sure_steps_alone_reach_the_optimum(monkeypatch):
    def flat(segments):
        return np.array([0]), np.array([0.0])

    monkeypatch.setattr(cnls_hinges, "_prune", flat)
    x, y = draw(300, 1, noise=0.05)
    assert_optimal(x[:, 0], y, fit_cnls(x, y))


@both_sides
def test_collinear_inputs_agree_with_one_input(cost):
    x, y = draw(100, 1, cost)
    several = fit_cnls(x * [1, 2, 5], y, cost=cost)
    assert_allclose(several.fitted, fit_cnls(x, y, cost=cost).fitted, atol=1e-6)


@pytest.mark.parametrize("transform", [np.asarray, np.log])
def test_gdp_and_life_expectancy(shared_data, transform):
    data = shared_data("gdp_le.csv").dropna(subset=["gdp", "le"])
    x, y = transform(data[["gdp", "le"]].to_numpy()).T
    assert len(x) == 11_681
    assert_optimal(x, y, fit_cnls(x, y))


@pytest.mark.parametrize("noise", [1e-4, 0.5])
def test_many_rows_take_linear_memory(noise):
    x, y = draw(100_000, 1, noise=noise)
    tracemalloc.start()
    fit = fit_cnls(x, y)
    predict_cnls(fit, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * y.nbytes
    assert_optimal(x[:, 0], y, fit)


def test_spacings_of_very_different_sizes():
    x = np.array([0, 1e-15, 1e-8, 1, 1e9])
    y = np.array([0.0, 1, 3, 2, 4])
    assert_allclose(fit_cnls(x, y).fitted, [0, 1, 2.5, 2.5, 4], atol=1e-8)


@both_sides
@one_and_several
def test_planes_support_the_fitted_values(inputs, cost):
    x, y = draw(150, inputs, cost)
    fit = fit_cnls(x, y, cost=cost)
    planes = fit.heights + ((x[:, None] - fit.points) * fit.slopes).sum(axis=2)
    outermost = planes.max(axis=1) if cost else planes.min(axis=1)
    assert_allclose(outermost, fit.fitted, atol=1e-8, rtol=0)
    assert_allclose(predict_cnls(fit, x), fit.fitted, atol=1e-8, rtol=0)
    assert_allclose(fit.fitted + fit.resid, y)
    assert (fit.slopes >= 0).all()
    assert fit.ridge == 0


@both_sides
@one_and_several
def test_predictions_keep_their_shape_everywhere(inputs, cost):
    fit = fit_cnls(*draw(50, inputs, cost), cost=cost)
    a, b = np.random.default_rng(1).uniform(-20, 30, (2, 500, inputs))
    at_a, at_b = predict_cnls(fit, a), predict_cnls(fit, b)
    bulge = predict_cnls(fit, (a + b) / 2) - (at_a + at_b) / 2
    assert np.isfinite(bulge).all()
    assert ((-bulge if cost else bulge) > -1e-9).all()
    assert (predict_cnls(fit, np.maximum(a, b)) > at_a - 1e-9).all()


def test_one_input_predictions_by_hand():
    new = [0, 1.5, 3, 9]
    production = fit_cnls([1, 2, 4], [1, 3, 4])
    assert_allclose(predict_cnls(production, new), [-1, 2, 3.5, 4])
    cost = fit_cnls([1, 2, 4], [1, 2, 6], cost=True)
    assert_allclose(predict_cnls(cost, new), [1, 1.5, 4, 16])


def test_the_flattest_planes_by_hand():
    fit = fit_cnls([[0, 0], [0, 1], [1, 0], [1, 1]], [0, 2, 2, 3])
    assert_allclose(fit.slopes, [[2, 2], [1, 0], [0, 1], [0, 0]], atol=1e-8)


@one_and_several
def test_missing_inputs_give_missing_predictions(inputs):
    x, y = draw(20, inputs)
    fit = fit_cnls(x, y)
    x[:2, 0] = np.nan, np.inf
    assert_array_equal(np.isnan(predict_cnls(fit, x)), np.arange(20) < 2)
    assert predict_cnls(fit, x[:0]).shape == (0,)


@both_sides
@one_and_several
@pytest.mark.parametrize(
    ("y_unit", "y_shift", "x_unit", "x_shift"),
    [(1e-6, 0, 1, 0), (1e6, 0, 1, 0), (1, 1e6, 1, 0), (1, 0, 1e9, 0), (1, 0, 1, -1e3)],
)
def test_units_and_order_do_not_matter(y_unit, y_shift, x_unit, x_shift, inputs, cost):
    x, y = draw(40, inputs, cost)
    new = np.vstack([x, np.random.default_rng(1).uniform(0, 12, (50, inputs))])
    expected = predict_cnls(fit_cnls(x, y, cost=cost), new)
    units = np.append(x_unit, np.ones(inputs - 1))
    moved_x, moved_y = x * units + x_shift, y * y_unit + y_shift
    fit = fit_cnls(moved_x[::-1, ::-1], moved_y[::-1], cost=cost)
    found = predict_cnls(fit, (new * units + x_shift)[:, ::-1])
    assert_allclose((found - y_shift) / y_unit, expected, atol=1e-6)


def test_predictions_do_not_depend_on_the_solvers_path(monkeypatch):
    x, y = draw(60, 3)
    new = np.random.default_rng(1).uniform(0, 12, (200, 3))
    generated = predict_cnls(fit_cnls(x, y), new)
    monkeypatch.setattr(cnls_afriat, "_NEIGHBOURS", 60)
    assert_allclose(predict_cnls(fit_cnls(x, y), new), generated, atol=1e-6)


@both_sides
@one_and_several
def test_perfect_fits_have_no_residuals(inputs, cost):
    x, curved = draw(50, inputs, cost, noise=0)
    for y in (curved, x.sum(axis=1), x.sum(axis=1) + 1e6, np.full(50, 0.1)):
        fit = fit_cnls(x, y, cost=cost)
        assert fit.ssr == 0
        assert_allclose(predict_cnls(fit, x), y, atol=1e-8, rtol=0)


@one_and_several
def test_flat_fits(inputs):
    x, y = draw(30, 1)
    x = np.tile(x, inputs)
    for inputs_, y_ in ((x, -x[:, 0]), (np.ones_like(x), y), (x[:1], y[:1])):
        fit = fit_cnls(inputs_, y_)
        assert_allclose(predict_cnls(fit, x), y_.mean(), atol=1e-7)


@one_and_several
def test_a_constant_input_is_ignored(inputs):
    x, y = draw(30, inputs)
    fit = fit_cnls(np.column_stack([np.full(30, 7), x]), y)
    found = predict_cnls(fit, np.column_stack([np.zeros(30), x]))
    assert_allclose(found, fit_cnls(x, y).fitted, atol=1e-8)


@pytest.mark.parametrize("on_a_grid", [False, True])
@pytest.mark.parametrize("digits", range(3, 16))
def test_rows_that_nearly_coincide(digits, on_a_grid):
    x, y = draw(30, 3)
    x = np.ceil(x / 2) if on_a_grid else np.tile(x[:15], (2, 1))
    tied = fit_cnls(x, y)
    x += np.random.default_rng(1).normal(0, 10.0**-digits, x.shape)
    fit = fit_cnls(x, y)
    assert fit.ssr < tied.ssr * (1 + 1e-3)
    assert_allclose(predict_cnls(fit, x), fit.fitted, atol=1e-6)


def test_a_step_too_steep_to_compute_is_smoothed_and_reported(monkeypatch):
    solve = cnls_afriat.solve_program

    def fail_without_a_ridge(program, tolerance):
        if not program.curvature.all():
            raise SolverError("too steep")
        return solve(program, tolerance)

    monkeypatch.setattr(cnls_afriat, "solve_program", fail_without_a_ridge)
    x = np.array([[0, 0], [1e-10, 0], [1, 0], [1, 1]])
    fit = fit_cnls(x, [0, 2, 4, 3])
    assert fit.ridge > 0
    assert_allclose(fit.fitted, [1, 1, 3.5, 3.5], atol=1e-4)


def test_a_failed_status_raises(monkeypatch):
    monkeypatch.setattr(cnls_afriat, "_ROUGH", 1e-300)
    with pytest.raises(SolverError, match="status"):
        fit_cnls(*draw(20, 2))


def test_a_broken_inequality_raises(monkeypatch):
    monkeypatch.setattr(cnls_afriat, "_most_broken", lambda *_: np.zeros(0, int))
    with pytest.raises(SolverError, match="Afriat"):
        fit_cnls(*draw(80, 2))


@pytest.mark.parametrize(("module", "inputs"), [(cnls_hinges, 1), (cnls_afriat, 2)])
def test_running_out_of_rounds_raises(monkeypatch, module, inputs):
    monkeypatch.setattr(module, "_MAX_ROUNDS", 1)
    with pytest.raises(SolverError, match="rounds"):
        fit_cnls(*draw(40, inputs))


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="finite"):
        fit_cnls([1, np.nan], [1, 2])
    with pytest.raises(InputError, match="shape"):
        fit_cnls([1, 2], [1, 2, 3])
    with pytest.raises(InputError, match="at least one"):
        fit_cnls([], [])
    with pytest.raises(InputError, match="distinct rows"):
        fit_cnls(*draw(cnls.MAX_ROWS + 1, 2))
    with pytest.raises(InputError, match="inputs"):
        predict_cnls(fit_cnls([1, 2], [1, 2]), np.ones((3, 2)))
