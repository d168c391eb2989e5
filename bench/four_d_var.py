"""Cycled 4D-Var on Lorenz-96 beside a scan of release 0.1.0's, and a large analysis's memory.

    python -m bench.four_d_var [--quick] [--only cycling|memory]

The released code is taken from git. Each measurement runs in a process of its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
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
RELEASE = "0af8da4"
STEPS_BETWEEN = 4  # of 0.05, so that observations are 0.2 apart
SEEDS = 8
SPIN_UP = 100  # cycles left out of a score
# The background variance for each lag, and the score that DAPPER lists for it.
SETTINGS = {1: (0.2, 0.46), 2: (0.1, 0.39), 4: (0.02, 0.37)}


def lorenz96(state: Any, xp: Any = jnp) -> Any:
    """Written out, since the release does not have it."""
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


def cycle_by_hand(model: Callable, observations: Array, x0: Array, lag: int) -> tuple:
    """The same windows, as a user of the release would scan them."""
    window = lag * STEPS_BETWEEN
    options = {"observation_cov": 1.0, "background_cov": SETTINGS[lag][0]}

    def one(background: Array, begin: Array) -> tuple:
        fresh = (begin == 0) | (jnp.arange(window + 1) == window)
        seen = jax.lax.dynamic_slice_in_dim(observations, begin, window + 1)
        seen = jnp.where(fresh[:, None], seen, jnp.nan)
        found = control.four_d_var(model, seen, background, background=background, **options)
        return found.states[STEPS_BETWEEN], (found.states[-1], found.status)

    return jax.lax.scan(one, x0, jnp.arange(0, len(observations) - window, STEPS_BETWEEN))[1]


def measure_cycling(cycles: int, lag: int, released: bool, seeds: int) -> dict:
    """A score for each seed, and the times for the first."""
    scheme, model = cycle_by_hand if released else cycle, control.discretise(lorenz96, 0.05)
    run = jax.jit(lambda observations, x0: scheme(model, observations, x0, lag))
    scores, failures, seconds = [], 0, []
    for seed in range(seeds):
        truth, observations, x0 = twin(40, (cycles + lag - 1) * STEPS_BETWEEN, 0.05, seed)
        for _ in range(3 if seed == 0 else 1):
            start = time.perf_counter()
            analyses, statuses = jax.block_until_ready(run(observations, x0))
            seconds.append(time.perf_counter() - start)
        errors = np.asarray(analyses) - truth[lag * STEPS_BETWEEN :: STEPS_BETWEEN]
        scores.append(np.sqrt(np.mean(errors**2, axis=1))[min(SPIN_UP, cycles // 2) :].mean())
        failures += int(np.sum(np.asarray(statuses) != Status.OK))
    return {"scores": scores, "failures": failures, "first": seconds[0], "best": min(seconds[:3])}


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


def in_process(source: Path | str, task: str, x64: bool = True, **options: object) -> dict:
    """Run one measurement with the package that is in the folder `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_X64": str(int(x64))}
    command = [sys.executable, __file__, "--child", json.dumps([task, options])]
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--only", choices=["cycling", "memory"])
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        task, options = json.loads(arguments.child)
        print(json.dumps({"cycling": measure_cycling, "memory": measure_memory}[task](**options)))
        return
    # A child runs this file outside its package.
    from .timing import describe_machine, print_table

    print(describe_machine(), end="\n\n")
    quick, lags = arguments.quick, [1] if arguments.quick else list(SETTINGS)
    if arguments.only in (None, "cycling"):
        header = "Lag", "Release, s", "Now, s", "Ratio", "First calls, s", "Release's score"
        header += "Score (least to most)", "DAPPER lists", "Windows not OK"
        print_table(header, (compare(20 if quick else 400, lag) for lag in lags))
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


def compare(cycles: int, lag: int) -> list:
    options = {"cycles": cycles, "lag": lag}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxsplines"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        old = in_process(folder, "cycling", released=True, seeds=1, **options)
    new = in_process(ROOT, "cycling", released=False, seeds=SEEDS, **options)
    scores = new["scores"]
    return [
        lag,
        f"{old['best']:.2f}",
        f"{new['best']:.2f}",
        f"{old['best'] / new['best']:.1f}",
        f"{old['first']:.1f} / {new['first']:.1f}",
        f"{old['scores'][0]:.3f}",
        f"{np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})",
        SETTINGS[lag][1],
        f"{old['failures']} / {new['failures']}",
    ]


def memory(size: int, x64: bool, incremental: bool, gradient: bool) -> list:
    found = in_process(ROOT, "memory", x64, size=size, incremental=incremental, gradient=gradient)
    method = ("incremental" if incremental else "L-BFGS") + (
        ", with a gradient" if gradient else ""
    )
    precision = "float64" if x64 else "float32"
    return [precision, method, found["status"], found["steps"], f"{found['gigabytes']:.2f}"]


if __name__ == "__main__":
    main()
