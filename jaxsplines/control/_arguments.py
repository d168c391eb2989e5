"""Arguments in the forms that users give, turned into one array per time step.

The rank of an argument alone says what it is, so a square shape is never ambiguous.
"""

from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import as_floats, require_shape
from .._linalg import dot, invert_definite, matmul, matvec, symmetrise


def named_floats(**values: Any) -> dict[str, Any]:
    """`as_floats` by name, leaving `None` as it is."""
    given = {name: value for name, value in values.items() if value is not None}
    return values | dict(zip(given, as_floats(*given.values()), strict=True))


def all_finite(*trees: Any) -> Bool[Array, ""]:
    """Whether every entry of every array is finite."""
    flags = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees))
    return reduce(jnp.logical_and, flags, jnp.asarray(True))


def as_state(name: str, state: Array, size: int | str = "n") -> Float[Array, " n"]:
    """A state vector; a number is a vector of one."""
    state = jnp.atleast_1d(state)
    require_shape(name, state, (size,))
    if state.size == 0:
        raise ValueError(f"`{name}` is empty")
    return state


def as_series(name: str, series: Array) -> Array:
    """Values at times 0 to N, one row each; a flat array has one value a time."""
    require_shape(name, series, ("N + 1", "m"), ("N + 1",))
    if len(series) < 2:
        raise ValueError(f"`{name}` needs a row for each time 0 to N >= 1, not {series.shape}")
    return series if series.ndim == 2 else series[:, None]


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


def _require_weight_shape(name: str, weight: Array, steps: int, size: int) -> None:
    require_shape(name, weight, (), (size,), (size, size), (steps, size, size))


def weight_per_step(
    name: str, weight: Array, steps: int, size: int
) -> tuple[Float[Array, "steps size size"], Bool[Array, ""]]:
    """From a number, a diagonal, a matrix or one a step; and whether all are positive definite."""
    _require_weight_shape(name, weight, steps, size)
    if weight.ndim < 2:
        definite = (weight > 0).all()
        weight = jnp.diag(jnp.broadcast_to(weight, (size,)))
    else:
        weight = jax.vmap(symmetrise)(weight if weight.ndim == 3 else weight[None])
        definite = all_finite(jax.vmap(invert_definite)(weight))
    return jnp.broadcast_to(weight, (steps, size, size)), definite


def restrict(matrix: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """`matrix` in the kept rows and columns, and the identity elsewhere."""
    return jnp.where(kept[:, None] & kept[None], matrix, jnp.eye(len(kept), dtype=matrix.dtype))


class InverseCovariance(eqx.Module):
    """The inverse covariance of the components that are present. Methods take one time's."""

    present: Bool[Array, "... m"]
    inverse: Float[Array, "... m"] | Float[Array, "... m m"]

    def weigh(self, errors: Array) -> Array:
        """The inverse covariance times a vector or a matrix, whose absent rows do not count."""
        if errors.ndim == 1:
            return self.weigh(errors[:, None])[:, 0]
        errors = jnp.where(self.present[:, None], errors, 0)
        if self.inverse.ndim == 1:
            return self.inverse[:, None] * errors
        return matmul(self.inverse, errors)

    def cost(self, errors: Float[Array, " m"]) -> Float[Array, ""]:
        """Half the weighted square of the errors."""
        errors = jnp.where(self.present, errors, 0)
        return dot(errors, self.weigh(errors)) / 2


def invert_covariance(
    name: str, covariance: Array, present: Bool[Array, "times m"]
) -> tuple[InverseCovariance, Bool[Array, ""], Bool[Array, ""]]:
    """The precision at each time, and whether the part in use is finite and positive definite."""
    times, size = present.shape
    _require_weight_shape(name, covariance, times, size)
    if covariance.ndim < 2:
        used = jnp.where(present, jnp.broadcast_to(covariance, present.shape), 1)
        return InverseCovariance(present, 1 / used), all_finite(used), (used > 0).all()
    # Absent components leave the covariance before it is inverted, not the inverse afterwards.
    used = jax.vmap(restrict)(jnp.broadcast_to(covariance, (times, size, size)), present)
    inverse = jax.vmap(lambda matrix: invert_definite(symmetrise(matrix)))(used)
    return InverseCovariance(present, inverse), all_finite(used), all_finite(inverse)


def in_use(present: Bool[Array, "times m"], terminal: bool) -> Bool[Array, "times m"]:
    """The observations that count: the paper's end condition ignores the last row."""
    return present if terminal else present.at[-1].set(False)


def apply(matrix: Array | None, operand: Array, *, transpose: bool = False) -> Array:
    """`matrix @ operand`, where `None` is the identity and costs nothing."""
    if matrix is None:
        return operand
    return (matvec if operand.ndim == 1 else matmul)(matrix.T if transpose else matrix, operand)


def half_square(weight: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, ""]:
    """`vector' weight vector / 2`."""
    return dot(vector, matvec(weight, vector)) / 2


def at_time(tree: Any, index: int | slice) -> Any:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
