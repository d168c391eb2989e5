"""Cycled 4D-Var on Lorenz-96, and a large analysis's memory.

    python -m bench.four_d_var [--quick] [--only cycling|memory]

Each measurement of memory runs in a process of its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import accumulate
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplines import Status, control

ROOT = Path(__file__).parents[1]
STEPS_BETWEEN = 4  # of 0.05, so that observations are 0.2 apart
SEEDS = 8
SPIN_UP = 100  # cycles left out of a score
# The background variance for each lag, and the score that DAPPER lists for it.
SETTINGS = {1: (0.2, 0.46), 2: (0.1, 0.39), 4: (0.02, 0.37)}


def lorenz96(state: Any, xp: Any = jnp) -> Any:
    """Written out, so that NumPy can run it too."""
    return (xp.roll(state, -1) - xp.roll(state, 2)) * xp.roll(state, 1) - state + 8


def twin(size: int, steps: int, dt: float, seed: int = 0) -> tuple:
    """A true run by RK4, observations of unit variance, and a first background.

    They are made in NumPy, so that the analysis is all that a process compiles.
    """

    def advance(state: np.ndarray, _: int) -> np.ndarray:
        first = lorenz96(state, np)
        second = lorenz96(state + dt / 2 * first, np)
        third = lorenz96(state + dt / 2 * second, np)
        return state + dt / 6 * (first + 2 * (second + third) + lorenz96(state + dt * third, np))

    random, every = np.random.default_rng(seed), STEPS_BETWEEN
    start = reduce(advance, range(200), 8 + random.normal(size=size))
    truth = np.array(list(accumulate(range(steps), advance, initial=start)), jnp.result_type(float))
    observations = np.full_like(truth, np.nan)
    observations[every::every] = truth[every::every] + random.normal(size=(steps // every, size))
    return truth, observations, (truth[0] + 0.3 * random.normal(size=size)).astype(truth.dtype)


def cycle(model: Callable, observations: Array, x0: Array, lag: int) -> tuple:
    """The analyses at the ends of the windows, and the windows' statuses."""
    window = lag * STEPS_BETWEEN
    options = {"observation_cov": 1.0, "background_cov": SETTINGS[lag][0]}
    found = control.four_d_var(
        model, observations, x0, **options, window=window, shift=STEPS_BETWEEN
    )
    return found.states[window::STEPS_BETWEEN], found.window_status


def measure_cycling(cycles: int, lag: int) -> list:
    """The scores over the seeds, and the times for the first."""
    model = control.discretise(lorenz96, 0.05)
    run = jax.jit(lambda observations, x0: cycle(model, observations, x0, lag))
    scores, failures, seconds = [], 0, []
    for seed in range(SEEDS):
        truth, observations, x0 = twin(40, (cycles + lag - 1) * STEPS_BETWEEN, 0.05, seed)
        for _ in range(3 if seed == 0 else 1):
            start = time.perf_counter()
            analyses, statuses = jax.block_until_ready(run(observations, x0))
            seconds.append(time.perf_counter() - start)
        errors = np.asarray(analyses) - truth[lag * STEPS_BETWEEN :: STEPS_BETWEEN]
        scores.append(np.sqrt(np.mean(errors**2, axis=1))[min(SPIN_UP, cycles // 2) :].mean())
        failures += int(np.sum(np.asarray(statuses) != Status.OK))
    score = f"{np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"
    return [lag, score, SETTINGS[lag][1], f"{seconds[0]:.1f}", f"{min(seconds[:3]):.2f}", failures]


def measure_memory(size: int, incremental: bool, gradient: bool) -> dict:
    model, (observations, x0) = control.discretise(lorenz96, 0.01), twin(size, 20, 0.01)[1:]

    def analyse(variance: Array, observations: Array, x0: Array) -> tuple:
        covariances = {"observation_cov": 1.0, "background_cov": 0.1, "model_error_cov": variance}
        found = control.four_d_var(model, observations, x0, **covariances, incremental=incremental)
        return jnp.mean(found.states**2), found

    function = jax.jit(jax.grad(analyse, has_aux=True) if gradient else analyse)
    _, found = jax.block_until_ready(function(0.01, observations, x0))
    status = Status(int(found.status)).name
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {"status": status, "steps": int(found.steps), "gigabytes": peak / 1e9}


def in_process(x64: bool, **options: object) -> dict:
    """`measure_memory`, in a new process."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_X64": str(int(x64))}
    command = [sys.executable, __file__, "--child", json.dumps(options)]
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--only", choices=["cycling", "memory"])
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure_memory(**json.loads(arguments.child))))
        return
    # A child runs this file outside its package.
    from .timing import describe_machine, print_table

    print(describe_machine(), end="\n\n")
    quick, lags = arguments.quick, [1] if arguments.quick else list(SETTINGS)
    if arguments.only in (None, "cycling"):
        jax.config.update("jax_enable_x64", True)
        header = (
            "Lag",
            "Score (least to most)",
            "DAPPER lists",
            "First call, s",
            "Warm, s",
            "Not OK",
        )
        print_table(header, (measure_cycling(20 if quick else 400, lag) for lag in lags))
    if arguments.only in (None, "memory"):
        cases = [
            (x64, incremental, False) for x64 in (False, True) for incremental in (False, True)
        ]
        cases = cases[:1] if quick else [*cases, (False, False, True)]
        header = "Precision", "Method", "Status", "Steps", "Peak memory, GB"
        # Nothing is timed here, and one process does not change another's memory.
        with ThreadPoolExecutor(2) as pool:
            size = 100 if quick else 100_000
            print_table(header, pool.map(lambda case: memory(size, *case), cases))


def memory(size: int, x64: bool, incremental: bool, gradient: bool) -> list:
    found = in_process(x64, size=size, incremental=incremental, gradient=gradient)
    method = ("incremental" if incremental else "L-BFGS") + (
        ", with a gradient" if gradient else ""
    )
    precision = "float64" if x64 else "float32"
    return [precision, method, found["status"], found["steps"], f"{found['gigabytes']:.2f}"]


if __name__ == "__main__":
    main()
