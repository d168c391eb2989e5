"""The whole procedure of Lewis and Panetta (1983), figure 1, on gridded heights.

The air at every grid point and time gets its own trajectory, so nothing is interpolated on the way
back to the grid.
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
from ._adjust import anywhere_in_batch
from ._model_error import split_changes
from ._trajectories import Means, along_trajectories, streamlines

_GRAVITY = 9.80665

# Gaps get a first guess of this relative weight. Without one, a gap that no other time has seen
# would be extrapolated from its rim, noise and all.
_GUESS_WEIGHT = 0.01
# An adjusted vorticity with this share of first guess in it counts half in filling a gap.
_HALF_TRUSTED_SHARE = 0.03
# The weight of a known height beside a vorticity's, in filling a gap. A soft hold averages the
# noise of the rim over a few grid lengths.
_HOLD = 0.1
_PASSES = 3
# The constraint fits unless its own error passes the sum of these multiples.
_MISFIT_OF_NOISE, _MISFIT_OF_WAVES = 2, 0.01


class HeightAdjustment(eqx.Module):
    """The result of `adjust_heights`.

    - `heights`: adjusted, m. Boundary values are the input's, so a gap there stays NaN.
    - `vorticity`: adjusted relative geostrophic vorticity, 1/s; NaN on the boundary.
    - `input_vorticity`: the same before adjustment; NaN on the boundary, in gaps and next to them.
    - `steering`: the height field, m, whose geostrophic wind is the time mean of the current.
    - `streamlines`: fractional (row, column) of the points on its streamline through each grid
      point, which is the middle one; NaN once it has left the grid. Columns are not wrapped.
    - `status`: `POOR_FIT` if the `misfit` is over twice the noise found, plus 1% of the waves' RMS
      height; the values stand, but gaps are badly filled. `SINGULAR` if no time saw the air in part
      of a gap; that part is NaN and the rest stands. With any other failure everything is NaN.
    - `misfit`: the constraint's own error: the RMS change of height, m, that it calls for beyond
      what noise explains. That change is not made.
    """

    heights: Float[Array, "k y x"]
    vorticity: Float[Array, "k y x"]
    input_vorticity: Float[Array, "k y x"]
    steering: Float[Array, "y x"]
    streamlines: Float[Array, "y x points 2"]
    status: Int[Array, ""]
    misfit: Float[Array, ""] | None = None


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
        require_shape("steering", given.steering, (rows, columns), shape)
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


class _Pass(NamedTuple):
    """The outcome of the procedure, in the units of `_Procedure`."""

    heights: Array
    vorticity: Array
    current: Array
    guessed: Array
    misfit: Array
    noise: Array
    converged: Array


class _Procedure:
    """Works in grid lengths, and with vorticity in metres of height, so that numbers are near 1.

    Heights are counted from their mean `level`.
    """

    def __init__(self, given: _Arguments, periodic: bool) -> None:
        unit, f0 = jnp.abs(given.spacing).min(), given.coriolis.mean()
        self.given, self.periodic, self.known = given, periodic, given.weights > 0
        self.spacing, self.smoothing = given.spacing / unit, given.smoothing / unit
        self.screening = (unit / given.deformation_radius) ** 2
        self.anchor = (unit / given.anchor_length) ** 4
        self.per_metre = _GRAVITY / unit / (f0 * unit)
        self.planetary = (given.coriolis - f0)[None] / self.per_metre
        self.level = jax.lax.stop_gradient(_mean_where(self.known, given.heights))
        self.observed = _grid.with_neighbours(self.known, periodic)
        self.modes = _grid.Modes.of(given.heights.shape[1:], self.spacing, periodic)

    def conserved(self, heights: Array) -> Array:
        """(a) The potential vorticity."""
        return _grid.laplacian(heights, self.spacing) - self.screening * heights + self.planetary

    def current(self, heights: Array, smoothing: Array) -> Array:
        """(b) Fjortoft's current, at each time.

        Smoothing adds smoothing^2 / 2 times the Laplacian to the heights; with the other terms that
        is a multiple of the conserved field, which cannot advect itself.
        """
        if self.given.steering is not None:
            return jnp.broadcast_to(self.given.steering - self.level, heights.shape)
        sd, half_variance = smoothing / jnp.abs(self.spacing), smoothing**2 / 2
        smoothed = jax.vmap(_grid.smooth, (0, None, None))(heights, sd, self.periodic)
        return (smoothed + half_variance * self.planetary) / (1 + half_variance * self.screening)

    def velocity(self, current: Array) -> Array:
        """In rows and columns for a mean interval."""
        slopes = jax.vmap(_grid.gradient, (0, None))(current, self.periodic)
        scale = self.per_metre * self.given.interval.mean() / self.spacing.prod()
        return scale * jnp.stack([slopes[:, 1], -slopes[:, 0]], axis=1)

    def means(self, conserved: Array, current: Array) -> Means:
        """(c) to (f)."""
        weights, intervals, observed = self.given.weights, self.given.interval, self.observed
        typical = _mean_where(observed, weights)
        weights = jnp.where(observed, weights / jnp.where(typical > 0, typical, 1), _GUESS_WEIGHT)
        gaps, velocity = (~observed).astype(weights.dtype), self.velocity(current)
        intervals /= intervals.mean()
        return along_trajectories(conserved, weights, gaps, velocity, intervals, self.periodic)

    def adjust(self, heights: Array) -> _Pass:
        """From heights that have a guess in each gap."""
        known, observed, screening, modes = self.known, self.observed, self.screening, self.modes
        conserved = _first_guess(self.conserved(heights), observed, self.periodic)
        current = self.current(heights, self.smoothing)
        change, scatter, guessed = self.means(conserved, current)
        if len(heights) == 2:
            # Two times leave no scatter. What a sharper current cannot explain stands in for it.
            scatter = self.means(conserved, self.current(heights, self.smoothing / 2)).change

        # Back to heights, first from the observed vorticity, which no error in a gap can spoil.
        invert = jax.vmap(partial(modes.invert, screening=screening, anchor=self.anchor))
        increments, scatter = (invert(jnp.where(observed, part, 0)) for part in (change, scatter))
        unfounded, misfit, noise = split_changes(increments, scatter, modes)
        heights += increments - unfounded
        adjusted = conserved + change - (self.conserved(unfounded) - self.planetary)

        source = jnp.where(observed, 0, adjusted - self.conserved(heights))
        trust, hold = 1 / (1 + (guessed / _HALF_TRUSTED_SHARE) ** 2), jnp.full_like(noise, _HOLD)
        fit = jax.vmap(partial(modes.fit_to_laplacian, screening=screening, anchor=hold))
        fill, converged = fit(source, trust, known)
        heights += jnp.where(known, 0, fill)
        vorticity = adjusted + screening * heights - self.planetary
        return _Pass(heights, vorticity, current, guessed, misfit, noise, converged.all())


@partial(jax.jit, static_argnames=("periodic", "reach"))
def _adjust_heights(given: _Arguments, *, periodic: bool, reach: int) -> HeightAdjustment:
    given, valid = _usable(given)
    procedure = _Procedure(given, periodic)
    known, observed, level = procedure.known, procedure.observed, procedure.level
    guess = _first_guess(given.heights - level, known, periodic)

    # The current in a gap comes from the heights there, so each pass gives the next a better one.
    def again(last: _Pass, index: Array) -> tuple[_Pass, None]:
        wanted, heights = anywhere_in_batch(~known.all()) | (index == 0), last.heights
        return jax.lax.cond(
            wanted, lambda: procedure.adjust(jnp.where(known, guess, heights)), lambda: last
        ), None

    zero = jnp.zeros_like(guess[0, 0, 0])
    first = _Pass(guess, guess, guess, guess, zero, zero, zero > 0)
    found, _ = jax.lax.scan(again, first, jnp.arange(_PASSES))

    waves = jnp.sqrt(_mean_where(known, (guess - guess.mean(axis=2, keepdims=True)) ** 2))
    interior = _grid.interior(known.shape[1:], periodic)[None]
    unseen = interior & ~observed & (found.guessed > 0.5)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~observed.any(), Status.TOO_FEW_POINTS),
        (~found.converged, Status.NOT_CONVERGED),
        (found.misfit > _MISFIT_OF_NOISE * found.noise + _MISFIT_OF_WAVES * waves, Status.POOR_FIT),
        (unseen.any(), Status.SINGULAR),
    )
    solved, steering = valid & observed.any() & found.converged, found.current.mean(axis=0)
    input_vorticity = _grid.laplacian(guess, procedure.spacing)
    lines = streamlines(procedure.velocity(steering[None])[0], procedure.spacing, reach, periodic)
    return HeightAdjustment(
        jnp.where(solved & (known | interior & ~unseen), level + found.heights, jnp.nan),
        jnp.where(solved & interior & ~unseen, procedure.per_metre * found.vorticity, jnp.nan),
        jnp.where(solved & observed, procedure.per_metre * input_vorticity, jnp.nan),
        jnp.where(solved, level + steering, jnp.nan),
        jnp.where(solved, lines, jnp.nan),
        status,
        jnp.where(solved, found.misfit, jnp.nan),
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
    steering: Float[ArrayLike, "... y x"] | Given | None = None,
    deformation_radius: Float[ArrayLike, ""] | Given = float("inf"),
    anchor_length: Float[ArrayLike, ""] | Given = 1000e3,
    reach: int = 10,
) -> HeightAdjustment:
    """Adjust a sequence of height analyses so that they conserve geostrophic potential vorticity.

    The vorticity is averaged along the trajectories of a steering current that varies in time, and
    the heights are fitted to it with their boundary values held. At each scale, only as much of
    that change is made as noise explains. The grid is regular and has no map factor.

    **Arguments:**

    - `heights`: of one pressure surface, m, by time, row (y) and column (x); NaN in gaps.
    - `spacing`: m; one number, or (dy, dx). dy is negative if rows run from north to south.
    - `interval`: time from each analysis to the next, s; one number or k - 1.
    - `coriolis`: 1/s, of one sign; one number or one per row. Geostrophy uses its mean.
    - `weights`: inverse error variances of the vorticity: one number, `(k,)` or `(k, y, x)`.
    - `periodic`: whether the last column is followed by the first.
    - `smoothing`: standard deviation, m, of the Gaussian that makes the current from the heights.
    - `steering`: heights, m, whose geostrophic wind is to be the current instead; steady, or for
      each time.
    - `deformation_radius`: Rossby's, m. Infinity conserves absolute vorticity.
    - `anchor_length`: m. Vorticity says little about the largest scales, so waves much longer than
      2 pi times this keep the input's heights.
    - `reach`: grid lengths of `streamlines` to return on each side of a point.

    **Returns:** a `HeightAdjustment`.
    """
    numbers = heights, spacing, interval, coriolis, weights, smoothing
    given = _Arguments._make((*numbers, deformation_radius, anchor_length, steering))
    given = _Arguments(*as_floats(**given._asdict(), missing=["heights"], optional=["steering"]))
    periodic, reach = as_switch("periodic", periodic), as_integer("reach", reach, least=1)
    return _adjust_heights(given, periodic=periodic, reach=reach)
