import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate as scipy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.splines import (
    BSpline,
    bspline_basis,
    bspline_integrals,
    bspline_projection,
    clamped_knots,
    fit_bspline,
    schoenberg_whitney,
)
from tests.lowering import assert_lowers

X = np.array([0, 0.1, 0.2, 0.33, 0.5, 0.61, 0.8, 0.93, 1])
KNOTS = np.r_[[0.0] * 4, 0.3, 0.5, 0.7, [1.0] * 4]
SITES = np.linspace(0, 1, 12)


def scipy_basis(knots, order):
    return scipy.BSpline(knots, np.eye(len(knots) - order), order - 1)


@pytest.mark.parametrize(("order", "derivative"), [(1, 0), (2, 2), (4, 0), (4, 3), (7, 2)])
def test_values_and_derivatives_with_repeated_knots_match_scipy(order, derivative):
    knots = clamped_knots([0.2, 0.5, 0.5, 0.5, 0.8], order)
    expected = scipy_basis(np.asarray(knots), order)(X, derivative)
    assert_allclose(bspline_basis(knots, X, order, derivative=derivative), expected, atol=1e-11)


@given(st.lists(st.integers(1, 9), min_size=3, max_size=3))
def test_integrals_match_scipy_on_any_knots(tenths):
    knots = np.r_[[0.0] * 4, np.sort(tenths) / 10, [1.0] * 4]
    reference, found = scipy_basis(knots, 4), bspline_integrals(knots, X, 4)
    assert_allclose(found.from_start, [reference.integrate(0, x) for x in X], atol=1e-15)
    assert_allclose(found.from_end, [reference.integrate(1, x) for x in X], atol=1e-15)
    assert_allclose(found.total, reference.integrate(0, 1), atol=1e-15)


def test_unclamped_knots_give_whole_splines_that_vanish_outside():
    knots, x = np.linspace(0.1, 0.85, 11) ** 1.1, X
    elements = [scipy.BSpline.basis_element(knots[i : i + 5], extrapolate=False) for i in range(7)]
    values = np.nan_to_num([element(x) for element in elements]).T
    integrals = np.array([[element.integrate(0, end) for element in elements] for end in x])
    assert_allclose(bspline_basis(knots, x, 4), values, atol=1e-15)
    assert_allclose(bspline_integrals(knots, x, 4).from_start, integrals, atol=1e-15)


@pytest.mark.parametrize("knots", [KNOTS, np.linspace(0.1, 0.85, 11) ** 1.1])
def test_a_spline_and_its_antiderivative_are_scipys_on_any_knots(knots):
    spline, reference = (
        kind(knots, np.cos(np.arange(7)), k) for kind, k in [(BSpline, 4), (scipy.BSpline, 3)]
    )
    assert_allclose(spline(X), reference(X))
    assert_allclose(spline(X, extrapolate=False), reference(X, extrapolate=False))
    assert_allclose(spline.antiderivative()(X), reference.antiderivative()(X), atol=1e-14)


def test_too_few_splines_for_a_base_interval_are_taken_whole():
    knots = [0, 0.2, 0.5, 1]
    spline, reference = BSpline(knots, [1], 3), scipy.BSpline.basis_element(knots)
    assert_allclose(spline(X), reference(X), atol=1e-15)
    assert_allclose(spline.antiderivative()(X), [reference.integrate(0, x) for x in X], atol=1e-15)
    assert_allclose(fit_bspline(knots, X, 2 * reference(X), 3).spline.coefficients, [2])


def test_a_spline_extrapolates_like_scipy_or_gives_nan():
    coefficients, x = np.cos(np.arange(7)), np.array([-1, 0, 0.4, 1, 2])
    spline, reference = BSpline(KNOTS, coefficients, 4), scipy.BSpline(KNOTS, coefficients, 3)
    assert_allclose(spline(x, 1), reference(x, 1))
    assert_allclose(spline(x, extrapolate=False), reference(x, extrapolate=False))
    assert_allclose(jax.vmap(jax.grad(spline))(x), reference(x, 1))


def test_knot_gradient_at_a_double_knot_matches_differences():
    def knots(position, array):
        return array.concatenate([KNOTS[:4], array.array([0.3, position, position]), KNOTS[-4:]])

    def total(position):
        moved = knots(position, jnp)
        return jnp.sum(bspline_basis(moved, X, 4) ** 2 + bspline_integrals(moved, X, 4).from_start)

    def reference(position):
        splines = scipy_basis(knots(position, np), 4)
        return np.sum(splines(X) ** 2 + [splines.integrate(0, x) for x in X])

    slope = (reference(0.55 + 1e-6) - reference(0.55 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(total))(0.55), slope, rtol=1e-7)


def test_unsorted_knots_give_nan_and_wrong_shapes_are_named():
    assert np.isnan(bspline_basis(KNOTS[::-1], X, 4)).all()
    with pytest.raises(ValueError, match="at least 5 `knots`"):
        bspline_basis([0, 1, 2, 3], X, 4)
    with pytest.raises(ValueError, match="`order` must be at least 1"):
        bspline_basis(KNOTS, X, 0)
    with pytest.raises(ValueError, match=r"`coefficients` must have shape \(7,\)"):
        BSpline(KNOTS, np.ones(6), 4)


def fit(x=SITES, y=None, weights=1.0, knots=KNOTS):
    y = np.sin(5 * x) if y is None else y
    return fit_bspline(knots, x, y, 4, weights=np.broadcast_to(weights, 12))


