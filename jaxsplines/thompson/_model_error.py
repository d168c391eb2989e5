"""How much of an adjustment removes noise, and how much is the constraint's own error.

The analyses' errors are independent, so they scatter about any line in time. An error of the
constraint persists, and so makes a trend, and it tends to gather in a few waves. At each scale, the
scatter in the typical wave therefore says how much change noise explains. Only that share of the
change is made, which is the Wiener filter for a weak constraint.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._grid import Modes

_BANDS = 8
# Moving noisy vorticity about, or cutting it off at a gap or an edge, spreads its variance over all
# scales. The inversion magnifies that at the largest, where it would pass for noise, so this share
# is discounted. More is safer on strong waves, and removes less of noise that is smooth.
_LEAK = 0.4
# Interpolation damps the other times' noise, and air that leaves the grid has little scatter, so
# the noise is underrated. Up to twice the best share of a change still lowers the error.
_MARGIN = 1.5


def split_changes(
    changes: Float[Array, "k y x"], scatter: Float[Array, "k y x"], modes: Modes
) -> tuple[Float[Array, "k y x"], Float[Array, ""], Float[Array, ""]]:
    """The constraint's part of the changes; the RMS of the changes that it and the noise cause.

    Both arguments are heights that vanish on the boundary.
    """
    amplitudes, dtype = jax.vmap(modes.from_grid)(changes), changes.dtype
    freedom, tiny = max(len(changes) - 2, 1), jnp.finfo(dtype).tiny ** 0.25
    scattered = jnp.sum(jax.vmap(modes.from_grid)(scatter) ** 2, axis=0) + tiny

    # Overlapping bands, even in the logarithm of the wavenumber.
    logs = jnp.log(modes.squares)
    places = (_BANDS - 1) * (logs - logs.min()) / jnp.ptp(logs)
    bands = jnp.maximum(1 - abs(places[None] - jnp.arange(_BANDS, dtype=dtype)[:, None, None]), 0)
    sizes = bands.sum(axis=(1, 2))

    def in_bands(values: Array) -> Array:
        return jnp.sum(bands * values[None], axis=(1, 2)) / (sizes + tiny)

    def in_modes(values: Array) -> Array:
        return jnp.sum(bands * values[:, None, None], axis=0)

    # A geometric mean ignores a few large waves. For chi-squared it falls short by a known factor.
    shortfall = jax.lax.digamma(jnp.asarray(freedom / 2, dtype))
    variance = jnp.exp(in_modes(in_bands(jnp.log(scattered))) - shortfall) / 2
    leak = _LEAK * jnp.mean(scattered * modes.squares**2) / freedom / modes.squares**2
    expected = _MARGIN * (len(changes) - 1) * variance / (1 + leak / variance)
    power = jnp.sum(amplitudes**2, axis=0)
    share = in_modes(1 / jnp.maximum(in_bands(power / expected), 1))
    misfit, noise = (
        jnp.sqrt(jnp.sum(part * power) / amplitudes.size + tiny) for part in (1 - share, share)
    )
    return jax.vmap(modes.to_grid)((1 - share)[None] * amplitudes), misfit, noise
