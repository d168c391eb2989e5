import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from jaxsplines.flights import Profile
from jaxsplines.flights._joint._gates import Site, fit_gate, truncated_moments
from jaxsplines.flights._joint._path import _undo_rounding
from jaxsplines.flights._joint._sweep import Channel, solve_posterior
from jaxsplines.flights._lanes import Lane


def alone(count):
    return Lane.of(Profile(np.zeros(count), np.zeros(count)))


def dense_posterior(model):
    """Condition the whole Gaussian at once, with each state a linear function of all the noise."""
    count = len(model[0].decay)
    mean, response = np.zeros(6), np.zeros((6, 6 * count))
    means, responses, variances = [], [], []
    for i in range(count):
        step = Channel(*np.array(model)[:, :, i].T)
        span = np.diag(step.span * [0, 1, 1])
        feed = span + np.outer(step.coupling, [1, 0, 0])
        decay, zero, one = np.diag(step.decay), np.zeros((3, 3)), np.eye(3)
        transition = np.block([[one, span + feed @ decay], [zero, decay]])
        inject = np.block([[one, feed], [zero, one]])
        mean = transition @ mean + inject @ np.r_[step.forcing, step.drive]
        response = transition @ response
        response[:, 6 * i : 6 * i + 6] = inject
        means.append(mean)
        responses.append(response)
        variances.append(np.r_[step.slip_variance, step.noise_variance])
    mean, response, variance = np.concatenate(means), np.vstack(responses), np.ravel(variances)
    precision, information = (
        np.pad(np.array([getattr(channel, name) for channel in model]).T, ((0, 0), (0, 3))).ravel()
        for name in ("precision", "information")
    )
    covariance = np.linalg.inv(block_diag(*1 / variance) + response.T * precision @ response)
    noise = covariance @ response.T @ (information - precision * mean)
    results = (
        mean + response @ noise,
        np.diag(response @ covariance @ response.T),
        noise / variance,
        (variance - np.diag(covariance)) / variance**2,
    )
    return [result.reshape(count, 6).T for result in results]


@pytest.mark.usefixtures("each_form")
def test_a_square_batch_of_sweeps_is_the_same_under_a_derivative():
    """With as many lanes as reports, no shape would show the two axes to be confused."""
    numbers, starts = (
        np.random.default_rng(0).uniform(0.2, 1.2, (5, 3, 9, 5)),
        jax.numpy.arange(5) == 0,
    )
    mapped = jax.jit(
        jax.vmap(lambda own: solve_posterior(tuple(Channel(*rows) for rows in own), starts))
    )
    found, change = jax.jit(lambda x: jax.jvp(mapped, (x,), (x,)))(numbers)
    less, same, more = (np.array(mapped(numbers * scale).rate) for scale in (1 - 1e-6, 1, 1 + 1e-6))
    np.testing.assert_allclose(found.rate, same, rtol=1e-12)
    np.testing.assert_allclose(change.rate, (more - less) / 2e-6, atol=1e-6)


@pytest.mark.usefixtures("each_form")
def test_sweep_matches_a_dense_solve():
    rng = np.random.default_rng(0)
    model = tuple(Channel(*rng.uniform(0.2, 1.2, (9, 7))) for _ in range(3))
    model[1].precision[2] = model[1].information[2] = 0  # a missing observation
    mean, variance, push, push_variance = dense_posterior(model)
    posterior = jax.jit(solve_posterior)(model, np.arange(7) == 0)
    np.testing.assert_allclose(posterior.level + posterior.rate, mean, rtol=1e-8)
    np.testing.assert_allclose(posterior.clock_variance, variance[0], rtol=1e-8)
    np.testing.assert_allclose(posterior.rate_variance, variance[3:], rtol=1e-8)
    np.testing.assert_allclose(posterior.push, push[3:], rtol=1e-8)
    np.testing.assert_allclose(posterior.push_variance, push_variance[3:], rtol=1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 3e-3)])
def test_truncated_moments_match_scipy(dtype, tolerance):
    sd = np.repeat([0.01, 0.3, 1, 5], 5)
    centre = np.tile([-1, -0.4, 0, 0.7, 1], 4) * (1 + 3 * sd)
    exact = stats.truncnorm((-1 - centre) / sd, (1 - centre) / sd, centre, sd)
    mean, variance = jax.jit(truncated_moments)(centre.astype(dtype), sd.astype(dtype))
    np.testing.assert_allclose(mean, exact.mean(), atol=tolerance)
    np.testing.assert_allclose(variance, exact.var(), rtol=10 * tolerance)


def test_a_refitted_site_gives_the_moments_of_the_gate():
    centre, sd, old = 0.8, 0.5, Site(3.0, -1.0)
    precision = sd**-2 + old.precision
    fit = jax.jit(fit_gate)((centre / sd**2 + old.information) / precision, 1 / precision, old)
    exact = stats.truncnorm((-1 - centre) / sd, (1 - centre) / sd, centre, sd)
    precision = sd**-2 + fit.site.precision
    assert 1 / precision == pytest.approx(exact.var())
    assert (centre / sd**2 + fit.site.information) / precision == pytest.approx(exact.mean())


def test_gaps_are_filled_as_numpy_interpolates():
    rng = np.random.default_rng(0)
    time, values = np.cumsum(rng.uniform(1, 9, 12)), rng.normal(size=(3, 12))
    patterns = np.array([np.arange(12) % 3 == 1, np.arange(12) == 5, np.zeros(12, bool)])
    for row, known in zip(values, patterns, strict=True):
        (filled,) = jax.jit(Lane.fill_gaps)(
            alone(12), np.where(known, row, np.nan)[None], known, time
        )
        expected = np.interp(time, time[known], row[known]) if known.any() else 0 * time
        np.testing.assert_allclose(filled, expected)


TRUE = np.stack([-33 - 0.0137 * np.arange(20), 151 + 0.0211 * np.arange(20)])
MINUTES = np.round(TRUE * 60) / 60


@pytest.mark.parametrize(
    ("reported", "restored", "resolution"),
    [
        (TRUE, TRUE, 0.001),
        (TRUE.round(2), TRUE.round(2), 0.01),
        (TRUE.round(1), TRUE.round(1), 0.1),
        (MINUTES.round(3), MINUTES.round(3), 1 / 60),
        (MINUTES.round(2), MINUTES, 1 / 60),
        (np.trunc(MINUTES * 100 + 1e-6 * np.sign(MINUTES)) / 100, MINUTES, 1 / 60),
    ],
)
def test_the_rounding_of_positions_is_recognised(reported, restored, resolution):
    *found, step = jax.jit(_undo_rounding)(alone(20), *reported, np.ones(20, bool))
    np.testing.assert_allclose(found, restored, atol=1e-9)
    np.testing.assert_allclose(step, resolution)
