"""`jaxsplines recover`: from files of reports to a table of estimates."""

import os
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import reports
from .._errors import InputError
from .._host._destinations import STREAM, save_figure
from .._host._extras import import_extra
from ._options import (
    OUTPUT,
    ColumnOption,
    DateOrderOption,
    DecimalOption,
    DeviceOption,
    EncodingOption,
    PrecisionOption,
    QuietOption,
    UnitsOption,
    option,
    read_inputs,
    reading_options,
)
from ._running import (
    archive_summary,
    check_destinations,
    plain_warnings,
    progress_bar,
    protected_paths,
    say,
    summary,
)
from ._runtime import compiling_for, start_jax


class Method(StrEnum):
    joint = "joint"
    slalom = "slalom"


class Timing(StrEnum):
    auto = "auto"
    minute = "minute"
    second = "second"
    truncated = "truncated"
    ncep = "ncep"


def recover(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="BUFR, PREPBUFR, netCDF (MADIS, IODA, GSI), ODB-2, CSV, TSV, Parquet or Excel, "
            "also gzipped; - is standard input.",
            show_default=False,
        ),
    ],
    output: Annotated[Path | None, OUTPUT] = None,
    output_dir: Annotated[
        Path | None,
        option(
            "Output",
            "In place of --output, a result for each input, under its stem. A run that was stopped "
            "goes on where it left off.",
            metavar="DIR",
        ),
    ] = None,
    extension: Annotated[
        str | None,
        option(
            "Output",
            "For --output-dir: csv (the default), tsv, csv.gz, parquet or nc.",
            metavar="EXT",
        ),
    ] = None,
    annotate: Annotated[
        Path | None,
        option("Output", "Copy a PREPBUFR, IODA or ODB-2 input, with our rates.", metavar="COPY"),
    ] = None,
    retype_single_levels: Annotated[
        bool,
        option(
            "Output",
            "With --annotate, give PREPBUFR's single levels the TYP of a climb or a descent, "
            "without which GSI ignores their rates.",
            "--retype-single-levels",
        ),
    ] = False,
    ioda: Annotated[
        Path | None,
        option("Output", "Also write the reports and results as a new IODA file.", metavar="FILE"),
    ] = None,
    plot: Annotated[
        Path | None, option("Output", "Draw some profiles: gates, curve and vertical speed.")
    ] = None,
    plot_airspeed: Annotated[
        Path | None, option("Output", "Draw the airspeeds of some profiles.")
    ] = None,
    quiet: QuietOption = False,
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
        option(
            "Estimating",
            "How times were rounded: auto (the default) detects it; minute; second; truncated, "
            "if cut down to the minute; ncep, to round all to the minute as NCEP's code does.",
            metavar="RULE",
        ),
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
    precision: PrecisionOption = None,
    device: DeviceOption = None,
) -> None:
    """Recover the true time, vertical speed and airspeed of aircraft reports.

    \b
    Examples:
      jaxsplines recover amdar.bufr -o speeds.csv --plot profiles.png
      jaxsplines recover log.csv -o speeds.csv --units height=ft
      jaxsplines recover aircraft.nc -o speeds.csv --annotate with_rates.nc
      jaxsplines recover 2024/*.bufr --output-dir speeds
    """
    reading = reading_options(column, units, date_order, decimal, encoding)
    settings: dict[str, Any] = {
        "method": method.value,
        "timing": timing and timing.value,
        "half_gate": half_gate,
        "max_gap": max_gap,
        "time_scale": time_scale,
        "airspeed_method": airspeed_method,
        "precision": precision and precision.value,
        "device": device,
        "extension": extension,
    }
    settings = {name: value for name, value in settings.items() if value is not None}

    def run(recovery: Callable, *arguments: Any, count: int | None, shown: bool) -> Any:
        with (
            compiling_for(count, shown=shown, device=device),
            progress_bar(shown=shown) as progress,
            plain_warnings(),
        ):
            loaded = reports.load_parameters(parameters) if parameters else None
            return recovery(*arguments, parameters=loaded, progress=progress, **settings)

    if retype_single_levels and not annotate:
        raise InputError("--retype-single-levels needs --annotate")
    if output_dir is not None:
        if any((output, annotate, ioda, plot, plot_airspeed)):
            raise InputError("--output-dir cannot go with --output, --annotate, --ioda or a plot")
        settings |= reading
        start_jax()
        # How many reports there are is not known until all have been read.
        listing = run(reports.recover_files, inputs, output_dir, count=None, shown=not quiet)
        if not quiet:
            say(archive_summary(listing, output_dir))
        return
    if output is None:
        raise typer.BadParameter("give one, or --output-dir", param_hint="'--output' / '-o'")
    if extension is not None:
        raise InputError("--extension is for --output-dir; that of --output is in its name")
    protected = protected_paths(inputs, parameters)
    check_destinations(output, protected, figures=[plot, plot_airspeed], others=[annotate, ioda])
    if annotate:
        if len(inputs) > 1:
            raise InputError("--annotate copies one input; give one, or write them all with --ioda")
        # Without a result, this only checks that the copy can be made.
        reports.annotate(None, inputs[0], annotate, retype_single_levels=retype_single_levels)
    if ioda:
        import_extra("netCDF4", "netcdf", "writing IODA")
    if all(map(os.path.isfile, inputs)):
        start_jax(load_early=True)
        given = read_inputs(inputs, reading)
    else:  # a mistyped name need not wait for JAX
        given = read_inputs(inputs, reading)
        start_jax()

    import jax

    leader = jax.process_index() == 0
    result = run(reports.recover, given, count=len(given), shown=leader and not quiet)
    if not leader:
        return
    with plain_warnings():
        reports.write_reports(result, output, inputs=protected, as_given=given)
        if annotate:
            reports.annotate(result, inputs[0], annotate, retype_single_levels=retype_single_levels)
        if ioda:
            reports.write_reports(result, ioda, inputs=protected, as_given=given, layout="ioda")
    for path, name in ((plot, "plot_profiles"), (plot_airspeed, "plot_airspeeds")):
        if path:
            from .. import plots

            save_figure(getattr(plots, name)(result, reports=given), path, inputs=protected)
    if not quiet:
        written = [str(path) for path in (output, annotate, ioda, plot, plot_airspeed) if path]
        lines = [*given.notes, *summary(result)]
        lines += [f"Wrote {path}" for path in written if path != STREAM]
        say(lines, on_stderr=str(output) == STREAM)
