import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares, lsq_linear

from jaxsplines import Status
from jaxsplines.control import correction_gradient, correction_matrix, train_correction
from jaxsplines.control._correction._form import Form
from tests.control.references import central_difference, inner, random_like


def pairs(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(8, 3)), random.normal(size=(7, 3))


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("rank", [2, 3])
def test_the_fit_is_the_least_norm_solution_and_zeroes_the_gradient(ridge, rank):
    states, increments = pairs(0)
    if rank == 2:
        states[:, 2] = states[:, 0] - states[:, 1]
    design = np.vstack([states[:-1], np.sqrt(ridge) * np.eye(3)])
    target = np.vstack([increments, np.zeros((3, 3))])
    wanted = np.linalg.lstsq(design, target)[0]
    result = correction_matrix(states, increments, ridge=ridge)
    assert result.status == Status.OK
    assert_allclose(result.matrix, wanted.T, atol=1e-12)
    assert_allclose(result.cost, np.sum((design @ wanted - target) ** 2))
    assert_allclose(correction_gradient(wanted.T, states, increments, ridge=ridge), 0, atol=1e-12)


def test_a_component_in_small_units_is_still_fitted():
    (states, increments), units = pairs(0), np.array([1e5, 1, 1e-6])
    wanted = np.linalg.lstsq(states[:-1], increments)[0].T / units
    assert_allclose(correction_matrix(states * units, increments).matrix, wanted, rtol=1e-10)


def test_appendix_c_gradient_equals_autodiff():
    (states, increments), matrix = pairs(1), pairs(2)[0][:3]

    def cost(matrix):
        return ((states[:-1] @ matrix.T - increments) ** 2).sum() + 0.3 * (matrix**2).sum()

    found = correction_gradient(matrix, states, increments, ridge=0.3)
    assert_allclose(found, jax.jit(jax.grad(cost))(matrix), rtol=1e-10)


def test_named_structures():
    full = np.ones((4, 4))
    for name, wanted in {
        "full": full,
        "diagonal": np.eye(4),
        "tridiagonal": np.triu(np.tril(full, 1), -1),
        "lower": np.tril(full),
        "upper": np.triu(full),
    }.items():
        assert_array_equal(Form(0, None, name, None, None).allowed(4), wanted)


def test_diagonal_matrices_in_sub_windows_are_ratios():
    states, increments = pairs(3)
    result = correction_matrix(states, increments, structure="diagonal", windows=2)
    for matrix, steps in zip(result.matrix, (slice(0, 4), slice(4, 7)), strict=True):
        x, y = states[steps], increments[steps]
        assert_allclose(matrix, np.diag(np.sum(x * y, 0) / np.sum(x * x, 0)), atol=1e-13)
    assert_array_equal(result.per_step, np.repeat(result.matrix, [4, 3], axis=0))


@jax.jit
def constrained(point, mask):
    def total(point):
        result = correction_matrix(**point, mask=mask)
        return result.matrix.sum(), result

    return jax.value_and_grad(total, has_aux=True)(point)


def constrained_point(seed):
    random = np.random.default_rng(seed)
    states, increments = pairs(seed)
    lower = random.normal(-0.2, 0.2, (3, 3))
    upper = np.where(random.random((3, 3)) < 0.2, np.inf, lower + 0.4)
    point = {"states": states + 2 * states[:, :1], "increments": increments, "ridge": np.array(0.0)}
    return point | {"lower": lower, "upper": upper}, random.random((3, 3)) < 0.8


@given(seed=st.integers(0, 10**6))
def test_masks_and_bounds_match_scipy(seed):
    point, mask = constrained_point(seed)
    (_, result), _ = constrained(point, mask)
    wanted = np.zeros((3, 3))
    for i, free in enumerate(mask):
        if free.any():
            bounds = point["lower"][i, free], point["upper"][i, free]
            design, target = point["states"][:-1, free], point["increments"][:, i]
            wanted[i, free] = lsq_linear(design, target, bounds, method="bvls", tol=1e-14).x
    assert result.status == Status.OK
    assert_allclose(result.matrix, wanted, atol=1e-10)


