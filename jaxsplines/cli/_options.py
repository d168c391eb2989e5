"""The flags that say how to read reports, shared by the commands that do."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError

if TYPE_CHECKING:
    from ..reports._interpret._table import Options


def option(panel: str, description: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *names, help=description, metavar=metavar, rich_help_panel=panel, show_default=False
    )


ColumnOption = Annotated[
    list[str] | None,
    option(
        "Reading",
        "The column for a role, such as height=level. Repeatable. With no name, none has it.",
        metavar="ROLE=NAME",
    ),
]
UnitsOption = Annotated[
    list[str] | None,
    option(
        "Reading",
        "Such as height=ft, wind_speed=kt, time=ms or time=Europe/Paris. Repeatable.",
        metavar="ROLE=UNIT",
    ),
]
DateOrderOption = Annotated[
    str | None, option("Reading", "For dates such as 01/02/2024.", metavar="dmy|mdy|ymd")
]
DecimalOption = Annotated[
    str | None,
    option("Reading", "The decimal mark, for numbers such as 1,234.", metavar=".|,"),
]
EncodingOption = Annotated[
    str | None, option("Reading", "Of text that is neither Unicode nor Windows-1252.")
]


def reading_options(
    column: list[str] | None, units: list[str] | None, date_order: str | None, decimal: str | None
) -> "Options":
    from ..reports._interpret._table import Options

    roles = {role: name or None for role, name in _pairs("--column", column).items()}
    return Options(roles, _pairs("--units", units), date_order, decimal)


def ignored_columns(options: "Options") -> dict[str, None]:
    """The roles that the user left empty. Their columns are kept, so must be ignored again."""
    empty = (role for role, name in options.columns.items() if name is None)
    return dict.fromkeys(role for role in empty if role != "aircraft")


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
