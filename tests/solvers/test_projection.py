import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, minimize

from sfmastats.solvers.projection import project
from sfmastats.solvers.trimming.capped_simplex import project_capped


@pytest.mark.parametrize("count", [1, 4, 30, 500])
@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
def test_the_optimality_conditions_hold(count, size):
    rng = np.random.default_rng(count)
    for _ in range(20):
        rows, inside = rng.normal(size=(count, 5)), rng.normal(size=5)
        bounds = rows @ inside - rng.exponential(size=count) * rng.integers(
            2, size=count
        )
        target = 3 * rng.normal(size=5)
        point, binding = project(size * target, rows, size * bounds)
        point = point / size
        assert (rows @ point >= bounds - 1e-11).all()
        assert_allclose(rows[binding] @ point, bounds[binding], atol=1e-11)
        normals = np.column_stack([rows[binding].T, np.zeros(5)])
        assert lsq_linear(normals, point - target, (0, np.inf), "bvls").cost < 1e-20


def test_an_empty_set_has_no_point():
    assert (
        project(np.zeros(2), np.array([[1.0, 1], [-1, -1]]), np.array([1, -0.9]))
        is None
    )


def test_a_set_without_interior_has_one():
    rows = np.array([[1.0, 1], [-3, -3], [0, 1]])
    point, _ = project(np.array([5.0, -2]), rows, np.array([1.0, -3, 0]))
    assert_allclose(point, [1, 0], atol=1e-12)


@pytest.mark.parametrize("total", [1, 7, 11])
def test_the_capped_simplex_matches_a_general_solver(total):
    values = np.random.default_rng(total).normal(size=12)
    expected = minimize(
        lambda w: ((w - values) ** 2).sum(),
        np.full(12, total / 12),
        bounds=[(0, 1)] * 12,
        constraints={"type": "eq", "fun": lambda w: w.sum() - total},
        tol=1e-13,
    )
    assert_allclose(project_capped(values, total), expected.x, atol=1e-6)
    far = project_capped(1e15 * values, total)
    assert_allclose(far, values >= np.sort(values)[-total], atol=1e-9)
