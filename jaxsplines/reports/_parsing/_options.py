"""What the user says of a table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from ..._errors import InputError
from ._columns import ROLES, check_roles
from ._times._calendar import find_zone
from ._times._counts import is_numeric_unit
from ._times._stamps import DATE_ORDERS
from ._units import UNITS, find_unit, unit_names


@dataclass(frozen=True)
class Options:
    """The reading options, checked. `overrule` lets `units` beat the table's own."""

    columns: Mapping[str, Hashable | None] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    decimal: str | None = None
    overrule: bool = True

    def __post_init__(self) -> None:
        check_roles("columns", self.columns, ROLES)
        check_roles("units", self.units, ("time", *UNITS))
        for role, unit in self.units.items():
            if role == "time" and not (is_numeric_unit(unit) or find_zone(unit)):
                raise InputError(
                    f"unknown unit {unit!r} for time; give s, ms, min, h, days, 'hours since "
                    "2021-01-01', excel, hhmm, hhmmss, yyyymmddhhmm, or a zone such as Europe/Paris"
                )
            if role != "time" and not find_unit(role, unit):
                raise InputError(f"unknown unit {unit!r} for {role}; give {unit_names(role)}")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"the date order must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
