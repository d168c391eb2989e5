"""The whole procedure of Lewis and Panetta (1983), figure 1, on gridded heights.

Every grid point gets its own stretch of streamline and keeps the adjusted value at its centre. So
the streamlines cover the grid, open or closed, and nothing is interpolated on the way back.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._numerics._arrays import (
    Given,
    as_floats,
    as_integer,
    as_switch,
    broadcast_argument,
    require_shape,
)
from .._status import Status, first_failure
from . import _grid
from ._adjust import adjust

_GRAVITY = 9.80665

# Gaps get a first guess of this relative weight. Without one, a gap that no other time has seen
# would be extrapolated from its rim, noise and all.
_GUESS_WEIGHT = 0.01
# An adjusted vorticity with this share of first guess in it counts half in finding the heights.
_HALF_TRUSTED_SHARE = 0.03


class HeightAdjustment(eqx.Module):
    """The result of `adjust_heights`.

    - `heights`: adjusted, m. Boundary values are the input's, so a gap there stays NaN.
    - `vorticity`: adjusted relative geostrophic vorticity, 1/s; NaN on the boundary.
    - `input_vorticity`: the same before adjustment; NaN on the boundary, in gaps and next to them.
    - `steering`: the height field, m, whose geostrophic wind is the steering current.
    - `streamlines`: fractional (row, column) of the points on the streamline through each grid
      point, which is the middle one; NaN once it has left the grid. Columns are not wrapped.
    - `status`: `SINGULAR` if no time saw the air in part of a gap; that part is NaN and the rest
      stands. With any other failure everything is NaN.
    """

    heights: Float[Array, "k y x"]
    vorticity: Float[Array, "k y x"]
    input_vorticity: Float[Array, "k y x"]
    steering: Float[Array, "y x"]
    streamlines: Float[Array, "y x points 2"]
    status: Int[Array, ""]


class _Arguments(NamedTuple):
    heights: Array
    spacing: Array
    interval: Array
    coriolis: Array
    weights: Array
    smoothing: Array
    deformation_radius: Array
    anchor_length: Array
    steering: Array | None


def _mean_where(wanted: Array, values: Array) -> Array:
    return jnp.where(wanted, values, 0).sum() / jnp.maximum(wanted.sum(dtype=values.dtype), 1)


def _first_guess(values: Array, known: Array, periodic: bool) -> Array:
    """The values, with each gap taken from the other times there, or else from round about."""
    count = known.sum(axis=0, dtype=values.dtype)
    mean = jnp.where(known, values, 0).sum(axis=0) / jnp.maximum(count, 1)
    start = jnp.where(count > 0, mean, _mean_where(count > 0, mean))

    def relax(field: Array, sd: Array) -> tuple[Array, None]:
        smoothed = _grid.smooth(field, jnp.stack([sd, sd]), periodic)
        return jnp.where(count > 0, mean, smoothed), None

    # From coarse to fine, so that a wide gap is bridged in few steps.
    widths = jnp.geomspace(max(mean.shape) / 4, 1, 24, dtype=values.dtype)
    return jnp.where(known, values, jax.lax.scan(relax, start, widths)[0][None])


def _trace_streamlines(
    velocity: Array, spacing: Array, reach: int, periodic: bool
) -> tuple[Array, Array, Array]:
    """Positions (2, y, x, points), speeds in steps per unit time, and where they are on the grid.

    `velocity` is in rows and columns per unit time. A step is the smaller grid spacing.
    """
    rows, columns = velocity.shape[1:]
    stretch = (jnp.abs(spacing) / jnp.abs(spacing).min()).reshape(2, 1, 1)

    def direction_and_speed(position: Array) -> tuple[Array, Array]:
        local = jnp.stack([_grid.sample(part, position, periodic) for part in velocity])
        # The small term halts a streamline at a stagnation point and keeps derivatives finite.
        speed = jnp.sqrt(jnp.sum((local * stretch) ** 2, axis=0) + 1e-12)
        return local / speed[None], speed

    def follow(sign: Array) -> tuple[Array, Array]:
        def midpoint_step(position: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            direction, speed = direction_and_speed(position)
            halfway = position + sign * direction / 2
            return position + sign * direction_and_speed(halfway)[0], (position, speed)

        start = jnp.indices((rows, columns)).astype(velocity.dtype)
        return jax.lax.scan(midpoint_step, start, length=reach + 1)[1]

    positions, speeds = jax.vmap(follow)(jnp.array([-1, 1], velocity.dtype))
    row, column = positions[:, :, 0], positions[:, :, 1]
    # Vorticity exists from the second row to the last but one; allow half a grid length more.
    outside = jnp.abs(row - (rows - 1) / 2) > rows / 2 - 1
    if not periodic:
        outside |= jnp.abs(column - (columns - 1) / 2) > columns / 2 - 1
    inside = jnp.cumsum(outside, axis=1) == 0

    def join(halves: Array) -> Array:
        return jnp.moveaxis(jnp.concatenate([halves[0, :0:-1], halves[1]]), 0, -1)

    return join(positions), join(speeds), join(inside)


def _adjust_along_streamlines(
    conserved: Array, observed: Array, given: _Arguments, lines: tuple, periodic: bool
) -> tuple[Array, Array, Array]:
    """The adjusted field, the share of first guess in it, and the status of each point (y, x)."""
    # Adjusting the gaps' indicator too tells how much of each result is first guess.
    gaps = (~observed).astype(conserved.dtype)
    fields = jnp.stack([_first_guess(conserved, observed, periodic), gaps])
    typical = _mean_where(observed, given.weights)
    weights = jnp.where(observed, given.weights / jnp.where(typical > 0, typical, 1), _GUESS_WEIGHT)
    intervals = given.interval / given.interval.mean()
    side = 0 if periodic else 1
    edges = (0, 0), (1, 1), (side, side)

    def at_point(position: Array, courant: Array, inside: Array) -> tuple[Array, Array]:
        sample = jax.vmap(partial(_grid.sample, position=position, periodic=periodic))
        # Interpolating variances, not weights, distrusts any value that draws on a gap.
        line_weights = 1 / sample(variances)

        def adjust_field(field: Array) -> tuple[Array, Array]:
            result = adjust(
                sample(field),
                courant,
                closed=False,
                weights=line_weights,
                intervals=intervals,
                mask=inside,
            )
            centre = len(inside) // 2
            # A streamline that only clips the grid has nothing to adjust against.
            short = result.status == Status.TOO_FEW_POINTS
            value = jnp.where(short, sample(field)[:, centre], result.analyses[:, centre])
            return value, jnp.where(short, Status.OK, result.status)

        values, statuses = jax.vmap(adjust_field)(fields)
        return values, statuses.max()

    def extend(field: Array) -> Array:
        """The boundary replaced by the nearest interior value."""
        return jnp.pad(field[:, 1:-1, side : field.shape[2] - side], edges, mode="edge")

    fields, variances = jax.vmap(extend)(fields), extend(1 / weights)
    over_columns = jax.vmap(at_point, in_axes=(1, 0, 0), out_axes=(2, 0))
    fields, statuses = jax.vmap(over_columns, in_axes=(1, 0, 0), out_axes=(2, 0))(*lines)
    return fields[0], fields[1], statuses


def _usable(given: _Arguments) -> tuple[_Arguments, Array]:
    """The arguments at their full shapes, or ones if any is bad; and whether all were good."""
    require_shape("heights", given.heights, ("times", "rows", "columns"))
    shape = times, rows, columns = given.heights.shape
    if times < 2 or min(rows, columns) < 5:
        raise ValueError(f"`heights` must have at least 2 times, 5 rows and 5 columns, not {shape}")
    require_shape("weights", given.weights, (), (times,), shape)
    for name in "smoothing", "deformation_radius", "anchor_length":
        require_shape(name, getattr(given, name), ())
    if given.steering is not None:
        require_shape("steering", given.steering, (rows, columns))
    weights = given.weights.reshape(-1, 1, 1) if given.weights.ndim < 3 else given.weights
    weights = jnp.where(jnp.isnan(given.heights), 0, weights)
    given = given._replace(
        heights=jnp.where(weights == 0, 0, given.heights),
        spacing=broadcast_argument("spacing", given.spacing, (2,)),
        interval=broadcast_argument("interval", given.interval, (times - 1,)),
        coriolis=broadcast_argument("coriolis", given.coriolis, (rows,))[:, None],
        weights=weights,
    )
    rules = [jnp.isfinite(a) for a in jax.tree.leaves(given._replace(deformation_radius=None))]
    rules += [given.spacing != 0, given.interval > 0, weights >= 0, given.smoothing >= 0]
    rules += [given.deformation_radius > 0, given.anchor_length > 0]
    rules += [jnp.all(given.coriolis > 0) | jnp.all(given.coriolis < 0)]
    valid = jnp.stack([rule.all() for rule in rules]).all()
    return jax.tree.map(lambda array: jnp.where(valid, array, 1), given), valid


@partial(jax.jit, static_argnames=("periodic", "reach"))
def _adjust_heights(given: _Arguments, *, periodic: bool, reach: int) -> HeightAdjustment:
    given, valid = _usable(given)
    # Work in grid lengths, and with vorticity in metres of height, so that numbers are near 1.
    unit, f0 = jnp.abs(given.spacing).min(), given.coriolis.mean()
    spacing, smoothing = given.spacing / unit, given.smoothing / unit
    screening, anchor = (unit / given.deformation_radius) ** 2, (unit / given.anchor_length) ** 4
    per_metre = _GRAVITY / unit / (f0 * unit)
    planetary = (given.coriolis - f0) / per_metre

    # (a) Heights, and their potential vorticity.
    known = given.weights > 0
    level = jax.lax.stop_gradient(_mean_where(known, given.heights))
    anomalies = _first_guess(given.heights - level, known, periodic)
    relative = jax.vmap(_grid.laplacian, in_axes=(0, None))(anomalies, spacing)
    conserved = relative - screening * anomalies + planetary[None]
    observed = jax.vmap(partial(_grid.with_neighbours, periodic=periodic))(known)

    # (b) Fjortoft's current. Smoothing adds smoothing^2 / 2 times the Laplacian to the heights;
    # with the other terms that is a multiple of the conserved field, which cannot advect itself.
    if given.steering is None:
        mean, half_variance = anomalies.mean(axis=0), smoothing**2 / 2
        smoothed = _grid.smooth(mean, smoothing / jnp.abs(spacing), periodic)
        current = (smoothed + half_variance * planetary) / (1 + half_variance * screening)
    else:
        current = given.steering - level
    per_row, per_column = _grid.gradient(current, periodic)
    half_step = given.interval.mean() / 2
    velocity = jnp.stack([per_column, -per_row]) * (per_metre * half_step / spacing.prod())
    lines = _trace_streamlines(velocity, spacing, reach, periodic)

    # (c) to (f).
    adjusted, guessed, statuses = _adjust_along_streamlines(
        conserved, observed, given, lines, periodic
    )

    # Back to heights. An exact inversion would spread each error in a guess over the whole grid.
    interior = _grid.interior(current.shape, periodic)[None]
    changes = jnp.where(interior & (statuses == Status.OK)[None], adjusted - conserved, 0)
    trust = 1 / (1 + (jnp.nan_to_num(guessed) / _HALF_TRUSTED_SHARE) ** 2)
    fit = jax.vmap(_grid.fit_to_laplacian, in_axes=(0, 0, 0, None, None, None, None))
    increments, converged = fit(changes, trust, known, spacing, screening, anchor, periodic)
    vorticity = per_metre * (relative + changes + screening * increments)

    unseen = interior & ~observed & (guessed > 0.5)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~observed.any(), Status.TOO_FEW_POINTS),
        (jnp.any(statuses != Status.OK) | ~converged.all(), Status.NOT_CONVERGED),
        (unseen.any(), Status.SINGULAR),
    )
    solved = (status == Status.OK) | (status == Status.SINGULAR)
    positions, _, inside = lines
    return HeightAdjustment(
        jnp.where(solved & (known | interior & ~unseen), level + anomalies + increments, jnp.nan),
        jnp.where(solved & interior & ~unseen, vorticity, jnp.nan),
        jnp.where(solved & observed, per_metre * relative, jnp.nan),
        jnp.where(solved, level + current, jnp.nan),
        jnp.where(solved & inside[..., None], jnp.moveaxis(positions, 0, -1), jnp.nan),
        status,
    )


def adjust_heights(
    heights: Float[ArrayLike, "k y x"] | Given,
    spacing: Float[ArrayLike, " #2"] | Given,
    interval: Float[ArrayLike, " #k-1"] | Given,
    coriolis: Float[ArrayLike, " #y"] | Given,
    *,
    weights: Float[ArrayLike, "..."] | Given = 1.0,
    periodic: bool = False,
    smoothing: Float[ArrayLike, ""] | Given = 400e3,
    steering: Float[ArrayLike, "y x"] | Given | None = None,
    deformation_radius: Float[ArrayLike, ""] | Given = float("inf"),
    anchor_length: Float[ArrayLike, ""] | Given = 1000e3,
    reach: int = 10,
) -> HeightAdjustment:
    """Adjust a sequence of height analyses so that they conserve geostrophic potential vorticity.

    The vorticity is adjusted along streamlines of a steady steering current, and the heights are
    fitted to it with their boundary values held. The grid is regular and has no map factor.

    **Arguments:**

    - `heights`: of one pressure surface, m, by time, row (y) and column (x); NaN in gaps.
    - `spacing`: m; one number, or (dy, dx). dy is negative if rows run from north to south.
    - `interval`: time from each analysis to the next, s; one number or k - 1.
    - `coriolis`: 1/s, of one sign; one number or one per row. Geostrophy uses its mean.
    - `weights`: inverse error variances of the vorticity: one number, `(k,)` or `(k, y, x)`.
    - `periodic`: whether the last column is followed by the first.
    - `smoothing`: standard deviation, m, of the Gaussian that makes the current from the time mean.
    - `steering`: heights, m, whose geostrophic wind is to be the current instead.
    - `deformation_radius`: Rossby's, m. Infinity conserves absolute vorticity.
    - `anchor_length`: m. Vorticity says little about the largest scales, so waves much longer than
      2 pi times this keep the input's heights.
    - `reach`: grid lengths of streamline used on each side of a point. Make it a few more than the
      air travels from the first analysis to the last.

    **Returns:** a `HeightAdjustment`.
    """
    numbers = heights, spacing, interval, coriolis, weights, smoothing
    given = _Arguments._make((*numbers, deformation_radius, anchor_length, steering))
    given = _Arguments(*as_floats(**given._asdict(), missing=["heights"], optional=["steering"]))
    periodic, reach = as_switch("periodic", periodic), as_integer("reach", reach, least=1)
    return _adjust_heights(given, periodic=periodic, reach=reach)
