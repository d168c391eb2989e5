"""The choice of knots, which Subias (2015) leaves open, by gradient descent on conditioning."""

from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from .._errors import require_one_of
from .._numerics._arrays import Checked, Given, as_integer, require_shape, require_type
from .._numerics._linalg import inverse_or_zero, matmul
from .._status import Status, first_failure
from ._calculus import INTEGRAL_SHIFT, integral_collocation
from ._host import blank_unless_ok, build_on_levels
from ._levels import shifted_knots, usable_levels, with_both_ends, with_top
from ._semi_implicit import SEMI_IMPLICIT_SHIFT, semi_implicit_collocation

Target = Literal["semi_implicit", "integral"]

_FIRST_SHIFT = {"semi_implicit": SEMI_IMPLICIT_SHIFT, "integral": INTEGRAL_SHIFT}


class OptimisedKnots(eqx.Module):
    """The result of `optimise_knots`.

    - `knots`: the best internal knots met, to pass as `knots=`.
    - `shifts`: the same knots as the `shift` of `shifted_knots`.
    - `history`: the objective before each step; the first is that of the default knots.
    - `status`: whether the levels were usable. The operators' own status judges the spectrum.
    """

    knots: Float[Array, " I"]
    shifts: Float[Array, " I"]
    history: Float[Array, " steps"]
    status: Int[Array, ""]


def _log_norm(matrix: Array) -> Array:
    """The log of the Schatten 8-norm: near the 2-norm, but smooth where singular values cross."""
    scale = jax.lax.stop_gradient(jnp.linalg.norm(matrix))
    gram = matmul(matrix.T / scale, matrix / scale)
    return jnp.log(scale) + jnp.log(jnp.sum(matmul(gram, gram) ** 2)) / 8


def _objective(shifts: Array, levels: Array, stiffness: Array, order: int, target: Target) -> Array:
    knots = shifted_knots(levels, order, shift=shifts)
    if target == "semi_implicit":
        first, second = semi_implicit_collocation(levels, knots, order)
    else:
        first, second = integral_collocation(with_top(levels), with_both_ends(levels), knots, order)
    matrices = first, second, inverse_or_zero(first), inverse_or_zero(second)
    log_conditions = jnp.stack([_log_norm(matrix) for matrix in matrices]).sum()
    return log_conditions + stiffness * jnp.sum((shifts - _FIRST_SHIFT[target]) ** 2)


def _admissible(shifts: Array, order: int, target: Target) -> Array:
    """The shifts moved so that the knots are in order and meet the Schoenberg-Whitney condition."""
    centre, reach = _FIRST_SHIFT[target], (order - 1) / 2 - 0.05
    start = jnp.arange(shifts.size, dtype=shifts.dtype)
    return jnp.sort(start + jnp.clip(shifts, centre - reach, centre + reach)) - start


def _default_optimiser(steps: int, like: Array) -> optax.GradientTransformation:
    # Python numbers here would bring float64 scalars into a float32 problem.
    rate, b1, b2 = (jnp.asarray(number, like.dtype) for number in (0.03, 0.9, 0.999))
    return optax.adam(lambda count: rate * (1 - jnp.asarray(count, like.dtype) / steps), b1, b2)  # pyright: ignore[reportArgumentType]


@partial(jax.jit, static_argnames=("order", "target", "optimizer", "steps"))
def _descend(
    levels: Array,
    stiffness: Array,
    *,
    order: int,
    target: Target,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> OptimisedKnots:
    levels, levels_status = usable_levels(levels, order)
    require_shape("stiffness", stiffness, ())
    held_levels, stiffness = jax.lax.stop_gradient((levels, stiffness))
    objective = partial(
        _objective, levels=held_levels, stiffness=stiffness, order=order, target=target
    )
    rule = optax.with_extra_args_support(
        _default_optimiser(steps, levels) if optimizer is None else optimizer
    )

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        shifts, state, best, least = carry
        value, gradient = jax.value_and_grad(objective)(shifts)
        best, least = jnp.where(value < least, shifts, best), jnp.fmin(value, least)
        with jax.numpy_dtype_promotion("standard"):  # Optax raises its rates to an integer count.
            update, state = rule.update(
                gradient, state, shifts, value=value, grad=gradient, value_fn=objective
            )
        return (_admissible(shifts + jnp.asarray(update), order, target), state, best, least), value

    first = jnp.full_like(levels[order - 1 :], _FIRST_SHIFT[target])
    start = first, rule.init(first), first, jnp.full_like(levels[0], jnp.inf)
    (_, _, shifts, least), history = jax.lax.scan(step, start, length=steps)
    status = first_failure(
        (levels_status != Status.OK, levels_status), (~jnp.isfinite(least), Status.SINGULAR)
    )
    knots = shifted_knots(levels, order, shift=shifts)
    knots, shifts, history = blank_unless_ok(status, knots, shifts, history)
    return OptimisedKnots(knots, shifts, history, status)


def optimise_knots(
    levels: Float[ArrayLike, " L"] | Given,
    order: int = 4,
    *,
    target: Target | Checked = "semi_implicit",
    stiffness: Float[ArrayLike, ""] | Given = 0.3,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
) -> OptimisedKnots:
    """Move each knot to minimise the summed log condition numbers of the two projections.

    This helps on coarse stretched levels, where it often removes complex eigenvalues. It does not
    promise to, so check the operators built from it. Derivatives with respect to `levels` hold the
    shifts fixed. Known and traced values are treated as by `semi_implicit_operators`.

    **Arguments:**

    - `levels`, `order`: as for the operators.
    - `target`: `"semi_implicit"` for `semi_implicit_operators`, or `"integral"` for
      `integral_operators` without half levels.
    - `stiffness`: weight of the summed squared departures from the default shift. Without it,
      knots on fine levels all drift one way for a slight gain, and the spectrum turns complex.
    - `optimizer`: any Optax optimiser, acting on shifts in units of levels. The default is Adam
      with a rate that falls linearly from 0.03.
    - `steps`: how many steps it takes.

    **Returns:** an `OptimisedKnots`.
    """
    require_one_of("target", target, _FIRST_SHIFT)
    steps = as_integer("steps", steps, least=1)
    require_type("optimizer", optimizer, optax.GradientTransformation | None, "an Optax optimiser")
    descend = partial(_descend, target=target, optimizer=optimizer, steps=steps)
    return build_on_levels(descend, order, levels=levels, stiffness=stiffness)
