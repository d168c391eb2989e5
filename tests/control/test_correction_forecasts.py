"""A correction from many trajectories, with a ridge from the data and bounded growth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from jaxsplines import Status, control
from jaxsplines.control import correction_matrix, train_correction
from jaxsplines.control._correction._scoring import growth_of, restraint
from tests.control.references import central_difference, inner, random_like

MODEL = np.array([[0.9, 0.4, 0], [-0.4, 0.9, 0.2], [0, -0.2, 0.8]])


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def run(matrix, x0, steps):
    return np.array([np.linalg.matrix_power(matrix, k) @ x0 for k in range(steps + 1)])


def rms(errors):
    return np.sqrt(np.nanmean(np.asarray(errors) ** 2))


def forced_paths(runs, error=0.1, noise=0.1, steps=8):
    random = np.random.default_rng(0)
    true = error * random.normal(size=(3, 3))
    states, increments = [random.normal(size=(runs, 3))], []
    for _ in range(steps):
        increments.append(states[-1] @ true.T + noise * random.normal(size=(runs, 3)))
        states.append(states[-1] @ MODEL.T + increments[-1])
    return np.stack(states, axis=1), np.stack(increments, axis=1)


def ridge_regression(states, increments, ridge):
    x, y = states.reshape(-1, 3), increments.reshape(-1, 3)
    return np.linalg.solve(x.T @ x + ridge * np.eye(3), x.T @ y).T


def test_many_trajectories_share_each_windows_matrix():
    states, increments = forced_paths(3)
    states[2, 6:] = increments[2, 6:] = 0
    found = correction_matrix(states, increments, ridge=0.2, windows=2, transition=MODEL)
    wanted = [ridge_regression(states[:, k : k + 4], increments[:, k : k + 4], 0.2) for k in (0, 4)]
    assert_allclose(found.matrix, wanted, atol=1e-12)
    first, second = (np.linalg.matrix_power(MODEL + matrix, 4) for matrix in wanted)
    assert_allclose(found.growth, radius(second @ first) ** (1 / 8), rtol=1e-10)


@pytest.mark.parametrize("runs", [1, 6])
def test_the_ridge_is_that_which_forecasts_held_out_data_best(runs):
    states, increments = forced_paths(runs, noise=0.2)
    # Four folds: of whole runs, or of the steps of one.
    folds = np.indices((runs, 8))[0 if runs > 1 else 1] % 4

    def errors(matrix):
        return np.array([run(MODEL + matrix, path[0], 8) - path for path in states])[:, 1:]

    def held_out(ridge):
        fits = (
            ridge_regression(states[:, :-1][folds != k], increments[folds != k], ridge)
            for k in range(4)
        )
        return rms(np.concatenate([errors(fit)[folds == k] for k, fit in enumerate(fits)]))

    ridges = np.sum(states[:, :-1] ** 2) * np.logspace(1, -10, 23)
    best = min(ridges, key=held_out)
    matrix = ridge_regression(states[:, :-1], increments, best)
    for transition in MODEL, lambda state: jnp.asarray(MODEL) @ state:
        found = correction_matrix(states, increments, ridge="auto", transition=transition)
        assert found.status == Status.OK
        assert_allclose(found.ridge, best)
        assert_allclose(found.matrix, matrix, atol=1e-12)
        scores = found.held_out_error, found.error, found.uncorrected_error, found.growth
        wanted = held_out(best), rms(errors(matrix)), rms(errors(0)), radius(MODEL + matrix)
        assert_allclose(scores, wanted, rtol=1e-9)


def test_forcing_that_is_only_noise_is_a_poor_fit():
    found = correction_matrix(*forced_paths(6, error=0), ridge="auto", transition=MODEL)
    assert found.status == Status.POOR_FIT
    assert found.held_out_error > found.uncorrected_error
    single = correction_matrix(*forced_paths(1, steps=1), ridge="auto", transition=MODEL)
    assert single.status == Status.TOO_FEW_POINTS
    with pytest.raises(ValueError, match="need `transition`"):
        correction_matrix(*forced_paths(1), ridge="auto")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_restraint_reflects_the_eigenvalues_beyond_the_limit_in_any_units(dtype):
    @jax.jit
    def restrained(model, support):
        return growth_of(model[None]), model + restraint(model, support, jnp.asarray(0.9, dtype))

    for seed in range(10):
        random = np.random.default_rng(seed)
        model, states = random.normal(size=(5, 5)) / 2, random.normal(size=(9, 5))
        units = 10 ** random.uniform(-4, 4, 5)
        scale, support = np.outer(units, 1 / units), np.outer(units, units) * (states.T @ states)
        growth, found = restrained(dtype(scale * model), dtype(support))
        sizes, error = abs(np.linalg.eigvals(model)), np.finfo(dtype).eps ** 0.3
        assert_allclose(growth, sizes.max(), rtol=error**2)
        wanted = np.sort(np.minimum(sizes, 0.9**2 / sizes))
        assert_allclose(
            np.sort(abs(np.linalg.eigvals(np.asarray(found) / scale))), wanted, atol=error
        )


def test_a_limit_on_growth_is_met_or_reported_and_has_derivatives():
    states, increments = forced_paths(4)
    options = {"transition": MODEL, "ridge": 0.1, "max_growth": 0.85}

    @jax.jit
    def total(increments):
        found = correction_matrix(states, increments, **options)
        return found.matrix.sum(), found

    assert radius(MODEL + ridge_regression(states[:, :-1], increments, 0.1)) > 0.86
    gradient, found = jax.grad(total, has_aux=True)(increments)
    assert found.status == Status.OK
    assert radius(MODEL + found.matrix) < 0.85
    point, direction = {"y": increments}, random_like({"y": increments})
    slope = central_difference(lambda point: total(point["y"])[0], point, direction)
    assert_allclose(inner({"y": gradient}, direction), slope, rtol=1e-5)
    masked = correction_matrix(states, increments, **options, mask=np.ones((3, 3), bool))
    assert masked.status == Status.INFEASIBLE


def test_training_a_nonlinear_model_on_many_trajectories_matches_scipy():
    random, pushes = np.random.default_rng(0), np.linspace(0, 0.3, 6)
    starts, true = random.normal(size=(3, 2)), np.array([[-0.1, 0.2], [-0.2, 0.05]])

    def runs(entries):
        states = [starts]
        for push in pushes:
            states.append(np.sin(states[-1]) + push + states[-1] @ entries.reshape(2, 2).T)
        return np.stack(states, axis=1)

    seen = runs(true) + 0.1 * random.normal(size=(3, 7, 2))
    seen[1, 4:] = np.nan

    def residuals(entries):
        errors = (runs(entries) - seen).ravel() / 0.1
        return np.append(errors[~np.isnan(errors)], 2 * entries)

    wanted = least_squares(residuals, np.zeros(4), jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    options = {"observation_cov": 0.01, "ridge": 4, "many": True, "model_args": pushes}
    found = train_correction(lambda x, push: jnp.sin(x) + push, seen, starts, **options)
    assert found.status == Status.OK
    assert_allclose(np.ravel(found.matrix), wanted.x, atol=1e-7)
    assert_allclose(found.cost, wanted.cost)
    assert_allclose(found.error, rms((runs(wanted.x) - seen)[:, 1:]) / 0.1, rtol=1e-6)
    assert_allclose(found.uncorrected_error, rms((runs(np.zeros(4)) - seen)[:, 1:]) / 0.1)
    slopes = np.cos(runs(wanted.x)[:, :-1, None]) * np.eye(2) + wanted.x.reshape(2, 2)
    growth = max(radius(np.linalg.multi_dot(steps[::-1])) for steps in slopes) ** (1 / 6)
    assert_allclose(found.growth, growth, rtol=1e-6)


def burgers(modes, method, count):
    """The model, its start, observations of ten steps, and a run's errors in and after them."""
    transition = np.asarray(control.LowOrderModel(modes).transition(0.2, method=method))
    truth, x0 = (
        np.asarray(control.burgers_coefficients(0.2 * np.arange(21), modes)),
        1.1 * np.eye(modes)[0],
    )
    seen = truth[:11] + 0.0316 * np.random.default_rng(0).normal(size=(count, 11, modes))

    def errors(matrix):
        return np.array(
            [rms(part) for part in np.split((run(transition + matrix, x0, 20) - truth)[1:], 2)]
        )

    return transition, x0, seen, errors


