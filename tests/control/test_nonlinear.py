from functools import partial
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from jaxsplines import Status
from jaxsplines.control import (
    adjoint_run,
    discretise,
    forecast,
    lorenz63_tendency,
    nonlinear_burgers_tendency,
    track_nonlinear,
)
from tests.control.gaussian import gaussian_problem, posterior
from tests.control.references import central_difference, inner, random_like


@pytest.mark.optimised
def test_lorenz63_is_tracked_in_float32_until_an_offset_rounds_its_controls_away():
    model = discretise(lorenz63_tendency, 0.01, method="euler")
    truth = np.asarray(forecast(model, np.float32([1, 2, 20]), 1000))
    observations = np.full_like(truth, np.nan)
    observations[::10] = truth[::10] + np.random.default_rng(0).normal(size=(101, 3))
    x0 = np.float32([2, 3, 18])

    def rms(states):
        return np.sqrt(np.mean((np.asarray(states) - truth)[100:] ** 2))

    @jax.jit
    def track(offset, weight):
        given = lambda x: model(x - offset) + offset, observations + offset, x0 + offset
        return track_nonlinear(*given, observation_cov=1, control_weight=weight)

    result = track(np.float32(0), np.float32(1000))
    assert result.status == Status.OK
    assert result.steps < 30
    assert result.states.dtype == np.float32
    assert rms(forecast(model, x0, 1000)) > 5
    assert rms(result.states) < 0.4

    for weight in np.float32([1e3, 1e5]):
        wanted = track(np.float32(0), weight).states
        for offset in np.float32([1e2, 1e3, 1e4, 3e4, 1e5]):
            moved = track(offset, weight)
            if moved.status == Status.OK:
                assert_allclose(moved.states - offset, wanted, atol=0.03)
            else:
                assert moved.status == Status.NOT_CONVERGED
                assert offset > 100


def test_truncated_burgers_meets_pontryagins_conditions():
    model = discretise(nonlinear_burgers_tendency, 0.1, method="euler")
    finer = discretise(nonlinear_burgers_tendency, 0.1)
    observations = np.asarray(forecast(finer, np.eye(16)[0], 8))[:, :3]
    arguments = {"observation_cov": 1e-3, "control_weight": 10.0, "terminal": False}
    result = track_nonlinear(model, observations, [1.1, 0, 0], **arguments)
    run = adjoint_run(model, observations, [1.1, 0, 0], result.controls, **arguments)
    assert result.status == Status.OK
    assert_allclose(run.control_gradient, 0, atol=1e-10)
    assert_allclose(result.states, run.states, atol=1e-14)
    assert_allclose(result.costates, run.costates, atol=1e-10)
    assert_allclose(result.cost, run.cost)


def step(x, rate, sin=np.sin):
    return x + rate * sin(x[::-1])


@jax.jit
def bounded(point):
    def last_states(point):
        result = track_nonlinear(
            lambda x: step(x, point["rate"], jnp.sin),
            point["observations"],
            point["x0"],
            observation_cov=0.25,
            control_weight=point["weight"],
            control_matrix=point["matrix"],
            observation_operator=lambda x: x[0] + jnp.sin(x[1]) / 2,
            lower=point["lower"],
            upper=point["upper"],
        )
        return result.states[-1].sum() + result.controls.sum(), result

    return jax.value_and_grad(last_states, has_aux=True)(point)


def bounded_point(seed):
    return {
        "rate": np.array(0.3),
        "observations": np.random.default_rng(seed).normal(size=7),
        "x0": np.array([0.2, -0.3]),
        "weight": np.array(0.5),
        "matrix": np.array([[1.0, 0.6], [-0.4, 1.0]]),
        "lower": np.array([-0.3, -np.inf]),
        "upper": np.array([0.2, 0.1]),
    }


def test_bounded_controls_match_scipy():
    held = 0
    for seed in range(5):
        point = bounded_point(seed)
        lower, upper = (np.tile(point[name], 6) for name in ("lower", "upper"))

        def residuals(controls, point=point):
            states = [point["x0"]]
            for control in controls.reshape(6, 2):
                states.append(step(states[-1], point["rate"]) + point["matrix"] @ control)
            seen = np.array([x[0] + np.sin(x[1]) / 2 for x in states])
            return np.append(2 * (seen - point["observations"]), np.sqrt(0.5) * controls)

        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-12, "jac": "cs"}
        reference = least_squares(residuals, np.zeros(12), bounds=(lower, upper), **tight)
        (_, result), _ = bounded(point)
        controls = np.ravel(result.controls)
        assert result.status == Status.OK
        assert_allclose(controls, reference.x, atol=1e-6)
        assert_allclose(result.cost, reference.cost, rtol=1e-10)
        assert ((lower <= controls) & (controls <= upper)).all()
        held += np.sum((controls == lower) | (controls == upper))
    assert 10 < held < 50


