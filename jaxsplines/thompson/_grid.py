"""Operations on a regular grid of (rows, columns) whose columns may wrap round."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from .._numerics._linalg import matmul


def _along_both_axes(by_rows: Array, field: Array, by_columns: Array) -> Array:
    """`by_rows @ field @ by_columns.T`."""
    return matmul(matmul(by_rows, field), by_columns.T)


def interior(shape: tuple[int, ...], periodic: bool) -> Bool[Array, "y x"]:
    """The points that have four neighbours."""
    side = 0 if periodic else 1
    return jnp.pad(jnp.ones((shape[0] - 2, shape[1] - 2 * side), bool), ((1, 1), (side, side)))


def with_neighbours(known: Bool[Array, "k y x"], periodic: bool) -> Bool[Array, "k y x"]:
    """The interior points that are known together with their four neighbours."""
    around = [jnp.roll(known, step, axis) for axis in (1, 2) for step in (-1, 1)]
    return jnp.stack([known, *around]).all(axis=0) & interior(known.shape[1:], periodic)[None]


def laplacian(field: Float[Array, "*k y x"], spacing: Float[Array, " 2"]) -> Float[Array, "*k y x"]:
    """The five-point Laplacian; meaningful at `interior` points only."""
    along_y, along_x = (
        (jnp.roll(field, 1, axis) - field) + (jnp.roll(field, -1, axis) - field)
        for axis in (-2, -1)
    )
    return along_y / spacing[0] ** 2 + along_x / spacing[1] ** 2


def _modes(size: int, periodic: bool, like: Array) -> tuple[Array, Array]:
    """Orthonormal eigenvectors (as rows) and eigenvalues of minus the second difference."""
    index = jnp.arange(size)
    if periodic:  # The Hartley basis: real, unlike Fourier's.
        angle = (jnp.outer(index, index) % size).astype(like.dtype) * (2 * jnp.pi / size)
        vectors = (jnp.cos(angle) + jnp.sin(angle)) / size**0.5
        return vectors, 4 * jnp.sin(angle[1] / 2) ** 2
    period = 2 * (size - 1)
    angle = (jnp.outer(index[1:-1], index) % period).astype(like.dtype) * (2 * jnp.pi / period)
    vectors = (jnp.sin(angle) * (4 / period) ** 0.5).at[:, 0].set(0).at[:, -1].set(0)
    return vectors, 4 * jnp.sin(angle[:, 1] / 2) ** 2


class Modes(NamedTuple):
    """The waves that vanish on the boundary, and the square of each one's wavenumber."""

    rows: Array
    columns: Array
    squares: Array

    @staticmethod
    def of(shape: tuple[int, ...], spacing: Array, periodic: bool) -> "Modes":
        rows, row_values = _modes(shape[0], False, spacing)
        columns, column_values = _modes(shape[1], periodic, spacing)
        squares = row_values[:, None] / spacing[0] ** 2 + column_values[None] / spacing[1] ** 2
        return Modes(rows, columns, squares)

    def to_grid(self, amplitudes: Array) -> Array:
        return _along_both_axes(self.rows.T, amplitudes, self.columns.T)

    def from_grid(self, field: Array) -> Array:
        return _along_both_axes(self.rows, field, self.columns)

    def invert(self, source: Array, screening: Array, anchor: Array) -> Array:
        """`fit_to_laplacian` where every point is trusted and anchored."""
        values = self.squares + screening
        return self.to_grid(-values / (values**2 + anchor) * self.from_grid(source))

    def fit_to_laplacian(
        self, source: Array, trust: Array, anchored: Array, screening: Array, anchor: Array
    ) -> tuple[Float[Array, "y x"], Bool[Array, ""]]:
        """The field h, zero on the boundary, that minimises this sum; and whether it was found.

        trust * (laplacian(h) - screening * h - source)^2 + anchor * anchored * h^2
        """
        values = self.squares + screening
        scales = jax.lax.stop_gradient(jax.lax.rsqrt(values**2 + anchor))

        # In modes scaled like this the normal equations are the identity, except for the gaps.
        def normal_product(scaled: Array) -> Array:
            misfit = self.from_grid(trust * self.to_grid(values * scales * scaled))
            held = self.from_grid(jnp.where(anchored, self.to_grid(scales * scaled), 0))
            return scales * (values * misfit + anchor * held)

        right = -scales * values * self.from_grid(trust * source)
        # As Python numbers, the tolerances would be squared in float64.
        tolerance = jnp.asarray(jnp.finfo(source.dtype).eps ** 0.75, source.dtype)
        scaled, _ = cg(normal_product, right, tol=tolerance, atol=0 * tolerance, maxiter=2000)  # pyright: ignore[reportArgumentType]
        unmet = jnp.linalg.norm(normal_product(scaled) - right)  # in the norm that `cg` judges by
        return self.to_grid(scales * scaled), unmet <= 1e3 * tolerance * jnp.linalg.norm(right)