def test_weighted_least_squares_matches_scipy():
    weights = 1 + SITES
    expected = scipy.make_lsq_spline(SITES, np.sin(5 * SITES), KNOTS, w=weights**0.5)
    assert_allclose(fit(weights=weights).spline.coefficients, expected.c, atol=1e-13)


def test_interpolation_matches_scipy_whatever_the_padding():
    x, y = (
        np.r_[X[[0, 1, 3, 4, 5, 7, 8]], 0.5, 0.5, np.nan, 9, 9],
        np.r_[1:8, [np.nan] * 3, 0, np.inf],
    )
    result = fit(x, y, np.r_[[1] * 10, 0, 0])
    expected = scipy.make_interp_spline(x[:7], y[:7], t=KNOTS)
    assert result.status == Status.OK
    assert_allclose(result.spline.coefficients, expected.c, atol=1e-12)


def test_sobolev_smoothing_matches_scipys_smoothing_spline():
    knots, y = np.r_[0, 0, 0, X, 1, 1, 1], np.sin(5 * X)
    projection = bspline_projection(knots, X, 4, smoothing=0.003)
    expected = scipy.make_smoothing_spline(X, y, lam=0.003)
    assert_allclose(projection.matrix @ y, expected.c, atol=1e-12)


def smooth(knots, x, y, smoothing, weight=1.0):
    """The coefficients by the banded route and by the dense one, and their statuses."""
    options = {"smoothing": smoothing, "weights": weight}
    banded, dense = (
        fit_bspline(knots, x, y, 4, **options),
        bspline_projection(knots, x, 4, **options),
    )
    found = banded.spline.coefficients, np.asarray(dense.matrix) @ y
    return np.array(found), [banded.status, dense.status]


def test_smoothing_on_unclamped_knots_leaves_a_line_alone():
    knots, x = np.arange(15.0), np.linspace(3, 11, 9)
    for coefficients in smooth(knots, x, 7 - x / 2, 1.0)[0]:
        assert_allclose(coefficients, 7 - knots[2:-2] / 2)
    assert smooth(knots, x - 0.5, x, 1.0)[1][0] == Status.INVALID_INPUT


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@given(st.integers(0, 10**6))
def test_a_fit_and_its_status_do_not_depend_on_units(dtype, tolerance, seed):
    random = np.random.default_rng(seed)
    length, size, weight = 10 ** random.uniform(-8, 8, 3)
    strength, y = 10 ** random.uniform(-5, 1), random.normal(size=9) + 100
    knots, mixed = np.r_[0, 0, 0, X, 1, 1, 1], random.permutation(9)

    def scaled(x):
        numbers = knots * length, x * length, y[mixed] * size, strength * weight * length**3, weight
        return smooth(*map(dtype, numbers))

    found, statuses = scaled(X[mixed])
    expected = scipy.make_smoothing_spline(X, y, lam=strength).c
    assert statuses == [Status.OK] * 2
    assert_allclose(found / size, [expected] * 2, atol=tolerance * 100)
    assert_allclose(found[0] / size, expected, atol=tolerance)
    # Data at one point leave the slope of a line free, however smooth it must be.
    assert scaled(np.full(9, X[seed % 9]))[1] == [Status.SINGULAR] * 2


def test_a_fit_and_its_gradient_take_memory_linear_in_points_and_knots():
    def total(knots, x):
        return fit_bspline(knots, x, x, 4, smoothing=1.0).spline.coefficients.sum()

    text = jax.jit(jax.grad(total, (0, 1))).lower(np.zeros(2004), np.zeros(100_000)).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    assert max(np.prod([int(n) for n in s.split("x")[:-1]]) for s in shapes) <= 10 * 104_000


def test_bad_data_get_a_status_and_spare_the_batch_gradient():
    assert fit(SITES / 5).status == Status.SINGULAR  # No data under most of the splines.
    assert fit(SITES * 2).status == Status.INVALID_INPUT
    assert fit(y=np.full(12, np.inf)).status == Status.INVALID_INPUT
    assert fit(knots=KNOTS[::-1]).status == Status.NOT_INCREASING

    def total(knots):
        fits = jax.vmap(lambda x: fit_bspline(knots, x, jnp.sin(5 * x), 4))
        return jnp.nansum(fits(np.stack([SITES, SITES / 5])).spline.coefficients)

    step = 1e-6 * np.eye(11)[5]
    lower, upper = (
        scipy.make_lsq_spline(SITES, np.sin(5 * SITES), KNOTS + s).c for s in (-step, step)
    )
    assert_allclose(jax.jit(jax.grad(total))(KNOTS)[5], np.sum(upper - lower) / 2e-6, rtol=1e-6)


@given(st.lists(st.integers(0, 10), min_size=9, max_size=9))
def test_schoenberg_whitney_is_full_rank(tenths):
    x = np.array(tenths) / 10
    full_rank = np.linalg.matrix_rank(scipy_basis(KNOTS, 4)(x)) == 7
    assert schoenberg_whitney(KNOTS, x, 4) == full_rank


def test_every_kernel_lowers_in_float32():
    def kernels(internal, x):
        knots = clamped_knots(internal, 3)
        spline = fit_bspline(knots, x, x, 3, smoothing=0.1).spline
        assert spline(x).dtype == np.float32
        return (
            spline.antiderivative()(x, 1),
            bspline_basis(knots, x, 3),
            bspline_integrals(knots, x, 3),
            bspline_projection(knots, x, 3, smoothing=0.1),
            schoenberg_whitney(knots, x, 3),
        )

    assert_lowers(kernels, KNOTS[4:7], X)