def test_implicit_derivatives_reach_the_bounds_and_what_the_model_closes_over():
    point = bounded_point(1)
    point["observations"][3] = np.nan
    (_, _), gradient = bounded(point)
    for name, direction in random_like(point).items():
        along = {other: direction if other == name else 0 for other in point}
        slope = central_difference(lambda p: bounded(p)[0][0], point, along)
        assert slope != 0
        assert_allclose(inner(gradient, along), slope, rtol=1e-6)


def test_a_failure_has_a_status_and_a_zero_gradient():
    for change, status in [
        ({"lower": np.array([0.3, 0])}, Status.INFEASIBLE),
        ({"upper": np.array([np.nan, 1])}, Status.INVALID_INPUT),
        ({"weight": np.array(-1.0)}, Status.INDEFINITE),
        ({"rate": np.array(1e200)}, Status.DIVERGED),
    ]:
        (_, result), gradient = bounded(bounded_point(0) | change)
        assert result.status == status
        assert np.isnan(result.states).all()
        assert not any(np.any(leaf) for leaf in gradient.values())


def test_a_saddle_and_the_step_limit_are_reported_and_second_derivatives_are_right():
    # The cost is (z - u^2)^2 / 2 + u^2 / 2: stationary at u = 0, least at u = sqrt(z - 1/2).
    def control(observation, guess):
        result = track_nonlinear(
            lambda x: x,
            jnp.stack([jnp.nan, observation]),
            0,
            observation_cov=1,
            control_weight=1,
            observation_operator=jnp.square,
            initial_controls=guess,
            max_steps=15,
        )
        return result.controls[0, 0], result

    # Inside a scan, which `map_batch` is, JAX forgets custom rules after one derivative.
    def total(observation):
        controls, results = jax.lax.map(lambda u: control(observation, u), np.array([1, 0, 1e9]))
        return controls.sum(), results

    second, result = jax.jit(jax.jacfwd(jax.grad(total, has_aux=True), has_aux=True))(4.5)
    assert_array_equal(result.status, [Status.OK, Status.INDEFINITE, Status.NOT_CONVERGED])
    assert_allclose(result.controls[0], 2, rtol=1e-14)
    assert_allclose(second, -(4.0**-1.5) / 4, rtol=1e-12)
    assert result.steps[2] == 15
    assert 2 < result.controls[2, 0, 0] < 1e6


def test_a_linear_model_that_varies_in_time_gives_the_posterior_and_its_derivatives():
    problem = gaussian_problem(3, steps=2, n=2, m=1)
    names = "states", "covariances", "log_likelihood"

    def total(problem):
        given = dict(problem)
        result = track_nonlinear(
            lambda x, matrix: {"x": matrix @ x["x"]},
            x0={"x": np.zeros(2)},
            background={"x": given.pop("x0")},
            forcing={"x": given.pop("forcing")},
            model_args=given.pop("transition"),
            observation_operator=lambda x, matrix: matrix @ x["x"],
            observation_args=given.pop("observation_matrix"),
            uncertainty=True,
            **given,
        )
        return result.states["x"].sum() + result.covariances.sum() + result.log_likelihood

    def expected(problem):
        return sum(posterior(problem)[name].sum() for name in names)

    direction = random_like(problem)
    for name in ("model_error_cov", "background_cov"):
        direction[name] += direction[name].mT
    value, slope = jax.jit(lambda *both: jax.jvp(total, *both))((problem,), (direction,))
    assert_allclose(value, expected(problem), rtol=1e-12)
    assert_allclose(slope, central_difference(expected, problem, direction), rtol=1e-6)


def steer(x, u, np=np):
    return np.stack([x[0] + u[0] * np.cos(x[1]), x[1] + np.sin(u[1] + x[0]) + 0.1 * np.log(u[0])])


