import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsplines._numerics._linalg import (
    inverse_or_zero,
    invert_definite,
    matmul,
    matvec,
    solve_definite,
)


@jax.jit
def everything(matrix, right):
    return (
        matmul(matrix, right),
        matvec(matrix, right[:, 0]),
        solve_definite(matrix, right),
        invert_definite(matrix),
    )


@pytest.mark.parametrize("size", [1, 4, 9])
def test_unrolled_and_library_sizes_match_numpy_and_flag_an_indefinite_matrix(size):
    random = np.random.default_rng(size)
    factor, right = random.normal(size=(size, size)), random.normal(size=(size, 3))
    matrix = factor @ factor.T + np.eye(size)
    inverse = np.linalg.inv(matrix)
    expected = matrix @ right, matrix @ right[:, 0], inverse @ right, inverse
    for found, wanted in zip(everything(matrix, right), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)

    barely_indefinite = matrix - 1.001 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    assert np.isnan(everything(barely_indefinite, right)[2]).all()


guarded = jax.jit(inverse_or_zero)


@pytest.mark.parametrize(("rows", "dtype"), [(5, np.float32), (5, np.float64), (9, np.float32)])
@given(seed=st.integers(0, 10**6))
def test_the_rank_test_is_blind_to_the_units_of_each_column(rows, dtype, seed):
    random = np.random.default_rng(seed)
    matrix = 4 * np.eye(rows, 5) + random.uniform(-1, 1, (rows, 5))
    units = 10 ** random.uniform(-8, 8, 5)
    found = units[:, None] * np.asarray(guarded((matrix * units).astype(dtype)))
    np.testing.assert_allclose(found, np.linalg.pinv(matrix), atol=100 * np.finfo(dtype).eps)
    matrix[:, seed % 5] = np.delete(matrix, seed % 5, axis=1) @ random.normal(size=4)
    assert not guarded((matrix * units).astype(dtype)).any()
