"""A batch, its values, and the means to make an operation on them."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from ._programs import Equation

_Result = TypeVar("_Result")

LARGEST_MATRIX = 20
"""Beyond this many rows a matrix fills the vectors by itself, and the library's algebra wins."""

UNFUSED = "jaxsplines_unfused"


class Batch(NamedTuple):
    """How many members run at once, the platform, and whether they have one CPU to themselves.

    `is_apart` is true within an unfused function on that CPU.
    """

    size: int
    platform: str | None
    on_one_cpu: bool
    is_apart: bool = False

    def apart(self, function: Callable[..., _Result], *arrays: Any) -> _Result:
        """`function(*arrays)`, which a CPU compiles to loops of its own.

        Fused with its neighbours, a product would compute each of their entries many times, and
        lose its vector instructions to any slice at a variable index.
        """
        if self.is_apart or not self.on_one_cpu:
            return function(*arrays)
        if jax.__version_info__[:2] == (0, 10):  # which drops barriers before it fuses
            call = jax.jit(lambda *arrays: function(*arrays))
            return set_xla_metadata(call(*arrays), inlineable="false")  # pyright: ignore
        return lax.optimization_barrier(function(*lax.optimization_barrier(arrays)))


def unfused(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Mark a function of arrays as one that a batch runs through `Batch.apart`."""

    @wraps(function)
    def marked(*arrays: Any) -> _Result:
        return function(*arrays)

    marked.__name__ = UNFUSED
    return jax.jit(marked)


class Value(NamedTuple):
    """An array, with the batch as one more, last axis if it is `mapped`.

    If it only rearranges another value, `view` holds the operation and that value.
    """

    array: Any
    mapped: bool
    view: "tuple[Equation, Value] | None" = None

    def spread(self, size: int, shape: tuple[int, ...] | None = None) -> Array:
        """The array with a batch axis, and with each member broadcast to `shape`."""
        rank = jnp.ndim(self.array) - self.mapped
        shape = jnp.shape(self.array)[:rank] if shape is None else shape
        kept = (*range(rank), len(shape)) if self.mapped else range(rank)
        return lax.broadcast_in_dim(self.array, (*shape, size), tuple(kept))


def bind(equation: Equation, *arrays: Any, **changes: Any) -> Any:
    """The equation's operation on other operands, with `changes` to its parameters."""
    params = equation.params | changes
    # A sharding names each axis of one problem, and has served its purpose by now.
    params |= {name: None for name in ("sharding", "out_sharding") if name in params}
    return equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(params))


Rule = Callable[[Equation, Sequence[Value], Batch], Any]
"""To an operation's mapped results; or to `None`, which leaves the operation to `vmap`."""
