import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplines._numerics._banded import factorise

pytestmark = pytest.mark.usefixtures("each_form")


@jax.jit
def solve(band, right):
    factor = factorise(band)
    return factor.solve(right), factor.left_out()


@pytest.mark.parametrize(("size", "width"), [(3, 5), (9, 2), (16, 3), (53, 6)])
def test_a_band_with_empty_and_repeated_rows_is_solved(size, width):
    random = np.random.default_rng(size)
    rows = np.triu(np.tril(random.normal(size=(size, size + width)), width - 2)) + 3 * np.eye(
        size, size + width
    )
    rows[:, width - 1 :] += np.eye(size, size + 1)
    rows[0] = 0
    rows[-2:] = np.eye(1, size + width, size - 1)
    matrix = rows @ rows.T
    band = np.stack([np.pad(matrix.diagonal(d), (0, min(d, size))) for d in range(width)], axis=1)
    right = matrix @ random.normal(size=size)
    found, left_out = solve(band, right)
    assert_allclose(matrix @ found, right, atol=1e-11)
    assert np.sum(left_out) == size - np.linalg.matrix_rank(matrix) == 2
    assert not np.asarray(found)[left_out].any()
