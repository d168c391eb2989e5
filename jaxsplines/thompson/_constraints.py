"""The constraints of Lewis and Panetta (1983) on a discrete contour, as a matrix-free operator.

Between analyses j and j + 1 the constraint is Crank-Nicolson advection, their equation (1):

    (z[j+1] - z[j]) + D (z[j] + z[j+1]) = 0,    D = courant * ds * d/ds

Fields here have shape (points, times), so that a flattened field keeps neighbours together.
"""

from math import comb
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scheme = Literal["centred", "midpoint", "spectral"]
Ends = Literal["natural", "fixed"]

# How far apart the first and last points of one constraint are.
SPAN = {"centred": 2, "midpoint": 1, "spectral": 2}


def pascal_weights(like: Array) -> Float[Array, " k"]:
    """The row of Pascal's triangle with one entry for each of the `len(like)` times."""
    return jnp.asarray(np.array([comb(len(like) - 1, j) for j in range(len(like))], like.dtype))


def fixed_points(times: int, scheme: Scheme) -> int:
    """At how many points from each end the paper's end condition holds kappa at zero.

    It fixes kappa and `times - 2` derivatives. Centred differences need that on the odd and on
    the even points, or a zigzag would meet it instead.
    """
    return SPAN[scheme] * (times - 1)


def least_points(times: int, scheme: Scheme, ends: Ends) -> int:
    """The shortest contour that can be adjusted."""
    return max(SPAN[scheme] + 1, 2 * fixed_points(times, scheme) if ends == "fixed" else 0)


def shift_rates(like: Array, scheme: Scheme) -> Float[Array, " modes"]:
    """Half the phase by which one interval turns each Fourier mode is `arctan(courant * rate)`."""
    points = like.shape[-1]
    modes = jnp.arange(points // 2 + 1, dtype=like.dtype)
    theta = modes * (2 * np.pi / points)
    shortest = 2 * modes == points
    if scheme == "midpoint":
        return jnp.where(shortest, 1 / jnp.finfo(like.dtype).eps, 2 * jnp.tan(theta / 2))
    return jnp.where(shortest, 0, jnp.sin(theta) if scheme == "centred" else theta)


class Constraints(NamedTuple):
    """Linear constraints with a few rows for each point, zero where they do not apply.

    The first `times - 1` rows of point i are `own * (z[j+1] - z[j]) + ...`, a stencil over the
    point before, the point itself and the point after. With fixed ends a last row gives kappa.

    - `neighbours`: index of the point before, the point itself and the point after.
    - `mean`, `slope`: each neighbour's share in the value and in D.
    - `held`: where kappa is fixed, or None.
    - `sweep_order`: an order of the points in which all neighbours are near.
    """

    neighbours: Int[Array, "3 n"]
    mean: Float[Array, "3 n intervals"]
    slope: Float[Array, "3 n intervals"]
    held: Bool[Array, " n"] | None
    sweep_order: Int[Array, " n"]

    def apply(self, field: Float[Array, "n k"]) -> Float[Array, "n rows"]:
        """A z."""
        near = field[self.neighbours]
        early, late = near[..., :-1], near[..., 1:]
        rows = jnp.sum(self.mean * (late - early) + self.slope * (late + early), axis=0)
        if self.held is None:
            return rows
        kappa = jnp.sum(self._kappa_weights(field[0]) * field, axis=1, keepdims=True)
        return jnp.concatenate([rows, kappa], axis=1)

    def transpose(self, multipliers: Float[Array, "n rows"]) -> Float[Array, "n k"]:
        """A' lambda: the increments of (3) and (7)."""
        rows = multipliers[None, :, : self.mean.shape[2]]
        sent = jnp.pad((self.slope - self.mean) * rows, ((0, 0), (0, 0), (0, 1)))
        sent += jnp.pad((self.slope + self.mean) * rows, ((0, 0), (0, 0), (1, 0)))
        before, _, after = self.neighbours
        field = sent[0][after] + sent[1] + sent[2][before]
        if self.held is None:
            return field
        return field + self._kappa_weights(field[0]) * multipliers[:, -1:]

    def _kappa_weights(self, like: Array) -> Array:
        assert self.held is not None
        return jnp.where(self.held[:, None], pascal_weights(like)[None] / 2 ** (len(like) - 1), 0)


def build_constraints(
    courant: Float[Array, "n intervals"],
    observed: Bool[Array, "n k"],
    length: Int[Array, ""] | int,
    closed: bool,
    scheme: Scheme,
    ends: Ends,
) -> Constraints:
    """The constraints on a contour made of the first `length` points."""
    points, times = observed.shape
    index = jnp.arange(points)
    real = index < length
    before = jnp.where(real, jnp.where(index == 0, length, index) - 1, index)
    after = jnp.where(real, jnp.where(index == length - 1, 0, index + 1), index)

    if scheme == "centred":
        mean, slope = (0, 1, 0), (-0.5, 0, 0.5)
        applies = real if closed else (index > 0) & (index < length - 1)
    else:
        mean, slope = (0, 0.5, 0.5), (0, -1, 1)
        applies = real if closed else index < length - 1
        courant = (courant + courant[after]) / 2
    mean, slope = (np.array(part, courant.dtype)[:, None, None] for part in (mean, slope))
    applies = jnp.broadcast_to(applies[None, :, None], (3, *courant.shape))

    held = None
    if ends == "fixed":
        near_end = jnp.minimum(index, length - 1 - index) < fixed_points(times, scheme)
        held = real & near_end & observed.all(axis=1)

    # Taking points from the two ends in turn brings the seam of a closed contour into the band.
    folded = jnp.where(index % 2 == 0, index // 2, length - 1 - index // 2)
    return Constraints(
        jnp.stack([before, index, after]),
        jnp.where(applies, mean, 0),
        jnp.where(applies, slope * courant[None], 0),
        held,
        jnp.where(real, folded, index) if closed else index,
    )
