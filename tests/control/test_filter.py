"""The Kalman filter's outputs, lag-one covariances and samples, and a window of one time."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplines import Status
from jaxsplines.control import four_d_var, track, track_nonlinear
from tests.control.gaussian import gaussian_problem, in_other_units, posterior
from tests.control.references import central_difference, inner, random_like


def statsmodels_smoother(problem):
    space = pytest.importorskip("statsmodels.tsa.statespace.api")
    initialization = pytest.importorskip("statsmodels.tsa.statespace.initialization")
    _, n, p = problem["control_matrix"].shape
    peer = space.MLEModel(problem["observations"], k_states=n, k_posdef=p).ssm
    for theirs, ours in {"design": "observation_matrix", "obs_cov": "observation_cov"}.items():
        peer[theirs] = np.moveaxis(problem[ours], 0, -1).copy()
    steps = {"transition": "transition", "selection": "control_matrix"}
    for theirs, ours in (
        steps | {"state_cov": "model_error_cov", "state_intercept": "forcing"}
    ).items():
        peer[theirs] = np.moveaxis(np.concatenate([problem[ours], problem[ours][:1]]), 0, -1).copy()
    prior = problem["background_cov"]
    start = initialization.Initialization(n)
    if prior.ndim == 2:
        start.set((0, n), "known", constant=problem["x0"], stationary_cov=prior)
    for i, variance in enumerate(prior if prior.ndim == 1 else []):
        known = {"constant": problem["x0"][i : i + 1], "stationary_cov": [[variance]]}
        start.set(i, "diffuse") if np.isinf(variance) else start.set(i, "known", **known)
    peer.initialize(start)
    found = peer.smooth()
    return {
        ours: np.moveaxis(getattr(found, theirs), -1, 0)[: peer.nobs - (ours == "lag_covariances")]
        for ours, theirs in {
            "predicted": "predicted_state",
            "predicted_covariances": "predicted_state_cov",
            "filtered": "filtered_state",
            "filtered_covariances": "filtered_state_cov",
            "innovations": "standardized_forecasts_error",
            "lag_covariances": "smoothed_state_autocov",
        }.items()
    }


def everything(problem):
    return track(**problem, uncertainty=True, filtering=True)


@given(seed=st.integers(0, 10**6))
def test_the_outputs_equal_statsmodels(seed):
    problem = gaussian_problem(seed)
    result, wanted = everything(problem), statsmodels_smoother(problem)
    assert result.status == Status.OK
    missing = np.isnan(problem["observations"])
    wanted["innovations"] = np.where(missing, np.nan, wanted["innovations"])
    for name, value in wanted.items():
        assert_allclose(getattr(result, name), value, rtol=1e-9, atol=1e-9, err_msg=name)


@given(seed=st.integers(0, 10**6))
def test_a_diffuse_start_is_exact_in_any_units(seed):
    problem = gaussian_problem(seed, m=1) | {"background_cov": np.array([np.inf, 2, np.inf])}
    problem["observations"] = np.array([[0.3], [np.nan], [1.0], [-1], [2]])
    wanted = statsmodels_smoother(problem)
    moved, units, _, _ = in_other_units(problem, seed, 0)
    result = everything(moved | {"background_cov": units**2 * problem["background_cov"]})
    assert result.status == Status.OK
    # Two observations go to fix the two diffuse variables.
    assert_array_equal(np.isnan(result.innovations).ravel(), [1, 1, 1, 0, 0])
    assert_allclose(result.innovations[3:], wanted["innovations"][3:], rtol=1e-7, atol=1e-9)
    assert_array_equal(np.isnan(result.filtered[0]), [1, 0, 1])
    assert_array_equal(np.isinf(result.filtered_covariances[0]), np.diag([1, 0, 1]))
    for name, scale in {"filtered": units, "filtered_covariances": np.outer(units, units)}.items():
        found = np.asarray(getattr(result, name))[2:] / scale
        assert_allclose(found, wanted[name][2:], rtol=1e-7, atol=1e-9)


def test_a_filter_that_loses_its_digits_says_so():
    line = {"transition": [[1, 1], [0, 1]], "observation_matrix": [[1, 0.3]], "x0": [0, 0]}
    noise = {"observation_cov": 1, "control_weight": 100, "filtering": True}
    seen = np.float32([1, 5, 2, 9, 4, 12])
    exact = track(**line, observations=seen, background_cov=np.inf, **noise)
    assert exact.status == Status.OK
    statuses = set()
    for variance in 10.0 ** np.arange(4, 14):
        result = track(**line, observations=seen, background_cov=float(variance), **noise)
        statuses.add(int(result.status))
        if result.status == Status.OK:
            assert_allclose(result.filtered[2:], exact.filtered[2:], atol=0.05)
    assert statuses == {Status.OK, Status.NOT_CONVERGED}


def test_the_filter_is_differentiable():
    problem = gaussian_problem(3, steps=2, n=2, m=2)

    def total(problem):
        result = track(**problem, filtering=True)
        return result.filtered.sum() + result.predicted_covariances.sum()

    def by_statsmodels(problem):
        found = statsmodels_smoother(problem)
        return found["filtered"].sum() + found["predicted_covariances"].sum()

    direction = random_like(problem)
    for name in ("model_error_cov", "background_cov", "observation_cov"):
        direction[name] += direction[name].mT
    slope = central_difference(by_statsmodels, problem, direction)
    assert_allclose(inner(jax.jit(jax.grad(total))(problem), direction), slope, rtol=1e-6)


def test_samples_have_the_joint_covariance_of_the_whole_path():
    problem, count = gaussian_problem(0), 20_000
    mean, covariance = posterior(problem, whole=True)
    keys = jax.random.split(jax.random.key(0), 2)
    result = jax.vmap(lambda key: track(**problem, key=key, samples=count // 2))(keys)
    samples, sd = np.asarray(result.samples).reshape(count, -1), np.sqrt(np.diag(covariance))
    assert len(np.unique(samples[:, -1])) == count
    assert_allclose((samples.mean(axis=0) - mean) / sd, 0, atol=4 / count**0.5)
    assert_allclose((np.cov(samples.T) - covariance) / np.outer(sd, sd), 0, atol=5 / count**0.5)
    # The covariances are singular, and no sample leaves their range.
    assert np.linalg.matrix_rank(samples - mean, 1e-4) == np.linalg.matrix_rank(covariance, 1e-10)


def test_one_time_is_enough():
    # A prior of 1 +- 2 meets an observation of 6 +- 1.
    given = {"observations": [[6.0]], "x0": [1.0], "observation_cov": 1, "background_cov": 4}
    options = {"uncertainty": True, "filtering": True, "key": jax.random.key(0), "samples": 4000}
    result = track(0.5, **given, model_error_cov=1, **options, parallel=True)
    assert result.status == Status.OK
    assert result.controls.shape == (0, 1)
    assert_allclose([result.states, result.filtered, result.predicted], [[[5]], [[5]], [[1]]])
    assert_allclose([result.covariances, result.filtered_covariances], 0.8)
    assert_allclose(result.innovations, [[5**0.5]])
    assert_allclose(result.log_likelihood, -(5 + np.log(2 * np.pi * 5)) / 2)
    assert_allclose(np.var(result.samples), 0.8, rtol=0.1)
    assert_allclose(four_d_var(jax.numpy.sin, **given).states, [[5]])
    assert_allclose(track_nonlinear(jax.numpy.sin, **given, control_weight=1).states, [[5]])


def test_samples_need_a_key():
    with pytest.raises(ValueError, match="`samples` need a `key`"):
        track(1, [1, 2], 0, observation_cov=1, control_weight=1, samples=3)
