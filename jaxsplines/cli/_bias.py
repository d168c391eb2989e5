"""`jaxsplines bias`: from files of reports to corrected temperatures and their coefficients."""

import io
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError, NoReportsError
from .._host._destinations import STREAM, check_table_path, save_figure
from .._host._files import atomic_write, locked, same_file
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
from ._recover import Method
from ._running import (
    check_destinations,
    plain_warnings,
    progress_bar,
    protected_paths,
    say,
    summary,
    where_run,
)
from ._runtime import compiling_for, start_jax

if TYPE_CHECKING:
    from ..reports import BiasCorrection, Reports


class Reference(StrEnum):
    auto = "auto"
    departures = "departures"
    neighbours = "neighbours"


def bias(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="Reports with temperatures, as for recover, or its result.",
            show_default=False,
        ),
    ],
    output: Annotated[Path, OUTPUT],
    plot: Annotated[
        Path | None,
        option("Output", "Draw the bias before and after, and the worst aircraft.", metavar="FILE"),
    ] = None,
    monitor: Annotated[
        Path | None,
        option("Output", "Write each aircraft's bias, change and verdict.", metavar="FILE"),
    ] = None,
    quiet: QuietOption = False,
    departure: Annotated[
        str | None,
        option(
            "Fitting",
            "Observed less background temperature, before any bias correction.",
            metavar="COLUMN",
        ),
    ] = None,
    reference: Annotated[
        Reference,
        option(
            "Fitting",
            "Only departures, or only neighbours. By default, neighbours where departures lack.",
            metavar="NAME",
        ),
    ] = Reference.auto,
    predictors: Annotated[
        str | None,
        option(
            "Fitting",
            "Any of w, w2, phases, airspeed and height, beside a constant. By default w,w2.",
            metavar="LIST",
        ),
    ] = None,
    method: Annotated[
        Method, option("Fitting", "For the speeds: joint (the default) or slalom.", metavar="NAME")
    ] = Method.joint,
    prior: Annotated[
        Path | None,
        option("Cycling", "Start from these coefficients: GSI's, JEDI's or ours.", metavar="FILE"),
    ] = None,
    save: Annotated[
        Path | None,
        option(
            "Cycling",
            "Write the new coefficients: .json is ours, .nc JEDI's, any other name GSI's.",
            metavar="FILE",
        ),
    ] = None,
    no_fit: Annotated[bool, option("Cycling", "Only apply the prior.", "--no-fit")] = False,
    column: ColumnOption = None,
    units: UnitsOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    precision: PrecisionOption = None,
    device: DeviceOption = None,
) -> None:
    """Estimate each aircraft's temperature bias, and remove it.

    It is fitted to departures from a model, or else to nearby aircraft.

    \b
    Examples:
      jaxsplines bias reports.bufr -o corrected.csv --plot bias.png
      jaxsplines bias 06z.csv -o out.csv --departure omb --save 06z.json
      jaxsplines bias 12z.csv -o out.csv --prior 06z.json --no-fit
    """
    if no_fit and prior is None:
        raise InputError("--no-fit needs the coefficients to apply; give them with --prior FILE")
    # A cycle may replace its own prior, but nothing else may.
    renewed = bool(prior and save and same_file(prior, save))
    protected = protected_paths(inputs, None if renewed else prior)
    check_destinations(output, protected, figures=[plot], others=[save, monitor])
    if monitor:
        check_table_path(monitor)
    if departure is not None:
        column = [*(column or []), f"temperature_departure={departure}"]

    from .. import reports

    if prior:
        reports.load_coefficients(prior)  # a damaged one need not wait for the reports
    given = _read_cycle(inputs, reading_options(column, units, date_order, decimal, encoding))
    start_jax()
    import jax

    leader = jax.process_index() == 0
    shown = leader and not quiet
    # The coefficients are put in place last of all, so a run that fails leaves the prior as it was.
    with ExitStack() as transaction, plain_warnings():
        if save and leader:
            waiting = f"Waiting for another run to finish with {save}"
            transaction.enter_context(locked(save, lambda: typer.echo(waiting, err=True)))
        with (
            compiling_for(len(given), shown=shown, device=device),
            progress_bar(shown=shown) as bar,
        ):
            correction = reports.correct_temperatures(
                given,
                method.value,
                reference=reference.value,
                predictors=predictors,
                prior=prior,
                fit=not no_fit,
                progress=bar,
                precision=precision and precision.value,
                device=device,
            )
        if not leader:
            return
        if save:
            draft = transaction.enter_context(atomic_write(save))
            reports.save_coefficients(correction.coefficients, draft)
        reports.write_reports(correction.table, output, inputs=protected, as_given=given)
        if monitor:
            reports.write_reports(correction.aircraft.reset_index(), monitor, inputs=protected)
        if plot:
            from ..plots import plot_bias

            save_figure(plot_bias(correction), plot, inputs=protected)
        if not quiet:
            written = (path for path in (output, save, monitor, plot) if str(path) != STREAM)
            lines = [*given.notes, *_describe(correction), ""]
            lines += [f"Wrote {path}" for path in written if path]
            say(lines, on_stderr=str(output) == STREAM)


def _read_cycle(inputs: list[str], reading: dict[str, Any]) -> "Reports":
    """A cycle with no reports is no error."""
    from ..reports import interpret_reports

    try:
        return read_inputs(inputs, reading)
    except NoReportsError as error:
        typer.echo(f"warning: {error}", err=True)
        return interpret_reports(io.BytesIO(b"aircraft,time,height,temperature\n"))


def _describe(correction: "BiasCorrection") -> list[str]:
    table = correction.table
    speeds = summary(table) if "recover" in table.attrs else ["Used the speeds in the input."]
    return [*speeds, f"Corrected {where_run(table.attrs['bias'])}", str(correction)]
