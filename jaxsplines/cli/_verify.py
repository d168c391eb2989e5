"""`jaxsplines verify`: check every hand-derived gradient in the library, on this machine."""

from typing import Annotated

import typer


def verify(
    only: Annotated[
        str,
        typer.Option(
            metavar="TEXT", help="Run only the checks whose names hold this.", show_default=False
        ),
    ] = "",
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show the figures of checks that pass too.")
    ] = False,
) -> None:
    """Check every hand-derived gradient in the library; exit with 1 on a mismatch.

    \b
    Example:
      jaxsplines verify --only control --verbose
    """
    from ..checks import check_library
    from ._runtime import start_jax

    start_jax()
    verdicts = []
    for report in check_library(only):
        verdicts.append(report.passed)
        typer.echo(report if verbose or not report.passed else f"{report.name}: ok")
    typer.echo(f"{sum(verdicts)} of {len(verdicts)} checks passed")
    if not all(verdicts):
        raise typer.Exit(1)
