"""The flags that the commands on reports share."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from .. import reports
from .._errors import InputError, NoReportsError


def option(panel: str, description: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *names, help=description, metavar=metavar, rich_help_panel=panel, show_default=False
    )


class Precision(StrEnum):
    float64 = "float64"
    float32 = "float32"


OUTPUT = option("Output", "A .csv, .tsv, .csv.gz, .parquet or .nc file, or -.", "--output", "-o")
PrecisionOption = Annotated[
    Precision | None, option("Computing", "float64 by default, but float32 on a TPU.")
]
DeviceOption = Annotated[
    str | None, option("Computing", "By default, JAX's choice.", metavar="cpu|gpu|tpu")
]
QuietOption = Annotated[bool, option("Output", "Print only warnings and errors.", "--quiet", "-q")]
ColumnOption = Annotated[
    list[str] | None,
    option(
        "Reading",
        "Name the column that has a role, as in height=level. ROLE= says that none has it. "
        "May be repeated.",
        metavar="ROLE=NAME",
    ),
]
UnitsOption = Annotated[
    list[str] | None,
    option(
        "Reading",
        "Give a unit, as in height=ft, time=ms or time=Europe/Paris. May be repeated.",
        metavar="ROLE=UNIT",
    ),
]
DateOrderOption = Annotated[
    str | None, option("Reading", "The order in dates such as 01/02/2024.", metavar="dmy|mdy|ymd")
]
DecimalOption = Annotated[
    str | None,
    option("Reading", "The decimal mark, for numbers such as 1,234.", metavar=".|,"),
]
EncodingOption = Annotated[
    str | None, option("Reading", "The encoding of text that is not Unicode.", metavar="NAME")
]


def reading_options(
    column: list[str] | None,
    units: list[str] | None,
    date_order: str | None,
    decimal: str | None,
    encoding: str | None,
) -> dict[str, Any]:
    """The flags as `read_reports` takes them."""
    return {
        "columns": {role: name or None for role, name in _pairs("--column", column).items()},
        "units": _pairs("--units", units),
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
    }


def read_inputs(inputs: list[str], reading: dict[str, Any]) -> "reports.Reports":
    """The reports in the files, after a warning for whatever could not be read."""
    given = reports.interpret_reports(inputs, **reading)
    for loss in given.losses:
        typer.echo(f"warning: {loss}", err=True)
    if not len(given):
        raise NoReportsError(f"{', '.join(inputs)}: there is no report")
    return given


def _pairs(flag: str, settings: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for setting in settings or []:
        role, equals, value = (part.strip() for part in setting.partition("="))
        if not equals:
            example = "height=ft" if flag == "--units" else "height=level"
            raise InputError(f"{flag} {setting} needs a role and =, as in {flag} {example}")
        if pairs.setdefault(role.lower().replace("-", "_"), value) != value:
            raise InputError(f"{flag} is given twice for {role}")
    return pairs
