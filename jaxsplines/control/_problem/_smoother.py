"""A covariance's square root by B-spline smoothing, as Purser and Zhu (2016) propose."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._step_sums import kernel_sums


class Smoother(eqx.Module):
    """Smooths white noise along each axis of a grid, and scales it to the deviation `sd`."""

    length_scale: Array
    sd: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __call__(self, noise: Any) -> Array:
        if not eqx.is_array(noise) or noise.size != self.sd.size:
            raise ValueError(f"a smooth covariance needs variables in one array of {self.shape}")
        field = noise.reshape(self.shape)
        for axis, periodic in enumerate(self.periodic):
            rows = jnp.moveaxis(field, axis, -1)
            scale = self.length_scale[axis].astype(noise.dtype)
            smoothed = _along_rows(rows.reshape(-1, rows.shape[-1]), scale, self.order, periodic)
            field = jnp.moveaxis(smoothed.reshape(rows.shape), -1, axis)
        return (self.sd.astype(noise.dtype) * field).reshape(noise.shape)


def _along_rows(rows: Array, length_scale: Array, order: int, periodic: bool) -> Array:
    """Each point is a cell of unit width. The kernel's squares say what variance it is left."""
    size = rows.shape[1]
    # Smoothing twice gives the correlation, so the kernel and a cell have half of its variance.
    half_width = jnp.sqrt(3 * order * jnp.maximum(length_scale**2 / 2 - 1 / 12, 1e-3))
    is_valid = (length_scale > 0) & (half_width <= size if periodic else half_width < jnp.inf)
    half_width = jnp.full(size, jnp.where(is_valid, half_width, 1))

    def smooth(rows: Array) -> Array:
        rows, start = (jnp.tile(rows, (1, 3)), -size) if periodic else (rows, 0)
        edges = jnp.arange(rows.shape[1] + 1, dtype=rows.dtype) + (start - 0.5)
        return kernel_sums(edges, rows, half_width, order, jnp.arange(size, dtype=rows.dtype))

    squares = smooth(jnp.eye(1, size, dtype=rows.dtype))[0] ** 2
    to_edge = jnp.cumsum(squares)
    variance = to_edge[-1:] if periodic else to_edge + to_edge[::-1] - squares[0]
    return smooth(rows) * jnp.where(is_valid, variance**-0.5, jnp.nan)[None]
