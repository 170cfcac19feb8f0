import itertools
import json
import pickle
import tracemalloc
from pathlib import Path

import highspy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from sfmastats.dea import program, simplex
from sfmastats.dea.scoring import (
    largest_output,
    least_input,
    max_slacks,
    score_points,
    solve_dea,
)
from sfmastats.exceptions import InputError, SolverError

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/r.json").read_text())
every_rts = pytest.mark.parametrize("rts", ["crs", "vrs", "nirs", "ndrs", "fdh"])
both_sides = pytest.mark.parametrize("orientation", ["input", "output"])
both_paths = pytest.mark.parametrize("shape", [(1, 1), (3, 2)], ids=str)


def smooth(n, shape, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(n, shape[0]))
    level = np.exp(0.7 * np.log(x).mean(axis=1, keepdims=True))
    return x, level * rng.lognormal(0, 0.4, (n, shape[1]))


def tied(n, shape, seed=0):
    """Small whole numbers, with zeros, ties and copies."""
    rng = np.random.default_rng(seed)
    x, y = (rng.integers(0, 5, (n, k)).astype(float) for k in shape)
    x[~x.any(axis=1), 0] = y[~y.any(axis=1), 0] = 2
    x[-2:], y[-2:] = x[:2], y[:2]
    return x, y


def full_program(cost, matrix, limit, rts, extra=0):
    total = np.r_[np.zeros(extra), np.ones(len(cost) - extra)][None]
    if rts == "nirs":
        matrix, limit = np.vstack([matrix, total]), np.r_[limit, 1]
    if rts == "ndrs":
        matrix, limit = np.vstack([matrix, -total]), np.r_[limit, -1]
    result = linprog(cost, matrix, limit, *((total, [1]) if rts == "vrs" else ()))
    assert result.status in (0, 2)
    return result.fun if result.status == 0 else np.nan


def true_factor(x, y, x0, y0, rts, orientation):
    shrink = orientation == "input"
    if rts == "fdh":
        if shrink:
            able = (y >= y0).all(axis=1) & ~x[:, x0 == 0].any(axis=1)
            ratios = (x[able][:, x0 > 0] / x0[x0 > 0]).max(axis=1)
            return min(ratios, default=np.nan)
        ratios = (y[(x <= x0).all(axis=1)][:, y0 > 0] / y0[y0 > 0]).min(axis=1)
        return max(ratios, default=np.nan)
    ray = np.r_[-x0 * shrink, y0 * (not shrink)]
    matrix = np.column_stack([ray, np.vstack([x.T, -y.T])])
    cost = np.r_[1 if shrink else -1, np.zeros(len(x))]
    limit = np.r_[x0 * (not shrink), -y0 * shrink]
    return abs(full_program(cost, matrix, limit, rts, extra=1))


def true_scores(x, y, x0, y0, rts, orientation):
    points = zip(x0, y0, strict=True)
    factor = np.array([true_factor(x, y, *p, rts, orientation) for p in points])
    if orientation == "input":
        return factor
    return 1 / np.where(factor > 1e-12, factor, np.nan)


def radial_targets(x, y, efficiency, orientation):
    score = efficiency[:, None]
    return (x * score, y) if orientation == "input" else (x, y / score)


def assert_attained(fit, peers, x0, y0):
    assert (peers.data > 0).all()
    assert (peers @ fit.x <= x0 * (1 + 1e-8)).all()
    assert (peers @ fit.y >= y0 * (1 - 1e-8)).all()
    if fit.rts == "fdh":
        assert (peers.data == 1).all()
    if fit.rts == "nirs":
        assert (peers.sum(axis=1) <= 1 + 1e-9).all()
    elif fit.rts == "ndrs":
        assert (peers.sum(axis=1) >= 1 - 1e-9).all()
    elif fit.rts != "crs":
        assert_allclose(peers.sum(axis=1), 1, rtol=1e-9)


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE if c["model"] == "DEA"], ids=lambda c: c["id"]
)
def test_agrees_with_r(case, shared_data):
    data = shared_data(case["data"])
    y, x = (data[side.split(" + ")].to_numpy() for side in case["formula"].split(" ~ "))
    fit = solve_dea(x, y, **case["options"])
    assert_allclose(fit.efficiency, case["efficiency"], rtol=0, atol=1e-7)


