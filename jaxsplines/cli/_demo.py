"""`jaxsplines demo`: the main job on simulated flights, scored against their known truth."""

from pathlib import Path
from typing import Annotated

import typer

from .. import reports
from .._host._destinations import check_figure_path, save_figure
from ._runtime import compiling_for, start_jax

_FLIGHTS_EACH = 6
_SCORED = {
    "time_offset": "time (s)",
    "vertical_speed": "vertical speed (m/s)",
    "airspeed": "airspeed (m/s)",
}


def demo(
    plot: Annotated[
        Path, typer.Option("--plot", "-o", metavar="FILE", help="Where to save the plot.")
    ] = Path("demo.png"),
    flights: Annotated[
        int, typer.Option(min=1, metavar="N", help="How many flights to simulate.")
    ] = 60,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Chooses the flights.")
    ] = 0,
) -> None:
    """Recover simulated flights, plot them, and remove a simulated temperature bias.

    \b
    Example:
      jaxsplines demo --flights 200 --plot fleet.png
    """
    from ..plots import plot_profiles

    check_figure_path(plot)
    start_jax()
    typer.echo(f"Simulating {flights} climbs and descents (seed {seed}). No real data is used.")
    table, truth = reports.simulated_reports(flights, seed=seed)
    typer.echo(f"{len(table):,} simulated reports, rounded to the minute and to 0.01 degree.")
    results, scores = {}, ["  ".join(["method", *_SCORED.values(), "reports scored"])]
    for method in ("slalom", "joint"):
        typer.echo(f"Recovering them with --method {method} ...")
        with compiling_for(len(table), shown=False):
            results[method] = reports.recover(table, method=method)
        errors = (results[method][list(_SCORED)] - truth[list(_SCORED)]).dropna()
        rms = (errors**2).mean() ** 0.5
        cells = [f"{rms[name]:>{len(title)}.2f}" for name, title in _SCORED.items()]
        scores.append("  ".join([f"{method:<6}", *cells, f"{len(errors):>14,}"]))
    typer.echo("\n".join(["", "RMS error against the simulated truth", "", *scores, ""]))

    figure = plot_profiles(results["joint"], compare={"slalom": results["slalom"], "truth": truth})
    figure.suptitle("Simulated flights, recovered from reports timed to the minute")
    save_figure(figure, plot)
    typer.echo(f"Saved the plot to {plot}\n")
    with compiling_for(len(table), shown=False):
        _correct_temperatures(flights, seed)


def _correct_temperatures(flights: int, seed: int) -> None:
    fleet = -(-flights // _FLIGHTS_EACH)
    typer.echo(f"Sharing the flights among {fleet} aircraft with simulated temperature biases.")
    typer.echo("Fitting them to simulated departures, as jaxsplines bias does ...\n")
    table, truth = reports.simulated_reports(flights, seed=seed, fleet=fleet)
    correction = reports.correct_temperatures(table)
    true = truth["temperature_bias"]
    left = true - correction.table["temperature_bias"]
    before, after = ((bias**2).mean() ** 0.5 for bias in (true, left))
    typer.echo(f"{correction}\n")
    typer.echo(f"RMS of the simulated bias: {before:.2f} K before correction, {after:.2f} K after")
