"""Cholesky's method for a band, in an order that takes log n steps (Heller 1976).

Cut into blocks as wide as itself, a band is block tridiagonal. Every other block is eliminated at
once, which leaves a system of the same form and half the size. That is a few times the arithmetic
of one sweep, in far fewer launches.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Level(NamedTuple):
    """For each even block: `W` with `W D W' = I`, and `W` times its couplings on either side."""

    whitening: Float[Array, "blocks b b"]
    before: Float[Array, "blocks b b"]
    after: Float[Array, "blocks b b"]


def factorise(band: Float[Array, "n width"], rounding: float) -> list[Level]:
    """A row is left out if its pivot falls to this share of its diagonal entry."""
    diagonal, below = _blocks(band)
    least, levels = rounding * _in_blocks(band[:, 0], diagonal.shape[1]), []
    while True:
        (even, odd), (own, later), (floor, least) = map(_halves, (diagonal, below, least))
        level = _eliminate(even, own, later.mT, floor)
        levels.append(level)
        kept = len(diagonal) // 2
        if not kept:
            return levels
        lost = _gram(level.after, level.after) + _next(_gram(level.before, level.before))
        diagonal, below = (odd - lost)[:kept], -_gram(level.after, level.before)[:kept]
        least = least[:kept]


def solve(levels: list[Level], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Down through the levels, and up again."""
    size, rights, whitened = len(right), _in_blocks(right, levels[0].after.shape[1]), []
    for level in levels:
        even, odd = _halves(rights)
        whitened.append(_times(level.whitening, even))
        lost = _times(level.after.mT, whitened[-1]) + _next(_times(level.before.mT, whitened[-1]))
        rights = (odd - lost)[: len(rights) // 2]
    found = jnp.zeros_like(whitened[-1])
    for level, rest in zip(levels[::-1], whitened[::-1], strict=True):
        odd = _resized(found, len(rest))
        earlier = jnp.pad(odd[:-1], ((1, 0), (0, 0)))
        rest -= _times(level.after, odd) + _times(level.before, earlier)
        found = _interleaved(_times(level.whitening.mT, rest), odd)
    return found.ravel()[:size]


def reciprocal_pivots(levels: list[Level], size: int) -> Float[Array, " n"]:
    """One over each row's entry on the factor's diagonal, or zero if it was left out."""
    found = jnp.zeros_like(levels[-1].whitening[:, 0])
    for level in levels[::-1]:
        even = level.whitening.diagonal(axis1=1, axis2=2)
        found = _interleaved(even, _resized(found, len(even)))
    return found.ravel()[:size]


def _blocks(band: Array) -> tuple[Array, Array]:
    """Each block on the diagonal, and the one to its left."""
    side = max(band.shape[1] - 1, 1)
    columns = _in_blocks(band, side)
    # Reading rows one entry shorter than they were written shifts each by one more place.
    padded = jnp.pad(columns, ((0, 0), (0, 0), (0, 2 * side + 1 - band.shape[1])))
    upper = padded.reshape(len(columns), -1)[:, : 2 * side**2].reshape(-1, side, 2 * side)
    own, coupling = upper[..., :side], upper[..., side:]
    diagonal = jnp.where(np.tri(side, dtype=bool)[None], own.mT, own)
    return diagonal, jnp.pad(coupling[:-1].mT, ((1, 0), (0, 0), (0, 0)))


def _eliminate(diagonal: Array, before: Array, after: Array, least: Array) -> Level:
    side = diagonal.shape[1]
    identity = jnp.broadcast_to(jnp.eye(side, dtype=diagonal.dtype), diagonal.shape)
    index = jnp.arange(side, dtype=jnp.int32)[None, :, None]

    def step(rows: Array, k: Array) -> tuple[Array, None]:
        pivot = rows[:, k, k]
        independent = pivot > least[:, k]
        scale = jnp.where(independent, jax.lax.rsqrt(jnp.where(independent, pivot, 1)), 0)
        row = scale[:, None, None] * rows[:, k][:, None]
        amounts = jnp.where(index > k, row[:, 0, :side, None], 0)
        return jnp.where(index == k, row, rows - amounts * row), None

    rows = jnp.concatenate([diagonal, identity, before, after], axis=2)
    return Level(*jnp.split(jax.lax.scan(step, rows, index.ravel())[0], 4, axis=2)[1:])


def _gram(left: Array, right: Array) -> Array:
    return jnp.sum(left[..., None] * right[:, :, None], axis=1)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _resized(rows: Array, count: int) -> Array:
    """Cut short, or padded with zeros."""
    changes = [(0, count - len(rows), 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    return jax.lax.pad(rows, jnp.zeros((), rows.dtype), changes)


def _in_blocks(rows: Array, side: int) -> Array:
    count = -(-len(rows) // side)
    return _resized(rows, count * side).reshape(count, side, *rows.shape[1:])


def _halves(blocks: Array) -> tuple[Array, Array]:
    pairs = _in_blocks(blocks, 2)
    return pairs[:, 0], pairs[:, 1]


def _interleaved(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], axis=1).reshape(-1, even.shape[1])


def _next(blocks: Array) -> Array:
    return _resized(blocks[1:], len(blocks))
