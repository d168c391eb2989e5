"""Trace-time handling of arguments: one floating dtype, and errors that name the argument."""

import operator
from collections.abc import Collection, Sequence
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, Never, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, WrongTypeError

if TYPE_CHECKING:

    class _Convertible(Protocol):
        def __array__(self) -> np.ndarray: ...

    # What else a caller may pass for an array: numbers, lists, pandas columns.
    Given = complex | Sequence[Any] | _Convertible
    # Adds nothing to a type, as in `int | Checked`.
    Checked = Never
else:
    # The function judges its arguments itself, so a checker at run time must let them through.
    Given = Checked = Any


def as_floats(
    *, missing: Collection[str] = (), optional: Collection[str] = (), **named: Any
) -> tuple[Array, ...]:
    """The named arguments, in order, as arrays of one floating dtype.

    Floating arrays decide it. Python numbers, lists and integer arrays follow them, or take
    JAX's default where there are none. In the arguments listed in `missing`, NaN marks a missing
    value and masked entries become NaN. Those listed in `optional` may be `None`, and stay so.
    """
    typed = [
        value
        for value in named.values()
        if isinstance(value, jax.Array | np.ndarray | np.generic)
        and jnp.issubdtype(value.dtype, jnp.floating)
    ]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*(_unmasked(value) for value in typed), float)
    if jnp.finfo(dtype).bits < 32:
        dtype = jnp.float32
    return tuple(  # pyright: ignore[reportReturnType]
        None
        if value is None and name in optional
        else jnp.asarray(real_array(name, value, missing=name in missing), dtype)
        for name, value in named.items()
    )


def as_flags(name: str, value: Any) -> Array:
    """An argument of truth values, such as a mask, as a boolean array."""
    return jnp.asarray(real_array(name, value), bool)


def as_switch(name: str, value: Any) -> bool:
    """An option that is on or off, and cannot be traced."""
    return bool(real_array(name, value))


def as_integer(name: str, value: Any, *, least: int | None = None) -> int:
    """An argument that fixes a size or a count, and so cannot be traced, as a Python integer."""
    try:
        number = operator.index(int(value) if _is_whole_float(value) else value)
    except TypeError:
        raise WrongTypeError(f"`{name}` must be an integer, not {_describe(value)}") from None
    if least is not None and number < least:
        raise ValueError(f"`{name}` must be at least {least}, not {number}")
    return number


def require_type(name: str, value: Any, kind: Any, wanted: str) -> None:
    """Raise `TypeError` unless `value` is a `kind`, which `wanted` puts in words."""
    if not isinstance(value, kind):
        raise WrongTypeError(f"`{name}` must be {wanted}, not {_describe(value)}")


def real_array(name: str, value: Any, *, missing: bool = False) -> np.ndarray | Array:
    """An argument as a plain array of real numbers, on the host unless it is JAX's already.

    Masked entries become NaN if that marks a `missing` value, and are otherwise refused.
    """
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, bool}:
        rows = [real_array(name, row, missing=missing) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"`{name}` must be rectangular, but its rows differ in shape")
        on_host = all(isinstance(row, np.ndarray) for row in rows)
        with jax.numpy_dtype_promotion("standard"):
            return np.stack(rows) if on_host else jnp.stack(rows)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype == object and all(isinstance(x, Real | Decimal) for x in np.ravel(array)):
        array = array.astype(float)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise WrongTypeError(f"`{name}` must be real, not complex")
    if not (jnp.issubdtype(array.dtype, jnp.floating) or _is_discrete(array.dtype)):
        raise WrongTypeError(f"`{name}` must hold real numbers, not {_describe(value)}")
    if not (isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)):
        return array
    if not missing:
        raise InputError(
            f"`{name}` has masked entries, but cannot have missing values; fill or remove them"
        )
    return np.where(np.ma.getmaskarray(value), np.nan, array)


def _is_discrete(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biu"  # NumPy counts durations as integers


def _unmasked(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, np.ndarray) else value


def _is_whole_float(value: Any) -> bool:
    return isinstance(value, float | np.floating) and float(value).is_integer()


def is_traced(*trees: Any) -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing any leaf."""
    tracer = jax.core.Tracer  # pyright: ignore[reportAttributeAccessIssue]
    return any(isinstance(leaf, tracer) for leaf in jax.tree.leaves(trees))


def _describe(value: Any) -> str:
    if isinstance(value, jax.Array) and is_traced(value):
        return "a traced value"
    if hasattr(value, "dtype") and np.ndim(value):
        return f"an array of {value.dtype}"
    return repr(value) if value is None or np.isscalar(value) else f"a {type(value).__name__}"


def require_shape(name: str, array: Array, *shapes: tuple[int | str, ...]) -> None:
    """Raise `ValueError` unless `array` has one of `shapes`; a string stands for any length."""
    for shape in shapes:
        if len(shape) == array.ndim and all(
            isinstance(wanted, str) or wanted == found
            for wanted, found in zip(shape, array.shape, strict=True)
        ):
            return
    wanted = " or ".join(str(shape).replace("'", "") for shape in shapes)
    raise ValueError(f"`{name}` must have shape {wanted}, not {array.shape}")


def broadcast_argument(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """An argument that may be one number or an array of `shape`, as the latter."""
    require_shape(name, array, (), shape)
    return jnp.broadcast_to(array, shape)


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`where` for trees of one structure."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)
