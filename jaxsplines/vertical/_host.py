"""The thin layer around the kernels, for arguments whose values are known.

Operators are built once and used for a whole forecast, so it is worth building them in float64
whatever the caller's precision, and refusing bad levels outright. Traced values pass straight
through to the kernel, which answers with a status.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._numerics._arrays import as_floats, as_integer, is_traced, real_array
from .._status import Status
from ._levels import SURFACE_LIMIT

Result = TypeVar("Result")


@contextmanager
def _float64_on_cpu() -> Iterator[None]:
    device = None
    with suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out.
        device = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(True), jax.default_device(device):
        yield


def call_precisely(
    kernel: Callable[..., Result], optional: Collection[str] = (), **arrays: Any
) -> Result:
    """`kernel(*arrays.values())`, where the `optional` arrays may be None.

    Known values are worked on in float64 and the result is rounded once, to their dtype.
    """
    if is_traced(arrays):
        return kernel(*as_floats(**arrays, optional=optional))

    # Step outside any enclosing `jit`, so that it sees finished constants and no float64.
    with jax.core.eval_context():
        dtype = as_floats(**arrays, optional=optional)[0].dtype
        with _float64_on_cpu():
            wide = (None if a is None else np.asarray(a, np.float64) for a in arrays.values())
            result = jax.device_get(kernel(*wide))
        kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype))),
            eqx.filter(result, eqx.is_array),
        )


def _require_increasing(name: str, values: Any, *, ends_allowed: bool = False) -> None:
    """Raise `InputError` if known `values` do not rise strictly between 0 and 1."""
    if values is None or is_traced(values):
        return
    values = np.asarray(real_array(name, values), np.float64)
    if values.ndim != 1:
        return
    inside = (
        (values >= 0) & (values <= SURFACE_LIMIT) if ends_allowed else (values > 0) & (values < 1)
    )
    if not inside.all():
        index = int(np.argmin(inside))
        raise InputError(
            f"{name}[{index}] is {values[index]:.10g}, but {name} are pressures over the surface"
            f" pressure and must lie {'' if ends_allowed else 'strictly '}between 0 and 1"
        )
    steps = np.diff(values)
    if (steps <= 0).any():
        index = int(np.argmax(steps <= 0))
        raise InputError(
            f"{name} are {'repeated' if steps[index] == 0 else 'unsorted'}: {name}[{index}] is"
            f" {values[index]:.10g} and the next is {values[index + 1]:.10g}; they must be strictly"
            " increasing, from the top down"
        )


def build_on_levels(
    kernel: Callable[..., Result], order: Any, optional: Collection[str] = (), **arrays: Any
) -> Result:
    """`call_precisely`, with `InputError` for known levels that are bad or give no operators."""
    _require_increasing("levels", arrays["levels"])
    _require_increasing("half_levels", arrays.get("half_levels"), ends_allowed=True)
    kernel = partial(kernel, order=as_integer("order", order))
    result: Any = call_precisely(kernel, optional, **arrays)
    if is_traced(result) or int(result.status) == Status.OK:
        return result
    causes = {
        Status.INVALID_INPUT: "knots must lie strictly between the ends, half levels must enclose"
        " the levels, extrapolation weights must sum to 1, and every number must be finite",
        Status.NOT_INCREASING: "the knots are unsorted",
        Status.SINGULAR: "the projection is singular; the levels must interlace the knots"
        " (Schoenberg-Whitney), so move the knots or lower the order",
    }
    raise InputError(f"cannot build the operators: {causes[Status(int(result.status))]}")


def any_singular(*inverses: Array) -> Array:
    """Whether any result of `inverse_or_zero` is the zero matrix."""
    return jnp.stack([jnp.all(inverse == 0) for inverse in inverses]).any()


def blank_unless_ok(status: Array, *arrays: Array) -> tuple[Array, ...]:
    """The arrays, or NaN in their place if the status is a failure."""
    return tuple(jnp.where(status == Status.OK, array, jnp.nan) for array in arrays)
