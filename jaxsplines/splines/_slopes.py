"""The slopes that make a spline twice differentiable: the tridiagonal system (2.11).

The energy's derivative in the slope at a segment's end is its curvature there. Each row sets the
two curvatures at a node equal. With no more said, that at an end is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics._batch_last import unfused
from ._segment import Segment, Stiffness, stiffness


class Intervals(NamedTuple):
    """The data between each node and the next. Padding has a width of 1, and is not `real`."""

    width: Array
    chord: Array
    real: Array

    @classmethod
    def of(cls, nodes: Array, values: Array, count: Array) -> "Intervals":
        real = jnp.arange(1, len(nodes), dtype=count.dtype) < count
        width = jnp.where(real, jnp.diff(nodes), 1)
        return cls(width, jnp.where(real, jnp.diff(values), 0) / width, real)

    @property
    def ends(self) -> tuple[Array, Array]:
        """Marks on the first node and on the last."""
        before, after = sides(self.real)
        return after & ~before, before & ~after

    def segments(self, tension: Array, slopes: Array) -> Segment:
        zero = jnp.zeros_like(self.width)
        rise = self.chord * self.width
        return Segment(self.width, tension + zero, zero, rise, slopes[:-1], slopes[1:])


def sides(values: Array) -> tuple[Array, Array]:
    """For each node, the values of the intervals before and after it; zero where there is none."""
    return jnp.pad(values, (1, 0)), jnp.pad(values, (0, 1))


class Terms(NamedTuple):
    """What a segment adds at each of its ends: on the diagonal, beside it, and to the right."""

    own: Array
    beside: Array
    pull: Array

    @classmethod
    def of(cls, data: Intervals, tension: Array | None) -> "Terms":
        if tension is None:
            terms = 4 / data.width, 2 / data.width, 6 * data.chord / data.width
        else:
            terms = _in_tension(stiffness(data.width, tension), data.chord)
        return cls(*(jnp.where(data.real, term, 0) for term in terms))

    def curvatures(self, slopes: Array) -> tuple[Array, Array]:
        """At the start and at the end of each segment."""
        left, right = slopes[:-1], slopes[1:]
        at_end = self.own * right + self.beside * left - self.pull
        return self.pull - self.own * left - self.beside * right, at_end

    def slopes(self, *, outside: Any = 0, pins: tuple[Array, Array] | None = None) -> Array:
        """`outside` joins the diagonal. `pins` mark nodes whose slopes are given, and give them."""
        diagonal, right = jnp.add(*sides(self.own)) + outside, jnp.add(*sides(self.pull))
        if pins is None:
            return _solve(diagonal, self.beside, right)
        pinned, given = pins[0], jnp.where(pins[0], pins[1], 0)
        right -= sides(self.beside * given[:-1])[0] + sides(self.beside * given[1:])[1]
        beside = jnp.where(pinned[:-1] | pinned[1:], 0, self.beside)
        return _solve(jnp.where(pinned, 1, diagonal), beside, jnp.where(pinned, given, right))


@unfused
def _in_tension(weights: Stiffness, chord: Array) -> tuple[Array, Array, Array]:
    odd = weights.shear * weights.carry**2 / 4 + weights.stretch
    return odd + weights.bend, odd - weights.bend, weights.shear * weights.carry / 2 * chord


def _solve(diagonal: Array, beside: Array, right: Array) -> Array:
    """The system is diagonally dominant, so needs no pivoting. Padding gets a slope of zero."""

    def eliminate(owed: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        diagonal, beside, right = row
        scale = 1 / (diagonal - owed[0])
        ratio, reduced = beside * scale, (right - owed[1]) * scale
        return (beside * ratio, beside * reduced), (ratio, reduced)

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        slope = row[1] - row[0] * following
        return slope, slope

    rows = jnp.where(diagonal > 0, diagonal, 1), sides(beside)[1], right
    start = jnp.zeros_like(diagonal[0]), jnp.zeros_like(right[0])
    return lax.scan(substitute, start[1], lax.scan(eliminate, start, rows)[1], reverse=True)[1]


def joined_slopes(data: Intervals, tension: Array | None, ends: str) -> Array:
    """For ends that are periodic or not-a-knot: natural ones, bent until two conditions hold."""
    terms, (first, last) = Terms.of(data, tension), data.ends
    count, dtype = jnp.sum(data.real, dtype=jnp.int32), data.width.dtype
    rights = jnp.stack([jnp.add(*sides(terms.pull)), -first.astype(dtype), last.astype(dtype)])
    solved = jax.vmap(_solve, (None, None, 0))(jnp.add(*sides(terms.own)), terms.beside, rights)

    def conditions(slopes: Array, has_data: Array, curvature: Array) -> Array:
        alike = curvature[0] - curvature[1]
        if ends == "periodic":
            return jnp.stack([slopes[0] - slopes[count], alike])
        own = data._replace(chord=has_data * data.chord)
        segments = own.segments(jnp.zeros((), dtype) if tension is None else tension, slopes)
        near = jnp.clip(jnp.stack([0 * count, 0 * count + 1, count - 2, count - 1]), 0, count - 1)
        segments = Segment(*(field[near] for field in segments))
        behind = segments.width * jnp.array([1, 0, 1, 0], dtype)
        third = segments.evaluate(behind, segments.width - behind, 3)
        # Three nodes have one inner knot, and so give a parabola. Two give a line.
        jumps = jnp.stack([third[0] - third[1], jnp.where(count > 2, third[2] - third[3], alike)])
        return jnp.where(count > 1, jumps, curvature)

    which = jnp.eye(3, dtype=dtype)
    (left, right), (a, c), (b, d) = jax.vmap(conditions)(solved, which[0], which[:, 1:])
    at_first, at_last = jnp.stack([b * right - d * left, c * left - a * right]) / (a * d - b * c)
    return solved[0] + at_first * solved[1] + at_last * solved[2]
