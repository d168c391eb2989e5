"""Speed of linear tracking against batch and horizon, and of its gradient and uncertainty.

python -m bench.tracking [--quick]
"""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplines import map_batch
from jaxsplines.control import LowOrderModel, Tracking, burgers_coefficients, track

from .timing import best_seconds, describe_machine, print_table

VARIANCE = 1e-3
Solver = Callable[[Array, Array, Array], Array]
"""From a transition matrix, observations and a control weight to the states."""


def initial_state(size: int) -> Array:
    return jnp.zeros(size).at[0].set(1.1)


def ours(transition: Array, observations: Array, weight: Array, parallel: bool = False) -> Array:
    x0 = initial_state(len(transition))
    options = {"observation_cov": VARIANCE, "control_weight": weight, "parallel": parallel}
    return track(transition, observations, x0, **options).states


def experiments(batch: int, steps: int, size: int = 4) -> tuple[Array, Array, Array]:
    """LOM(size) over times 0 to 2; every member has its own weight and its own noise."""
    truth = np.asarray(burgers_coefficients(np.linspace(0, 2, steps + 1), size))
    noise = np.random.default_rng(0).normal(0, VARIANCE**0.5, (batch, *truth.shape))
    transition = LowOrderModel(size).transition(2 / steps)
    return transition, jnp.asarray(truth + noise), jnp.logspace(0, 5, batch)


def chunked(solver: Solver) -> Solver:
    return jax.jit(lambda transition, *batch: map_batch(partial(solver, transition), *batch))


def seconds(function: Callable, arguments: tuple) -> float:
    return best_seconds(lambda: function(*arguments))


def against_batch(batches: list[int]) -> None:
    print("Against batch size: LOM(4), 10 steps\n")
    times = ((batch, seconds(chunked(ours), experiments(batch, 10))) for batch in batches)
    rows = ((f"{n:,}", f"{time * 1e3:.3f}", f"{time / n * 1e6:.2f}") for n, time in times)
    print_table(("batch", "ms", "us each"), rows)


def against_horizon(horizons: list[int]) -> None:
    print("Against horizon: LOM(4), us a step for each member\n")

    def row(steps: int) -> list[str]:
        cases = (ours, 1), (ours, 128), (partial(ours, parallel=True), 1)
        times = (seconds(chunked(solver), experiments(n, steps)) / n for solver, n in cases)
        return [f"{steps:,}", *(f"{time / steps * 1e6:.3f}" for time in times)]

    print_table(("steps", "batch of 1", "batch of 128", "1, parallel in time"), map(row, horizons))


def gradient_against_value(cases: list[tuple[int, int, int]]) -> None:
    print("The gradient in the transition matrix, observations and weights, against the value\n")

    def total(*arguments: Array) -> Array:
        return jnp.sum(chunked(ours)(*arguments) ** 2)

    def row(case: tuple[int, int, int]) -> list[str]:
        arguments = experiments(*case)
        value = seconds(jax.jit(total), arguments)
        gradient = seconds(jax.jit(jax.grad(total, (0, 1, 2))), arguments)
        times = f"{value * 1e3:.2f}", f"{gradient * 1e3:.2f}", f"{gradient / value:.1f}"
        return [*(f"{size:,}" for size in case), *times]

    print_table(("batch", "steps", "states", "value, ms", "gradient, ms", "ratio"), map(row, cases))


def smoother_against_plain(batch: int) -> None:
    print(f"What the options cost: {batch:,} LOM(4) experiments of 10 steps\n")

    def smooth(
        transition: Array, observations: Array, weight: Array, uncertainty: bool
    ) -> Tracking:
        noise = {"observation_cov": VARIANCE, "model_error_cov": 1 / weight, "background_cov": 0.01}
        return track(transition, observations, initial_state(4), **noise, uncertainty=uncertainty)

    def likelihood(*arguments: Array) -> Array:
        return smooth(*arguments, uncertainty=True).log_likelihood

    calls = {
        "with `control_weight`": ours,
        "with `model_error_cov` and `background_cov`": partial(smooth, uncertainty=False),
        "and `uncertainty=True`": partial(smooth, uncertainty=True),
        "the likelihood's gradient in the variance": jax.grad(likelihood, 2),
    }
    times = {name: seconds(chunked(call), experiments(batch, 10)) for name, call in calls.items()}
    plain = next(iter(times.values()))
    rows = (
        (name, f"{time / batch * 1e6:.2f}", f"{time / plain:.1f}") for name, time in times.items()
    )
    print_table(("`track`", "us each", "times the first row"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    print(f"{describe_machine()}, float64\n")
    smoother_against_plain(8 if quick else 4096)
    against_batch([8] if quick else [1, 16, 256, 4096, 65536])
    against_horizon([2] if quick else [10, 100, 1000, 10000])
    # Long scans over tiny matrices have slowed down badly in some releases of JAX.
    long_scans = [(1, 1000, 3), (256, 1000, 3)]
    gradient_against_value([(2, 2, 2)] if quick else [(4096, 10, 4), *long_scans, (16, 100, 40)])


if __name__ == "__main__":
    main()
