"""The time of Thompson's adjustment against batch size and length, and of its gradient.

python -m bench.thompson [--batches 1 256 4096] [--lengths 64 256 1024] [--times 3]
"""

import argparse
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplines import map_batch
from jaxsplines.thompson import adjust

from .timing import best_seconds, describe_machine, print_table

# Name: whether the contour is closed, and whether its middle time has a gap.
CASES = {
    "closed (FFT)": (True, False),
    "closed, with a gap": (True, True),
    "open": (False, False),
    "open, with a gap": (False, True),
}


def measure(closed: bool, gap: bool, shape: tuple[int, int, int]) -> list[str]:
    batch, times, length = shape
    analyses = np.random.default_rng(0).normal(size=shape)
    if gap:
        analyses[:, times // 2, length // 4 : length // 2] = np.nan
    arguments = jnp.asarray(analyses), jnp.linspace(0.3, 0.9, batch)
    kernel = partial(adjust, closed=closed)
    gradient = jax.grad(lambda *member: jnp.sum(kernel(*member).analyses ** 2), (0, 1))
    if map_batch(kernel, *arguments).status.any():
        raise RuntimeError("a timed problem was not solved")
    value_time = best_seconds(lambda: map_batch(kernel, *arguments), 3)
    gradient_time = best_seconds(lambda: map_batch(gradient, *arguments), 3)
    return [
        f"{1e6 * value_time / batch:.1f}",
        f"{1e9 * value_time / (batch * times * length):.0f}",
        f"{gradient_time / value_time:.1f}",
    ]


def rows(batches: list[int], lengths: list[int], times: int) -> Iterator[list[object]]:
    """Each batch size at the middle length, then each other length at the middle batch size."""
    usual_batch, usual_length = batches[len(batches) // 2], lengths[len(lengths) // 2]
    sizes = [(batch, usual_length) for batch in batches]
    sizes += [(usual_batch, length) for length in lengths if length != usual_length]
    for name, (closed, gap) in CASES.items():
        for batch, length in sizes:
            yield [name, batch, length, *measure(closed, gap, (batch, times, length))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 256, 4096])
    parser.add_argument("--lengths", type=int, nargs="+", default=[64, 256, 1024])
    parser.add_argument("--times", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{describe_machine()}; float64, {options.times} times\n")
    print_table(
        ["contour", "batch", "points", "us per contour", "ns per value", "gradient / value"],
        rows(options.batches, options.lengths, options.times),
    )


if __name__ == "__main__":
    main()
