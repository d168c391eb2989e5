"""`jaxsplines operators`: a level table in, a file of matrices for a Fortran model out."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .._host._extras import ignoring
from .._host._files import check_output


def operators(
    table: Annotated[
        Path,
        typer.Argument(
            metavar="LEVELS",
            help="A text table, top down: columns a (Pa) and b of hybrid half levels, or one column"
            " t of pressure over surface pressure.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Where to save them. Without it, only report."
        ),
    ] = None,
    order: Annotated[
        int, typer.Option(min=2, metavar="N", help="The order of the B-splines; even is best.")
    ] = 4,
    surface_pressure: Annotated[
        float, typer.Option(min=1, metavar="PA", help="For hybrid levels.")
    ] = 101325.0,
    kappa: Annotated[
        float, typer.Option(min=0, max=0.99, metavar="X", help="The ratio R / cp.")
    ] = 0.2857,
    optimise_knots: Annotated[
        bool, typer.Option("--optimise-knots", help="Search for stable knots.")
    ] = False,
    repair: Annotated[
        bool, typer.Option(help="Make G exact on constants, unlike the paper's.")
    ] = True,
    copy_top: Annotated[
        bool, typer.Option("--copy-top", help="Take f(0) from the top level, not a polynomial.")
    ] = False,
    allow_unstable: Annotated[
        bool, typer.Option("--allow-unstable", help="Write the file even for an unstable set.")
    ] = False,
) -> None:
    """Build B-spline vertical operators for a set of levels, report on them and save them.

    \b
    Example:
      jaxsplines operators levels.csv -o operators.txt --order 4
    """
    import jax
    import numpy as np

    from .. import InputError, Status, reports, vertical

    def knots(target: Any) -> Any:
        return vertical.optimise_knots(full, order, target=target).knots if optimise_knots else None

    if output is not None:
        check_output(output, inputs=[table])
    levels = reports.read_levels(table, surface_pressure=surface_pressure)
    full, half = levels.full, levels.half
    try:
        # The report says if they are unstable.
        with jax.enable_x64(True), ignoring(vertical.UnstableOperatorsWarning):
            built = vertical.semi_implicit_operators(
                full,
                order,
                knots=knots("semi_implicit"),
                extrapolation_weights=np.eye(len(full))[0] if copy_top else None,
                repair=repair,
                kappa=kappa,
            )
            integrals = vertical.integral_operators(full, order, knots=knots("integral"))
            report = vertical.operator_report(built, integrals)
    except InputError as error:
        raise InputError(f"{table}: {error}") from error

    source = "given" if half is None else f"hybrid, at {surface_pressure:g} Pa"
    typer.echo(
        f"{len(full)} levels ({source}) from t = {full[0]:.6g} to {full[-1]:.6g}; order {order}"
    )
    typer.echo(str(report))
    if int(report.status) != Status.OK and not allow_unstable:
        cure = "a lower --order or more levels" if optimise_knots else "--optimise-knots"
        raise InputError(
            f"the operators are unstable, so nothing was written; try {cure}, or accept them with"
            " --allow-unstable"
        )
    if output is not None:
        names = reports.save_operators(
            built, output, integrals=integrals, half_levels=half, allow_unstable=True
        )
        typer.echo(f"Wrote {', '.join(names)} to {output}")
