"""`jaxsplines fit`: the joint estimator's parameters, from finely timed flights."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .. import reports
from .._host._files import check_output
from ._options import (
    ColumnOption,
    DateOrderOption,
    DecimalOption,
    EncodingOption,
    UnitsOption,
    read_inputs,
    reading_options,
)
from ._runtime import start_jax

_PROGRESS_LINES = 10


def fit(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="Flights timed to the second, in any format that recover reads.",
            show_default=False,
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The JSON file to write.", show_default=False)
    ],
    vertical_speed: Annotated[
        str | None, typer.Option(help="A column of recorded vertical speed, m/s.", metavar="NAME")
    ] = None,
    airspeed: Annotated[
        str | None, typer.Option(help="A column of recorded true airspeed, m/s.", metavar="NAME")
    ] = None,
    parameters: Annotated[
        Path | None, typer.Option(help="Start from these parameters, not the shipped ones.")
    ] = None,
    steps: Annotated[int, typer.Option(help="Optimiser steps.", metavar="N", min=1)] = 500,
    seed: Annotated[
        int, typer.Option(help="Draws the reporting schedules.", metavar="N", min=0, max=2**31 - 1)
    ] = 0,
    column: ColumnOption = None,
    units: UnitsOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")
    ] = False,
) -> None:
    """Fit the joint estimator to your own finely timed flights, for recover --parameters.

    \b
    Example:
      jaxsplines fit flights.csv -o parameters.json --airspeed true_airspeed
    """
    check_output(output, inputs=inputs)
    given = read_inputs(inputs, reading_options(column, units, date_order, decimal, encoding))
    start_jax()

    def progress(done: int, total: int) -> None:
        if done == 0:
            typer.echo("Compiling the gradient, which is slow the first time", err=True)
        elif done % max(1, total // _PROGRESS_LINES) == 0:
            typer.echo(f"Step {done} of {total}", err=True)

    training = reports.fit_parameters(
        given,
        vertical_speed=vertical_speed,
        airspeed=airspeed,
        steps=steps,
        seed=seed,
        initial=None if parameters is None else reports.load_parameters(parameters),
        progress=None if quiet else progress,
    )
    reports.save_parameters(training.parameters, output)
    if not quiet:
        typer.echo("\n".join([*_summary(training), f"Wrote {output}"]))
    if not training.held_out:
        typer.echo("warning: with one aircraft, nothing is held out to check the fit", err=True)
    elif training.scores["after"].div(training.scores["before"]).to_numpy().mean() > 1:
        typer.echo("warning: the starting parameters do better on the held-out flights", err=True)


def _summary(training: Any) -> list[str]:
    scored = "held-out" if training.held_out else "fitted"
    lines = [
        f"Flights: {training.fitted:,} fitted, {training.held_out:,} held out",
        f"{f'RMS error on the {scored} flights':34} before   after",
    ]
    for name, (before, after) in training.scores.iterrows():
        label = f"{str(name).replace('_', ' ')}, {'s' if name == 'time' else 'm/s'}"
        lines.append(f"  {label:32}{before:7.2f} {after:7.2f}")
    return lines
