"""The main job beside a release: its numbers, its speed and its memory.

    python -m bench.main_job [PART ...] [--reports CSV] [--files FILE ...] [--turns COUNT]

The two sides take turns, and each has its best time. `--files` are compared number by number.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxsplines

from .command import Run, measure
from .flights import add_reports_option, load_reports, repeated
from .released import LATEST, ask, child, lay_out

METHODS = ("joint", "slalom")
# Both sides use the same parameters, so that their numbers can be compared.
WEIGHTS = Path(__file__).parents[1] / "jaxsplines" / "flights" / "_joint" / "defaults.json"
Rows = Iterator[list[str]]


def serve() -> None:
    """The child: for each line of a method, an input and maybe an output, print a call's time."""
    tables = {}
    options = {"joint": {"parameters": jaxsplines.reports.load_parameters(os.environ["WEIGHTS"])}}
    for method, source, *output in (line.rstrip("\n").split("\t") for line in sys.stdin):
        try:
            tables = {
                source: tables[source] if source in tables else jaxsplines.read_reports(source)
            }
            start = time.perf_counter()
            result = jaxsplines.recover(tables[source], method, **options.get(method, {}))
            seconds = time.perf_counter() - start
        except jaxsplines.InputError as error:
            result, seconds = str(error), np.nan
        if output:
            pd.to_pickle(result, output[0])
        print(seconds, flush=True)


def first_gradient(by_fitting: bool) -> None:
    """The child: print the time of a first gradient, in the user's own `jit` or a step of a fit."""
    from jaxsplines import flights

    from .workloads import climbs

    reports = (np.float32(part) for part in climbs(48)(np.random.default_rng(0), 48))
    lanes = jax.vmap(lambda *reports: flights.Profile(*reports, 8.0, 270.0, 10.0))(*reports)

    def loss(parameters: flights.JointParameters) -> jax.Array:
        found = jax.vmap(flights.joint_estimate, (0, None))(lanes, parameters)
        return (found.vertical_speed**2 + found.airspeed_sd).mean()

    start = time.perf_counter()
    if by_fitting:
        flights.fit_joint_parameters(
            lanes, key=jax.random.key(0), time=lanes.time, airspeed=0 * lanes.time + 130, steps=1
        )
    else:
        jax.block_until_ready(jax.jit(jax.grad(loss))(flights.JointParameters.default()))
    print(time.perf_counter() - start)


