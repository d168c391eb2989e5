"""`jaxsplines bias`: from files of reports to corrected temperatures and their coefficients."""

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from .._host._destinations import STREAM, save_figure
from .._host._files import atomic_write, same_file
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
    summary,
    where_run,
)
from ._runtime import compiling_for, start_jax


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
            "departures or neighbours. By default, departures if the input has any.",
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
    check_destinations(output, protected, figures=[plot], others=[save])
    if departure is not None:
        column = [*(column or []), f"temperature_departure={departure}"]
        reference = Reference.departures if reference is Reference.auto else reference

    from .. import reports

    earlier = prior and reports.load_coefficients(prior)
    given = read_inputs(inputs, reading_options(column, units, date_order, decimal, encoding))
    start_jax()
    import jax

    leader = jax.process_index() == 0
    shown = leader and not quiet
    with (
        compiling_for(len(given), shown=shown, device=device),
        progress_bar(shown=shown) as progress,
        plain_warnings(),
    ):
        correction = reports.correct_temperatures(
            given,
            method.value,
            reference=reference.value,
            predictors=predictors,
            prior=earlier,
            fit=not no_fit,
            progress=progress,
            precision=precision and precision.value,
            device=device,
        )
    if not leader:
        return
    # The coefficients are drafted first and put in place last, so a failed cycle can be run again.
    with ExitStack() as last, plain_warnings():
        if save:
            reports.save_coefficients(
                correction.coefficients, last.enter_context(atomic_write(save))
            )
        reports.write_reports(correction.table, output, inputs=protected, as_given=given)
        if plot:
            from ..plots import plot_bias

            save_figure(plot_bias(correction), plot, inputs=protected)
    if not quiet:
        recovered = "recover" in correction.table.attrs
        speeds = summary(correction.table) if recovered else ["Used the speeds in the input."]
        written = [f"Wrote {path}" for path in (output, save, plot) if path and str(path) != STREAM]
        lines = [
            *given.notes,
            *speeds,
            f"Corrected {where_run(correction.table.attrs['bias'])}",
            str(correction),
            "",
            *written,
        ]
        typer.echo("\n".join(lines).rstrip(), err=str(output) == STREAM)
