"""The kernels on a CPU, in float64, beside a release and beside peers.

    python -m bench.kernels [warm] [first] [peers] [--release COMMIT] [--turns COUNT]

The two sides take turns, and each has its best time. A peer is timed if it can be imported.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from . import workloads
from .released import LATEST, ask, child, lay_out
from .workloads import VARIANCE, WORKLOADS, adjustment, correction, slopes, spline_energy, tracking

WARM = {
    **{f"track, n = {n}": tracking(n, batch=4096) for n in (4, 8, 16)},
    "track, n = 4, large batch": tracking(4),
    "track, n = 4, small batch": tracking(4, batch=16),
    "track, n = 4, 1,000 steps": tracking(4, 1000, 128),
    "track, n = 4, 1,000 steps, alone": tracking(4, 1000, 1),
    "track, n = 40, 50 steps": tracking(40, 50, 64),
    **{f"track's gradient, n = {n}": slopes(tracking(n, batch=4096)) for n in (4, 8)},
    "track, uncertainty": WORKLOADS["track, uncertainty"]._replace(batch=4096),
    "track_nonlinear": WORKLOADS["track_nonlinear"]._replace(batch=256),
    "correction_matrix, n = 4": correction(4, batch=4096),
    "correction_matrix, n = 16": correction(16, 26, 1024),
    "correction_matrix, n = 40": correction(40, 50, 64),
    "correction_matrix, n = 200, alone": correction(200, 300, 1),
    "forecast, LOM(4)": WORKLOADS["forecast, LOM(4)"]._replace(batch=4096),
    "forecast, LOM(4), large batch": WORKLOADS["forecast, LOM(4)"],
    "tension spline and energy, 32 nodes": spline_energy(32, 4096),
    "the same, large batch": spline_energy(32),
    "the same, 1,024 nodes": spline_energy(1024, 256),
    "adjust, open, 3 x 256": adjustment(3, 256, 1024),
    "adjust, open, 5 x 64": adjustment(5, 64, 256),
}
FIRST = [
    "four_d_var lorenz63_tendency",
    "four_d_var, gradient",
    "track, n = 4",
    "track, gradient",
    "track, uncertainty",
    "track_nonlinear",
    "train_correction",
    "correction_matrix",
    "forecast, LOM(4)",
    "fit_spline, in tension with its energy",
    "fit_slalom",
    "adjust, open",
]


def seconds(function: Callable, *arguments: object) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def serve() -> None:
    """The child: for each name on its input, print the time of one batched call."""
    ready = {}
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            work = WARM[name]
            ready = {name: (jax.jit(jax.vmap(work.kernel)), *jax.device_put(work.arguments(float)))}
        print(seconds(*ready[name]), flush=True)


def call_once(name: str) -> None:
    """The child: print the time of a first call on one problem, as a notebook makes it."""
    work = WORKLOADS[name]
    given = jax.block_until_ready([jnp.asarray(array[0]) + 0 for array in work.arguments(float, 1)])
    print(seconds(work.kernel, *given))


def kernel_child(home: Path, call: str) -> subprocess.Popen:
    settings = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return child(home, f"from bench import kernels; kernels.{call}", **settings)


def warm_rows(homes: list[Path], turns: int) -> Iterator[list[str]]:
    with ExitStack() as stack:
        servers = [stack.enter_context(kernel_child(home, "serve()")) for home in homes]
        for name, work in WARM.items():
            firsts, *times = (
                [float(ask(server, name)) for server in servers] for _ in range(1 + 3 * turns)
            )
            old, new = 1e6 * np.min(times, axis=0) / work.batch
            figures = (
                f"{old:,.2f}",
                f"{new:,.2f}",
                f"{old / new:.2f}",
                f"{firsts[0] / firsts[1]:.2f}",
            )
            yield [name, f"{work.batch:,}", *figures]


def first_rows(homes: list[Path], turns: int) -> Iterator[list[str]]:
    def once(home: Path, name: str) -> float:
        return float(kernel_child(home, f"call_once({name!r})").communicate()[0])

    for name in FIRST:
        old, new = np.min([[once(home, name) for home in homes] for _ in range(turns)], axis=0)
        yield [name, f"{old:.2f}", f"{new:.2f}", f"{old / new:.2f}"]


def dynamax_smoother(matrix: jax.Array, seen: jax.Array, weight: jax.Array) -> jax.Array:
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    identity = jnp.eye(len(matrix))
    start = workloads.start(seen), 0 * identity
    model = make_lgssm_params(*start, matrix, identity / weight, identity, VARIANCE * identity)
    return lgssm_smoother(model, seen).smoothed_means


def trajax_regulator(matrix: jax.Array, seen: jax.Array, weight: jax.Array) -> jax.Array:
    from trajax.tvlqr import rollout, tvlqr

    steps, size = len(seen) - 1, len(matrix)
    identities, zeros = jnp.tile(jnp.eye(size), (steps + 1, 1, 1)), jnp.zeros((steps, size))
    dynamics = jnp.tile(matrix, (steps, 1, 1)), identities[1:], zeros
    control_cost = weight * identities[1:], zeros, jnp.zeros((steps, size, size))
    feedback, offsets, *_ = tvlqr(identities / VARIANCE, -seen / VARIANCE, *control_cost, *dynamics)
    return rollout(feedback, offsets, jnp.asarray(workloads.start(seen)), *dynamics)[0]


def peer_rows(turns: int) -> Iterator[list[str]]:
    for peer in dynamax_smoother, trajax_regulator:
        for size, batch in (4, 4096), (8, 4096), (16, 4096), (40, 256), (4, 1):
            work = tracking(size, batch=batch)
            given = jax.device_put(work.arguments(float))
            sides = [jax.jit(jax.vmap(kernel)) for kernel in (peer, work.kernel)]
            try:
                error = abs(sides[0](*given) - sides[1](*given)).max()
            except ImportError as missing:
                print(f"{peer.__name__} is left out: {missing}", file=sys.stderr)
                break
            times = [[seconds(side, *given) for side in sides] for _ in range(3 * turns)]
            theirs, ours = 1e6 * np.min(times, axis=0) / batch
            figures = f"{theirs:,.1f}", f"{ours:,.1f}", f"{theirs / ours:.1f}", f"{error:.0e}"
            yield [peer.__name__, str(size), f"{batch:,}", *figures]


def main() -> None:
    # This uses today's private modules, which the release's child does not have.
    from .timing import describe_machine, print_table

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="any of warm, first and peers; by default all")
    parser.add_argument("--release", metavar="COMMIT", default=LATEST)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    parts = set(options.parts or ("warm", "first", "peers"))
    if unknown := parts - {"warm", "first", "peers"}:
        parser.error(f"there is no part called {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    print(f"{describe_machine()}, float64\n")
    with tempfile.TemporaryDirectory() as folder:
        homes = [
            lay_out(Path(folder) / "old", options.release),
            lay_out(Path(folder) / "new", None),
        ]
        if "warm" in parts:
            header = (
                "jit(vmap(...))",
                "batch",
                f"{options.release}, us each",
                "now",
                "times as fast",
            )
            print_table((*header, "on its first call"), warm_rows(homes, options.turns))
        if "first" in parts:
            header = "first call on one problem", f"{options.release}, s", "now", "times as quick"
            print_table(header, first_rows(homes, options.turns))
    if "peers" in parts:
        header = "peer", "n", "batch", "us each", "track", "times as fast", "states differ by"
        print_table(header, peer_rows(options.turns))


if __name__ == "__main__":
    main()
