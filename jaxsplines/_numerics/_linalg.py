"""Matrix algebra for the bodies of sweeps, and the one guarded inverse.

Under `vmap`, a library product or factorisation of tiny matrices costs one call per member. Written
out row by row it becomes elementwise arithmetic, which XLA fuses and vectorises. Larger matrices go
to the library, so that compilation stays quick. Each function takes one matrix, not a stack.
"""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from ._batch_last import unfused
from ._implicit import frozen, implicit

_LARGEST_UNROLLED = 8


def _is_small(*sizes: int) -> bool:
    return all(0 < size <= _LARGEST_UNROLLED for size in sizes)


def matmul(left: Float[Array, "i k"], right: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """`left @ right`, at full precision on every device."""
    if not _is_small(*left.shape, *right.shape):
        return jnp.matmul(left, right, precision="highest")
    return matmul_by_rows(left, right)


@unfused
def matmul_by_rows(left: Array, right: Array) -> Array:
    """A product over a short axis, as elementwise arithmetic that XLA fuses."""
    return reduce(jnp.add, (left[:, k : k + 1] * right[k : k + 1] for k in range(len(right))))


def matvec(matrix: Float[Array, "i k"], vector: Float[Array, " k"]) -> Float[Array, " i"]:
    """`matrix @ vector`, at full precision on every device."""
    if not _is_small(*matrix.shape):
        return matmul(matrix, vector[:, None])[:, 0]
    return _small_image(matrix, vector)


@unfused
def _small_image(matrix: Array, vector: Array) -> Array:
    return reduce(jnp.add, (matrix[:, k] * vector[k] for k in range(len(vector))))


def dot(left: Float[Array, " k"], right: Float[Array, " k"]) -> Float[Array, ""]:
    """`left @ right`, at full precision on every device."""
    return matvec(left[None], right)[0]


def symmetrise(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric part of `matrix`."""
    return (matrix + matrix.T) / 2


def solve_definite(matrix: Float[Array, "n n"], right: Float[Array, "n j"]) -> Float[Array, "n j"]:
    """Solve `matrix @ x = right` for a symmetric matrix; NaN unless it is positive definite."""
    size = len(matrix)
    if not _is_small(size):
        return cho_solve((jnp.linalg.cholesky(matrix), True), right)
    # Gauss-Jordan elimination. The pivots are all positive exactly when the matrix is definite,
    # and then no exchange of rows is needed. Each pass drops the column that it has cleared.
    rows = jnp.concatenate([matrix, right], axis=1)
    for k in range(size):
        scale = 1 / jnp.where(rows[k, 0] > 0, rows[k, 0], jnp.nan)
        rows = _eliminate(rows, rows[k : k + 1, 1:], scale, (np.arange(size) == k)[:, None])
    return rows


@unfused
def _eliminate(rows: Array, pivot_row: Array, scale: Array, is_pivot_row: Array) -> Array:
    pivot_row *= scale
    return jnp.where(is_pivot_row, pivot_row, rows[:, 1:] - rows[:, :1] * pivot_row)


def solve_and_invert(matrix: Float[Array, "n n"], right: Array) -> tuple[Array, Array]:
    """`solve_definite`, and the inverse from the same elimination."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if _is_small(len(matrix)):
        solved = solve_definite(matrix, jnp.concatenate([right, identity], axis=1))
        return solved[:, : right.shape[1]], solved[:, right.shape[1] :]
    # Side by side, these two would be wide enough for the library to start threads, and lose.
    lower = jnp.linalg.cholesky(matrix)
    root = solve_triangular(lower, identity, lower=True)
    return cho_solve((lower, True), right), matmul(root.T, root)


def invert_definite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a symmetric matrix; NaN unless it is positive definite."""
    return symmetrise(solve_definite(matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))


def has_full_rank(magnification: Array, terms: Array) -> Array:
    """The rank test: whether rounding stays below a few percent of a least-squares solution.

    `magnification` is the norm of the inverse once each column has unit length, so no unit enters.
    The fullest column has `terms` entries that are not zero.
    """
    dtype = magnification.dtype
    return magnification * jnp.sqrt(terms.astype(dtype)) * jnp.finfo(dtype).eps < 0.03


def inverse_or_zero(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """The least-squares inverse; zero, with zero derivative, unless the columns are independent."""
    held, (rows, columns) = frozen(matrix), matrix.shape
    if rows < columns:
        return jnp.zeros_like(held.T)
    if rows == columns:  # Elimination keeps the digits of a collocation inverse's small entries.
        inverse = jnp.linalg.inv(held)
    else:
        q, r = jnp.linalg.qr(held)
        inverse = solve_triangular(r, q.T)
    magnification = jnp.linalg.norm(jnp.linalg.norm(held, axis=0)[:, None] * inverse)
    independent = has_full_rank(magnification, jnp.count_nonzero(held, axis=0).max())
    return implicit(jnp.where(independent, inverse, 0), matrix, _change_of_inverse)


def _change_of_inverse(inverse: Array, matrix: Array, change: Array) -> Array:
    along = -matmul(matmul(inverse, change), inverse)
    if matrix.shape[0] == matrix.shape[1]:
        return along
    across = change.T - matmul(matmul(change.T, matrix), inverse)
    return along + matmul(matmul(inverse, inverse.T), across)


def fixed_noise(shape: tuple[int, ...], dtype: Any, seed: Any = 0) -> Array:
    """Fixed numbers that pass for independent ones of unit variance. None is near zero.

    A hash of the index, which compiles far more quickly than `jax.random`.
    """
    first = jnp.asarray(seed, jnp.uint32) * np.uint32(0x9E3779B9) + np.uint32(1)
    bits = first + jnp.arange(math.prod(shape), dtype=jnp.uint32)
    for factor in 0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F:
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    uniform = ((bits >> 9).astype(dtype) + 0.5) / 2**22 - 1
    return (uniform + jnp.sign(uniform) / 2).reshape(shape) * (12 / 13) ** 0.5
