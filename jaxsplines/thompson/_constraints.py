"""The constraints of Lewis and Panetta (1983) on a discrete contour, as a matrix-free operator.

Between analyses j and j + 1 the constraint is Crank-Nicolson advection, their equation (1):

    (z[j+1] - z[j]) + D (z[j] + z[j+1]) = 0,    D = courant * ds * d/ds

Fields here have shape (points, times), so that a flattened field keeps neighbours together.
"""

from math import comb
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics._arrays import require_shape
from .._numerics._banded import band_of

Scheme = Literal["centred", "midpoint", "spectral"]
Ends = Literal["natural", "fixed"]

# How far apart the first and last points of one constraint are.
SPAN = {"centred": 2, "midpoint": 1, "spectral": 2}


def pascal_weights(like: Array) -> Float[Array, " k"]:
    """The row of Pascal's triangle with one entry for each of the `len(like)` times."""
    return jnp.asarray(np.array([comb(len(like) - 1, j) for j in range(len(like))], like.dtype))


class Contour(NamedTuple):
    """The options that decide a contour's constraints, as `adjust` takes them."""

    closed: bool
    scheme: Scheme
    ends: Ends

    def fixed_points(self, times: int) -> int:
        """At how many points from each end the paper's end condition holds kappa at zero.

        It fixes kappa and `times - 2` derivatives. Centred differences need that on the odd and on
        the even points, or a zigzag would meet it instead.
        """
        return SPAN[self.scheme] * (times - 1) if self.ends == "fixed" else 0

    def least_points(self, times: int) -> int:
        return max(SPAN[self.scheme] + 1, 2 * self.fixed_points(times))

    def require(self, analyses: Array) -> None:
        """Raise `ValueError` unless the shape and the options describe a problem."""
        require_shape("analyses", analyses, ("times", "points"))
        if self.closed and self.ends != "natural":
            raise ValueError("a closed contour has no `ends`; pass closed=False")
        shape = times, points = analyses.shape
        least = self.least_points(times)
        if times < 2 or points < least:
            raise ValueError(
                f"`analyses` must have at least 2 times and {least} points, not shape {shape}"
            )


