"""Arguments in the forms that users give, turned into one array per time step.

The rank of an argument alone says what it is, so a square shape is never ambiguous.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics._arrays import require_shape, require_type
from .._numerics._linalg import invert_definite, matmul, matvec, symmetrise


def all_finite(*trees: Any) -> Bool[Array, ""]:
    """Whether every entry of every array is finite."""
    flags = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees))
    return reduce(jnp.logical_and, flags, jnp.asarray(True))


def require_key(key: Any) -> None:
    """Raise `TypeError` unless `key` can be a random key."""
    require_type("key", key, jax.Array | np.ndarray, "a random key, such as `jax.random.key(0)`")


def as_state(name: str, state: Array, size: int | str = "n") -> Float[Array, " n"]:
    """A state vector; a number is a vector of one."""
    state = jnp.atleast_1d(state)
    require_shape(name, state, (size,))
    if state.size == 0:
        raise ValueError(f"`{name}` is empty")
    return state


def vector_per_step(name: str, vector: Array, steps: int, size: int) -> Float[Array, "steps size"]:
    """From a number, one vector, or one vector a step."""
    require_shape(name, vector, (), (size,), (steps, size))
    return jnp.broadcast_to(vector, (steps, size))


def matrix_per_step(
    name: str, matrix: Array, steps: int, rows: int, columns: int | str
) -> Float[Array, "steps rows columns"]:
    """From a multiple of the identity, one matrix, or one matrix a step."""
    if matrix.ndim == 0 and (isinstance(columns, str) or columns == rows):
        matrix = matrix * jnp.eye(rows, dtype=matrix.dtype)
    require_shape(name, matrix, (rows, columns), (steps, rows, columns))
    return jnp.broadcast_to(matrix, (steps, *matrix.shape[-2:]))


def weight_per_step(
    name: str, weight: Array, steps: int, size: int
) -> tuple[Array, Bool[Array, ""]]:
    """A diagonal or a matrix for each step, as given; and whether all are positive definite."""
    require_shape(name, weight, (), (size,), (size, size), (steps, size, size))
    if weight.ndim < 2:
        return jnp.broadcast_to(weight, (steps, size)), (weight > 0).all()
    weight = jax.vmap(symmetrise)(weight if weight.ndim == 3 else weight[None])
    definite = all_finite(jax.vmap(invert_definite)(weight))
    return jnp.broadcast_to(weight, (steps, size, size)), definite


def restrict(matrix: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """`matrix` in the kept rows and columns, and the identity elsewhere."""
    return jnp.where(kept[:, None] & kept[None], matrix, jnp.eye(len(kept), dtype=matrix.dtype))


def in_use(present: Bool[Array, "times m"], terminal: bool) -> Bool[Array, "times m"]:
    """The observations that count: the paper's end condition ignores the last row."""
    return present if terminal else present.at[-1].set(False)


def apply(matrix: Array | None, operand: Array, *, transpose: bool = False) -> Array:
    """`matrix @ operand`, where `None` is the identity and costs nothing."""
    if matrix is None:
        return operand
    return (matvec if operand.ndim == 1 else matmul)(matrix.T if transpose else matrix, operand)


def at_time(tree: Any, index: int | slice | Array) -> Any:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
