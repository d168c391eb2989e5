"""`track` with covariances: a free start, singular errors, uncertainty and the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.control import Covariance, track, track_with_gains, tracking_gains
from tests.control.gaussian import gaussian_problem, in_other_units, posterior
from tests.control.references import central_difference, inner, random_like


@pytest.mark.parametrize(
    ("dtype", "parallel", "offset", "error"),
    [(np.float64, True, 1e4, 1e-8), (np.float32, False, 10, 1e-3)],
)
@given(seed=st.integers(0, 10**6))
def test_singular_covariances_give_the_posterior_in_any_units(dtype, parallel, offset, error, seed):
    problem = gaussian_problem(seed)
    expected = posterior(problem)
    moved, units, observed_units, origin = in_other_units(problem, seed, offset)
    result = track(**jax.tree.map(dtype, moved), parallel=parallel, uncertainty=True)
    assert result.status == Status.OK
    assert result.states.dtype == result.log_likelihood.dtype == dtype
    stretch = np.sum(~np.isnan(problem["observations"]) * np.log(observed_units))
    found = {
        "states": np.asarray(result.states) / units - origin,
        "covariances": np.asarray(result.covariances) / np.outer(units, units),
        "lag_covariances": np.asarray(result.lag_covariances) / np.outer(units, units),
        "cost": float(result.cost),
        "log_likelihood": float(result.log_likelihood) + stretch,
    }
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=0, atol=error * abs(value).max(), err_msg=name)


def test_a_large_variance_does_not_magnify_the_rounding_of_an_offset():
    # A gap is bridged by the mean of its ends, which so free a model follows closely.
    observations = np.float32(1000 + np.array([1, np.nan, 2, 5]))
    noise = {"observation_cov": 1, "model_error_cov": 3e4, "background_cov": np.inf}
    states = track(1, observations, 0, **noise).states
    assert_allclose(np.ravel(states) - 1000, [1, 1.5, 2, 5], atol=1e-3)


def test_units_do_not_choose_the_pivots_of_the_parallel_sweep():
    # Exchanging rows for the faint coupling, which these units make large, would lose every digit.
    problem = gaussian_problem(0)
    coupled = np.eye(3) + 1e-14 * (1 - np.eye(3))
    problem["transition"] = np.tile(coupled, (4, 1, 1))
    problem["control_matrix"] = np.tile(coupled[:, :2], (4, 1, 1))
    problem["model_error_cov"] = np.tile(np.eye(2), (4, 1, 1))
    for seed in range(20):
        moved, units, _, _ = in_other_units(problem, seed, 0)
        states = track(**moved, parallel=True, uncertainty=True).states
        assert_allclose(np.asarray(states) / units, posterior(problem)["states"], atol=1e-12)


def test_gradients_hold_in_directions_that_raise_a_covariances_rank():
    problem, names = gaussian_problem(1, steps=2, n=2, m=1), ("states", "cost")

    def total(problem):
        result = track(**problem)
        return sum(getattr(result, name).sum() for name in names)

    direction = random_like(problem)
    for name in ("model_error_cov", "background_cov"):
        direction[name] += direction[name].mT
    slope = central_difference(
        lambda p: sum(posterior(p)[name].sum() for name in names), problem, direction
    )
    assert_allclose(inner(jax.jit(jax.grad(total))(problem), direction), slope, rtol=1e-6)


def test_the_likelihoods_second_derivative_at_zero_variance_inside_a_scan():
    # One observation of 2 with variance 1 + 2 q.
    def likelihood(q):
        noise = {"observation_cov": 1, "model_error_cov": q, "background_cov": q}
        return track(1, [np.nan, 2], 0, **noise, uncertainty=True).log_likelihood

    second = jax.jit(jax.hessian(lambda q: jax.lax.map(likelihood, q[None])[0]))
    for q in (0.0, 1.5):
        assert_allclose(second(q), 4 * (0.5 / (1 + 2 * q) ** 2 - 4 / (1 + 2 * q) ** 3))


def test_the_nile_as_statsmodels_smooths_and_fits_it():
    datasets = pytest.importorskip("statsmodels.datasets")
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    flow = datasets.nile.load().data["volume"].to_numpy()
    peer = structural.UnobservedComponents(flow, "local level", use_exact_diffuse=True)

    def surprise(logs):
        noise = {"observation_cov": jnp.exp(logs[0]), "model_error_cov": jnp.exp(logs[1])}
        result = track(1, flow, 0, **noise, background_cov=np.inf, uncertainty=True)
        return -result.log_likelihood, result

    evaluate = jax.jit(jax.grad(surprise, has_aux=True))
    _, result = evaluate(np.log([15099, 1469.1]))
    smoothed, variances = peer.smooth([15099, 1469.1]), np.ravel(result.covariances)
    assert_allclose(np.ravel(result.states), smoothed.smoothed_state[0], rtol=1e-11)
    assert_allclose(variances, smoothed.smoothed_state_cov[0, 0], rtol=1e-9)
    assert_allclose(variances[[0, 49]], [4032.16, 2326.76], atol=0.005)
    assert_allclose(result.log_likelihood, smoothed.llf, rtol=1e-12)

    optimizer, logs = optax.adam(0.1), np.log([flow.var(), flow.var()])
    state, update = optimizer.init(logs), jax.jit(optimizer.update)
    for _ in range(400):
        gradient, _ = evaluate(logs)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its counts with floats.
            change, state = update(gradient, state)
        logs = logs + np.asarray(change)
    fitted = peer.fit(method="nm", xtol=1e-6, ftol=1e-12, maxiter=500, disp=False)
    assert_allclose(np.exp(logs), fitted.params, rtol=1e-4)


def test_a_diffuse_start_needs_observations_in_whatever_units():
    # With a perfect model the start is a least-squares fit: here a line through three points.
    def last_state(observations, observe, unit):
        result = track(
            jnp.array([[1, unit], [0, 1]]),
            observations,
            [5, 5],
            observation_cov=1,
            observation_matrix=observe,
            model_error_cov=0,
            background_cov=np.inf,
        )
        return result.states[-1, 0], result

    solve = jax.jit(jax.grad(last_state, has_aux=True))
    for unit in (1e-8, 1 / 3, 1e8):
        gradient, result = solve(np.array([1.0, 2, 6]), np.array([[1.0, 0]]), unit)
        assert result.status == Status.OK
        assert_allclose(result.states[0], [0.5, 2.5 / unit])
        assert_allclose(gradient, [-1 / 6, 1 / 3, 5 / 6])
        for observations, observe in ([np.nan, np.nan, 6], [1.0, 0]), ([1.0, 2, 6], [0, 1.0]):
            gradient, result = solve(np.array(observations), np.array([observe]), unit)
            assert result.status == Status.SINGULAR
            assert np.isnan(result.states).all()
            assert not np.any(gradient)


def test_trees_and_every_form_of_covariance_serve_track_and_its_gains():
    random, problem = np.random.default_rng(0), gaussian_problem(2, m=3, p=3)
    variances, members = random.uniform(1, 2, (5, 3)), random.normal(size=(3, 5))
    identities = np.tile(np.eye(3), (5, 1, 1))
    problem.update(
        observation_matrix=identities,
        control_matrix=identities[1:],
        observation_cov=identities * variances[:, None],
        model_error_cov=identities[1:] * [4, 0, 0],
        background_cov=members @ members.T,
    )

    def tree(flat):
        return {"level": flat[..., 0], "wind": flat[..., None, 1:]}

    noise = {
        "observation_cov": Covariance(diagonal=tree(variances)),
        "model_error_cov": Covariance(factor=lambda v: tree(jnp.pad(2 * v, (0, 2))), rank=1),
        "background_cov": Covariance(factor=members),
    }
    data = {name: tree(problem[name]) for name in ("observations", "x0", "forcing")}
    gains = tracking_gains(problem["transition"], tree(~np.isnan(problem["observations"])), **noise)
    expected = posterior(problem)
    for result in track(problem["transition"], **data, **noise), track_with_gains(gains, **data):
        assert_allclose(result.cost, expected["cost"])
        for name, states in tree(expected["states"]).items():
            assert_allclose(result.states[name], states, atol=1e-12, strict=True)
        assert not np.any(result.increments["wind"])


@pytest.mark.parametrize("prices", [{}, {"control_weight": 1, "model_error_cov": 1}])
def test_the_controls_need_exactly_one_price(prices):
    with pytest.raises(TypeError, match="either `control_weight` or"):
        track(1, [1, 2], 0, observation_cov=1, **prices)
