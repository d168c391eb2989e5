"""Warm times of the slalom kernel and `recover`, beside other solvers.

python -m bench.speed [--reports reports.csv] [--peer COMMAND]

Run it under `taskset -c 0` for one core. It uses whichever device JAX finds, and names it.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplines import recover
from jaxsplines._host._cores import usable_cores
from jaxsplines._numerics._batching import default_chunk_size
from jaxsplines.splines import fit_slalom

from .flights import add_reports_option, as_profiles, load_reports, repeated
from .peers import Profiles, route_problems, run_external, run_piqp, run_scipy
from .timing import best_seconds, describe_machine, print_table


@jax.jit
@jax.vmap
def slalom_kernel(packed: jax.Array) -> tuple[jax.Array, ...]:
    time, height = packed
    fit = fit_slalom(time, height, mask=~jnp.isnan(time), max_nodes=len(time))
    return fit.time, fit.vertical_speed, fit.energy, fit.status


def pack(profiles: Profiles) -> list[tuple[np.ndarray, np.ndarray]]:
    """Chunks of profiles padded to a power of two, each with the indices of its members."""
    slots = [max(32, len(t), len(np.unique([t - 30, t + 30]))) for t, _ in profiles]
    sizes = 2 ** np.ceil(np.log2(slots)).astype(int)
    chunks = []
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        width = max(1, default_chunk_size(jax.default_backend()) * 32 // size)
        for members in np.split(chosen, range(width, len(chosen), width)):
            packed = np.full((width, 2, size), np.nan)
            for row, member in enumerate(members):
                packed[row, :, : len(profiles[member][0])] = profiles[member]
            chunks.append((members, packed))
    return chunks


def run_chunks(chunks: list[tuple[np.ndarray, np.ndarray]]) -> list:
    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(lambda chunk: jax.device_get(slalom_kernel(chunk[1])), chunks))


def beside_peers(options: argparse.Namespace) -> None:
    reports = load_reports(options.reports)
    profiles, table = as_profiles(reports), repeated(reports, options.copies)
    count = len(profiles) * options.copies
    print(f"{count:,} profiles, {len(table):,} reports, float64\n")

    energy, speeds = np.zeros(len(profiles)), [np.zeros(0)] * len(profiles)
    chunks = pack(profiles)
    for (members, _), (_, speed, least, _) in zip(chunks, run_chunks(chunks), strict=True):
        energy[members] = least[: len(members)]
        for row, member in enumerate(members):
            speeds[member] = speed[row, : len(profiles[member][0])]

    peers, problems = {}, route_problems(profiles)
    for name, run in (("PIQP", run_piqp), ("SciPy", run_scipy)):
        seconds, least = min((run(problems) for _ in range(2)), key=lambda result: result[0])
        peers[name] = seconds / len(profiles)
        agree = np.abs(least / energy - 1) <= 1e-6
        print(f"{name}: {agree.mean():.1%} of energies within 1e-6 of ours")
    print(f"Routes for each profile: {np.mean([len(routes) for _, routes in problems]):.2f}")
    if options.peer:
        runs = (run_external(options.peer, profiles * options.copies) for _ in range(3))
        seconds, theirs = min(runs, key=lambda result: result[0])
        peers["peer"] = seconds / count
        agree = np.abs(theirs - np.concatenate(speeds * options.copies)) <= 0.01
        print(f"peer: {agree.mean():.1%} of vertical speeds within 0.01 m/s of ours")

    ours = {
        "slalom kernel": partial(run_chunks, pack(profiles * options.copies)),
        "recover, slalom": partial(recover, table, "slalom"),
        "recover, joint": partial(recover, table, "joint"),
    }
    seconds_each = {name: best_seconds(run) / count for name, run in ours.items()}
    print()
    print_table(
        ["", "us a profile", *(f"times as fast as {name}" for name in peers)],
        (
            [name, f"{1e6 * seconds:.1f}", *(f"{peer / seconds:.1f}" for peer in peers.values())]
            for name, seconds in (peers | seconds_each).items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_reports_option(parser)
    parser.add_argument("--copies", type=int, default=20, help="times to repeat the flights")
    parser.add_argument("--peer", help="an external solver; see bench.peers.run_external")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    beside_peers(options)


if __name__ == "__main__":
    main()
