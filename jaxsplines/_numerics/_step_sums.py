"""Sums of step functions under cardinal B-spline kernels (Purser and Zhu 2016, appendix).

A kernel is a polynomial between its knots, so the intervals that lie between two knots contribute
through running moments (the note's J and K), at a cost that does not depend on the kernel's width.
The note runs its moments from the start of the profile, where they soon dwarf their differences;
here they restart about once a knot spacing, from a new origin.
"""

from functools import cache
from math import comb, factorial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

# Up to this many nodes, weighing every interval for every target beats searching and gathering.
_DIRECT_NODES = 128
# Beyond this order the moments lose too many digits in float32, and the kernel is all but Gaussian.
_MAX_ORDER = 8


def require_order(name: str, order: int) -> None:
    """Raise `ValueError` unless `order` is that of a supported kernel."""
    if not isinstance(order, int | np.integer) or not 1 <= order <= _MAX_ORDER:
        raise ValueError(f"`{name}` must be a whole number from 1 to {_MAX_ORDER}, not {order!r}")


def kernel_sums(
    nodes: Float[Array, " n"],
    amounts: Float[Array, "channels n-1"],
    half_width: Float[Array, " m"],
    order: int,
    at: Float[Array, " m"] | None = None,
) -> Float[Array, "channels m"]:
    """Sum amounts spread evenly over the intervals, weighted by a kernel centred on each target.

    The targets are `at`, or else the nodes. An interval of no length holds its amount at a point.
    The kernel is not normalised: divide by the sums of the intervals' lengths for a mean. Every
    input must be finite.
    """
    spacing, targets = 2 * half_width / order, nodes if at is None else at
    if nodes.size > _DIRECT_NODES:
        return _running_sums(nodes, amounts, targets, spacing, order)
    if order == 2 and at is None:
        weight = _triangle_at_nodes(nodes, half_width[None])
    else:
        place = (nodes[:, None] - targets[None]) / spacing[None] + order / 2
        weight = _mean_weight(place[:-1], place[1:], order)
    return jnp.matmul(amounts, weight, precision="highest")


def _triangle_at_nodes(nodes: Array, half_width: Array) -> Array:
    """The usual case of `_mean_weight`, made cheap: no interval straddles the triangle's peak."""
    start, end, at = nodes[:-1, None], nodes[1:, None], nodes[None]
    length = end - start
    per_length = 1 / jnp.where(length > 0, length, 1)
    near = half_width - jnp.where(start >= at, start - at, at - end)
    cut_off = jnp.where(near > 0, near * near * per_length / 2, 0)
    return jnp.where(near >= length, near - length / 2, cut_off)


@cache
def _pieces(order: int) -> list[Polynomial]:
    """The kernel between each pair of its unit-spaced knots, as a polynomial on [0, 1]."""
    pieces = [Polynomial([0])] * order
    for knot in range(order):
        # Each knot starts a truncated power, which runs on through all the later pieces.
        size = (-1) ** knot * comb(order, knot)
        for piece in range(knot, order):
            pieces[piece] = pieces[piece] + size * Polynomial([piece - knot, 1]) ** (order - 1)
    return [Polynomial(piece.coef.astype(float) / factorial(order - 1)) for piece in pieces]


def _evaluate(polynomial: Polynomial, x: Array) -> Array:
    value = jnp.full_like(x, float(polynomial.coef[-1]))
    for coefficient in polynomial.coef[-2::-1]:
        value = value * x + float(coefficient)
    return value