def write_csv(table: pd.DataFrame, path: Path) -> Path:
    table.to_csv(path, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    return path


def side_by_side(name: str, old: float, new: float) -> list[str]:
    return [name, f"{old:.2f}", f"{new:.2f}", f"{old / new:.2f}"]


class Bench:
    """Each part is a method that yields a table's heading and then its rows."""

    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options = folder, options
        self.homes = [lay_out(folder / "old", options.release), lay_out(folder / "new", None)]
        self.reports = load_reports(options.reports)
        self.heading = [f"{options.release}, s", "now, s", "times as fast"]

    @cached_property
    def table(self) -> Path:
        return write_csv(repeated(self.reports, 20), self.folder / "reports.csv")

    def _servers(self, stack: ExitStack) -> list:
        code, caches = "from bench import main_job; main_job.serve()", []
        for home in self.homes:
            caches.append(home / "cache" / "jaxsplines")
            caches[-1].mkdir(parents=True, exist_ok=True)
        return [
            stack.enter_context(
                child(home, code, JAX_COMPILATION_CACHE_DIR=str(cache), WEIGHTS=str(WEIGHTS))
            )
            for home, cache in zip(self.homes, caches, strict=True)
        ]

    def _best(self, *commands: tuple) -> list[Run]:
        """For each home with the command's arguments, its best run. The first may compile."""

        def run(home: Path, *arguments: object) -> Run:
            shutil.rmtree(home / "results", ignore_errors=True)
            return measure(
                "-m", "jaxsplines", "recover", *arguments, "-q", cache=home / "cache", home=home
            )

        turns = [[run(*command) for command in commands] for _ in range(self.options.turns + 1)]
        return [Run(*best) for best in np.min(turns[1:], axis=0)]

    def command(self) -> Rows:
        yield ["command, CSV to CSV", *self.heading, "peak MB, then and now"]
        for method in METHODS:
            old, new = self._best(
                *((home, self.table, "-o", "out.csv", "--method", method) for home in self.homes)
            )
            yield [
                *side_by_side(method, old.seconds, new.seconds),
                f"{old.megabytes:,.0f}; {new.megabytes:,.0f}",
            ]

    def warm(self) -> Rows:
        yield ["recover, table to table", *self.heading]
        with ExitStack() as stack:
            servers = self._servers(stack)
            for method in METHODS:
                turns = range(1 + 5 * self.options.turns)
                times = [[float(ask(s, f"{method}\t{self.table}")) for s in servers] for _ in turns]
                yield side_by_side(method, *np.min(times[1:], axis=0))

    def same(self) -> Rows:
        yield ["file", "method", "reports", "largest difference", "rows with another status"]
        saved = self.folder / "result.pickle"
        with ExitStack() as stack:
            servers = self._servers(stack)
            for path, method in ((p, m) for p in self.options.files for m in METHODS):
                old, new = (
                    ask(s, f"{method}\t{path.resolve()}\t{saved}") and pd.read_pickle(saved)
                    for s in servers
                )
                if isinstance(old, str) or isinstance(new, str):
                    yield [
                        path.name,
                        method,
                        "refused",
                        "alike" if str(old) == str(new) else "differently",
                        "",
                    ]
                    continue
                numbers = [
                    t.select_dtypes("number").to_numpy(float, na_value=np.nan) for t in (old, new)
                ]
                apart = np.abs(np.subtract(*np.nan_to_num(numbers, nan=1e9))).max()
                status = old.attrs["recover"]["names"]["status"]
                yield [
                    path.name,
                    method,
                    f"{len(old):,}",
                    f"{apart:.0e}",
                    str((old[status] != new[status]).sum()),
                ]

    def files(self) -> Rows:
        yield ["the same reports, by the joint method", "s", "times as long as one file"]
        table, home = repeated(self.reports, 20), self.homes[1]
        parts = np.array_split(np.arange(len(table)), 300)
        paths = [
            write_csv(table.iloc[p], self.folder / f"part{k:03}.csv") for k, p in enumerate(parts)
        ]
        commands = {
            "one file": (self.table, "-o", "out.csv"),
            "300 files, to one": (*paths, "-o", "out.csv"),
            "300 files, to a result each": (*paths, "--output-dir", "results"),
        }
        runs = self._best(*((home, *arguments) for arguments in commands.values()))
        for name, run in zip(commands, runs, strict=True):
            yield [name, f"{run.seconds:.2f}", f"{run.seconds / runs[0].seconds:.2f}"]

    def memory(self) -> Rows:
        """Each file holds an hour, and about a third of its flights go on in the next."""
        yield ["files, to a result each", "reports", "s", "peak MB"]
        flights, home, paths = repeated(self.reports, 2), self.homes[1], []
        number, first = pd.factorize(flights["aircraft"])[0], flights.groupby("aircraft")["time"]
        elapsed = flights["time"] - first.transform("min") + pd.to_timedelta(number % 60, "min")
        hours, within = divmod(elapsed, pd.Timedelta(hours=1))
        for hour in range(100):
            ids = flights["aircraft"] + "-" + ((hour - hours) % 8).astype(str)
            time = pd.Timestamp("2024-01-01") + pd.Timedelta(hours=hour) + within
            paths.append(
                write_csv(
                    flights.assign(aircraft=ids, time=time), self.folder / f"hour{hour:03}.csv"
                )
            )
        for count in 4, 4, 100:  # The first may compile.
            shutil.rmtree(home / "results", ignore_errors=True)
            arguments = (
                "-m",
                "jaxsplines",
                "recover",
                *paths[:count],
                "--output-dir",
                "results",
                "-q",
            )
            run = measure(*arguments, cache=home / "cache", home=home)
            yield [
                str(count),
                f"{count * len(flights):,}",
                f"{run.seconds:.1f}",
                f"{run.megabytes:,.0f}",
            ]

    def gradient(self) -> Rows:
        yield ["first gradient of the joint method", *self.heading]
        for name, by_fitting in ("under jit", False), ("in fit_joint_parameters", True):
            code = f"from bench import main_job; main_job.first_gradient({by_fitting})"
            times = (
                child(home, code, JAX_ENABLE_COMPILATION_CACHE="false").communicate()[0]
                for home in self.homes
            )
            yield side_by_side(name, *map(float, times))


def main() -> None:
    # This uses today's private modules, which the release's child does not have.
    from .timing import describe_machine, print_table

    parts = [name for name in vars(Bench) if name[0] != "_" and name != "table"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    add_reports_option(parser)
    parser.add_argument("--files", type=Path, nargs="*", default=[], help="to compare results on")
    parser.add_argument("--release", metavar="COMMIT", default=LATEST)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part called {unknown.pop()}")
    print(f"{describe_machine()}\n")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        for part in options.parts or parts:
            rows = getattr(bench, part)()
            print_table(next(rows), rows)


if __name__ == "__main__":
    main()
