"""Ill-conditioned problems against 80-digit arithmetic: an answer is right, or it is not `OK`."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsplines import Status, control
from tests import extended
from tests.extended import is_right

SEEDS = st.integers(0, 10**6)


def harsh_problem(seed, size, controls, observed, steps):
    """An unstable or far from normal model, with weights that differ by up to ten powers of ten."""
    random = np.random.default_rng(seed)
    transition = [
        np.eye(size) + random.choice([0.02, 0.2]) * control.LowOrderModel(size).matrix,
        random.normal(size=(size, size)) / size**0.5 * random.choice([0.9, 1.2, 2]),
        np.eye(size) + random.choice([0.05, 0.5]) * np.eye(size, k=1),
    ][seed % 3]
    observations = np.cos(0.3 * np.arange(steps + 1)[:, None] + np.arange(observed))
    observations[random.random(observations.shape) < 0.3 * (seed % 2)] = np.nan
    matrices = (
        transition,
        random.normal(size=(size, controls)),
        random.normal(size=(observed, size)),
    )
    weights = 10 ** random.uniform(-6, 0), 2.0 ** random.integers(-12, 16)
    return [np.float32(a) for a in (*matrices, observations, random.normal(size=size), *weights)]


def tracked(problem, dtype, smoother=False, **options):
    transition, reach, seeing, observations, x0, variance, weight = map(dtype, problem)
    prices = {"model_error_cov": 1 / weight, "background_cov": dtype(1)}
    options |= prices if smoother else {"control_weight": weight}
    options |= {"control_matrix": reach, "observation_matrix": seeing, "observation_cov": variance}
    return control.track(transition, observations, x0, **options)


@pytest.mark.parametrize(
    ("sizes", "smoother", "parallel", "dtype"),
    [
        ((4, 4, 1, 30), False, False, np.float64),
        ((4, 4, 1, 30), True, False, np.float32),
        ((4, 1, 4, 8), False, True, np.float32),
        ((16, 2, 3, 16), False, False, np.float32),
        ((16, 1, 16, 8), True, True, np.float64),
        ((64, 1, 64, 8), False, True, np.float64),
    ],
)
@pytest.mark.slow
def test_a_tracked_path_is_right_or_says_otherwise(sizes, smoother, parallel, dtype):
    verdicts = []

    @settings(max_examples=5 if sizes[0] == 64 else 20)
    @given(SEEDS)
    def check(seed):
        problem = harsh_problem(seed, *sizes)
        result = tracked(problem, dtype, smoother, parallel=parallel)
        verdicts.append(result.status == Status.OK)
        if verdicts[-1]:
            wanted = extended.tracked(*problem, background=1.0 if smoother else None)
            assert is_right(result.states, wanted, dtype)

    check()
    assert np.mean(verdicts) > 0.3


def searched(solver, problem, dtype):
    transition, reach, seeing, observations, x0, variance, weight = map(dtype, problem)
    model, operator = (eqx.Partial(jax.numpy.matmul, matrix) for matrix in (transition, seeing))
    options = {"control_weight": weight, "control_matrix": reach}
    if solver is control.four_d_var:
        errors = control.Covariance(factor=reach / np.sqrt(weight))
        options = {"background_cov": dtype(1), "model_error_cov": errors}
    options |= {"observation_cov": variance, "observation_operator": operator}
    return solver(model, observations, x0, **options)


@pytest.mark.parametrize("solver", [control.track_nonlinear, control.four_d_var])
def test_the_searches_are_right_or_say_otherwise(solver):
    problems = [harsh_problem(seed, 16, 2, 3, 12) for seed in range(12)]
    results = [searched(solver, problem, np.float64) for problem in problems]
    assert [int(result.status) for result in results].count(Status.OK) >= 8
    for problem, result in zip(problems, results, strict=True):
        if result.status == Status.OK:
            wanted = extended.tracked(*problem, 1.0 if solver is control.four_d_var else None)
            assert is_right(result.states, wanted, np.float64)


def test_a_search_whose_controls_are_lost_in_rounding_says_so():
    result = searched(control.track_nonlinear, harsh_problem(0, 4, 4, 1, 20), np.float32)
    assert result.status != Status.OK


def burgers_with_one_control(size):
    observations = np.asarray(control.burgers_coefficients(0.2 * np.arange(11), size))
    observations = observations + np.random.default_rng(0).normal(0, 0.03, observations.shape)
    model = (
        np.eye(size) + 0.2 * control.LowOrderModel(size).matrix,
        np.ones((size, 1)),
        np.eye(size),
    )
    return [*model, observations, 1.1 * np.eye(size)[0], 1e-3, 1.0]


@pytest.mark.slow
def test_refinement_rescues_a_parallel_path_but_not_its_gains_or_covariances():
    problem = burgers_with_one_control(32)
    result = tracked(problem, np.float64, parallel=True)
    assert result.status == Status.OK
    assert_allclose(result.states, extended.tracked(*problem), atol=1e-8)
    costs = {"observation_cov": 1e-3, "control_weight": 1.0, "control_matrix": problem[1]}
    gains = control.tracking_gains(problem[0], np.ones((11, 32), bool), **costs, parallel=True)
    spread = tracked(problem, np.float64, parallel=True, uncertainty=True)
    assert gains.status == spread.status == Status.NOT_CONVERGED


def test_cheap_controls_and_one_observed_sum_keep_their_digits_and_their_gradient():
    problem = [*map(np.float64, harsh_problem(0, 4, 4, 1, 30)[:5]), 1e-3, 1e-3]
    result = tracked(problem, np.float64)
    assert result.status == Status.OK
    assert is_right(result.states, extended.tracked(*problem), np.float64)

    def total(x0):
        return tracked([*problem[:4], x0, *problem[5:]], jax.numpy.asarray).states.sum()

    # The path is affine in x0, so a difference is exact.
    ends = [
        extended.tracked(*problem[:4], x0, *problem[5:]).sum() for x0 in (problem[4], np.zeros(4))
    ]
    assert_allclose(jax.grad(total)(problem[4]) @ problem[4], ends[0] - ends[1], rtol=1e-6)


def graded_states(seed, rows, size, dtype):
    """Of full rank, with a condition number up to 1e-3 / eps, and in units of all sizes."""
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(n, size)))[0] for n in (rows, size))
    least = (1e3 * np.finfo(dtype).eps) ** random.uniform(0.5, 1)
    return left * np.geomspace(1, least, size) @ right, 2.0 ** random.integers(-20, 20, size)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "size"), [(10, 4), (20, 16), (80, 64)])
@settings(max_examples=6)
@given(seed=SEEDS)
def test_a_correction_is_as_accurate_as_lapacks_least_squares(rows, size, dtype, seed):
    states, units = graded_states(seed, rows, size, dtype)
    increments = dtype(states @ np.random.default_rng(seed).normal(size=(size, size)))
    wanted = extended.least_squares(dtype(states), increments)
    result = control.correction_matrix(dtype(states * units), increments)
    assert result.status == Status.OK
    lapack = abs(scipy.linalg.lstsq(dtype(states), increments)[0] - wanted).max()
    assert abs((np.asarray(result.matrix) * units).T - wanted).max() <= 10 * lapack


@given(seed=SEEDS)
def test_masks_and_bounds_do_not_square_the_condition_number(seed):
    random, (states, _) = np.random.default_rng(seed), graded_states(seed, 12, 5, np.float64)
    mask, matrix = random.random((5, 5)) < 0.8, np.clip(random.normal(size=(5, 5)), 0, 1)
    result = control.correction_matrix(
        states, states @ (mask * matrix).T, mask=mask, lower=0, upper=1
    )
    assert result.status == Status.OK
    assert_allclose(result.matrix, mask * matrix, atol=100 * np.linalg.cond(states) * 2.0**-52)


@given(seed=SEEDS)
def test_states_of_low_rank_in_unequal_units_give_the_least_matrix(seed):
    random = np.random.default_rng(seed)
    mixing = random.integers(1, 9, (3, 6)) * 2.0 ** random.integers(-15, 15, 6)
    sources, increments = random.integers(-9, 9, (10, 3)), random.normal(size=(10, 6))
    with extended.precisely:
        exact = extended.exact(mixing)
        shares = extended.exact(extended.least_squares(sources, increments))
        wanted = (exact.T @ extended.solve(exact @ exact.T, shares)).astype(float)
    found = control.correction_matrix(sources @ mixing, increments).matrix
    assert_allclose(found.T, wanted, atol=1e-9 * abs(wanted).max())


def test_the_least_matrix_has_two_derivatives_at_constant_rank():
    states, increments, change = np.random.default_rng(0).normal(size=(3, 2, 4))

    def derivatives(fit):
        def score(t):
            return jax.numpy.sin(fit(states + t * change, increments * (1 + t))).sum()

        return jax.jit(lambda t: jax.jvp(jax.grad(score), (t,), (1.0,)))(0.1)

    found = derivatives(lambda x, y: control.correction_matrix(x, y).matrix)
    assert_allclose(found, derivatives(lambda x, y: y.T @ jax.numpy.linalg.solve(x @ x.T, x)))
