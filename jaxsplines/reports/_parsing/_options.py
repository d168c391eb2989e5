"""What the user says of a table."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..._errors import InputError
from ._columns import ROLES, places_of
from ._times._calendar import find_zone
from ._times._counts import is_numeric_unit
from ._times._stamps import DATE_ORDERS
from ._units import UNITS, find_unit, squash, unit_names

_ANGLE = re.compile("(rad|radian|deg|degree)s?")


@dataclass(frozen=True)
class Options:
    """The reading options, checked. `overrule` lets `units` beat the table's own."""

    columns: Mapping[str, Hashable | None] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    decimal: str | None = None
    overrule: bool = True

    def __post_init__(self) -> None:
        for option, roles in ("columns", ROLES), ("units", ("time", *UNITS)):
            for role in getattr(self, option):
                if role not in roles:  # a misspelt one would otherwise be ignored
                    choices = ", ".join(roles)
                    raise InputError(f"{option} has no role {role!r}; choose from {choices}")
        for role, unit in self.units.items():
            if role == "time" and not (is_numeric_unit(unit) or find_zone(unit)):
                raise InputError(
                    f"unknown unit {unit!r} for time; give s, ms, min, h, days, 'hours since "
                    "2021-01-01', excel, hhmm, hhmmss, yyyymmddhhmm, or a zone such as Europe/Paris"
                )
            if role != "time" and not find_unit(role, unit):
                raise InputError(f"unknown unit {unit!r} for {role}; give {unit_names(role)}")
        # No file has one angle in degrees and the other in radians.
        for role, other in ("latitude", "longitude"), ("longitude", "latitude"):
            if other not in self.units and _ANGLE.fullmatch(squash(self.units.get(role, ""))):
                object.__setattr__(self, "units", {**self.units, other: self.units[role]})
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"the date order must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")

    def as_arguments(self) -> dict[str, Any]:
        """As `recover` takes them, and keeps them in its result."""
        names = "columns", "units", "date_order", "decimal"
        return {name: getattr(self, name) or None for name in names}

    def after(self, table: Any) -> "Options":
        """These options, over any that `recover` was given when it made `table`."""
        run = getattr(table, "attrs", {}).get("recover")
        if not isinstance(run, dict):
            return self
        earlier = run.get("reading", {})
        columns, units = earlier.get("columns") or {}, earlier.get("units") or {}
        # What was said of a column does not hold for one that has taken its place.
        names = [*table.columns, *table.index.names]
        gone = {
            role for role, name in columns.items() if not (name is None or places_of(name, names))
        }
        gone |= {role for role, name in self.columns.items() if name != columns.get(role, role)}
        return Options(
            {role: name for role, name in columns.items() if role not in gone} | {**self.columns},
            {role: unit for role, unit in units.items() if role not in gone} | {**self.units},
            self.date_order or earlier.get("date_order"),
            self.decimal or earlier.get("decimal"),
        )
