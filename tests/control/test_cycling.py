"""Cycled and perturbed 4D-Var."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.control import Covariance, discretise, forecast, four_d_var, lorenz96_tendency
from tests.control.references import dense_analysis


def test_overlapping_windows_use_each_observation_once():
    random, steps, window, shift = np.random.default_rng(0), 8, 3, 2
    transitions, observations = random.normal(0, 0.7, (steps, 2, 2)), random.normal(size=(9, 2))
    variances, background = random.uniform(0.1, 1, (steps, 2)), random.normal(size=2)
    analyse = jax.jit(
        lambda observations: four_d_var(
            lambda x, matrix: matrix @ x,
            observations,
            background,
            observation_cov=1,
            background_cov=4,
            model_error_cov=Covariance(diagonal=variances),
            model_args=transitions,
            window=window,
            shift=shift,
        )
    )
    found = analyse(observations)
    assert found.status == Status.OK

    # The last window is cut short by the end of the data.
    errors, used, total, identities = np.zeros((steps, 2)), 0, 0, [np.eye(2)] * 4
    for begin in 0, 2, 4, 6:
        end, free = min(begin + window, steps), [background]
        for k in range(begin, end):
            free.append(transitions[k] @ free[-1] + errors[k])
        innovations = observations[begin : end + 1] - free
        innovations[: used - begin] = np.nan
        roots = [np.diag(row) for row in np.sqrt(variances[begin:end])]
        prior = np.zeros(2), 2 * np.eye(2)
        change, _, cost = dense_analysis(
            transitions[begin:end], identities, innovations, *prior, identities, roots
        )
        states = free + change
        assert_allclose(found.states[used : end + 1], states[used - begin :], atol=1e-8)
        assert_allclose(found.forecasts[used : end + 1], free[used - begin :], atol=1e-8)
        errors[begin:end] = states[1:] - np.einsum(
            "kij,kj->ki", transitions[begin:end], states[:-1]
        )
        assert_allclose(
            found.increments[max(used - 1, 0) : end], errors[max(used - 1, 0) : end], atol=1e-8
        )
        background, used, total = states[shift], end + 1, total + cost
    assert_allclose(found.cost, total)

    observations[6, 0] = 1e200
    failed = analyse(observations)
    assert failed.status == Status.DIVERGED
    assert failed.window_status[:3].tolist() == [Status.OK, Status.OK, Status.DIVERGED]


def test_cycled_lorenz96_reaches_the_score_that_dapper_lists():
    random, model = np.random.default_rng(0), discretise(lorenz96_tendency, 0.05)
    truth = np.asarray(forecast(model, 8 + random.normal(size=40), 2200))[200:]
    observations = np.full_like(truth, np.nan)
    observations[4::4] = truth[4::4] + random.normal(size=(500, 40))
    found = four_d_var(
        model,
        observations,
        truth[0] + 0.5,
        observation_cov=1,
        background_cov=0.1,
        window=8,
        shift=4,
    )
    assert found.status == Status.OK
    errors = np.asarray(found.states) - truth
    assert 0.3 < np.sqrt(np.mean(errors[200::4] ** 2, axis=1)).mean() < 0.395


def test_perturbed_analyses_have_the_posterior_mean_and_covariance():
    random, draws = np.random.default_rng(2), 4000
    transition, root = random.normal(0, 0.6, (3, 3)), random.normal(size=(3, 2))
    observations, cov = random.normal(size=(3, 3)), 0.8 + 0.4 * np.eye(3)
    observations[0] = observations[1, 2] = np.nan
    variances = np.array([0.5, 0, 0.2])

    def sample(key):
        covariances = {"background_cov": root @ root.T, "model_error_cov": variances}
        return four_d_var(
            lambda x: transition @ x,
            observations,
            np.ones(3),
            observation_cov=cov,
            **covariances,
            key=key,
        )

    found = jax.jit(jax.vmap(sample))(jax.random.split(jax.random.key(0), draws))
    error_roots = [np.diag(np.sqrt(variances))] * 2
    mean, covariances, _ = dense_analysis(
        [transition] * 2, [np.eye(3)] * 3, observations, np.ones(3), root, [cov] * 3, error_roots
    )
    states = np.asarray(found.states)
    assert (found.status == Status.OK).all()
    assert_allclose(states[:, 1:] - states[:, :-1] @ transition.T, found.increments, atol=1e-12)
    for time, covariance in enumerate(covariances):
        deviations = np.sqrt(covariance.diagonal())
        margin = 4 / np.sqrt(draws)
        assert (abs(states[:, time].mean(0) - mean[time]) < margin * deviations).all()
        assert (
            abs(np.cov(states[:, time].T) - covariance)
            < 1.5 * margin * np.outer(deviations, deviations)
        ).all()
