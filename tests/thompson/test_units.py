"""An adjustment and its status must not depend on the units or the origin of the analyses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsplines import Status
from jaxsplines.thompson import adjust, adjust_heights, adjust_pascal
from tests.thompson import test_heights as gridded
from tests.thompson.reference import dense_adjust

factors = st.floats(-8, 8).map(lambda power: 10**power)
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 1e8), (np.float32, 1e2)])
@given(seed=seeds, unit=factors, weight=factors)
def test_sweeps_with_gaps(dtype, offset, seed, unit, weight):
    random = np.random.default_rng(seed)
    analyses, weights = random.normal(size=(3, 16)), np.exp(random.normal(size=(3, 16)))
    analyses[1, 4:9] = np.nan
    courant, intervals = np.full((2, 16), 0.6, dtype), np.ones(2, dtype)
    options = {"weights": dtype(weight * weights), "intervals": intervals, "closed": True}
    found = adjust(dtype(unit * (analyses + offset)), courant, **options)
    assert found.status == Status.OK
    expected = dense_adjust(analyses, courant[0, 0].item(), True, "centred", weights)
    error = 20 * offset * np.finfo(dtype).eps
    assert_allclose(np.float64(found.analyses) / unit - offset, expected, atol=error)


@settings(max_examples=60)
@given(seed=seeds, unit=factors, courant=st.floats(0, 2.5).map(lambda power: 10**power))
def test_the_single_equation_is_right_or_says_not(seed, unit, courant):
    analyses = np.random.default_rng(seed).normal(size=(5, 24))
    found = adjust_pascal(unit * (analyses + 1e8), courant, closed=False)
    assert found.status == Status.OK or courant > 5
    if found.status == Status.OK:
        expected = dense_adjust(analyses, courant, False)
        assert_allclose(found.analyses / unit - 1e8, expected, atol=1e-6)


@settings(max_examples=5)
@given(unit=factors, length=factors, weight=factors)
def test_gridded_heights_with_a_gap(unit, length, weight):
    heights = gridded.with_errors(gridded.rossby_wave()[0])
    heights[2, 8:16, 10:18] = np.nan

    def adjusted(unit, length, weight, offset):
        # With the interval in proportion, the air crosses as many grid lengths.
        found = adjust_heights(
            unit * (heights + offset),
            [length * gridded.SPACING] * 2,
            gridded.INTERVAL * length**2 / unit,
            np.full(25, gridded.F0),
            weights=weight,
            smoothing=400e3 * length,
            anchor_length=1000e3 * length,
        )
        assert found.status == Status.OK
        return found.heights / unit - offset

    assert_allclose(adjusted(unit, length, weight, 1e8), adjusted(1, 1, 1, 0), atol=1e-5)