def shift_rates(like: Array, scheme: Scheme) -> Float[Array, " modes"]:
    """Half the phase by which one interval turns each Fourier mode is `arctan(courant * rate)`."""
    points = like.shape[-1]
    modes = jnp.arange(points // 2 + 1, dtype=like.dtype)
    theta = modes * (2 * np.pi / points)
    shortest = 2 * modes == points
    if scheme == "midpoint":
        return jnp.where(shortest, 1 / jnp.finfo(like.dtype).eps, 2 * jnp.tan(theta / 2))
    return jnp.where(shortest, 0, jnp.sin(theta) if scheme == "centred" else theta)


class Ring(NamedTuple):
    """Each point's neighbours, an order in which all neighbours are near, and its inverse."""

    before: Int[Array, " n"]
    after: Int[Array, " n"]
    order: Int[Array, " n"]
    undo: Int[Array, " n"]


def _shifted(values: Array, step: int, ring: Ring | None = None) -> Array:
    """Each point's entry from `step` points on; zero beyond an open end. A ring steps by one."""
    if ring is not None and step:
        return values[ring.after if step > 0 else ring.before]
    changes = [(-step, step, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), changes)


class Constraints(NamedTuple):
    """Linear constraints with a few rows for each point, zero where they do not apply.

    The first `times - 1` rows of point i are `own * (z[j+1] - z[j]) + ...`, a stencil over the
    point before, the point itself and the point after. With fixed ends a last row gives kappa.

    - `ring`: how a closed contour joins up, or None.
    - `mean`, `slope`: each neighbour's share in the value and in D.
    - `held`: where kappa is fixed, or None.
    """

    ring: Ring | None
    mean: Float[Array, "3 n intervals"]
    slope: Float[Array, "3 n intervals"]
    held: Bool[Array, " n"] | None

    def apply(self, field: Float[Array, "n k"]) -> Float[Array, "n rows"]:
        """A z."""
        rows = jnp.zeros_like(field[:, 1:])
        for step, mean, slope in zip((-1, 0, 1), self.mean, self.slope, strict=True):
            near = _shifted(field, step, self.ring)
            early, late = near[:, :-1], near[:, 1:]
            rows += mean * (late - early) + slope * (late + early)
        if self.held is None:
            return rows
        kappa = jnp.sum(self._kappa_weights(field[0]) * field, axis=1, keepdims=True)
        return jnp.concatenate([rows, kappa], axis=1)

    def transpose(self, multipliers: Float[Array, "n rows"]) -> Float[Array, "n k"]:
        """A' lambda: the increments of (3) and (7)."""
        rows = multipliers[:, : self.mean.shape[2]]
        field = jnp.zeros_like(rows, shape=(len(rows), rows.shape[1] + 1))
        for step, mean, slope in zip((-1, 0, 1), self.mean, self.slope, strict=True):
            sent = jnp.pad((slope - mean) * rows, ((0, 0), (0, 1)))
            sent += jnp.pad((slope + mean) * rows, ((0, 0), (1, 0)))
            field += _shifted(sent, -step, self.ring)
        if self.held is None:
            return field
        return field + self._kappa_weights(field[0]) * multipliers[:, -1:]

    def in_sweep_order(self, rows: Float[Array, "n rows"]) -> Float[Array, " flat"]:
        """The rows as the band has them."""
        return (rows if self.ring is None else rows[self.ring.order]).ravel()

    def from_sweep_order(self, flat: Float[Array, " flat"]) -> Float[Array, "n rows"]:
        rows = flat.reshape(self.mean.shape[1], -1)
        return rows if self.ring is None else rows[self.ring.undo]

    def normal_band(self, variances: Float[Array, "n k"], reach: int) -> Float[Array, "flat width"]:
        """The band of `A diag(variances) A'`, where rows `reach` points apart may share a point."""
        rows = self.mean.shape[2] + (self.held is not None)
        # A row couples with the neighbouring intervals, and one for kappa with every interval.
        half_width = reach * rows + (min(1, rows - 1) if self.held is None else rows - 1)
        if self.ring is None:
            return self._open_band(variances, half_width)

        def product(flat: Array) -> Array:
            increments = variances * self.transpose(self.from_sweep_order(flat))
            return self.in_sweep_order(self.apply(increments))

        return band_of(product, variances[:, :rows].ravel(), half_width)

    def _open_band(self, variances: Array, half_width: int) -> Array:
        """Each entry is a sum over the values that two rows' stencils share."""
        # For each row of a point, its coefficients by (step along the contour, time).
        stencils = [
            {
                (step, time + later): slope[:, time] + (2 * later - 1) * mean[:, time]
                for step, mean, slope in zip((-1, 0, 1), self.mean, self.slope, strict=True)
                for later in (0, 1)
            }
            for time in range(self.mean.shape[2])
        ]
        if self.held is not None:
            kappa = self._kappa_weights(variances[0])
            stencils.append({(0, time): weights for time, weights in enumerate(kappa.T)})

        def entry(row: int, offset: int) -> Array:
            apart, other = divmod(row + offset, len(stencils))
            terms = (
                own * _shifted(variances[:, time], step) * _shifted(shared, apart)
                for (step, time), own in stencils[row].items()
                if (shared := stencils[other].get((step - apart, time))) is not None
            )
            return sum(terms, jnp.zeros_like(variances[:, 0]))

        offsets = range(half_width + 1)
        entries = [entry(row, offset) for row in range(len(stencils)) for offset in offsets]
        return jnp.stack(entries, axis=1).reshape(-1, half_width + 1)

    def _kappa_weights(self, like: Array) -> Array:
        assert self.held is not None
        return jnp.where(self.held[:, None], pascal_weights(like)[None] / 2 ** (len(like) - 1), 0)


def build_constraints(
    courant: Float[Array, "n intervals"],
    observed: Bool[Array, "n k"],
    length: Int[Array, ""] | int,
    contour: Contour,
) -> Constraints:
    """The constraints on a contour made of the first `length` points."""
    closed, scheme, ends = contour
    index, times = jnp.arange(len(observed)), observed.shape[1]
    real = index < length
    ring = _ring(index, length) if closed else None

    if scheme == "centred":
        mean, slope = (0, 1, 0), (-0.5, 0, 0.5)
        applies = real if closed else (index > 0) & (index < length - 1)
    else:
        mean, slope = (0, 0.5, 0.5), (0, -1, 1)
        applies = real if closed else index < length - 1
        courant = (courant + _shifted(courant, 1, ring)) / 2
    mean, slope = (np.array(part, courant.dtype)[:, None, None] for part in (mean, slope))
    applies = jnp.broadcast_to(applies[None, :, None], (3, *courant.shape))

    held = None
    if ends == "fixed":
        near_end = jnp.minimum(index, length - 1 - index) < contour.fixed_points(times)
        held = real & near_end & observed.all(axis=1)

    return Constraints(
        ring, jnp.where(applies, mean, 0), jnp.where(applies, slope * courant[None], 0), held
    )


def _ring(index: Array, length: Array | int) -> Ring:
    before = jnp.where(index == 0, length, index) - 1
    after = jnp.where(index == length - 1, 0, index + 1)
    # Taking points from the two ends in turn brings the seam into the band.
    order = jnp.where(index % 2 == 0, index // 2, length - 1 - index // 2)
    undo = jnp.where(2 * index < length, 2 * index, 2 * (length - index) - 1)
    return Ring(*(jnp.where(index < length, to, index) for to in (before, after, order, undo)))
