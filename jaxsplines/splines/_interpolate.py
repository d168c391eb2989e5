"""The spline through given values."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._errors import require_one_of
from .._numerics._arrays import Checked, Given, as_floats, require_shape
from .._numerics._batch_last import batch_last
from .._status import Status, first_failure
from ._curves import over_channels
from ._nodes import checked_mask, prepare_nodes, tension_of
from ._shape import keep_shape
from ._slopes import Intervals, Terms, joined_slopes, sides
from ._spline import Spline, finish_spline

_BEYOND = {None: "level", "natural": "straight", "periodic": "periodic"}


def fit_spline(
    nodes: Float[ArrayLike, " m"] | Given,
    values: Float[ArrayLike, "m *channels"] | Given,
    *,
    time_scale: Float[ArrayLike, "*intervals"] | Given | None = None,
    mask: Bool[ArrayLike, " m"] | Given | None = None,
    ends: str | tuple[Given, Given] | Checked | None = None,
    shape: str | Checked | None = None,
) -> Spline:
    """The spline through `values` at `nodes`; by default, that of least energy.

    **Arguments:**

    - `nodes`: strictly increasing.
    - `values`: a number or an array for each node.
    - `time_scale`: T, in the units of `nodes`, or one for the interval after each node but the
      last. A short one is a high tension. `None` or infinity gives a cubic spline.
    - `mask`: false for entries to leave out, which may hold any values.
    - `ends`: `"natural"`, `"not-a-knot"`, `"periodic"`, or a pair of slopes. By default a spline
      in tension levels off, and a cubic is natural.
    - `shape`: `"monotone"` to rise and fall only as the data do, or `"convex"` to bend only as
      they do, up or down. Tension is added where it is needed. The ends are natural, or given.

    **Returns:** a `Spline`, whose status is `INVALID_INPUT`, `TOO_FEW_POINTS` or `NOT_INCREASING`
    if there is none, `INFEASIBLE` if end slopes contradict the shape, and `SINGULAR` if the
    tension is too high for not-a-knot ends. Periodic values must end as they begin.
    """
    kind = ends if ends is None or isinstance(ends, str) else "slopes"
    if isinstance(ends, str):
        require_one_of("ends", ends, ("natural", "not-a-knot", "periodic"))
    elif ends is not None and (not hasattr(ends, "__len__") or len(ends) != 2):  # pyright: ignore
        raise ValueError("`ends` must be a name, or a pair of slopes")
    if shape is not None:
        require_one_of("shape", shape, ("monotone", "convex"))
        if kind in ("not-a-knot", "periodic"):
            raise ValueError(f"a `shape` needs natural ends or given slopes, not {kind} ones")
    pair: Any = ends if kind == "slopes" else (None, None)
    nodes, values, scale, *slopes = as_floats(
        nodes=nodes,
        values=values,
        time_scale=time_scale,
        **{"ends[0]": pair[0], "ends[1]": pair[1]},
        missing=() if mask is None else ("nodes", "values"),
        optional=["time_scale", *(() if kind == "slopes" else ("ends[0]", "ends[1]"))],
    )
    require_shape("nodes", nodes, ("n",))
    mask = None if mask is None else checked_mask("nodes", nodes, mask)
    require_shape("values", values, (len(nodes), *values.shape[1:]))
    if scale is not None:
        require_shape("time_scale", scale, (), (len(nodes) - 1,))
    given = None
    if kind == "slopes":
        for slope in slopes:
            require_shape("ends", slope, (), values.shape[1:])
        given = jnp.stack([jnp.broadcast_to(slope, values.shape[1:]) for slope in slopes])
    return _fit_spline(nodes, values, scale, mask, given, kind or (shape and "natural"), shape)


@partial(jax.jit, static_argnums=(5, 6))
def _fit_spline(
    nodes: Array,
    values: Array,
    time_scale: Array | None,
    mask: Array | None,
    end_slopes: Array | None,
    ends: str | None,
    shape: str | None,
) -> Spline:
    channels, one = values.shape[1:], jnp.ones((), nodes.dtype)
    is_valid = jnp.isfinite(values).reshape(len(nodes), -1).all(axis=1)
    if end_slopes is not None:
        is_valid &= jnp.isfinite(end_slopes).all()
    if time_scale is not None and time_scale.ndim:
        scales = jnp.append(time_scale, jnp.inf)
        grid = prepare_nodes(nodes, mask, one, is_valid & (scales > 0))
        tension = grid.gather(tension_of(scales), 0)[:-1]
    else:
        grid = prepare_nodes(nodes, mask, one if time_scale is None else time_scale, is_valid)
        tension = 0 * one if time_scale is None else grid.tension
    count, in_tension = jnp.where(grid.status == Status.OK, grid.used, 0), time_scale is not None

    def fit(values: Array, end_slopes: Array | None) -> tuple[Array, Array, Array, Array]:
        """One channel's values and slopes, its own tensions if it keeps a shape, and a status."""
        values, failure = grid.gather(values, 0), jnp.int32(Status.OK)
        if shape is not None:
            data = Intervals.of(grid.position, values, count)
            slopes, own, is_kept = keep_shape(data, values, tension, end_slopes, shape)
            return values, slopes, own, first_failure((~is_kept, Status.INFEASIBLE))
        if ends == "periodic":
            rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
            differ = jnp.abs(values[count - 1] - values[0]) > rounding
            values = values.at[count - 1].set(values[0])
            failure = first_failure((differ, Status.INVALID_INPUT))
        problem = grid.position, values, count, tension if in_tension else None, end_slopes, ends
        if ends not in ("periodic", "not-a-knot"):
            return values, batch_last(_slopes)(*problem), one, failure
        slopes = joined_slopes(Intervals.of(*problem[:3]), problem[3], ends)
        overflow = first_failure((~jnp.isfinite(slopes).all(), Status.SINGULAR))
        return values, slopes, one, jnp.maximum(failure, overflow)

    values, slopes, own, failures = over_channels(fit, channels, values, end_slopes)
    status = jnp.where(grid.status == Status.OK, failures.max(initial=0), grid.status)
    beyond = "straight" if shape else _BEYOND.get(ends, "cubic")
    tension = own if shape else tension
    return finish_spline(grid.position, values, slopes, tension, grid.used, status, beyond)


def _slopes(
    nodes: Array, values: Array, count: Array, tension: Array | None, given: Array | None, ends: Any
) -> Array:
    data = Intervals.of(nodes, values, count)
    terms, (first, last) = Terms.of(data, tension), data.ends
    if given is not None:
        return terms.slopes(pins=(first | last, jnp.where(first, given[0], given[1])))
    if ends is not None or tension is None:
        return terms.slopes()
    # An exterior that levels off adds its tension to the diagonal.
    before, after = sides(tension) if tension.ndim else (tension, tension)
    return terms.slopes(outside=jnp.where(first, after, jnp.where(last, before, 0)))