@pytest.mark.grid
@every_rts
@both_sides
@both_paths
@pytest.mark.parametrize(("draw", "n"), [(smooth, 140), (tied, 40)])
def test_scores_peers_and_slacks(rts, orientation, shape, draw, n):
    x, y = draw(n, shape)
    fit = solve_dea(x, y, rts, orientation)
    some = np.linspace(0, n - 1, 12).astype(int)
    truth = true_scores(x, y, x[some], y[some], rts, orientation)
    assert_allclose(fit.efficiency[some], truth, rtol=1e-8)
    assert ((fit.efficiency > 0) & (fit.efficiency <= 1)).all()
    assert_array_equal(fit.peers.diagonal() == 1, fit.efficiency == 1)
    x0, y0 = radial_targets(x, y, fit.efficiency, orientation)
    assert_attained(fit, fit.peers, x0, y0)

    slacks = max_slacks(fit)
    assert_attained(fit, slacks.peers, x0, y0)
    assert_allclose(slacks.peers @ x, x0 - slacks.inputs, atol=1e-8)
    assert_allclose(slacks.peers @ y, y0 + slacks.outputs, atol=1e-8)
    share = 1 / np.r_[x.mean(axis=0), y.mean(axis=0)]
    found = np.hstack([slacks.inputs, slacks.outputs]) @ share
    costs = np.hstack([x, -y])
    for i in some:
        target = np.r_[x0[i], -y0[i]]
        if rts == "fdh":
            least = (costs[(costs <= target + 1e-12).all(axis=1)] @ share).min()
        else:
            least = full_program(costs @ share, costs.T, target, rts)
        assert found[i] == pytest.approx(target @ share - least, abs=1e-7)


@every_rts
@both_sides
@both_paths
@pytest.mark.parametrize("draw", [smooth, tied])
def test_new_points(rts, orientation, shape, draw):
    x, y = draw(50, shape)
    x0, y0 = draw(10, shape, seed=1)
    x0[0] *= 1e-3
    y0[1] *= 1e3
    fit = solve_dea(x, y, rts, orientation)
    scores = score_points(fit, x0, y0)
    truth = true_scores(x, y, x0, y0, rts, orientation)
    assert_allclose(scores.efficiency, truth, rtol=1e-8)
    found = np.isfinite(truth)
    assert scores.peers[~found].nnz == 0
    targets = radial_targets(x0[found], y0[found], truth[found], orientation)
    assert_attained(fit, scores.peers[found], *targets)
    assert_allclose(score_points(fit, x, y).efficiency, fit.efficiency, rtol=1e-9)


@every_rts
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("draw", [smooth, tied])
def test_frontier_values(rts, width, draw):
    many, one = draw(50, (width, 1))
    given = draw(8, (width, 1), seed=1)[0]
    given[:3] *= [[0], [1e-3], [1e3]]
    unit = np.ones(1)
    truth = [true_factor(many, one, row, unit, rts, "output") for row in given]
    fit = solve_dea(many, one, rts, "input")
    assert_allclose(largest_output(fit, given), truth, rtol=1e-8)
    truth = [true_factor(one, many, unit, row, rts, "input") for row in given]
    assert_allclose(least_input(solve_dea(one, many, rts), given), truth, rtol=1e-8)


@every_rts
@both_sides
@both_paths
def test_units_do_not_matter(rts, orientation, shape):
    x, y = smooth(40, shape)
    a, b = np.array([1e-9, 1e9, 3])[: shape[0]], np.array([1e9, 1e-9])[: shape[1]]
    plain = solve_dea(x, y, rts, orientation)
    scaled = solve_dea(x * a, y * b, rts, orientation)
    assert_allclose(scaled.efficiency, plain.efficiency, rtol=1e-10)
    first, second = max_slacks(plain), max_slacks(scaled)
    assert_allclose(second.inputs / a, first.inputs, atol=1e-8)
    assert_allclose(second.outputs / b, first.outputs, atol=1e-8)


