"""The least-energy spline under bounds on its nodal values (section 2b of Office Note 480)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._arrays import Given, as_floats, broadcast_argument, require_shape
from .._status import Status, first_failure
from ._contacts import Bounds, find_contacts, solve_on
from ._loops import run_search
from ._nodes import checked_mask, prepare_nodes
from ._spline import Spline, finish_spline
from ._sweep import Chain, build_chain


class BoundedFit(eqx.Module):
    """The result of `fit_bounded`. Arrays follow the caller's nodes, and are zero where masked.

    **Attributes:**

    - `spline`: the curve.
    - `active`: 1 where the lower bound holds the curve, -1 where the upper does, else 0.
    - `forces`: the Lagrange multipliers, positive upward. They equal the spline's jumps.
    - `status`: `OK`, `INVALID_INPUT`, `TOO_FEW_POINTS`, `NOT_INCREASING`, `INFEASIBLE` or
      `NOT_CONVERGED`.
    """

    spline: Spline
    active: Int[Array, " m"]
    forces: Float[Array, " m"]
    status: Int[Array, ""]


def fit_bounded(
    nodes: Float[ArrayLike, " m"] | Given,
    lower: Float[ArrayLike, "#m"] | Given,
    upper: Float[ArrayLike, "#m"] | Given,
    *,
    time_scale: Float[ArrayLike, ""] | Given | None = None,
    softness: Float[ArrayLike, "#m"] | Given = 0.0,
    mask: Bool[ArrayLike, " m"] | Given | None = None,
) -> BoundedFit:
    """The least-energy spline with `lower <= value <= upper` at each node.

    Derivatives in the bounds, nodes, time scale and softness are implicit: those of the exact
    solution on its active set. If a curve of no energy fits with room to spare, the solution is
    not unique, and one of them is returned.

    **Arguments:**

    - `nodes`: strictly increasing.
    - `lower`, `upper`: the bounds. They may be infinite, or equal.
    - `time_scale`: T, in the units of `nodes`. `None` or infinity gives a cubic spline.
    - `softness`: zero for hard bounds. Otherwise a bound may be crossed, at a cost of
      excess^2 / (2 softness) added to the energy.
    - `mask`: false for entries to leave out, which may hold any values.

    **Returns:** a `BoundedFit`.
    """
    nodes, lower, upper, softness, scale = as_floats(
        nodes=nodes,
        lower=lower,
        upper=upper,
        softness=softness,
        time_scale=jnp.inf if time_scale is None else time_scale,
        missing=() if mask is None else ("nodes", "lower", "upper", "softness"),
    )
    mask = checked_mask("nodes", nodes, mask)
    require_shape("time_scale", scale, ())
    bounds = Bounds(
        broadcast_argument("lower", lower, nodes.shape),
        broadcast_argument("upper", upper, nodes.shape),
        broadcast_argument("softness", softness, nodes.shape),
    )
    return _fit_bounded(nodes, bounds, scale, mask)


@jax.jit
def _fit_bounded(nodes: Array, bounds: Bounds, time_scale: Array, mask: Array) -> BoundedFit:
    lower, upper, softness = bounds
    is_valid = (lower < jnp.inf) & (upper > -jnp.inf) & (softness >= 0) & jnp.isfinite(softness)
    grid = prepare_nodes(nodes, mask, time_scale, is_valid)
    infeasible = jnp.any(mask & (lower > upper))
    grid = grid._replace(real=grid.real & ~infeasible)
    lower, upper = grid.gather(lower, -jnp.inf), grid.gather(upper, jnp.inf)
    chain = build_chain(grid.width, grid.real, grid.tension, resting_level(lower, upper))
    bounds = Bounds(lower, upper, grid.gather(softness, 0) / chain.span**3)
    side, settled = run_search(_search, (chain, bounds, grid.used))
    status = first_failure(
        (grid.status != Status.OK, grid.status),
        (infeasible, Status.INFEASIBLE),
        (~settled, Status.NOT_CONVERGED),
    )
    values, slopes, forces, _ = solve_on(chain, bounds, side)
    spline = finish_spline(
        grid.position,
        within_hard_bounds(values, bounds),
        slopes / chain.span,
        grid.tension,
        grid.used,
        status,
    )
    place = jnp.cumsum(mask) - 1
    active = jnp.where((lower == upper) & (forces < 0), -side, side)
    forces = jnp.where(mask, forces[place] / chain.span**3, 0)
    return BoundedFit(
        spline,
        jnp.where(mask, active[place], 0),
        jnp.where(status == Status.OK, forces, jnp.nan),
        status,
    )


def _search(problem: tuple[Chain, Bounds, Array], trim: bool) -> tuple[Any, Any]:
    chain, bounds, count = problem
    guess = jnp.zeros(bounds.lower.shape, jnp.int32)
    contacts = find_contacts(chain, bounds, guess, count if trim else None)
    return contacts.side, contacts.settled


def resting_level(lower: Array, upper: Array) -> Array:
    """A level that meets all the bounds if any does, and is otherwise in their midst."""
    floor, ceiling = jnp.max(lower), jnp.min(upper)
    middle = (floor + ceiling) / 2
    return jnp.where(jnp.isfinite(middle), middle, jnp.clip(0, floor, ceiling))


def within_hard_bounds(values: Array, bounds: Bounds) -> Array:
    """Remove the rounding error by which a value may cross a hard bound; derivatives stay."""
    inside = jnp.where(bounds.compliance > 0, values, jnp.clip(values, bounds.lower, bounds.upper))
    return jax.lax.stop_gradient(inside) + (values - jax.lax.stop_gradient(values))
