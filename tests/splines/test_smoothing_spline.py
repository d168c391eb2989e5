import jax
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize_scalar

from jaxsplines import Status
from jaxsplines.splines import fit_smoothing
from tests.lowering import assert_lowers
from tests.splines.oracles import energy_matrix

RNG = np.random.default_rng(0)
X = np.cumsum(RNG.uniform(0.1, 0.4, 30))
WEIGHTS = RNG.uniform(0.5, 4, 30)
Y = np.sin(X) + 0.3 * RNG.normal(size=30) / WEIGHTS**0.5
TIED = np.where(np.arange(30) % 7 == 1, np.roll(X, 1), X)


@pytest.mark.parametrize("smoothing", [0.0, 1e-4, 0.3, 1e3])
def test_it_equals_scipys_whatever_the_order(smoothing):
    order, x = RNG.permutation(30), np.linspace(X[0], X[-1], 50)
    fit = fit_smoothing(X[order], Y[order], weights=WEIGHTS[order], smoothing=smoothing)
    np.testing.assert_allclose(
        fit.spline(x), make_smoothing_spline(X, Y, WEIGHTS, smoothing)(x), atol=1e-9
    )


def dense(smoothing, scale, extra=()):
    """The values and their variances per unit of noise; then the noise, freedom, REML and GCV."""
    nodes = np.unique([*TIED, *extra])
    design, penalty = (TIED[:, None] == nodes) * 1.0, smoothing * energy_matrix(nodes, scale)
    inverse = np.linalg.inv(design.T @ (WEIGHTS[:, None] * design) + penalty)
    influence = design @ inverse @ design.T * WEIGHTS
    left, freedom, null = Y - influence @ Y, np.trace(influence), 1 + np.isinf(scale)
    noise = WEIGHTS @ left**2 / (30 - freedom)
    logs = np.linalg.slogdet(inverse)[1] + (len(nodes) - null) * np.log(smoothing)
    scores = {
        "reml": (30 - null) * np.log(WEIGHTS @ (Y * left)) - logs,
        "gcv": noise / (30 - freedom),
    }
    return nodes, inverse @ design.T @ (WEIGHTS * Y), np.diag(inverse), noise, freedom, scores


@pytest.mark.parametrize("scale", [np.inf, 0.7])
@pytest.mark.parametrize("rule", ["reml", "gcv"])
@pytest.mark.slow
def test_the_choice_and_its_errors_are_those_of_dense_algebra(rule, scale):
    fit = fit_smoothing(TIED, Y, weights=WEIGHTS, smoothing=rule, time_scale=scale)
    best = minimize_scalar(
        lambda t: dense(np.exp(t), scale)[-1][rule], bounds=(-5, 4), options={"xatol": 1e-8}
    )
    assert fit.smoothing == pytest.approx(np.exp(best.x), rel=1e-4)
    x, values, variances, noise, freedom, _ = dense(
        float(fit.smoothing), scale, [-1, X[4] + 0.05, 9]
    )
    np.testing.assert_allclose(fit.spline(x), values, atol=1e-9)
    np.testing.assert_allclose(fit.sd(x), np.sqrt(noise * variances), rtol=1e-8)
    np.testing.assert_allclose(
        [fit.noise_sd**2, fit.degrees_of_freedom], [noise, freedom], rtol=1e-9
    )


@pytest.mark.slow
def test_channels_with_their_own_gaps_and_padding():
    y, mask = np.c_[Y, 5 * Y[::-1]], np.arange(30) != 9
    y[[0, 1, 12, 29], 0], y[9] = np.nan, np.inf
    both, x = fit_smoothing(X, y, mask=mask), np.linspace(-1, 9, 7)
    for channel, own in enumerate(y.T):
        kept = np.isfinite(own)
        alone = fit_smoothing(X, np.where(kept, own, np.nan))
        np.testing.assert_allclose(both.spline(x)[:, channel], alone.spline(x), rtol=1e-6)
        np.testing.assert_allclose(both.sd(x)[:, channel], alone.sd(x), rtol=1e-6)
        expected = make_smoothing_spline(X[kept], own[kept], lam=float(alone.smoothing))
        np.testing.assert_allclose(alone.spline(X[kept]), expected(X[kept]), atol=1e-9)


def test_a_float32_batch_in_any_units_has_honest_bands_beside_bad_members():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, (300, 200))
    truth = np.sin(rng.uniform(3, 15, (300, 1)) * x) + x**2
    y = truth + rng.uniform(0.05, 0.5, (300, 1)) * rng.normal(size=x.shape)
    y[0, 3], y[1, 2:] = np.inf, np.nan

    @jax.vmap
    def smoothed(x, y):
        fit = fit_smoothing(x, y)
        return fit.spline(x), fit.sd(x), fit.status

    values, sd, status = map(np.asarray, smoothed(np.float32(3600 * x), np.float32(280 + y)))
    assert status[:2].tolist() == [Status.INVALID_INPUT, Status.TOO_FEW_POINTS]
    assert np.isnan(values[:2]).all() and (status[2:] == Status.OK).all()
    assert 0.86 < np.mean((np.abs(values - 280 - truth) < 1.645 * sd)[2:]) < 0.97
    assert np.abs((values - 280 - np.asarray(smoothed(x, y)[0])) / sd)[2:].max() < 0.1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_line_stays_a_line_at_either_extreme(dtype):
    x = X.astype(dtype)
    for y, smoothing in (3 * x - 1, None), (Y.astype(dtype), 1e20):
        found = fit_smoothing(x, y, smoothing=smoothing).spline(x)
        np.testing.assert_allclose(
            found, np.polyval(np.polyfit(X, y, 1), X), atol=300 * np.finfo(dtype).eps + 1e-9
        )


@pytest.mark.slow
def test_derivatives_pass_through_the_choice():
    change = np.random.default_rng(2).normal(size=(3, 30))

    @jax.jit
    def results(step):
        x, y, weights = np.stack([X, Y, WEIGHTS]) + step * change
        fit = fit_smoothing(x, y, weights=weights, time_scale=2 + step)
        return jax.numpy.stack([fit.smoothing, fit.spline(3.0), fit.sd(3.0)])

    np.testing.assert_allclose(
        jax.jacrev(results)(0.0), (results(1e-5) - results(-1e-5)) / 2e-5, rtol=1e-4
    )


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    assert_lowers(lambda x, y: fit_smoothing(x, y).sd(x), X, Y)