@both_sides
def test_size_of_a_row_does_not_matter_under_constant_returns(orientation):
    x, y = smooth(80, (3, 2))
    size = 10 ** np.random.default_rng(1).uniform(-5, 5, (80, 1))
    fit = solve_dea(x * size, y * size, "crs", orientation)
    assert_allclose(fit.efficiency, solve_dea(x, y, "crs").efficiency, rtol=1e-9)


@every_rts
@both_sides
@pytest.mark.parametrize("noise", [0.3, 4])
def test_programs_match_the_hull_on_rows_of_very_different_size(
    rts, orientation, noise
):
    rng = np.random.default_rng(2)
    x = 10 ** rng.uniform(-4, 4, 60)
    y = x**0.9 * rng.lognormal(0, noise, 60)
    exact = solve_dea(x, y, rts, orientation)
    # A repeated column changes nothing, but needs the general method.
    fit = solve_dea(np.c_[x, 7 * x], y, rts, orientation)
    assert_allclose(fit.efficiency, exact.efficiency, rtol=1e-8)
    grid = np.logspace(-6, 6, 13)
    values = largest_output(fit, np.c_[grid, 7 * grid])
    assert_allclose(values, largest_output(exact, grid), rtol=1e-8)


@every_rts
@pytest.mark.parametrize("width", [1, 2])
def test_rows_of_zeros_where_they_have_a_score(rts, width):
    x, y = smooth(12, (width, 1))
    if rts not in ("crs", "ndrs"):
        free = np.vstack([np.zeros(width), x[1:]])
        fit = solve_dea(free, y, rts, "output")
        assert_allclose(fit.efficiency, true_scores(free, y, free, y, rts, "output"))
        targets = radial_targets(free, y, fit.efficiency, "output")
        assert_attained(fit, max_slacks(fit).peers, *targets)
    if rts in ("vrs", "fdh"):
        y[:2] = 0
        fit = solve_dea(x, y, rts, "input")
        assert_allclose(fit.efficiency, true_scores(x, y, x, y, rts, "input"))
        targets = radial_targets(x, y, fit.efficiency, "input")
        assert_attained(fit, max_slacks(fit).peers, *targets)


@every_rts
@both_sides
@both_paths
def test_single_row_and_no_points(rts, orientation, shape):
    x, y = smooth(1, shape)
    fit = pickle.loads(pickle.dumps(solve_dea(x, y, rts, orientation)))
    assert fit.efficiency == 1
    assert not max_slacks(fit).inputs.any()
    assert score_points(fit, x[:0], y[:0]).peers.shape == (0, 1)


@every_rts
def test_column_of_zeros_changes_nothing(rts):
    x, y = smooth(20, (1, 1))
    fit = solve_dea(np.c_[x, 0 * x], np.c_[0 * y, y], rts)
    plain = solve_dea(x, y, rts)
    assert_allclose(fit.efficiency, plain.efficiency, rtol=1e-9)
    excess = max_slacks(plain).inputs
    assert_allclose(max_slacks(fit).inputs, np.c_[excess, 0 * x], atol=1e-9)


def test_hull_of_many_rows_hidden_by_the_last():
    x = np.linspace(1, 2, 100_000)
    y = np.r_[np.sqrt(x[:-1]), 10]
    assert_allclose(solve_dea(x, y).efficiency, y / (1 + 9 * (x - 1)), rtol=1e-10)
    assert (solve_dea(x, np.sqrt(x)).efficiency == 1).all()


