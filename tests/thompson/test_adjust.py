import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.thompson import adjust
from tests.thompson.reference import dense_adjust

pytestmark = pytest.mark.usefixtures("each_form")
POINTS = 16


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape or (3, POINTS))


def general(analyses, courant=0.6, weights=1.0, intervals=1.0, **options):
    """`adjust` with every argument spelt out in full, so that tests share a compilation."""
    return adjust(
        analyses,
        np.broadcast_to(courant, (2, POINTS)),
        weights=np.broadcast_to(weights, (3, POINTS)),
        intervals=np.broadcast_to(intervals, 2),
        **options,
    )


def test_four_points_worked_by_hand():
    result = adjust([[1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]], 0.5)
    expected = np.array([[25, 0, 0, 0], [20, 10, 5, -10], [9, 12, 16, -12]]) / 75
    assert result.status == Status.OK
    assert_allclose(result.analyses, expected, atol=1e-15)
    assert_allclose(result.cost, 2 / 3)


@pytest.mark.parametrize(("times", "closed"), [(2, True), (6, True), (6, False)])
def test_agrees_with_a_dense_projection(times, closed):
    analyses = noise(times, 15 if closed else POINTS)
    for courant in (0.0, 1e-3, 0.7, -2.5):
        result = adjust(analyses, courant, closed=closed)
        assert result.status == Status.OK
        assert_allclose(result.analyses, dense_adjust(analyses, courant, closed), atol=1e-10)


@pytest.mark.parametrize("scheme", ["centred", "midpoint", "spectral"])
def test_fourier_route_with_unequal_steps_weights_and_a_missing_time(scheme):
    analyses, intervals, weights = noise(4, POINTS), np.array([1, 0.5, 2]), np.array([1, 4, 0, 0.3])
    result = adjust(analyses, 0.6, intervals=intervals, weights=weights, scheme=scheme)
    expected = dense_adjust(analyses, 0.6 * intervals[:, None], True, scheme, weights[:, None])
    assert_allclose(result.analyses, expected, atol=1e-12)


@pytest.mark.parametrize(("closed", "scheme"), [(True, "centred"), (False, "midpoint")])
def test_weights_gaps_unequal_steps_and_varying_speed(closed, scheme):
    analyses, weights = noise(), np.exp(2 * noise(seed=1))
    analyses[1, 4:9] = analyses[0, 11] = np.nan
    courant, intervals = 0.6 + 0.3 * np.sin(noise(POINTS)), np.array([0.7, 1.4])
    result = general(analyses, courant, weights, intervals, closed=closed, scheme=scheme)
    expected = dense_adjust(analyses, np.outer(intervals, courant), closed, scheme, weights)
    assert result.status == Status.OK
    assert_allclose(result.analyses, expected, atol=1e-10)
    assert_allclose(result.cost, np.nansum(weights * (expected - analyses) ** 2))


def test_a_cloud_gap_is_filled_from_the_other_times():
    truth = np.sin(2 * np.pi * (np.arange(POINTS) - 0.6 * np.arange(3)[:, None]) / POINTS)
    cloudy = truth.copy()
    cloudy[1, 2:12] = np.nan
    assert_allclose(general(cloudy, 0.3).analyses, truth, atol=0.01)


def test_the_unit_of_the_weights_and_a_large_mean_change_nothing():
    analyses = noise()
    analyses[2, 5:8] = np.nan
    expected = general(analyses).analyses
    assert_allclose(general(analyses, weights=1e-20).analyses, expected, atol=1e-11)
    assert_allclose(general(analyses + 1e5, weights=1e20).analyses - 1e5, expected, atol=1e-9)


def test_a_heavy_weight_pins_its_analysis():
    analyses = noise()
    result = general(analyses, weights=np.array([[1e10], [1], [1]]))
    assert result.status == Status.OK
    assert_allclose(result.analyses[0], analyses[0], atol=1e-8)


def test_values_that_no_time_determines_are_nan_and_the_rest_stand():
    analyses = noise()
    analyses[:, 6:9] = np.nan
    result = general(analyses, 0.0)
    assert result.status == Status.SINGULAR
    assert_allclose(result.analyses, np.tile(analyses.mean(axis=0), (3, 1)), atol=1e-12)


def test_fixed_ends_agree_with_a_dense_solve():
    analyses = noise(4, POINTS)
    result = adjust(analyses, 0.8, closed=False, scheme="midpoint", ends="fixed")
    expected = dense_adjust(analyses, 0.8, False, "midpoint", fixed=3)
    assert_allclose(result.analyses, expected, atol=1e-10)


def test_natural_ends_approach_the_closed_form():
    # With E = 1 on [0, 1] and l = 1/4, the multiplier is 1 - cosh((s - 1/2) / l) / cosh(2).
    weights = np.tile(np.r_[0.5, np.ones(399), 0.5] / 400, (2, 1))
    analyses = np.stack([np.zeros(401), np.ones(401)])
    result = adjust(analyses, 100.0, closed=False, scheme="midpoint", weights=weights)
    assert_allclose(result.analyses[0, 0], np.tanh(2) / 2, atol=3e-3)
    assert_allclose(result.cost, (1 - np.tanh(2) / 2) / 2, atol=1e-5)


