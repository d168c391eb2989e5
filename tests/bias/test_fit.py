from functools import partial

import jax
import numpy as np
import pytest

from jaxsplines import Status
from jaxsplines.bias import BiasPrior, Comparisons, ErrorModel, bias_cost, fit_bias
from jaxsplines.bias._system import Effort, solve
from tests.bias import dense
from tests.lowering import assert_lowers

KEY = jax.random.key(0)


def prior_with_one_known():
    values, covariance = np.full((6, 2), np.nan), np.full((6, 2, 2), np.nan)
    values[1], covariance[1] = [0.2, 0.01], [[0.5, 0.004], [0.004, 1e-3]]
    return BiasPrior(values, covariance, spread=[0.7, 0.03], mean=[0.1, 0.0])


def assert_is_posterior(fit, data, prior, sd_tolerance):
    mean, covariance = dense.posterior(data, prior, fit)
    sd = np.sqrt(np.einsum("aii->ai", covariance))
    assert fit.status == Status.OK
    np.testing.assert_allclose((fit.coefficients - mean) / sd, 0, atol=0.02)
    scale = sd[:, :, None] * sd[:, None, :]
    np.testing.assert_allclose((fit.covariance - covariance) / scale, 0, atol=sd_tolerance)


def test_the_cost_and_its_gradient_are_those_of_the_dense_covariance():
    data, errors = dense.fleet(paired=True), ErrorModel(0.4, 0.6, 0.3)
    values = np.random.default_rng(1).normal(size=(6, 2)) * [1, 0.02]
    # Padding goes in the middle of a profile, with values that would be invalid elsewhere.
    gap = {"difference": np.nan, "aircraft": 99}
    padded = {name: np.insert(x, 7, gap.get(name, 0), axis=0) for name, x in data.items()}
    cost, gradient = bias_cost(values, dense.comparisons(padded), errors)
    left = data["difference"] - dense.design(data) @ values.ravel()
    weighted = np.linalg.solve(dense.error_covariance(errors), left)
    assert cost == pytest.approx(left @ weighted / 2, rel=1e-12)
    np.testing.assert_allclose(gradient.ravel(), -dense.design(data).T @ weighted, rtol=1e-10)
    assert np.isnan(bias_cost(values, dense.comparisons(padded), ErrorModel(0.4, 1.0, 0.3))[0])


def test_a_float32_batch_is_the_dense_posterior_in_any_units_beside_a_bad_member():
    data, prior = dense.fleet(paired=False), prior_with_one_known()

    def member(unit, per_speed, fault=0.0):
        factor = unit * np.array([1, 1 / per_speed])
        scaled = BiasPrior(
            np.asarray(prior.coefficients) * factor,
            np.asarray(prior.covariance) * np.outer(factor, factor),
            spread=prior.spread * factor,
            mean=prior.mean * factor,
        )
        difference, x = unit * data["difference"] + fault, data["predictors"] * [1, per_speed]
        return dense.comparisons(data, difference=difference, predictors=x), scaled

    def stack(*leaves):
        return np.stack(leaves).astype("f4" if leaves[0].dtype.kind == "f" else "i4")

    batch = jax.tree.map(stack, member(1, 1), member(1e-3, 197.0), member(1, 1, np.inf))
    fits = jax.tree.map(np.asarray, jax.vmap(fit_bias)(*batch))
    assert fits.coefficients.dtype == np.float32
    assert list(fits.status) == [Status.OK, Status.OK, Status.INVALID_INPUT]
    assert np.isnan(fits.coefficients[2]).all()
    assert_is_posterior(jax.tree.map(lambda leaf: leaf[0], fits), data, prior, 0.02)
    assert fits.steps[0] == fits.steps[1]
    np.testing.assert_allclose(fits.coefficients[1] * [1e3, 197e3], fits.coefficients[0], rtol=1e-3)
    np.testing.assert_allclose(fits.coefficients[0, -1], fits.fleet_mean[0], rtol=1e-5)