def _mean_weight(start: Array, end: Array, order: int) -> Array:
    """The kernel's mean over intervals, given in knot spacings from its first knot."""
    points, weights = np.polynomial.legendre.leggauss((order + 1) // 2)
    per_length = 1 / jnp.where(end > start, end - start, 1)
    total = jnp.zeros_like(start)
    for knot, polynomial in enumerate(_pieces(order)):
        # Not `clip`: a node on a knot must belong wholly to one piece for its gradient to be right.
        low, high = (
            jnp.where(x < knot, 0, jnp.where(x < knot + 1, x - knot, 1)) for x in (start, end)
        )
        share = jnp.where((start >= knot) & (end < knot + 1), 1, (high - low) * per_length)
        for point, weight in zip(points.tolist(), weights.tolist(), strict=True):
            x = low + (high - low) * ((1 + point) / 2)
            total = total + share * (weight / 2) * _evaluate(polynomial, x)
    return total


def _running_sums(nodes: Array, amounts: Array, at: Array, spacing: Array, order: int) -> Array:
    """`kernel_sums` in linear time. Axes run over powers, channels, pieces and targets."""
    knots = at[None] + (jnp.arange(order + 1, dtype=at.dtype) - order / 2)[:, None] * spacing[None]
    cut = jnp.clip(jnp.searchsorted(nodes, knots, side="right") - 1, 0, nodes.size - 2)

    def place(x: Array) -> Array:
        return (x - at[None]) / spacing[None] + order / 2

    # The intervals that hold a knot are weighed directly, once each.
    repeated = jnp.diff(cut, axis=0, prepend=-1) == 0
    weight = jnp.where(repeated, 0, _mean_weight(place(nodes[cut]), place(nodes[cut + 1]), order))
    total = jnp.sum(amounts[:, cut] * weight[None], axis=1)

    # A block is longer than any piece, so the intervals inside a piece lie in at most two blocks.
    block = jax.lax.stop_gradient(1.25 * jnp.max(spacing, initial=0))
    origin, before, through, previous_block = _running_moments(nodes, amounts, block, order)
    filled = cut[1:] - cut[:-1] > 1
    first, last = jnp.where(filled, cut[:-1] + 1, 0), jnp.where(filled, cut[1:] - 1, 0)
    split = (origin[first] != origin[last])[None, None]
    early = jnp.where(split, previous_block[:, :, last], through[:, :, last]) - before[:, :, first]
    late = jnp.where(split, through[:, :, last], 0)
    for moments, index in ((early, first), (late, last)):
        offset = jnp.where(filled, place(origin[index]), 0)
        for power in range(order):
            # Taylor coefficients of each piece about the block's origin.
            slope = [
                _evaluate(polynomial.deriv(power), offset[knot] - knot)
                for knot, polynomial in enumerate(_pieces(order))
            ]
            scale = (block / spacing)[None] ** power / factorial(power)
            coefficient = jnp.where(filled, jnp.stack(slope) * scale, 0)
            total = total + jnp.sum(moments[power] * coefficient[None], axis=1)
    return total


def _running_moments(
    nodes: Array, amounts: Array, block: Array, order: int
) -> tuple[Array, Array, Array, Array]:
    """Moments of the amounts, in units of `block`, about an origin that moves up once a block.

    For each interval: its block's origin, that block's moments before and through the interval,
    and all of the previous block's.
    """

    def step(carry: tuple, interval: tuple) -> tuple[tuple, tuple]:
        origin, running, previous = carry
        start, end, amount = interval
        restart = start - origin > block
        origin = jnp.where(restart, jax.lax.stop_gradient(start), origin)
        previous, before = jnp.where(restart, running, previous), jnp.where(restart, 0, running)
        # An interval that ends further off fits inside no piece; the limit only stops overflow.
        low, high = (start - origin) / block, jnp.minimum((end - origin) / block, 3)
        means = [
            sum(low**i * high ** (k - i) for i in range(k + 1)) / (k + 1) for k in range(order)
        ]
        through = before + jnp.stack(means)[:, None] * amount[None]
        return (origin, through, previous), (origin, before, through, previous)

    empty = jnp.broadcast_to(jnp.zeros_like(amounts[:, 0]), (order, len(amounts)))
    carry = (jax.lax.stop_gradient(nodes[0]), empty, empty)
    _, (origin, *moments) = jax.lax.scan(step, carry, (nodes[:-1], nodes[1:], amounts.T))
    before, through, previous = (jnp.moveaxis(moment, 0, -1) for moment in moments)
    return origin, before, through, previous
