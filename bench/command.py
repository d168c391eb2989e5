"""What a user of the command waits for: first and later runs, and memory on large tables.

python -m bench.command [--bufr FILE] [--reports reports.csv] [--sizes N ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from .flights import add_reports_option, load_reports, repeated
from .released import RELEASE, lay_out
from .timing import describe_machine, print_table

METHODS = ("joint", "slalom")
# A child's peak memory starts at its parent's, so a small process stands between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Run(NamedTuple):
    seconds: float
    megabytes: float


def measure(*arguments: object, cache: Path, home: Path | None = None) -> Run:
    """The time and peak memory of one Python process, which starts in `home`."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    printed = subprocess.check_output(command, cwd=home, env=environment)
    return Run(time.perf_counter() - start, int(printed) * 1.024e-3)


def run_command(home: Path, *arguments: object) -> Run:
    """One run of the code laid out in `home`, which also holds its cache."""
    return measure("-m", "jaxsplines", *arguments, cache=home / "cache", home=home)


def recover(home: Path, source: Path, method: str) -> Run:
    return run_command(home, "recover", source, "-o", "out.csv", "--method", method, "--quiet")


def beside_release(folder: Path, source: Path) -> None:
    """The two take turns, so that a change in the machine's speed falls on both."""
    rows = []
    for method in METHODS:
        homes = [lay_out(folder / f"{method}-{commit}", commit) for commit in (RELEASE, None)]
        first, *later = ([recover(h, source, method).seconds for h in homes] for _ in range(4))
        for run, (then, now) in (("first", first), ("later", map(min, *later))):
            rows.append([method, run, f"{then:.2f}", f"{now:.2f}", f"{then / now:.2f}"])
    print_table(["method", "run", f"{RELEASE}, s", "now, s", "times as fast"], rows)


def time_tables(home: Path, source: Path | None, sizes: list[int]) -> None:
    reports, path, rows = load_reports(source), home / "reports.csv", []
    for size in sizes:
        table = repeated(reports, -(-size // len(reports))).iloc[:size]
        table.to_csv(path, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
        for run in ("first", "later") if size == sizes[0] else ("later",):
            runs = (recover(home, path, method) for method in METHODS)
            rows.append([f"{size:,}", run, *(f"{s:.1f} s, {mb:,.0f} MB" for s, mb in runs)])
    print_table(["reports", "run", *METHODS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_reports_option(parser)
    parser.add_argument("--bufr", type=Path, help=f"a small file, to time beside {RELEASE}")
    parser.add_argument(
        "--sizes", type=int, nargs="*", default=[342_760, 1_000_000], help="of the CSV tables"
    )
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        home = lay_out(Path(name) / "tables", None)
        print(f"--help: {min(run_command(home, '--help') for _ in range(3)).seconds:.2f} s\n")
        if options.bufr:
            beside_release(Path(name), options.bufr.resolve())
        time_tables(home, options.reports, options.sizes)


if __name__ == "__main__":
    main()
