"""Turn timed heights into slalom gates, and a route through the gates into bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics._implicit import frozen, implicit


class Gates(NamedTuple):
    """The reports that share a stated time form one gate. Padding comes last.

    A gate spans the interval from node `first_node` to the next. It `adjoins` the gate before it
    if they share a node.
    """

    low: Array
    high: Array
    first_node: Array
    adjoins: Array
    used: Array

    @property
    def real(self) -> Array:
        return jnp.arange(len(self.low), dtype=jnp.int32) < self.used


class GateRow(NamedTuple):
    """The gates, their distinct edges as nodes, and the maps between reports, gates and nodes.

    `opens` and `closes` give the gate that starts and ends at each node, or -1.
    """

    gates: Gates
    gate_of_report: Array
    nodes: Array
    node_count: Array
    opens: Array
    closes: Array


def previous_time(time: Array, mask: Array) -> Array:
    """The latest unmasked time before each report, or minus infinity."""
    latest = lax.cummax(jnp.where(mask, time, -jnp.inf))
    return jnp.concatenate([jnp.full(1, -jnp.inf, time.dtype), latest[:-1]])


def lay_gates(time: Array, height: Array, half_gate: Array, mask: Array, size: int) -> GateRow:
    """Lay out at most `size` nodes. Gates that would overlap are narrowed until they adjoin."""
    capacity = min(len(time), size - 1)
    starts = mask & (time > previous_time(time, mask))
    gate = jnp.cumsum(starts, dtype=jnp.int32) - 1
    count = gate[-1] + 1
    index = jnp.arange(capacity, dtype=jnp.int32)
    real = index < count

    # One scatter finds each gate's time, narrowest width, lowest height and highest height.
    columns = jnp.stack([time, half_gate, height, -height], axis=1)
    least = _least_in_each(jnp.where(mask, gate, capacity), columns, capacity)
    centre, half, low, depth = (jnp.where(real, column, 1) for column in least.T)

    gap, half_before = centre - jnp.roll(centre, 1), jnp.roll(half, 1)
    rounding = 4 * jnp.finfo(time.dtype).eps * (jnp.abs(centre) + half)
    adjoins = real & (index > 0) & (gap <= half + half_before + rounding)
    left = centre - jnp.where(adjoins, gap * half / (half + half_before), half)

    last_node = jnp.cumsum(jnp.where(real, 2 - adjoins.astype(jnp.int32), 0), dtype=jnp.int32) - 1
    first_node = jnp.where(real, last_node - 1, 0)
    opens = jnp.full(size, -1, jnp.int32)
    opens = opens.at[jnp.where(real, first_node, size)].set(index, mode="drop")
    closes = jnp.concatenate([jnp.full(1, -1, jnp.int32), opens[:-1]])
    nodes = jnp.where(opens >= 0, left[opens], (centre + half)[closes])
    gates = Gates(low, -depth, first_node, adjoins, jnp.minimum(count, capacity))
    return GateRow(gates, jnp.maximum(gate, 0), nodes, last_node[-1] + 1, opens, closes)


def _least_in_each(gate: Array, columns: Array, count: int) -> Array:
    """The least of each column in each of `count` gates. Ties share the derivative."""

    def change_of_least(least: Array, problem: tuple, change: tuple) -> Array:
        # JAX's own rule asks for equality, but XLA may compute an entry afresh, differently.
        gate, columns = problem
        rounding = 4 * jnp.finfo(columns.dtype).eps * jnp.abs(columns)
        is_least = columns <= least[gate] + rounding
        total, ties = (
            jnp.zeros_like(least).at[gate].add(jnp.where(is_least, part, 0), mode="drop")
            for part in (change[1], jnp.ones_like(columns))
        )
        return total / jnp.maximum(ties, 1)

    least = jnp.full((count, columns.shape[1]), jnp.inf, columns.dtype)
    least = least.at[gate].min(frozen(columns), mode="drop")
    return implicit(least, (gate, columns), change_of_least)


class Posts(NamedTuple):
    """The bounds that each node gets from the gate it opens (row 0) and closes (row 1)."""

    lower: Array
    upper: Array

    def tightest(self) -> tuple[Array, Array]:
        lower, upper = self
        return (
            jnp.where(lower[0] > lower[1], lower[0], lower[1]),
            jnp.where(upper[0] < upper[1], upper[0], upper[1]),
        )


def posts_of(gates: Gates, opens: Array, closes: Array, ascending: Array) -> Posts:
    """To ascend a gate is to enter below its lowest height and leave above its highest."""
    gate = jnp.stack([opens, closes])
    exists, gate = gate >= 0, jnp.maximum(gate, 0)
    is_above = ascending[gate] == jnp.array([[False], [True]])
    return Posts(
        jnp.where(exists & is_above, gates.high[gate], -jnp.inf),
        jnp.where(exists & ~is_above, gates.low[gate], jnp.inf),
    )
