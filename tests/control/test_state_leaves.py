"""States with complex leaves, counters and flags, against dense solves in real arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplines import Status
from jaxsplines.control import Covariance, discretise, forecast, four_d_var, track_nonlinear

STEPS, R, Q, B = 5, 0.3, 0.2, 2.0
TURNS = np.array([[0.9 + 0.3j, 0.1], [-0.2j, 0.8 - 0.5j]])
# More than a float32 holds.
FIRST_COUNT = 2**31 + 1
X0 = {"waves": np.array([1 + 1j, -0.5j]), "count": np.uint32(FIRST_COUNT), "odd": True}
RANDOM = np.random.default_rng(0)
WAVES = RANDOM.normal(size=(STEPS + 1, 2)) + 1j * RANDOM.normal(size=(STEPS + 1, 2))
WAVES[2, 0] = np.nan
SEEN = {"waves": WAVES, "count": None, "odd": None}


def model(state):
    """The counter picks one of three matrices, and the flag its sign."""
    waves = state["waves"]
    matrices = jnp.asarray(np.stack([TURNS, TURNS.T, TURNS.conj()]), waves.dtype)
    waves = matrices[state["count"] % 3] @ jnp.where(state["odd"], -waves, waves)
    return {"waves": waves, "count": state["count"] + 1, "odd": ~state["odd"]}


def closed_form(weak):
    """The posterior mean and covariance of the path. Circular errors keep the algebra complex."""
    matrices = [TURNS, TURNS.T, TURNS.conj()]
    response = np.eye(2 * STEPS + 2, dtype=complex).reshape(STEPS + 1, 2, -1)
    for k in range(STEPS):
        response[k + 1] += (-1) ** (k + 1) * matrices[(FIRST_COUNT + k) % 3] @ response[k]
    response = response.reshape(2 * STEPS + 2, -1)
    mean, seen = response[:, :2] @ X0["waves"], ~np.isnan(WAVES.ravel())
    prior = response * np.repeat([B, Q * weak], [2, 2 * STEPS]) @ response.conj().T
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + R * np.eye(seen.sum()))
    path = mean + gain @ (WAVES.ravel() - mean)[seen]
    return path.reshape(-1, 2), np.diag(prior - gain @ prior[seen]).real.reshape(-1, 2)


def assert_carried(states):
    assert_array_equal(states["count"], FIRST_COUNT + np.arange(STEPS + 1, dtype="u4"), strict=True)
    assert_array_equal(states["odd"], np.arange(STEPS + 1) % 2 == 0, strict=True)


def doubled(noise):
    return {"waves": B**0.5 * noise["waves"], "count": None, "odd": None}


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.complex128, {"background_cov": B * np.eye(4), "model_error_cov": Q}),
        (np.complex64, {"background_cov": Covariance(factor=doubled)}),
    ],
    ids=["weak", "strong in float32"],
)
def test_four_d_var_equals_the_closed_form(dtype, options):
    x0, seen = X0 | {"waves": dtype(X0["waves"])}, SEEN | {"waves": dtype(WAVES)}
    result = four_d_var(model, seen, x0, observation_cov=R, **options)
    assert result.status == Status.OK
    assert result.states["waves"].dtype == dtype
    error = 1e-8 if dtype == np.complex128 else 1e-3
    assert_allclose(result.states["waves"], closed_form(len(options) == 2)[0], atol=error)
    assert_carried(result.states)
    assert not np.any(result.increments["count"])


@pytest.mark.parametrize("price", [{"model_error_cov": Q}, {"control_weight": 1 / Q}])
def test_tracking_equals_the_closed_form(price):
    variances = {"waves": np.full(2, B), "count": 5.0, "odd": None}
    options = {"observation_cov": R, "background_cov": variances, "uncertainty": True}
    result = track_nonlinear(model, SEEN, X0, **options, **price)
    path, variances = closed_form(weak=True)
    assert result.status == Status.OK
    assert_allclose(result.states["waves"], path, atol=1e-9)
    found = np.diagonal(result.covariances, axis1=1, axis2=2)
    assert_allclose(found, np.repeat(variances, 2, axis=1), atol=1e-9)
    assert_allclose(np.array(result.controls).view(complex), result.increments["waves"])
    assert_carried(result.states)


def latch(state):
    """Growth stops for good once the level has passed 2."""
    stopped = state["stopped"] | (state["level"] > 2)
    return {"level": jnp.where(stopped, 1, 1.5) * state["level"], "stopped": stopped}


def test_a_flag_follows_the_analysis_and_not_the_first_guess():
    def first_level(levels):
        result = four_d_var(
            latch,
            levels,
            {"level": 0.8, "stopped": False},
            observation_cov=1.0,
            observation_operator=lambda state: state["level"],
        )
        return result.states["level"][0], result

    growth = np.array([1, 1.5, 2.25, 2.25, 2.25])
    gradient, result = jax.jit(jax.grad(first_level, has_aux=True))(
        np.append(1.1 * growth[:2], [np.nan] * 3)
    )
    assert_allclose(result.states["level"], 1.1 * growth)
    assert_array_equal(result.states["stopped"], [False, False, False, True, True])
    assert_allclose(gradient, np.array([1, 1.5, 0, 0, 0]) / 3.25)


def test_a_whole_number_that_the_model_makes_real_is_a_variable():
    def halve(state):
        return {"level": state["level"] / 2, "step": state["step"] + 1}

    with jax.numpy_dtype_promotion("standard"):
        run = forecast(halve, {"level": 1, "step": 0}, 2, forcing=1)
    assert_array_equal(run["level"], [1, 1.5, 1.75], strict=True)
    assert_array_equal(run["step"], [0, 1, 2], strict=True)


def test_only_a_typed_integer_is_carried_if_the_model_leaves_it_alone():
    def drift(state):
        return state | {"level": state["level"] + jnp.asarray(state["rate"], float)}

    def rate(first_guess):
        options = {"observation_cov": 1, "observation_operator": lambda state: state["level"]}
        return four_d_var(drift, [0, 0.5], {"level": 0.0, "rate": first_guess}, **options).states

    assert_allclose(rate(2)["rate"], 0.5)
    assert_array_equal(rate(np.int8(2))["rate"], np.int8([2, 2]), strict=True)


def test_a_complex_equation_is_stepped_and_forced():
    def tendency(state):
        return {"wave": jnp.where(state["on"], 1j, 0) * state["wave"], "on": None}

    run = forecast(discretise(tendency, 0.01), {"wave": [1j], "on": True}, 100)
    assert_allclose(run["wave"][-1], 1j * np.exp(1j), atol=1e-9)
    assert_array_equal(run["on"], np.ones(101, bool), strict=True)
    assert_allclose(forecast(jnp.negative, [1j, 2], 1, forcing=1)[1], [1 - 1j, -1])


def test_a_complex_value_for_a_real_variable_is_refused():
    with pytest.raises(TypeError, match="`forcing` must be real"):
        forecast(jnp.negative, [1.0], 1, forcing=1j)
    with pytest.raises(TypeError, match=r"`model\(...\)` must be real"):
        forecast(lambda x: jax.lax.complex(x, x), [1.0], 1)
    with pytest.raises(ValueError, match="`observations` has 4 components"):
        four_d_var(jnp.negative, WAVES, [1.0, 2], observation_cov=1)