def test_sixteen_unstable_waves():
    transition, x0, seen, errors = burgers(16, "euler", 16)
    paths = jax.vmap(
        lambda z: control.track(transition, z, x0, observation_cov=1e-3, control_weight=1e3)
    )(seen)
    given = {"transition": transition, "states": paths.states, "increments": paths.increments}
    learned = correction_matrix(**given, ridge="auto", max_growth=1)
    assert learned.status == Status.OK
    assert radius(transition + learned.matrix) <= 1
    assert (errors(learned.matrix) < errors(0) / 4).all()

    fixed = correction_matrix(
        paths.states[0], paths.increments[0], ridge=0.01, transition=transition
    )
    assert errors(fixed.matrix)[0] > errors(0)[0]
    assert fixed.status == Status.POOR_FIT
    trained = train_correction(transition, seen[0], x0, observation_cov=1e-3, ridge=100.0)
    assert trained.status == Status.OK
    assert errors(trained.matrix)[0] < errors(0)[0] / 2


def test_training_chooses_its_ridge_and_keeps_within_the_growth():
    transition, x0, seen, errors = burgers(4, "euler", 8)
    options = {"observation_cov": 1e-3, "many": True, "ridge": "auto", "max_growth": 1}
    found = train_correction(transition, seen, x0, **options)
    assert found.status == Status.OK
    assert_allclose(found.growth, radius(transition + found.matrix), rtol=1e-9)
    assert found.growth <= 1
    # The errors are counted in the observations' deviations.
    assert 0.9 < found.error < found.held_out_error < 1.2 < found.uncorrected_error
    assert (errors(found.matrix) < errors(0) / 3).all()
