import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplines import Status
from jaxsplines.control import track, track_with_gains, tracking_gains
from tests.control.references import (
    central_difference,
    dense_tracking,
    inner,
    random_like,
    random_problem,
)

GAPPY = np.array([[1, 2], [np.nan, 3], [np.nan, np.nan], [4, 5]])


def assert_solves(result, problem):
    controls, states, cost = dense_tracking(problem)
    assert result.status == Status.OK
    assert_allclose(result.controls, controls, rtol=0, atol=1e-9)
    assert_allclose(result.states, states, rtol=0, atol=1e-9)
    assert_allclose(result.cost, cost, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("parallel", [False, True])
@given(seed=st.integers(0, 10**6), missing=st.sampled_from([0.0, 0.4, 1.0]))
def test_controls_equal_a_dense_least_squares_solve(parallel, seed, missing):
    problem = random_problem(seed)
    problem["observations"][np.random.default_rng(seed).random((4, 2)) < missing] = np.nan
    result = track(**problem, parallel=parallel)
    assert_solves(result, problem)
    pushed = np.einsum("knp,kp->kn", problem["control_matrix"], result.controls)
    assert_allclose(result.increments, pushed, atol=1e-12)
    weighted = np.einsum("kpq,kq->kp", problem["control_weight"], result.controls)
    pulled = np.einsum("knp,kn->kp", problem["control_matrix"], result.costates[1:])
    assert_allclose(weighted, -pulled, atol=1e-9)


def test_forty_states_take_the_library_routines():
    problem = random_problem(0, steps=4, n=40, m=12, p=10)
    problem["observations"][2, ::3] = np.nan
    assert_solves(track(**problem), problem)


def test_the_papers_end_condition_with_constant_diagonal_and_scalar_arguments():
    problem = random_problem(1, m=3, p=3)
    transition, variances, forcing = problem["transition"][0], [1.0, 2, 3], [0.1, 0, -0.1]
    result = track(
        transition,
        problem["observations"],
        problem["x0"],
        observation_cov=variances,
        control_weight=2,
        forcing=forcing,
        terminal=False,
    )
    identities = np.tile(np.eye(3), (4, 1, 1))
    problem["observations"][-1] = np.nan
    problem.update(
        transition=[transition] * 3,
        observation_cov=identities * variances,
        control_weight=2 * identities,
        control_matrix=identities[:3],
        observation_matrix=identities,
        forcing=[forcing] * 3,
    )
    assert_solves(result, problem)
    assert_array_equal(result.controls[-1], 0)


def test_a_scalar_system_with_a_horizon_of_one():
    # (5 - (2 + u))^2 / 2 + 2 u^2 / 2 is least at u = 1.
    result = track(2, [np.nan, 5], 1, observation_cov=1, control_weight=2)
    assert_allclose(result.states, [[1], [3]])
    assert_allclose(result.controls, [[1]])
    assert_allclose(result.cost, 3)


def test_a_problem_that_is_not_convex_is_reported():
    # A = B = Q = R = 1 with a cross term of 3 is, on completing the square, A = -2 and Q = -8.
    result = track(-2, [0, 0], 1, observation_cov=-1 / 8, control_weight=1)
    assert result.status == Status.INDEFINITE
    assert np.isnan(result.states).all()


def test_trailing_missing_rows_are_padding():
    problem = random_problem(2)
    problem["observations"][-1] = np.nan
    short = {name: value if name == "x0" else value[:-1] for name, value in problem.items()}
    result, (controls, _, cost) = track(**problem, parallel=False), dense_tracking(short)
    assert_allclose(result.controls[:-1], controls, atol=1e-12)
    assert_allclose(result.cost, cost)


def test_gains_serve_many_observation_sets():
    problem = random_problem(3)
    data = {name: problem[name] for name in ("observations", "x0", "forcing")}
    gains = tracking_gains(
        observed=~np.isnan(GAPPY), **{k: v for k, v in problem.items() if k not in data}
    )
    for scale in (1, -2):
        data["observations"] = scale * GAPPY
        assert_solves(track_with_gains(gains, **data), problem | data)

    moved = track_with_gains(gains, **data | {"x0": data["x0"] + 1})
    change = jax.tree.map(np.subtract, moved, track_with_gains(gains, **data))
    assert_allclose(change.controls[0], -np.sum(gains.feedback[0], axis=1), atol=1e-12)
    assert_allclose(change.costates[0], np.sum(gains.riccati[0], axis=1), atol=1e-12)
    product = np.asarray(gains.feedforward) @ np.asarray(gains.riccati)[1:] @ problem["transition"]
    assert_allclose(gains.feedback, product, atol=1e-12)

    data["observations"] = GAPPY[::-1]
    assert track_with_gains(gains, **data).status == Status.INVALID_INPUT


@pytest.mark.parametrize("parallel", [False, True])
def test_gradients_with_missing_components_match_differences_of_the_dense_solve(parallel):
    problem = random_problem(4, n=2, p=1) | {"observations": GAPPY}
    gradient = jax.grad(lambda p: track(**p, parallel=parallel).states.sum())
    gradient = jax.jit(gradient)(problem)
    direction = random_like(problem)
    direction["observation_cov"] += direction["observation_cov"].mT
    slope = central_difference(lambda p: dense_tracking(p)[1].sum(), problem, direction)
    assert_allclose(inner(gradient, direction), slope, rtol=1e-6)
    assert_array_equal(np.asarray(gradient["observations"])[np.isnan(GAPPY)], 0)


def test_bad_members_spoil_neither_the_batch_nor_its_gradient():
    observations = np.tile([0.0, 1, np.nan, 2], (6, 1))
    observations[1, 1] = np.inf
    weights, variances = np.array([1.0, 1, -1, 1, 1, np.nan]), np.array([1.0, 1, 1, 0, 1, 1])
    growth = np.array([1, 1, 1, 1, 1e200, 1])

    def total(shared):
        def one(z, weight, variance, growth):
            return track(shared * growth, z, 1, observation_cov=variance, control_weight=weight)

        results = jax.vmap(one)(observations, weights, variances, growth)
        return jnp.nansum(results.states**2), results.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(0.9)
    names = "OK INVALID_INPUT INDEFINITE INDEFINITE DIVERGED INVALID_INPUT".split()  # noqa: SIM905
    assert [Status(code).name for code in status.tolist()] == names

    def alone(point):
        problem = {name: np.ones_like(v) for name, v in random_problem(0, 3, 1, 1, 1).items()}
        problem["transition"] *= point["shared"]
        problem.update(observations=observations[0][:, None], forcing=np.zeros((3, 1)))
        return np.sum(dense_tracking(problem)[1] ** 2)

    assert_allclose(gradient, central_difference(alone, {"shared": 0.9}, {"shared": 1}), rtol=1e-7)


def test_an_indefinite_matrix_with_a_positive_diagonal_is_reported():
    for name in ("control_weight", "observation_cov"):
        problem = random_problem(5)
        problem[name][1] = [[1, 2], [2, 1]]
        assert track(**problem, parallel=False).status == Status.INDEFINITE


def test_ten_thousand_steps_in_float32_stay_finite_symmetric_and_definite():
    single = np.float32
    time = np.arange(10_001)
    observations = (0.01 * time + np.random.default_rng(0).normal(size=time.shape)).astype(single)
    gains = tracking_gains(
        single([[1, 1], [0, 1]]),
        np.ones(len(time), bool),
        observation_cov=1,
        control_weight=1e8,
        observation_matrix=[[1, 0]],
    )
    result = track_with_gains(gains, observations, [0, 0])
    riccati = np.asarray(gains.riccati)
    assert riccati.dtype == result.states.dtype == single
    assert gains.status == result.status == Status.OK
    assert_array_equal(riccati, riccati.mT)
    assert (np.linalg.eigvalsh(riccati.astype(float)) >= 0).all()
    assert np.abs(np.asarray(result.states)[:, 0] - 0.01 * time).max() < 0.6


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("transition", np.ones((2, 3, 3))),
        ("observations", np.ones((0, 2))),
        ("observations", np.ones(())),
        ("x0", np.ones(0)),
        ("observation_cov", np.ones((3, 3))),
        ("control_weight", np.ones(3)),
        ("control_matrix", np.ones(3)),
        ("observation_matrix", np.ones((3, 2))),
        ("observation_matrix", None),
        ("forcing", np.ones((4, 3))),
    ],
)
def test_a_wrong_shape_names_its_argument(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        track(**random_problem(0) | {name: value})


def test_gains_refuse_observations_in_place_of_their_mask():
    with pytest.raises(ValueError, match="`observed` must hold booleans"):
        tracking_gains(np.eye(2), GAPPY, observation_cov=1, control_weight=1)
