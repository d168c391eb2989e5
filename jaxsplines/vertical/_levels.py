"""Levels in the coordinate t = pressure / surface pressure, and knots placed among them."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._errors import InputError
from .._numerics._arrays import Given, as_floats, as_integer, broadcast_argument, require_shape
from .._status import Status, first_failure

# A half level computed to be at the surface may exceed 1 by rounding.
SURFACE_LIMIT = 1 + 1e-6


class Levels(eqx.Module):
    """A column's levels, as pressure divided by surface pressure, from the top down.

    - `full`: the L levels that hold the model's variables.
    - `half`: the L + 1 boundaries of their layers, or `None` if they are not known.
    """

    full: Float[Array | np.ndarray, " L"]
    half: Float[Array | np.ndarray, " L+1"] | None


def hybrid_levels(
    a: Float[ArrayLike, " L+1"] | Given,
    b: Float[ArrayLike, " L+1"] | Given,
    surface_pressure: Float[ArrayLike, ""] | Given = 101325.0,
) -> Levels:
    """The levels of a hybrid coordinate with half-level pressures `a + b * surface_pressure`.

    Each full level lies midway between its half levels.

    **Arguments:**

    - `a`: Pa, from the top down.
    - `b`: dimensionless.
    - `surface_pressure`: Pa.

    **Returns:** a `Levels`.
    """
    a, b, surface_pressure = as_floats(a=a, b=b, surface_pressure=surface_pressure)
    require_shape("a", a, ("L + 1",))
    require_shape("b", b, a.shape)
    require_shape("surface_pressure", surface_pressure, ())
    half = a / surface_pressure + b
    return Levels((half[:-1] + half[1:]) / 2, half)


def _require_enough_levels(levels: Array, order: int, least_order: int = 2) -> None:
    """Raise unless `levels` is a vector long enough for splines of this order."""
    as_integer("order", order, least=least_order)
    require_shape("levels", levels, ("L",))
    if levels.size < max(order, 3):
        raise InputError(
            f"too few levels: order {order} needs at least {max(order, 3)}, not {levels.size}"
        )


def usable_levels(levels: Array, order: int, least_order: int = 2) -> tuple[Array, Int[Array, ""]]:
    """The levels and their status, with uniform ones in place of a bad set to keep NaN out."""
    _require_enough_levels(levels, order, least_order)
    status = first_failure(
        (~jnp.all((levels > 0) & (levels < 1)), Status.INVALID_INPUT),
        (jnp.any(jnp.diff(levels) <= 0), Status.NOT_INCREASING),
    )
    uniform = (jnp.arange(levels.size, dtype=levels.dtype) + 0.5) / levels.size
    return jnp.where(status == Status.OK, levels, uniform), status


def usable_knots(
    knots: Array | None, default: Array, lower: ArrayLike = 0, upper: ArrayLike = 1
) -> tuple[Array, Int[Array, ""]]:
    """The internal knots and their status, with `default` in place of a missing or bad set."""
    knots = default if knots is None else knots
    require_shape("knots", knots, default.shape)
    status = first_failure(
        (~jnp.all((knots > lower) & (knots < upper)), Status.INVALID_INPUT),
        (jnp.any(jnp.diff(knots) < 0), Status.NOT_INCREASING),
    )
    return jnp.where(status == Status.OK, knots, default), status


def with_top(levels: Array) -> Array:
    """(0, t_1, ..., t_L)."""
    return jnp.pad(levels, (1, 0))


def with_both_ends(levels: Array) -> Array:
    """(0, t_1, ..., t_L, 1)."""
    return jnp.pad(levels, 1, constant_values=(0, 1))


@partial(jax.jit, static_argnums=1)
def _shifted_knots(levels: Array, order: int, shift: Array) -> Array:
    _require_enough_levels(levels, order)
    count = levels.size + 1 - order
    index = jnp.arange(count, dtype=levels.dtype) + order / 2
    index = index + broadcast_argument("shift", shift, (count,))
    below = jnp.clip(jnp.floor(index), 0, levels.size)
    sequence, where = with_both_ends(levels), below.astype(jnp.int32)
    return sequence[where] + (index - below) * jnp.diff(sequence)[where]


def shifted_knots(
    levels: Float[ArrayLike, " L"] | Given,
    order: int = 4,
    *,
    shift: Float[ArrayLike, " #I"] | Given = 0.5,
) -> Float[Array, " I"]:
    """Internal knots that follow the levels.

    Knot j = 1, 2, ... is the sequence (0, t_1, ..., t_L, 1) interpolated at the index
    `j + (order - 2) / 2 + shift`. On uniform levels a shift of 0 is de Boor's averaging.

    **Arguments:**

    - `levels`: increasing, in (0, 1).
    - `order`: of the B-splines.
    - `shift`: in levels; one number, or one per knot. `semi_implicit_operators` uses 1/2 and
      `integral_operators` 1/4.

    **Returns:** the `L + 1 - order` internal knots.
    """
    levels, shift = as_floats(levels=levels, shift=shift)
    return _shifted_knots(levels, as_integer("order", order), shift)