@pytest.mark.slow
def test_a_fit_between_aircraft_is_the_dense_posterior_and_has_the_derivative_of_the_whole():
    data, prior = dense.fleet(paired=True), prior_with_one_known()
    change = np.random.default_rng(2).normal(size=(100, 3))

    @jax.jit
    def fit_and_slope(step, gross):
        def fit(step):
            moved = dense.comparisons(
                data,
                difference=data["difference"] + gross + step * change[:, 0],
                predictors=data["predictors"] + step * change[:, 1:],
            )
            return fit_bias(moved, prior, key=KEY, samples=400, tolerance=1e-10)

        return jax.jvp(fit, (step,), (1.0,))

    assert_is_posterior(fit_and_slope(0.0, np.zeros(100))[0], data, prior, 0.15)
    gross = 1.6 * (np.arange(100) == 13)  # where its weight is changing fastest
    (fit, slope), (above, _), (below, _) = (fit_and_slope(s, gross) for s in (0.0, 1e-5, -1e-5))
    assert 0.05 < fit.weight[13] < 0.95
    for name in ("coefficients", "covariance", "fleet_spread", "weight"):
        expected = (getattr(above, name) - getattr(below, name)) / 2e-5
        np.testing.assert_allclose(getattr(slope, name), expected, atol=1e-4 * abs(expected).max())


def known_fleet(shared=None):
    covariance = np.broadcast_to([[0.5, 0.004], [0.004, 1e-3]], (6, 2, 2))
    return BiasPrior(np.full((6, 2), [0.2, 0.01]), covariance, spread=[0.7, 0.03], shared=shared)


def test_legs_a_model_and_shared_errors_give_the_dense_posterior():
    data = dense.with_legs(dense.fleet(paired=True))
    prior = known_fleet(np.random.default_rng(4).normal(size=(6, 2, 2)) * [[0.5], [0.01]])
    fit = fit_bias(dense.comparisons(data), prior, key=KEY, samples=400)
    assert fit.leg_sd > 0.1
    assert_is_posterior(fit, data, prior, 0.15)
    # The last aircraft has no data, so only what it shares can have changed.
    own = fit.covariance[-1] - fit.shared[-1] @ fit.shared[-1].T
    np.testing.assert_allclose(own, prior.covariance[-1], rtol=1e-6)
    moved = dense.comparisons(data, leg=np.where(data["profile"] == 0, 3, data["leg"]))
    assert fit_bias(moved, prior, key=KEY, samples=400).status == Status.INVALID_INPUT


def test_a_held_out_profile_is_predicted_by_the_dense_fit_to_the_others():
    data, prior = dense.fleet(paired=False), known_fleet()
    fit, matrix = fit_bias(dense.comparisons(data), prior), dense.design(data)
    before = np.kron(np.eye(6), prior.covariance[0])
    total = matrix @ before @ matrix.T + dense.error_covariance(fit.errors)
    left = data["difference"] - matrix @ np.ravel(prior.coefficients)
    for held in np.arange(20)[:, None] == data["profile"][None]:
        predicted = total[held][:, ~held] @ np.linalg.solve(total[~held][:, ~held], left[~held])
        np.testing.assert_allclose(fit.held_out[held], left[held] - predicted, atol=0.005)


@pytest.mark.slow
def test_a_derivative_that_has_not_settled_is_nan():
    data = dense.fleet(paired=False)

    def constant(difference):
        given = dense.comparisons(data, difference=difference)
        return fit_bias(given, prior_with_one_known(), max_steps=2).coefficients[0, 0]

    assert np.isnan(jax.jvp(constant, (data["difference"],), (np.ones(100),))[1])


def test_conjugate_gradients_that_do_not_settle_give_nan():
    scales = np.geomspace(1, 1e14, 3000)[:, None]
    found = solve(lambda x: scales * x, lambda x: x, jax.numpy.ones((3000, 1)), Effort(1e-9))
    assert np.isnan(found).all()


def test_the_fit_lowers_for_accelerators():
    data = dense.comparisons(dense.with_legs(dense.fleet(paired=True)))
    assert_lowers(partial(fit_bias, key=KEY, samples=2), data, prior_with_one_known())


def test_bad_arguments_are_named():
    data = dense.fleet(paired=True)
    with pytest.raises(ValueError, match="need a `key`"):
        fit_bias(dense.comparisons(data), BiasPrior.typical(6, dense.NAMES))
    with pytest.raises(ValueError, match=r"`predictors` must have shape \(n, 3\)"):
        fit_bias(dense.comparisons(data), BiasPrior.typical(6))
    with pytest.raises(TypeError, match="`aircraft` must hold integers"):
        Comparisons([0.1], [[1.0]], [0.5], [0])
    with pytest.raises(ValueError, match="or neither"):
        Comparisons([0.1], [[1.0]], [0], [0], other_aircraft=[1])
