"""`jaxsplines operators`: a level table in, a file of matrices for a Fortran model out."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..vertical import OperatorReport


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
        typer.Option("--output", "-o", metavar="FILE", help="Without it, only report."),
    ] = None,
    order: Annotated[int, typer.Option(min=2, help="Of the B-splines; best even.")] = 4,
    surface_pressure: Annotated[
        float, typer.Option(min=1, help="In Pa, for hybrid levels.")
    ] = 101325.0,
    kappa: Annotated[float, typer.Option(min=0, max=0.99, help="R / cp.")] = 0.2857,
    optimise_knots: Annotated[
        bool, typer.Option("--optimise-knots", help="Often cures coarse stretched levels.")
    ] = False,
    repair: Annotated[
        bool, typer.Option(help="Make G exact on constants, which the paper's form is not.")
    ] = True,
    copy_top: Annotated[
        bool, typer.Option("--copy-top", help="Take f(0) from the top level, not a polynomial.")
    ] = False,
    allow_unstable: Annotated[
        bool, typer.Option("--allow-unstable", help="Write the file even for an unstable set.")
    ] = False,
) -> None:
    """Build B-spline vertical operators for a set of levels, report on them and save them."""
    import jax

    from .._errors import InputError
    from .._files import atomic_write, check_output
    from .._status import Status
    from ..reports._write._operators import write_operator_file

    if output is not None:
        check_output(output, inputs=[table])
    try:
        with jax.enable_x64(True):
            full, half = _read_levels(table, surface_pressure)
            arrays, report = _build(
                full, half, order, kappa, optimise=optimise_knots, repair=repair, copy_top=copy_top
            )
    except InputError as error:
        raise InputError(f"{table}: {error}") from error

    source = "given" if half is None else f"hybrid, at {surface_pressure:g} Pa"
    typer.echo(
        f"{len(full)} levels ({source}) from t = {full[0]:.6g} to {full[-1]:.6g}; order {order}"
    )
    typer.echo(str(report))
    stable = int(report.status) == Status.OK
    if not stable and not allow_unstable:
        cure = "a lower --order or more levels" if optimise_knots else "--optimise-knots"
        raise InputError(
            f"the operators are unstable, so nothing was written; try {cure}, or accept them with"
            " --allow-unstable"
        )
    if output is not None:
        with atomic_write(output, inputs=[table]) as draft:
            write_operator_file(draft, arrays, levels=len(full), order=order, stable=stable)
        typer.echo(f"Wrote {', '.join(arrays)} to {output}")


def _read_levels(table: Path, surface_pressure: float) -> tuple[Any, Any]:
    """The full levels, and the half levels or None."""
    import numpy as np

    from .._errors import InputError
    from ..reports._read._levels import read_level_table
    from ..vertical import hybrid_levels
    from ..vertical._host import require_increasing

    columns = read_level_table(table)
    if "t" in columns:
        return columns["t"], None
    levels = hybrid_levels(columns["a"], columns["b"], surface_pressure)
    half = np.asarray(levels.half)
    try:
        require_increasing("half_levels", half, ends_allowed=True)
    except InputError as error:
        raise InputError(f"at a surface pressure of {surface_pressure:g} Pa, {error}") from error
    if half.size and abs(half[-1] - 1) > 1e-6:
        raise InputError(
            "the last row is not the surface (a = 0, b = 1), so the table is cut short or does not"
            " hold half levels"
        )
    return np.asarray(levels.full), half


def _build(
    full: Any, half: Any, order: int, kappa: float, *, optimise: bool, repair: bool, copy_top: bool
) -> "tuple[dict[str, Any], OperatorReport]":
    """The arrays of the operator file, by name, and the report on them."""
    import numpy as np

    from .. import vertical

    def knots(target: Any) -> Any:
        return vertical.optimise_knots(full, order, target=target).knots if optimise else None

    with warnings.catch_warnings():  # The report says it, and the command stops.
        warnings.simplefilter("ignore", vertical.UnstableOperatorsWarning)
        built = vertical.semi_implicit_operators(
            full,
            order,
            knots=knots("semi_implicit"),
            extrapolation_weights=np.eye(len(full))[0] if copy_top and len(full) else None,
            repair=repair,
            kappa=kappa,
        )
    integrals = vertical.integral_operators(full, order, knots=knots("integral"))
    derivatives = vertical.derivative_operators(full, max(order, 3))
    arrays = {
        "levels": full,
        "knots": built.knots,
        "kappa": kappa,
        "G": built.G,
        "S": built.S,
        "N": built.N,
        "d_star": derivatives.d_star,
        "L_star": derivatives.L_star,
        "integral": integrals.integral,
        "derivative": integrals.derivative,
    }
    if half is not None:
        staggered = vertical.integral_operators(full, order, half_levels=half)
        arrays |= {
            "half_levels": half,
            "half_integral": staggered.integral,
            "half_derivative": staggered.derivative,
        }
    return arrays, vertical.operator_report(built, integrals)
