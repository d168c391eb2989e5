"""The accuracy and cost of each airspeed method of Purser and Zhu (2016).

    python -m bench.airspeed [TRUTH_FOLDER]

Times come from the slalom spline. TRUTH_FOLDER holds `reports.csv` and, row for row, `truth.csv`
with an `airspeed` column; without it the flights are simulated.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxsplines import map_batch, recover
from jaxsplines.flights import (
    AIRSPEED_METHODS,
    Profile,
    airspeed_estimate,
    order_reports,
    simulate_flight,
)
from jaxsplines.reports import simulated_reports

from .timing import best_seconds, describe_machine, print_table

FIELDS = ["time", "height", "latitude", "longitude", "wind_direction", "wind_speed"]
TIMED_PROFILES, TIMED_LENGTH = 4096, 32


def pack(result: pd.DataFrame) -> tuple[Profile, np.ndarray]:
    """The profiles with their recovered times, in flight order, and the row in each slot."""
    result = result.dropna(subset="recovered_time").sort_values("recovered_time", kind="stable")
    profiles = result.groupby("profile")
    start = profiles["recovered_time"].transform("min")
    result = result.assign(time=(result["recovered_time"] - start).dt.total_seconds())
    slots = profiles.ngroup().to_numpy(), profiles.cumcount().to_numpy()
    rows = np.full((profiles.ngroups, profiles.size().max()), -1)
    rows[slots] = result.index
    packed = np.zeros((*rows.shape, len(FIELDS)))
    packed[slots] = result[FIELDS]

    def in_order(table: jax.Array, rows: jax.Array) -> tuple[Profile, jax.Array]:
        profile = Profile(*table.T, mask=rows >= 0)
        order = order_reports(profile)
        return jax.tree.map(lambda leaf: leaf[order], (profile, rows))

    ordered, rows = map_batch(in_order, packed, rows)
    return ordered, np.asarray(rows)


def accuracy(profiles: Profile, rows: np.ndarray, truth: pd.DataFrame, method: str) -> list[str]:
    estimate = map_batch(partial(airspeed_estimate, method=method), profiles)
    real = rows >= 0
    error = pd.Series(np.asarray(estimate.airspeed)[real], rows[real]) - truth["airspeed"]
    rms, capped = np.sqrt((error**2).mean()), np.asarray(estimate.capped)[real].mean()
    return [f"{rms:.1f}", f"{error.mean():+.1f}", f"{capped:.1%}", f"{error.isna().sum()}"]


def timed_profiles() -> Profile:
    """Simulated profiles with exact times, and so in flight order."""
    keys = jax.random.split(jax.random.key(0), TIMED_PROFILES)
    simulate = partial(simulate_flight, time_resolution=0.0, max_reports=TIMED_LENGTH)
    return map_batch(simulate, keys).profile


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truth_folder", nargs="?", type=Path)
    parser.add_argument("--methods", nargs="+", choices=AIRSPEED_METHODS, default=AIRSPEED_METHODS)
    parser.add_argument("--no-timing", action="store_true", help="measure accuracy only")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if folder := options.truth_folder:
        reports, truth = pd.read_csv(folder / "reports.csv"), pd.read_csv(folder / "truth.csv")
    else:
        reports, truth = simulated_reports(500)
    print(f"{len(reports):,} {'recorded' if folder else 'simulated'} reports\n")
    recovered = pack(recover(reports, method="slalom"))
    print_table(
        ["Method", "RMS error (m/s)", "Bias (m/s)", "Capped", "Missing"],
        ([f"`{method}`", *accuracy(*recovered, truth, method)] for method in options.methods),
    )
    if options.no_timing:
        return
    print(f"{describe_machine()}; float64, padded to {TIMED_LENGTH} reports\n")
    profiles = timed_profiles()
    kernels = {method: partial(airspeed_estimate, method=method) for method in options.methods}
    seconds = {name: best_seconds(partial(map_batch, k, profiles)) for name, k in kernels.items()}
    print_table(
        ["Method", "Microseconds a profile"],
        ([f"`{name}`", f"{1e6 * total / TIMED_PROFILES:.1f}"] for name, total in seconds.items()),
    )


if __name__ == "__main__":
    main()