def test_the_constrained_fit_has_derivatives_and_statuses():
    point, mask = constrained_point(0)
    point["ridge"] = np.array(0.1)
    direction = random_like(point)
    slope = central_difference(lambda p: constrained(p, mask)[0][0], point, direction)
    assert_allclose(inner(constrained(point, mask)[1], direction), slope, rtol=1e-6)
    for change, status in [
        ({"ridge": np.array(-1.0)}, Status.INDEFINITE),
        ({"upper": point["lower"] - 1}, Status.INFEASIBLE),
        ({"states": point["states"] * np.nan}, Status.INVALID_INPUT),
        ({"states": point["states"] * 1e200}, Status.DIVERGED),
    ]:
        (_, result), gradient = constrained(point | change, mask)
        assert result.status == status
        assert not np.any(gradient["increments"])


def test_training_end_to_end_matches_scipy_with_its_derivative():
    transition, x0 = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([1.0, 0])
    lower = np.tril_indices(2)

    def run(entries):
        matrices, states = np.zeros((2, 2, 2), entries.dtype), [x0]
        matrices[:, *lower] = entries.reshape(2, 3)
        for k in range(8):
            states.append((transition + matrices[k // 4]) @ states[-1])
        return np.array(states)

    def reference(point):
        def residuals(entries):
            errors = (run(entries) - point["observations"]).ravel() / 0.1
            return np.append(errors[~np.isnan(errors)], np.sqrt(point["ridge"]) * entries)

        return least_squares(residuals, np.zeros(6), jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)

    def total(point):
        options = {"observation_cov": 0.01, "structure": "lower", "windows": 2}
        result = train_correction(transition, x0=x0, **point, **options)
        return result.matrix.sum(), result

    random = np.random.default_rng(0)
    observations = run(random.normal(0, 0.1, 6)) + random.normal(0, 0.1, (9, 2))
    observations[3, 0] = np.nan
    point = {"observations": observations, "ridge": np.array(2.0)}
    gradient, result = jax.jit(jax.grad(total, has_aux=True))(point)
    matrix, wanted = np.asarray(result.matrix), reference(point)
    assert result.status == Status.OK
    assert_allclose(matrix[:, *lower].ravel(), wanted.x, atol=1e-7)
    assert_array_equal(matrix[:, 0, 1], 0)
    assert_allclose(result.cost, wanted.cost)
    direction = random_like(point)
    slope = central_difference(lambda p: reference(p).x.sum(), point, direction, step=1e-3)
    assert_allclose(inner(gradient, direction), slope, rtol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"states": np.ones((9, 3))},
        {"structure": "banded"},
        {"mask": np.ones(3, bool)},
        {"lower": np.ones(3)},
        {"ridge": np.ones(3)},
        {"windows": 8},
    ],
)
def test_a_wrong_argument_is_named(change):
    states, increments = pairs(0)
    with pytest.raises(ValueError, match=f"`{next(iter(change))}`"):
        correction_matrix(**{"states": states, "increments": increments} | change)


def test_training_without_a_ridge_does_not_depend_on_units():
    random, wanted = np.random.default_rng(0), np.array([[-0.1, 0.3], [-0.2, -0.05]])
    states = np.array([np.linalg.matrix_power(np.eye(2) + wanted, k) @ [1, 0.5] for k in range(6)])
    for _ in range(10):
        units = 10 ** random.uniform(-8, 8, 2)
        found = train_correction(1, states * units, states[0] * units, observation_cov=units**2)
        assert found.status == Status.OK
        assert_allclose(np.asarray(found.matrix) * np.outer(1 / units, units), wanted, atol=1e-8)
