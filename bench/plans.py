"""How `recover` would share a million reports among GPUs. No device is used, and no time shown.

python -m bench.plans [--launches]
"""

import argparse
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from jaxsplines.reports import interpret_reports
from jaxsplines.reports._profiles._sorting import SortedReports
from jaxsplines.reports._profiles._splitting import split_profiles
from jaxsplines.reports._profiles._stated import Stated
from jaxsplines.reports._profiles._timing import Timing
from jaxsplines.reports._run._kernels import JointKernel, SlalomKernel
from jaxsplines.reports._run._planning import capacity

from .compilers import compile_for
from .timing import print_table


def profiles() -> SortedReports:
    """31,000 climbs of about 25 reports, and 60 flights of 400."""
    random = np.random.default_rng(0)
    sizes = np.append(random.lognormal(3.2, 0.7, 31_000).astype(int).clip(3, 250), [400] * 60)
    minute = np.concatenate([np.arange(size) for size in sizes])
    table = {
        "aircraft": np.repeat([f"T{number:05}" for number in range(len(sizes))], sizes),
        "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(minute, "min"),
        "height_m": np.minimum(300.0 + 450 * minute, 11_000),
    }
    stated = Stated.of(interpret_reports(pd.DataFrame(table)))
    return split_profiles(stated, Timing.choose("joint")).to_fit()


@cache
def joint_launches(lanes: int, length: int) -> int:
    compiled = compile_for("cuda", f"joint lanes {lanes} {length}", limit=600)
    if isinstance(compiled, str):
        raise SystemExit(compiled)
    return compiled.launches.count


def rows(launches: bool) -> Iterator[list[str]]:
    reports = profiles()
    sizes = reports.runs.size
    for method, kernel in ("joint", JointKernel(None)), ("slalom", SlalomKernel(None, "")):
        for devices in 1, 8, 32:
            chunks, shares = kernel.plan(reports, capacity("gpu"), devices), np.zeros(devices)
            for members, start, shape in chunks:
                np.add.at(shares, start * devices // np.prod(shape), sizes[members])
            full = sizes.sum() / sum(np.prod(chunk.shape) for chunk in chunks)
            row = [
                method,
                str(devices),
                str(len(chunks)),
                f"{full:.0%}",
                f"{shares.min() / shares.mean():.0%}",
                "",
            ]
            if launches and (method, devices) == ("joint", 1):
                row[-1] = f"{sum(joint_launches(*chunk.shape) for chunk in chunks):,}"
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--launches", action="store_true", help="compile the joint method's calls for an H100"
    )
    header = "method", "GPUs", "calls", "slots that hold a report", "least share of an equal one"
    print_table((*header, "launches"), rows(parser.parse_args().launches))


if __name__ == "__main__":
    main()