def _gaussian(size: int, sd: Array, periodic: bool) -> Array:
    """A smoothing matrix: a local line fitted with Gaussian weights, so edges keep their slope."""
    index = jnp.arange(size, dtype=sd.dtype)
    offset = index[None] - index[:, None]
    if periodic:
        offset = (offset + size // 2) % size - size // 2
    # Below a fifth of a grid length there is no smoothing to speak of, only underflow.
    kernel = jnp.exp(-((offset / jnp.maximum(sd, 0.2)) ** 2) / 2)
    if not periodic:
        first, second = (jnp.sum(kernel * offset**power, 1, keepdims=True) for power in (1, 2))
        kernel = kernel * (second - first * offset)
    return kernel / kernel.sum(axis=1, keepdims=True)


def smooth(
    field: Float[Array, "y x"], sd: Float[Array, " 2"], periodic: bool
) -> Float[Array, "y x"]:
    """The field smoothed by a Gaussian whose standard deviations are in grid lengths."""
    by_rows = _gaussian(len(field), sd[0], False)
    return _along_both_axes(by_rows, field, _gaussian(len(field.T), sd[1], periodic))


def gradient(field: Float[Array, "y x"], periodic: bool) -> Float[Array, "2 y x"]:
    """Differences per row and per column, of fourth order except near an edge."""

    def down_rows(field: Array, wraps: bool) -> Array:
        slopes = (jnp.roll(field, -1, 0) - jnp.roll(field, 1, 0)) / 2
        if not wraps:
            first = 2 * field[1] - (3 * field[0] + field[2]) / 2
            last = (3 * field[-1] + field[-3]) / 2 - 2 * field[-2]
            slopes = jnp.concatenate([first[None], slopes[1:-1], last[None]])
        bends = jnp.roll(slopes, 1, 0) - 2 * slopes + jnp.roll(slopes, -1, 0)
        return slopes - (bends if wraps else jnp.pad(bends[1:-1], ((1, 1), (0, 0)))) / 6

    return jnp.stack([down_rows(field, False), down_rows(field.T, periodic).T])


def _stencil(place: Array, size: int, points: int, wraps: bool) -> tuple[Array, Array]:
    """The indices and weights of Lagrange's interpolation, along a new first axis."""
    points = min(points, size)
    place = place if wraps else jnp.clip(place, -0.5, size - 0.5)
    first = jnp.floor(place + 1 - points / 2)
    first = first if wraps else jnp.clip(first, 0, size - points)
    weights = [
        reduce(jnp.multiply, ((place - first - j) / (i - j) for j in range(points) if j != i))
        for i in range(points)
    ]
    indices = [first.astype(jnp.int32) + i for i in range(points)]
    return jnp.stack(indices) % size, jnp.stack(weights)


def sample(
    fields: Float[Array, "fields y x"],
    position: Float[Array, "2 *places"],
    periodic: bool,
    points: int = 4,
) -> Float[Array, "fields *places"]:
    """Values at fractional (row, column), from so many `points` each way; held beyond the edges."""
    rows, by_row = _stencil(position[0], fields.shape[1], points, False)
    columns, by_column = _stencil(position[1], fields.shape[2], points, periodic)
    weights = by_row[:, None] * by_column[None]
    return jnp.sum(fields[:, rows[:, None], columns[None]] * weights[None], axis=(1, 2))


def inner_part(field: Array, periodic: bool) -> Array:
    """The `interior` points of the last two axes."""
    return field[..., 1:-1, :] if periodic else field[..., 1:-1, 1:-1]


def is_inside(position: Array, shape: tuple[int, ...], periodic: bool) -> Array:
    """Whether there is vorticity, which ends a row short of the edge, within half a grid length."""
    near = [
        abs(place - (size - 1) / 2) <= size / 2 - 1
        for place, size in zip(position, shape, strict=True)
    ]
    return near[0] if periodic else near[0] & near[1]
