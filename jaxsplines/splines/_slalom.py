"""The slalom spline of Office Note 480: least energy through gates that are wide in time."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics._arrays import Given, as_floats, as_integer, broadcast_argument, require_shape
from .._numerics._native import run_loop, stored
from .._status import Status, first_failure
from ._bounded import resting_level, within_hard_bounds
from ._contacts import Bounds, rounding_error, solve_on
from ._crossing import crossing_fraction, value_at
from ._gates import lay_gates, posts_of, previous_time
from ._loops import run_search
from ._nodes import checked_mask, tension_of
from ._route_search import RouteProblem, choose_route
from ._routes import route_codes
from ._segment import Segment
from ._spline import Spline, finish_spline, has_curve
from ._sweep import build_chain


class SlalomFit(eqx.Module):
    """The result of `fit_slalom`. Arrays follow the reports; floats are NaN where there is none.

    **Attributes:**

    - `time`: when the curve passes each report's height, always inside its gate.
    - `vertical_speed`: the curve's slope then.
    - `spline`: the curve.
    - `energy`: its energy with time in units of T, as the paper and NCEP count it. That is
      `spline.energy() * T**3`, plus the cost of any soft gate that it misses.
    - `gate_start`, `gate_end`: the edges of each report's gate.
    - `ascending`: the route: the sense in which the curve passes each report's gate.
    - `route_code`: the code (2.16) of each report's gate.
    - `routes`: how many routes the codes allow, counted up to 2^29.
    - `solves`: how many bounded splines the search solved.
    - `status`: with `OK` and `ROUTE_NOT_PROVEN` there is a curve through every gate.
    """

    time: Float[Array, " n"]
    vertical_speed: Float[Array, " n"]
    spline: Spline
    energy: Float[Array, ""]
    gate_start: Float[Array, " n"]
    gate_end: Float[Array, " n"]
    ascending: Bool[Array, " n"]
    route_code: Int[Array, " n"]
    routes: Int[Array, ""]
    solves: Int[Array, ""]
    status: Int[Array, ""]


def fit_slalom(
    time: Float[ArrayLike, " n"] | Given,
    height: Float[ArrayLike, " n"] | Given,
    *,
    half_gate: Float[ArrayLike, "#n"] | Given = 30.0,
    time_scale: Float[ArrayLike, ""] | Given = 120.0,
    softness: Float[ArrayLike, ""] | Given = 0.0,
    mask: Bool[ArrayLike, " n"] | Given | None = None,
    max_routes: int = 16384,
    max_nodes: int | None = None,
) -> SlalomFit:
    """The least-energy curve that passes each height within `half_gate` of its stated time.

    Derivatives are implicit, with the route and the active posts held fixed.

    **Arguments:**

    - `time`: stated times, not decreasing, counted from a nearby origin. Reports that share one
      form a gate, and may come in any order. At least two must differ.
    - `height`: one for each time.
    - `half_gate`: positive. Gates that would overlap are narrowed until they adjoin.
    - `time_scale`: T, positive and finite.
    - `softness`: zero for exact heights. Otherwise the curve may miss a post, at a cost of
      miss^2 / (2 softness) added to `energy`. About (height error / typical climb in T)^2 suits.
    - `mask`: false for entries to leave out, which may hold any values.
    - `max_routes`: with up to this many routes, the result is that of trying them all. With more,
      the search stops after 64, and the status is `ROUTE_NOT_PROVEN` if any were left in doubt.
    - `max_nodes`: a bound on the number of distinct gate edges, which saves work. The default,
      twice the number of reports, always suffices; too few gives `INVALID_INPUT`.

    **Returns:** a `SlalomFit`.
    """
    time, height, half_gate, time_scale, softness = as_floats(
        time=time,
        height=height,
        half_gate=half_gate,
        time_scale=time_scale,
        softness=softness,
        missing=() if mask is None else ("time", "height", "half_gate"),
    )
    mask = checked_mask("time", time, mask)
    if len(time) == 0:
        raise ValueError("`time` must have at least 1 entry; mask it for a flight with no reports")
    require_shape("height", height, time.shape)
    require_shape("time_scale", time_scale, ())
    require_shape("softness", softness, ())
    half_gate = broadcast_argument("half_gate", half_gate, time.shape)
    size = 2 * len(time) if max_nodes is None else as_integer("max_nodes", max_nodes, least=2)
    unlimited = isinstance(max_routes, float) and max_routes == jnp.inf
    limit = 2**28 if unlimited else min(as_integer("max_routes", max_routes), 2**28)
    return _fit_slalom(time, height, half_gate, time_scale, softness, mask, limit, size)


def _check(
    time: Array, height: Array, half_gate: Array, time_scale: Array, softness: Array, mask: Array
) -> Array:
    finite = jnp.isfinite(time) & jnp.isfinite(height) & jnp.isfinite(half_gate)
    options = (time_scale > 0) & (softness >= 0) & jnp.isfinite(time_scale + softness)
    before = previous_time(time, mask)
    too_coarse = 32 * jnp.finfo(time.dtype).eps * jnp.abs(time) > half_gate
    return first_failure(
        (jnp.any(mask & ~(finite & (half_gate > 0))) | ~options, Status.INVALID_INPUT),
        (jnp.any(mask & too_coarse), Status.IMPRECISE_TIMES),
        (jnp.any(mask & (time < before)), Status.NOT_INCREASING),
        (jnp.sum(mask & (time > before)) < 2, Status.TOO_FEW_POINTS),
    )


@partial(jax.jit, static_argnames=["max_routes", "size"])
def _fit_slalom(
    time: Array,
    height: Array,
    half_gate: Array,
    time_scale: Array,
    softness: Array,
    mask: Array,
    max_routes: int,
    size: int,
) -> SlalomFit:
    status = _check(time, height, half_gate, time_scale, softness, mask)
    # Bad input gives way to an empty row of gates, so that no NaN reaches a shared gradient.
    mask &= status == Status.OK
    time, half_gate, height = (jnp.where(mask, array, 1) for array in (time, half_gate, height))
    time_scale, softness = (jnp.where(status == Status.OK, a, 1) for a in (time_scale, softness))
    row = lay_gates(time, height, half_gate, mask, size)
    gates, opens, closes = row.gates, row.opens, row.closes
    node_count = jnp.minimum(row.node_count, size)
    tension = tension_of(time_scale)
    chain = build_chain(
        row.nodes - jnp.roll(row.nodes, 1),
        jnp.arange(size, dtype=jnp.int32) < node_count,
        tension,
        resting_level(jnp.where(mask, height, -jnp.inf), jnp.where(mask, height, jnp.inf)),
    )
    energy_unit = (time_scale / chain.span) ** 3
    codes = route_codes(gates)
    compliance = softness * energy_unit
    problem = RouteProblem(
        chain, gates, codes, opens, closes, node_count, compliance, jnp.int32(max_routes)
    )
    choice = run_search(choose_route, problem)

    bounds = Bounds(*posts_of(gates, opens, closes, choice.ascending).tightest(), compliance)
    values, slopes, _, energy = run_loop(solve_on, chain, bounds, choice.side)
    values, slopes = within_hard_bounds(values, bounds), slopes / chain.span
    status = first_failure(
        (status != Status.OK, status),
        (row.node_count > size, Status.INVALID_INPUT),
        (~choice.settled, Status.NOT_CONVERGED),
        (~choice.proven, Status.ROUTE_NOT_PROVEN),
    )
    fitted = has_curve(status)

    left = gates.first_node[row.gate_of_report]
    start, end = row.nodes[left], row.nodes[left + 1]
    segment = Segment(
        jnp.where(mask, end - start, 1),
        tension,
        *(jnp.where(mask, a[left + step], 1) for a in (values, slopes) for step in (0, 1)),
    )
    ascending = mask & choice.ascending[row.gate_of_report]
    sense = 2 * ascending.astype(height.dtype) - 1
    fraction = crossing_fraction(segment, height, sense, rounding_error(jnp.where(mask, height, 0)))

    def per_report(array: Array) -> Array:
        return jnp.where(mask & fitted, array, jnp.nan)

    return SlalomFit(
        time=per_report(jnp.where(fraction < 1, start + fraction * segment.width, end)),
        vertical_speed=per_report(value_at(*stored((segment, fraction)), 1)),
        spline=finish_spline(row.nodes, values, slopes, tension, node_count, status),
        energy=jnp.where(fitted, energy * energy_unit, jnp.nan),
        gate_start=per_report(start),
        gate_end=per_report(end),
        ascending=ascending,
        route_code=jnp.where(mask, codes[row.gate_of_report], 0),
        routes=jnp.where(fitted, choice.routes, 0),
        solves=choice.solves,
        status=status,
    )