def test_fixed_ends_approach_the_solution_of_thompsons_equation():
    # E = s, so (4) is l^2 S'' - S + l = 0, with S = 0 at both ends.
    s = np.linspace(0, 1, 401)
    analyses = np.stack([-s / 2, s / 2])
    result = adjust(analyses, 100.0, closed=False, ends="fixed")
    expected = (1 - np.cosh(4 * s - 2) / np.cosh(2)) / 4
    assert_allclose(np.sum(result.analyses - analyses, axis=0), expected, atol=3e-3)


@pytest.mark.parametrize("closed", [True, False])
def test_padding_changes_nothing(closed):
    run = jax.vmap(lambda *args: adjust(*args[:2], closed=closed, mask=args[2]))
    masks = np.arange(POINTS) < np.array([[POINTS], [9], [4], [2]])
    masks[0, 5] = False
    analyses, courant = noise(), 0.5 + noise(POINTS) / 5
    results = run(
        np.where(masks[:, None], analyses, np.inf), np.where(masks, courant, np.nan), masks
    )
    assert results.status.tolist() == [Status.OK] * 3 + [Status.TOO_FEW_POINTS]
    for adjusted, mask in zip(np.asarray(results.analyses[:3]), masks, strict=False):
        expected = dense_adjust(analyses[:, mask], courant[mask], closed)
        assert_allclose(adjusted[:, mask], expected, atol=1e-11)
        assert np.isnan(adjusted[:, ~mask]).all()


def test_a_batch_with_gaps_and_bad_members_keeps_its_values_and_gradient():
    batch = noise(4, 3, POINTS)
    batch[1, 1, 3:6], batch[2, 0, 0], batch[3] = np.nan, np.inf, np.nan

    def loss(courant, batch):
        results = jax.vmap(adjust, (0, None))(batch, courant)
        return jnp.nansum(results.analyses**3), results

    def dense(courant, members):
        return sum(np.sum(dense_adjust(member, courant, True) ** 3) for member in members)

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    results = gradient(0.6, batch)[1]
    assert results.status.tolist() == [0, 0, Status.INVALID_INPUT, Status.TOO_FEW_POINTS]
    assert_allclose(results.analyses[1], dense_adjust(batch[1], 0.6, True), atol=1e-11)
    assert np.isnan(results.analyses[2:]).all()
    # The second batch has no gap, so it takes the Fourier branch.
    for given, good in (batch, batch[:2]), (batch[[0, 0, 2, 3]], batch[[0, 0]]):
        slope = (dense(0.6 + 1e-6, good) - dense(0.6 - 1e-6, good)) / 2e-6
        assert_allclose(gradient(0.6, given)[0], slope, rtol=1e-6)


def test_derivatives_through_the_sweeps_match_differences_of_the_dense_solve():
    analyses = noise()
    analyses[1, 5:8] = np.nan
    point = analyses, 0.6 + noise(POINTS) / 9, np.exp(noise(seed=2))
    direction = noise(seed=3), noise(POINTS, seed=4), noise(seed=5)

    def loss(analyses, courant, weights):
        return jnp.sum(adjust(analyses, courant, closed=False, weights=weights).analyses ** 3)

    def dense(step):
        analyses, courant, weights = (x + step * dx for x, dx in zip(point, direction, strict=True))
        return np.sum(dense_adjust(analyses, courant, False, weights=weights) ** 3)

    slope = (dense(1e-6) - dense(-1e-6)) / 2e-6
    gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(*point)
    assert_allclose(sum(map(np.vdot, gradients, direction)), slope, rtol=1e-6)


def test_float32_with_a_gap():
    analyses = 5500 + 50 * noise()
    analyses[1, 5:8] = np.nan
    result = adjust(analyses.astype(np.float32), 0.6, closed=False)
    assert (result.status, result.analyses.dtype) == (Status.OK, np.float32)
    assert_allclose(result.analyses, dense_adjust(analyses, 0.6, False), atol=2e-3)


@pytest.mark.parametrize("bad", [{"weights": -1.0}, {"courant": np.nan}, {"intervals": -1.0}])
def test_bad_numbers_get_a_status(bad):
    result = general(noise(), **bad)
    assert result.status == Status.INVALID_INPUT
    assert np.isnan(result.analyses).all()


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((16,), {}, "`analyses` must have shape"),
        ((1, 16), {}, "at least 2 times"),
        ((3, 7), {"closed": False, "ends": "fixed"}, "8 points"),
        ((3, 16), {"ends": "fixed"}, "closed contour has no"),
        ((3, 16), {"weights": np.ones(16)}, "`weights` must have shape"),
        ((3, 16), {"scheme": "upwind"}, "`scheme` must be one of"),
        ((3, 16), {"scheme": "spectral", "closed": False}, "needs a closed contour"),
    ],
)
def test_wrong_shapes_and_options_are_named(shape, options, message):
    with pytest.raises(ValueError, match=message):
        adjust(np.zeros(shape), 0.5, **options)