def test_fdh_on_many_undominated_rows_needs_little_memory():
    rng = np.random.default_rng(3)
    x = rng.lognormal(size=(3000, 2))
    y = x.sum(axis=1, keepdims=True) * rng.choice([0.9, 1], (3000, 1))
    tracemalloc.start()
    fit = solve_dea(x, y, "fdh")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(x) ** 2 / 2
    truth = true_scores(x, y, x[::10], y[::10], "fdh", "output")
    assert_allclose(fit.efficiency[::10], truth, rtol=1e-12)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([1, -1, -2], [1, 1, 1], {}, "negative inputs: see row positions 1, 2"),
        ([1, 1], [np.nan, 1], {}, "finite outputs: see row position 0"),
        ([1, 0], [1, 1], {"rts": "crs"}, "inputs are all zero.*position 1"),
        ([1, 0], [1, 1], {"orientation": "input"}, "inputs are all zero"),
        ([1] * 12, [0] * 12, {}, "outputs are all zero.*9 and 2 more"),
        ([1], [0], {"rts": "nirs", "orientation": "input"}, "outputs are all zero"),
        ([1, 1], [1], {}, "2 rows of inputs but 1"),
        ([], [], {}, "at least one row"),
        ([[]], [1], {}, "at least one column"),
        ([1], [1], {"rts": "VRS"}, "Did you mean 'vrs'"),
        ([1], [1], {"orientation": "in"}, "not one of"),
    ],
)
def test_refuses_what_has_no_score(x, y, options, message):
    with pytest.raises(InputError, match=message):
        solve_dea(x, y, **options)


def test_refuses_new_points_that_do_not_fit():
    x, y = smooth(5, (3, 2))
    fit = solve_dea(x, y)
    with pytest.raises(InputError, match="2 columns, but the fit had 3"):
        score_points(fit, y, y)
    with pytest.raises(InputError, match="several outputs"):
        largest_output(fit, x)
    with pytest.raises(InputError, match="several inputs"):
        least_input(fit, y)


@pytest.mark.parametrize("status", ["kIterationLimit", "kInfeasible"])
def test_solver_failure_is_reported(monkeypatch, status):
    failure = getattr(highspy.HighsModelStatus, status)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: failure)
    monkeypatch.setattr(simplex, "_PIVOTS_PER_CONSTRAINT", 0)
    with pytest.raises(SolverError):
        solve_dea(*smooth(5, (2, 1)))


@both_sides
def test_slacks_survive_a_program_that_rounding_made_infeasible(
    monkeypatch, orientation
):
    x, y = smooth(40, (3, 2))
    fit = solve_dea(x, y, "vrs", orientation)
    expected = max_slacks(fit)
    optimise, calls = program.Envelope._optimise, itertools.count()
    monkeypatch.setattr(
        program.Envelope,
        "_optimise",
        lambda *args: optimise(*args) if next(calls) % 2 else None,
    )
    slacks = max_slacks(fit)
    assert_allclose(slacks.inputs, expected.inputs, atol=1e-8)
    assert_allclose(slacks.outputs, expected.outputs, atol=1e-8)
    assert_attained(
        fit, slacks.peers, *radial_targets(x, y, fit.efficiency, orientation)
    )


@pytest.mark.parametrize("rts", ["crs", "vrs", "nirs", "ndrs"])
@both_sides
@pytest.mark.parametrize("draw", [smooth, tied])
def test_batched_programs_match_highs(rts, orientation, draw):
    x, y = draw(24, (3, 2))
    rows = np.arange(24).reshape(3, 8)
    found = simplex.project(x[rows], y[rows], x, y, rts, orientation)
    truth = [program.project(x[r], y[r], x, y, rts, orientation)[0] for r in rows]
    assert found.settled.mean() > (0.98 if draw is smooth else 0.6)
    assert_allclose(found.factor[found.settled], np.array(truth)[found.settled], 1e-9)


def test_sifting_many_rows_keeps_the_frontier():
    x, y = smooth(2500, (2, 2))
    plain = simplex.project(x[None], y[None], x, y, "vrs", "input").factor[0]
    assert_allclose(solve_dea(x, y, "vrs", "input").efficiency, plain, rtol=1e-9)
