"""Thompson's adjustment in the frame of the air, where the nearest conserved field is a mean.

The paper follows the streamlines of one steady current by finite differences. A strong wave moves
its own streamlines, and the differences move a fast one too slowly, so that either error can far
exceed the noise removed. Trajectories in a current that varies in time have neither.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import _grid

_SUBSTEPS = 8
# A trend needs times that spread by more than about this share of an interval.
_LEAST_SPREAD = 1e-3


class Means(NamedTuple):
    """For the air at each interior point and time, from its values at all the times.

    `change` leads to their weighted mean, and `scatter` to their line in time. `guessed` is the
    share of the mean that comes from gaps.
    """

    change: Float[Array, "k y x"]
    scatter: Float[Array, "k y x"]
    guessed: Float[Array, "k y x"]


def streamlines(velocity: Array, spacing: Array, reach: int, periodic: bool) -> Array:
    """Positions `(y, x, points, 2)` a least grid spacing apart, and NaN once off the grid."""
    stretch = (jnp.abs(spacing) / jnp.abs(spacing).min()).reshape(2, 1, 1)

    def direction(position: Array) -> Array:
        local = _grid.sample(velocity, position, periodic, points=2)
        # The small term halts a streamline at a stagnation point and keeps derivatives finite.
        return local / jnp.sqrt(jnp.sum((local * stretch) ** 2, axis=0, keepdims=True) + 1e-12)

    def follow(sign: Array) -> Array:
        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            position, inside = carry
            inside &= _grid.is_inside(position, velocity.shape[1:], periodic)
            moved = position + sign * direction(position + sign * direction(position) / 2)
            return (moved, inside), jnp.where(inside[None], position, jnp.nan)

        start = _places(velocity)
        return jax.lax.scan(step, (start, start[0] >= 0), length=reach + 1)[1]

    back, forth = jax.vmap(follow)(jnp.array([-1, 1], velocity.dtype))
    return jnp.concatenate([back[:0:-1], forth]).transpose(2, 3, 0, 1)


def _places(like: Float[Array, "2 y x"]) -> Float[Array, "2 y x"]:
    return jnp.indices(like.shape[1:]).astype(like.dtype) + jnp.zeros_like(like)


def _displacement(early: Array, late: Array, duration: Array, periodic: bool) -> Array:
    """How far the air at each point moves while the velocity turns from `early` to `late`."""
    step = duration / _SUBSTEPS

    def advance(position: Array, share: Array) -> tuple[Array, None]:
        velocity = early + share * (late - early)
        halfway = position + step / 2 * _grid.sample(velocity, position, periodic, points=2)
        return position + step * _grid.sample(velocity, halfway, periodic), None

    shares = (jnp.arange(_SUBSTEPS, dtype=step.dtype) + 0.5) / _SUBSTEPS
    return jax.lax.scan(advance, _places(early), shares)[0] - _places(early)


def along_trajectories(
    conserved: Float[Array, "k y x"],
    weights: Float[Array, "k y x"],
    gaps: Float[Array, "k y x"],
    velocity: Float[Array, "k 2 y x"],
    intervals: Float[Array, " k-1"],
    periodic: bool,
) -> Means:
    """`velocity` is in rows and columns for a unit of `intervals`, which should be near 1."""
    count, shape = len(conserved), conserved.shape[1:]
    fields = _grid.inner_part(jnp.stack([conserved, 1 / weights, gaps], axis=1), periodic)
    corner = jnp.array([1, 0 if periodic else 1], conserved.dtype).reshape(2, 1, 1, 1)
    starts = jnp.broadcast_to(
        _grid.inner_part(_places(velocity[0]), periodic)[:, None], (2, *fields[:, 0].shape)
    )

    def sums_ahead(fields: Array, velocity: Array, intervals: Array) -> Array:
        """For each time's air, weighted sums over the later times while it stays on the grid."""
        times = jnp.pad(jnp.cumsum(intervals), (1, 0))

        def visit(carry: tuple, index: Array) -> tuple[tuple, None]:
            position, inside, sums = carry
            started = (jnp.arange(count, dtype=index.dtype) <= index)[:, None, None]
            moves = _displacement(velocity[index], velocity[index + 1], intervals[index], periodic)
            position += jnp.where(started[None], _grid.sample(moves, position, periodic), 0)
            inside &= _grid.is_inside(position, shape, periodic)
            (value,) = _grid.sample(fields[index + 1, :1], position - corner, periodic)
            # Interpolating variances, not weights, distrusts any value that draws on a gap.
            variance, gap = _grid.sample(
                fields[index + 1, 1:], position - corner, periodic, points=2
            )
            weight, change = jnp.where(started & inside, 1 / variance, 0), value - fields[:, 0]
            lag = (times[index + 1] - times)[:, None, None]
            terms = weight, weight * gap, weight * change, weight * lag**2
            sums += jnp.stack([*terms, weight * lag, weight * lag * change])
            return (position, inside, sums), None

        first = starts, starts[0] >= 0, jnp.zeros_like(starts, shape=(6, *starts.shape[1:]))
        return jax.lax.scan(visit, first, jnp.arange(count - 1))[0][2]

    # The past is the future of the same analyses in reverse, with negative intervals.
    later, earlier = jax.vmap(sums_ahead)(
        jnp.stack([fields, fields[::-1]]),
        jnp.stack([velocity, velocity[::-1]]),
        jnp.stack([intervals, -intervals[::-1]]),
    )
    own, sums = 1 / fields[:, 1], later + earlier[:, ::-1]
    total = own + sums[0]
    guessed, change, square, lag, product = sums[1:] / total[None]
    slope = (product - lag * change) / (square - lag**2 + _LEAST_SPREAD**2)
    edges = (0, 0), (1, 1), (0, 0) if periodic else (1, 1)
    means = change, change - slope * lag, guessed + own * fields[:, 2] / total
    return Means(*(jnp.pad(mean, edges) for mean in means))
