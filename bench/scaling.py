"""The flight kernels' time against batch size and length, and a gradient's against a value's.

python -m bench.scaling
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplines import map_batch
from jaxsplines.flights import Profile, joint_estimate
from jaxsplines.splines import fit_slalom

from .timing import best_seconds, describe_machine, print_table


def slalom(packed: jax.Array) -> jax.Array:
    return fit_slalom(packed[0], packed[1]).vertical_speed


def joint(packed: jax.Array) -> jax.Array:
    return joint_estimate(Profile(*packed)).vertical_speed


def flights(count: int, length: int, *, waver: bool = False) -> np.ndarray:
    """Climbs reported every 20 to 60 s, or cruises that waver by 10 m from minute to minute."""
    rng = np.random.default_rng(0)
    interval = np.full((count, length), 60.0) if waver else rng.uniform(20, 60, (count, length))
    time = np.cumsum(interval, axis=1)
    climb = np.cumsum(interval * rng.uniform(4, 12, time.shape), axis=1)
    height = np.round(10_000 + rng.normal(0, 10, time.shape) if waver else climb)
    latitude, longitude = np.round(time / 1500, 2), np.round(time / 900, 2)
    wind = np.full_like(time, 270), np.full_like(time, 20)
    return np.stack([60 * np.round(time / 60), height, latitude, longitude, *wind], axis=1)


def microseconds(kernel: Callable, batch: np.ndarray) -> float:
    """For each member."""
    return 1e6 * best_seconds(partial(map_batch, kernel, batch)) / len(batch)


def gradient_of(kernel: Callable) -> Callable:
    return jax.grad(lambda packed: jnp.sum(kernel(packed) ** 2))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{describe_machine()}\nOne call of map_batch, float64\n")
    kernels = slalom, joint
    print_table(
        ["climbs of 24 reports", "slalom, us each", "joint, us each"],
        (
            [f"{count:,}", *(f"{microseconds(k, flights(count, 24)):,.0f}" for k in kernels)]
            for count in (1, 16_384)
        ),
    )
    print_table(
        ["reports in one wavering cruise", "slalom, us a report", "joint, us a report"],
        (
            [f"{n:,}", *(f"{microseconds(k, flights(1, n, waver=True)) / n:.1f}" for k in kernels)]
            for n in (250, 16_000)
        ),
    )
    batch = flights(128, 24)
    print_table(
        ["128 climbs", "gradient / value"],
        (
            [k.__name__, f"{microseconds(gradient_of(k), batch) / microseconds(k, batch):.1f}"]
            for k in kernels
        ),
    )


if __name__ == "__main__":
    main()