def test_controls_that_enter_the_model_match_scipy_and_have_derivatives():
    observations = np.array([[0, 0.3], [1.5, 0.2], [1, -0.4], [0.5, 0.6], [2.5, 0.1]])
    lower = np.array([0.2, -np.inf])

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def solve(observations):
        result = track_nonlinear(
            partial(steer, np=jnp),
            observations,
            [0, 0],
            observation_cov=1,
            control_weight=[1, 2],
            background_cov=[0, np.inf],
            lower=lower,
            controlled=True,
        )
        return result.states[-1].sum(), result

    def reference(observations):
        def run(unknowns):
            controls = unknowns[1:].reshape(4, 2)
            return np.array(list(accumulate(controls, steer, initial=unknowns[0] * np.eye(2)[1])))

        def residuals(unknowns):
            return np.append(run(unknowns) - observations, np.tile([1, 2**0.5], 4) * unknowns[1:])

        bounds = np.append(-np.inf, np.tile(lower, 4)), np.inf
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-14, "jac": "cs", "method": "dogbox"}
        guess = np.append(0, np.tile([0.2, 0], 4))
        return run(least_squares(residuals, guess, bounds=bounds, **tight).x)

    gradient, result = solve(observations)
    assert result.status == Status.OK
    assert 0 < np.sum(result.controls[:, 0] == 0.2) < 4
    assert_allclose(result.states, reference(observations), atol=1e-6)
    direction = random_like({"z": observations}, seed=1)
    slope = central_difference(
        lambda point: reference(point["z"])[-1].sum(), {"z": observations}, direction, step=1e-3
    )
    assert_allclose(np.sum(gradient * direction["z"]), slope, rtol=1e-3)


@jax.jit
def beside_a_noisy_variable(observations, units, origins, noise, saturating):
    """Two unrelated variables. The first is seen through a cube, or an arctangent."""

    def observe(x):
        plain = x / units[:2] - origins[:2]
        bent = jnp.where(saturating, 2 * jnp.arctan(plain[0]), plain[0] ** 3)
        return units[2:] * (jnp.stack([bent, plain[1]]) + origins[2:])

    return track_nonlinear(
        lambda x: x,
        units[None, 2:] * (jnp.stack([observations, noise], axis=1) + origins[None, 2:]),
        units[:2] * (origins[:2] + 5),
        observation_cov=units[2:] ** 2,
        model_error_cov=units[:2] ** 2 * jnp.array([0, 1], units.dtype),
        background_cov=np.inf,
        observation_operator=observe,
    )


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@given(seed=st.integers(0, 10**6))
def test_neither_units_nor_offsets_nor_another_variables_cost_stop_the_search(dtype, error, seed):
    random = np.random.default_rng(seed)
    observations, noise = random.uniform(1, 2, 6), random.normal(size=6)
    coarsest = 0.01 / np.finfo(dtype).eps
    origins = [10, coarsest, 10, coarsest] * random.uniform(-1, 1, 4)
    noise *= coarsest ** random.uniform()
    arguments = observations, 10 ** random.uniform(-8, 8, 4), origins, noise
    for saturating, inverse in (False, np.cbrt), (True, lambda z: np.tan(z / 2)):
        result = beside_a_noisy_variable(*map(dtype, arguments), saturating)
        assert result.status == Status.OK
        found = np.asarray(result.states)[:, 0] / arguments[1][0] - origins[0]
        assert_allclose(found, inverse(observations.mean()), rtol=error)


def test_an_operator_is_not_differentiated_at_a_time_without_observations():
    # The speed has no slope at the calm start. Then (z - |u|)^2 / 2 + |u - w|^2 / 2 is least
    # midway between z and |w|.
    def speed(observations, scale):
        result = track_nonlinear(
            lambda x: x + 0.5**0.5,
            observations,
            [0, 0],
            observation_cov=1,
            control_weight=1,
            observation_operator=lambda x: jnp.sqrt(scale * x @ x),
        )
        return jnp.linalg.norm(result.states[-1])

    def total(scale):
        return jax.vmap(speed, (0, None))(np.array([[np.nan, 3], [np.nan, 5]]), scale).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    # For a general scale s the speed is (z sqrt(s) + 1) / (s + 1).
    assert_allclose([value, slope], [2 + 3, -1 / 2])


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (jnp.cos(x) * change,))


def forward_only(x):
    return jax.lax.while_loop(lambda x: x[0] < 1, lambda x: 2 * x, x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": reverse_only}, "derivatives of `model`.*DirectAdjoint"),
        ({"observation_operator": forward_only}, "derivatives of `observation_operator`"),
        ({"background": 1}, "needs a `background_cov`"),
        ({"upper": 1, "uncertainty": True}, "omit `lower` and `upper`"),
        ({"upper": 1, "control_weight": None, "model_error_cov": 1}, "need a `control_weight`"),
        ({"controlled": True, "control_matrix": 1}, "omit `control_matrix`"),
        ({"max_steps": 1.5}, "`max_steps` must be an integer"),
    ],
)
def test_what_cannot_be_done_says_what_to_change(arguments, message):
    usual = {"model": jnp.sin, "observations": [1, 2], "x0": 1, "observation_cov": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        track_nonlinear(**usual | {"control_weight": 1} | arguments)
