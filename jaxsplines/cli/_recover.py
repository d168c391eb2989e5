"""`jaxsplines recover`: from files of reports to a table of estimates."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._destinations import STREAM, check_figure_path, check_table_path, save_figure
from .._errors import InputError
from .._files import same_file
from ._options import (
    ColumnOption,
    DateOrderOption,
    DecimalOption,
    EncodingOption,
    UnitsOption,
    option,
    read_inputs,
)

if TYPE_CHECKING:
    import pandas as pd

_LOG_SECONDS = 15.0


class Method(StrEnum):
    joint = "joint"
    slalom = "slalom"


class Timing(StrEnum):
    auto = "auto"
    minute = "minute"
    second = "second"


class Precision(StrEnum):
    float64 = "float64"
    float32 = "float32"


def recover(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="BUFR, netCDF, CSV, TSV, Parquet or Excel, also gzipped; - is standard input.",
            show_default=False,
        ),
    ],
    output: Annotated[
        Path,
        option("Output", "A .csv, .tsv, .csv.gz, .parquet or .nc file, or -.", "--output", "-o"),
    ],
    plot: Annotated[
        Path | None, option("Output", "Draw some profiles: gates, curve and vertical speed.")
    ] = None,
    plot_airspeed: Annotated[
        Path | None, option("Output", "Draw the airspeeds of some profiles.")
    ] = None,
    quiet: Annotated[
        bool, option("Output", "Print only warnings and errors.", "--quiet", "-q")
    ] = False,
    column: ColumnOption = None,
    units: UnitsOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    method: Annotated[
        Method,
        option("Estimating", "joint (the default) uses positions too; slalom, heights alone."),
    ] = Method.joint,
    timing: Annotated[
        Timing | None,
        option("Estimating", "What times are rounded to. By default, detected for each profile."),
    ] = None,
    half_gate: Annotated[
        float | None,
        option("Estimating", "How far a true time may be from the stated one.", metavar="SECONDS"),
    ] = None,
    max_gap: Annotated[
        float | None,
        option("Estimating", "A longer silence starts a new profile.", metavar="SECONDS"),
    ] = None,
    time_scale: Annotated[
        float | None, option("Estimating", "The slalom spline's tension scale.", metavar="SECONDS")
    ] = None,
    airspeed_method: Annotated[
        str | None, option("Estimating", "The airspeed smoother used with slalom.", metavar="NAME")
    ] = None,
    parameters: Annotated[
        Path | None,
        option("Estimating", "The joint estimator's parameters, from jaxsplines fit."),
    ] = None,
    precision: Annotated[
        Precision | None, option("Computing", "float64 by default; float32 suits accelerators.")
    ] = None,
    device: Annotated[
        str | None, option("Computing", "By default, JAX's choice.", metavar="cpu|gpu|tpu")
    ] = None,
) -> None:
    """Recover the true time, vertical speed and airspeed of aircraft reports."""
    protected = ["/dev/stdin" if path == STREAM else path for path in inputs]
    protected += [str(parameters)] if parameters else []
    _check_destinations(output, [path for path in (plot, plot_airspeed) if path], protected)
    given = read_inputs(inputs, column, units, date_order, decimal, encoding)

    from ._runtime import start_jax

    start_jax()
    import jax

    from .. import reports

    leader = jax.process_index() == 0
    settings: dict[str, Any] = {
        "timing": timing and timing.value,
        "half_gate": half_gate,
        "max_gap": max_gap,
        "time_scale": time_scale,
        "airspeed_method": airspeed_method,
        "parameters": parameters and reports.load_parameters(parameters),
        "precision": precision and precision.value,
        "device": device,
    }
    with _progress_bar(shown=leader and not quiet) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the input keeps its own")  # the summary says so
        result = reports.recover(
            given,
            method.value,
            progress=progress,
            **{name: value for name, value in settings.items() if value is not None},
        )
    if not leader:
        return
    reports.write_reports(result, output, inputs=protected, as_given=given)
    for path, name in ((plot, "plot_profiles"), (plot_airspeed, "plot_airspeeds")):
        if path:
            from .. import plots

            save_figure(getattr(plots, name)(result, reports=given), path, inputs=protected)
    if not quiet:
        written = [str(path) for path in (output, plot, plot_airspeed) if path]
        lines = [*given.notes, *_summary(result)]
        lines += [f"Wrote {path}" for path in written if path != STREAM]
        typer.echo("\n".join(lines), err=str(output) == STREAM)


def _check_destinations(output: Path, figures: list[Path], protected: list[Any]) -> None:
    check_table_path(output, inputs=protected)
    for first, second in combinations([output, *figures], 2):
        if same_file(first, second):
            raise InputError(f"{second} is named for two outputs")
    for path in figures:
        check_figure_path(path, inputs=protected)


@contextmanager
def _progress_bar(*, shown: bool) -> Iterator[Callable[[int, int], None] | None]:
    """A bar on a terminal. A log gets a line now and then, once the run has proved long."""
    if not shown:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Recovering", total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        last = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_SECONDS and 0 < done < total:
                typer.echo(f"Recovering: {done / total:.0%}", err=True)
                last = time.monotonic()

        yield log


def _summary(result: "pd.DataFrame") -> list[str]:
    settings = result.attrs["recover"]
    ours = {name: result[used] for name, used in settings["names"].items()}
    lines = [
        f"{len(result):,} reports in {ours['profile'].nunique():,} profiles, method "
        f"{settings['method']}: {ours['vertical_speed'].count():,} with a vertical speed, "
        f"{ours['airspeed'].count():,} with an airspeed"
    ]
    counts = ours["status"].value_counts()
    lines += [f"{count:>11,}  {status}" for status, count in counts.items()]
    if renamed := [used for name, used in settings["names"].items() if used != name]:
        lines.append(f"The input keeps its own column names; results are in {', '.join(renamed)}")
    return lines
