"""Operations on a regular grid of (rows, columns) whose columns may wrap round."""

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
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


def with_neighbours(known: Bool[Array, "y x"], periodic: bool) -> Bool[Array, "y x"]:
    """The interior points that are known together with their four neighbours."""
    around = [jnp.roll(known, step, axis) for axis in (0, 1) for step in (-1, 1)]
    return jnp.stack([known, interior(known.shape, periodic), *around]).all(axis=0)


def laplacian(field: Float[Array, "y x"], spacing: Float[Array, " 2"]) -> Float[Array, "y x"]:
    """The five-point Laplacian; meaningful at `interior` points only."""
    along_y, along_x = (
        (jnp.roll(field, 1, axis) - field) + (jnp.roll(field, -1, axis) - field) for axis in (0, 1)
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


def fit_to_laplacian(
    source: Float[Array, "y x"],
    trust: Float[Array, "y x"],
    anchored: Bool[Array, "y x"],
    spacing: Float[Array, " 2"],
    screening: Array,
    anchor: Array,
    periodic: bool,
) -> tuple[Float[Array, "y x"], Bool[Array, ""]]:
    """The field h, zero on the boundary, that minimises the sum below; and whether it was found.

    trust * (laplacian(h) - screening * h - source)^2 + anchor * anchored * h^2
    """
    inside = interior(source.shape, periodic)
    row_modes, row_values = _modes(source.shape[0], False, source)
    column_modes, column_values = _modes(source.shape[1], periodic, source)
    values = (
        row_values[:, None] / spacing[0] ** 2 + column_values[None] / spacing[1] ** 2 + screening
    )
    scales = jax.lax.stop_gradient(jax.lax.rsqrt(values**2 + anchor))

    def to_grid(amplitudes: Array) -> Array:
        return _along_both_axes(row_modes.T, amplitudes, column_modes.T)

    def to_modes(field: Array) -> Array:
        return _along_both_axes(row_modes, jnp.where(inside, field, 0), column_modes)

    # In modes scaled like this the normal equations are the identity, except for the gaps.
    def normal_product(scaled: Array) -> Array:
        misfit = values * to_modes(trust * to_grid(values * scales * scaled))
        return scales * (
            misfit + anchor * to_modes(jnp.where(anchored, to_grid(scales * scaled), 0))
        )

    right = -scales * values * to_modes(trust * source)
    # As Python numbers, the tolerances would be squared in float64.
    tolerance = jnp.asarray(jnp.finfo(source.dtype).eps ** 0.75, source.dtype)
    scaled, _ = cg(normal_product, right, tol=tolerance, atol=0 * tolerance, maxiter=2000)  # pyright: ignore[reportArgumentType]
    unmet = jnp.linalg.norm(normal_product(scaled) - right)  # in the norm that `cg` judges by
    return to_grid(scales * scaled), unmet <= 1e3 * tolerance * jnp.linalg.norm(right)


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
    by_rows, by_columns = (
        _gaussian(len(field), sd[0], False),
        _gaussian(len(field.T), sd[1], periodic),
    )
    return _along_both_axes(by_rows, field, by_columns)


def gradient(field: Float[Array, "y x"], periodic: bool) -> tuple[Array, Array]:
    """Centred differences per row and per column, one-sided at the edges."""
    per_row, per_column = jnp.gradient(field)
    if periodic:
        per_column = (jnp.roll(field, -1, 1) - jnp.roll(field, 1, 1)) / 2
    return per_row, per_column


def sample(
    field: Float[Array, "y x"], position: Float[Array, "2 *points"], periodic: bool
) -> Array:
    """Bilinear interpolation at fractional (row, column), held constant beyond the edges."""
    row, column = position
    if periodic:
        field, column = jnp.concatenate([field, field[:, :1]], axis=1), column % field.shape[1]
    return map_coordinates(field, [row, column], order=1, mode="nearest")
