"""A search must end at the same curve whatever the units and origin of its data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplines import Status
from jaxsplines.splines import fit_bounded, fit_bounded_reference, fit_slalom
from tests.splines import test_bounded as bounded
from tests.splines import test_slalom as slalom

factors = st.floats(-8, 8).map(lambda power: 10**power)
units = given(seed=st.integers(0, 10**6), across=factors, up=factors)
precisions = pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 2e-3)])


def bounded_problem(seed):
    return bounded.random_problem(seed, bounded.KINDS[seed % 4]), [0.2, 3.0, np.inf][seed % 3]


@precisions
@units
def test_bounded_fits(dtype, error, seed, across, up):
    (nodes, lower, upper), scale = bounded_problem(seed)
    offset = 1e6 if dtype == np.float64 else 1e2
    moved = across * nodes, up * (lower + offset), up * (upper + offset)
    found = bounded.fit(*map(dtype, moved), scale * across)
    assert found.status == Status.OK
    expected = bounded.fit(nodes, lower, upper, scale).spline.values
    assert_allclose(np.float64(found.spline.values) / up - offset, expected, atol=10 * error)


@units
def test_the_papers_iteration(seed, across, up):
    (nodes, lower, upper), scale = bounded_problem(seed)
    moved = across * nodes, up * (lower + 1e6), up * (upper + 1e6)
    found = fit_bounded_reference(*moved, time_scale=scale * across)
    expected = bounded.fit(nodes, lower, upper, scale).spline
    assert_allclose(found.values / up - 1e6, expected.values, atol=1e-6)
    assert_allclose(found.slopes * across / up, expected.slopes, atol=1e-6)


@precisions
@units
def test_slalom_routes_and_crossings(dtype, error, seed, across, up):
    time, height = slalom.random_flight(seed, "waver")
    expected, mask = slalom.fit(time, height - 9000), np.arange(slalom.SIZE) < len(time)
    offset = 1e6 if dtype == np.float64 else 0
    numbers = across * time, up * (height - 9000 + offset), np.full(len(time), 30 * across)
    time, height, half_gate = (dtype(slalom.pad(array)) for array in numbers)
    found = fit_slalom(time, height, half_gate=half_gate, time_scale=120 * across, mask=mask)
    assert found.status == Status.OK
    assert_array_equal(np.asarray(found.ascending)[mask], expected.ascending)
    assert_allclose(np.float64(found.energy) / up**2, expected.energy, rtol=10 * error)
    assert_allclose(np.float64(found.time)[mask] / across, expected.time, atol=600 * error)


def test_a_long_bounded_fit_meets_the_optimality_conditions():
    nodes, lower, upper = bounded.random_problem(0, "rounded", 20_000)
    fit = fit_bounded(nodes, lower, upper, time_scale=3.0)
    values, jumps = np.asarray(fit.spline.values), np.asarray(fit.spline.jumps())
    assert fit.status == Status.OK
    assert np.all((lower <= values) & (values <= upper))
    assert_allclose(values[jumps > 1e-5], lower[jumps > 1e-5], rtol=1e-14)
    assert_allclose(values[jumps < -1e-5], upper[jumps < -1e-5], rtol=1e-14)
