"""Solutions, extrema and integrals of both kinds of spline, and B-splines to and from SciPy."""

import jax
import numpy as np
import pytest
from scipy import interpolate
from scipy.optimize import brentq

from jaxsplines import Status
from jaxsplines.splines import BSpline, clamped_knots, fit_bspline, fit_spline

RNG = np.random.default_rng(0)
NODES, VALUES = np.cumsum(RNG.uniform(0.2, 2, 15)), RNG.normal(size=15)


def found(padded):
    padded = np.asarray(padded)
    count = np.isfinite(padded).sum()
    assert np.isnan(padded[count:]).all()
    return padded[:count]


@pytest.mark.parametrize("degree", [None, 3, 5])
@pytest.mark.slow
def test_solutions_and_extrema_equal_scipys(degree):
    if degree is None:
        ours, theirs = (
            fit_spline(NODES, VALUES, ends="not-a-knot"),
            interpolate.CubicSpline(NODES, VALUES),
        )
    else:
        given = interpolate.make_interp_spline(NODES, VALUES, degree)
        ours, theirs = BSpline.from_scipy(given), interpolate.PPoly.from_spline(given)
    levels = np.array([0.1, -0.8, 50])
    for level, roots in zip(levels, ours.solve(levels), strict=True):
        np.testing.assert_allclose(found(roots), theirs.solve(level, extrapolate=False), atol=1e-11)
    x, values = map(found, ours.extrema())
    np.testing.assert_allclose(x, theirs.derivative().solve(0, extrapolate=False), atol=1e-11)
    np.testing.assert_allclose(values, theirs(x), atol=1e-11)
    np.testing.assert_allclose(ours.integral(-1.0, 9.0), theirs.integrate(-1, 9), atol=1e-10)


@pytest.mark.slow
def test_solutions_in_tension_and_their_derivatives():
    def roots(scale):
        return fit_spline(NODES * (1 + scale), VALUES, time_scale=scale).solve(scale)

    spline, grid = (
        fit_spline(NODES * 1.2, VALUES, time_scale=0.2),
        1.2 * np.linspace(*NODES[[0, -1]], 999),
    )
    brackets = np.flatnonzero(np.diff(np.asarray(spline(grid)) > 0.2))
    expected = [
        brentq(lambda x: float(spline(x)) - 0.2, *grid[k : k + 2], xtol=1e-14) for k in brackets
    ]
    x, slope = jax.jvp(roots, (0.2,), (1.0,))
    np.testing.assert_allclose(found(x), expected, atol=1e-12)
    np.testing.assert_allclose(
        slope, np.nan_to_num(roots(0.2 + 1e-6) - roots(0.2 - 1e-6)) / 2e-6, atol=1e-6
    )


@pytest.mark.slow
def test_nodes_touches_and_level_stretches_count_once():
    nodes = np.arange(15.0)
    parabola = fit_spline(nodes, (nodes - 4.5) ** 2, ends="not-a-knot")
    np.testing.assert_allclose(found(parabola.solve(20.25)), [0, 9])
    np.testing.assert_allclose(found(parabola.solve(0.0)), [4.5])
    step = fit_spline(nodes, np.clip(nodes, 2, 9), shape="monotone")
    np.testing.assert_array_equal(found(step.solve(2.0)), [0, 1, 2])
    assert not len(found(step.extrema()[0]))


def test_a_corner_is_an_extremum_that_moves_with_its_knot():
    def peak(knot):
        return BSpline(clamped_knots(knot[None], 2), np.array([0.0, 3, 1]), 2).extrema()[0][0]

    assert jax.value_and_grad(peak)(np.float64(0.3)) == (0.3, 1)


def test_bsplines_go_to_and_from_scipy_with_padding_and_array_values():
    x = np.linspace(-1, 20, 30)
    padded = interpolate.splrep(NODES, VALUES, s=2)
    np.testing.assert_allclose(
        BSpline.from_scipy(padded)(x), interpolate.splev(x, padded), atol=1e-9
    )
    given = interpolate.make_interp_spline(NODES, RNG.normal(size=(15, 2, 3)))
    ours = BSpline.from_scipy(given)
    np.testing.assert_allclose(ours(x, 1), given(x, 1), atol=1e-9)
    np.testing.assert_array_equal(ours.to_scipy()(x), given(x))
    np.testing.assert_array_equal(
        ours(np.array([-np.inf, np.inf])), np.inf * np.sign(given([-1e6, 1e6]))
    )


@pytest.mark.parametrize("points", [60, 5000])
def test_least_squares_for_a_batch_of_array_values(points):
    x, y = np.linspace(0, 1, points), RNG.normal(size=(2, points, 2))
    knots = np.asarray(clamped_knots(np.linspace(0, 1, 12)[1:-1], 4))
    batch = jax.vmap(lambda y: fit_bspline(knots, x, y, 4))(y)
    expected = [interpolate.make_lsq_spline(x, own, knots)(x[:9]) for own in y]
    np.testing.assert_allclose(batch.spline(x[:9]), expected, atol=1e-12)


def test_many_points_that_barely_fix_a_coefficient_are_still_rotated():
    knots, truth = np.asarray(clamped_knots([0.5], 4)), np.arange(5.0)
    x = np.linspace(0, 1, 5000)
    fits = [
        fit_bspline(knots, top * x, interpolate.BSpline(knots, truth, 3)(top * x), 4)
        for top in (0.502, 0.5)
    ]
    np.testing.assert_allclose(fits[0].spline.coefficients, truth, atol=1e-6)
    assert fits[1].status == Status.SINGULAR
