"""Where a spline of either kind takes a value, and where it turns.

Between two zeros of a function's derivative it is monotone, and crosses a level at most once. So
the zeros of each derivative, from the highest down, bracket those of the next.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics._implicit import frozen, implicit, jvp_of


class Pieces(NamedTuple):
    """A curve's smooth pieces. `at(offsets, derivative)` takes a row of offsets for each.

    The derivative of order `top` changes sign at most once in a piece. `size` is that of the
    numbers from which its values are computed.
    """

    start: Float[Array, "pieces 1"]
    end: Float[Array, "pieces 1"]
    real: Bool[Array, "pieces 1"]
    size: Float[Array, "pieces 1"]
    at: Callable[[Array, int], Array]
    top: int

    def snapped(self, values: Array, derivative: int) -> Array:
        """With zero for what is only rounding."""
        width = jnp.where(self.real, self.end - self.start, 1)
        rounding = 4 * jnp.finfo(values.dtype).eps * self.size * (4 / width) ** derivative
        return jnp.where(jnp.abs(values) <= rounding, 0, values)

    def position(self, offsets: Array) -> Array:
        return jnp.where(offsets >= self.end - self.start, self.end, self.start + offsets)


def solutions_for(curve: Any, levels: Array) -> Array:
    """For each level, every x at which the curve equals it, rising and padded with NaN."""
    found = jax.vmap(partial(_solutions, curve))(levels.ravel())
    return found.reshape(*levels.shape, found.shape[1])


def _solutions(curve: Any, level: Float[Array, ""]) -> Array:
    pieces = frozen(curve)._pieces()
    breaks = _monotone_parts(pieces)
    inner, crosses, signs = _zeros(pieces, breaks, 0, frozen(level))
    is_root = jnp.concatenate([crosses, signs == 0], axis=1) & pieces.real
    x = pieces.position(jnp.concatenate([inner, breaks], axis=1))
    x = jnp.sort(jnp.where(is_root, x, jnp.nan).ravel())
    x = _first(x, (x != jnp.roll(x, 1).at[0].set(jnp.nan)) & ~jnp.isnan(x), inner.size + 1)
    return implicit(x, (curve, level), partial(_change_of_root, 0))


def extrema(curve: Any) -> tuple[Array, Array]:
    """Where the curve turns, rising and padded with NaN, and its values there."""
    pieces, knots = frozen(curve)._pieces(), curve._layout()[0]
    breaks = _monotone_parts(pieces)
    rise = pieces.snapped(jnp.diff(pieces.at(breaks, 0)), 0)
    sense = jnp.where(pieces.real, jnp.sign(rise), 0).ravel()
    latest = jax.lax.cummax(jnp.where(sense != 0, jnp.arange(sense.size), 0))
    turns = sense * jnp.pad(sense[latest][:-1], (1, 0)) < 0

    starts = breaks[:, :-1]
    x = _first(pieces.position(starts).ravel(), turns, turns.size)
    x = implicit(x, (curve, jnp.zeros((), x.dtype)), partial(_change_of_root, 1))
    # A corner moves with its knot.
    is_corner = (starts == 0) & (pieces.snapped(pieces.at(starts, 1), 1) != 0)
    corners = _first(jnp.where(is_corner, knots[:-1, None], jnp.nan).ravel(), turns, turns.size)
    x = jnp.where(jnp.isnan(corners), x, corners)
    found = ~jnp.isnan(x)
    return x, jnp.where(found, curve(jnp.where(found, x, pieces.start[0, 0])), jnp.nan)


def _first(values: Array, kept: Array, size: int) -> Array:
    """The values that are kept, followed by NaN."""
    place = jnp.where(kept, jnp.cumsum(kept) - 1, size)
    return jnp.full(size, jnp.nan, values.dtype).at[place].set(values, mode="drop")


def _monotone_parts(pieces: Pieces) -> Array:
    """Offsets in each piece, from 0 to its width, between which it is monotone."""
    ends = jnp.zeros_like(pieces.start), pieces.end - pieces.start
    breaks = jnp.concatenate(ends, axis=1)
    for derivative in range(pieces.top, 0, -1):
        inner = _zeros(pieces, breaks, derivative, 0.0)[0]
        breaks = jnp.concatenate([ends[0], inner, ends[1]], axis=1)
    return breaks


def _zeros(pieces: Pieces, breaks: Array, derivative: int, level: Any) -> tuple[Array, ...]:
    """Between each two breaks a crossing, or else the first; which are crossings; and the signs."""
    signs = jnp.sign(pieces.snapped(pieces.at(breaks, derivative) - level, derivative))

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_before = (pieces.at(middle, derivative) - level) * signs[:, :-1] > 0
        return jnp.where(is_before, middle, low), jnp.where(is_before, high, middle)

    steps = jnp.finfo(breaks.dtype).nmant + 3
    high = jax.lax.fori_loop(0, steps, halve, (breaks[:, :-1], breaks[:, 1:]))[1]
    crosses = signs[:, :-1] * signs[:, 1:] < 0
    return jnp.where(crosses, high, breaks[:, :-1]), crosses, signs


def _change_of_root(derivative: int, x: Array, problem: tuple, change: tuple) -> Array:
    """Zero for padding, and where the curve only touches the level."""
    curve, found = problem[0], ~jnp.isnan(x)
    x = jnp.where(found, x, frozen(curve._layout()[0][0]))
    drift = jvp_of(lambda moved: moved[0](x, derivative) - moved[1], problem, change)
    rate = curve(x, derivative + 1)
    found &= jnp.abs(rate) > 0
    return drift * jnp.where(found, -1 / jnp.where(found, rate, 1), 0)
