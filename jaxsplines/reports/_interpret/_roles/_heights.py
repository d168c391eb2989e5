"""Heights and pressures: the columns to fall back on, and the check of a unit that was guessed."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._errors import InputError
from ...._numerics._limits import is_valid_height
from ..._parsing._columns import option_hint
from ..._parsing._numbers import distinct_texts, is_numeric, read_numbers
from ..._parsing._units import UNITS, Unit, convert, find_unit, squash
from .._cells import Cells
from ._checks import rough_height, steps_between

_METRE, _FOOT = UNITS["height"]["m"], UNITS["height"]["ft"]
_RATE = re.compile(
    r"(reported|baro|geom)?(vertical|vert|v|climb|ascent|altitude|)(rate|speed)(ms|fpm|ftmin)?(?<!^speed)(?<!^rate)"
)
_GROUND_SPEED = re.compile("groundspeed|gspeed|velocity|gs")
# Change of height a second over recorded rate, for rates in m/s, ft/min and (with metres) ft/s.
_RATE_RATIOS = {1.0: _METRE, 0.00508: _METRE, 0.3048: _METRE, 1 / 0.3048: _FOOT, 1 / 60: _FOOT}
_HIGHEST_CRUISE = 16_000.0  # m


def read_heights(table: Cells, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Every source of height that is needed, and which rows the heights put on the ground."""
    found = {"height": table.measure("height")} if table.has("height") else {}
    lacking = ~is_valid_height(found.get("height", np.nan))
    if table.has("pressure"):
        try:
            found["pressure"] = table.measure("pressure")
        except InputError as error:
            if not found or np.isnan(found["height"]).any():
                raise
            table.notes.append(f"pressure is not needed and was not read: {error}")
    if "height" in found:
        if "height" in table.guessed and not table.column("height").is_flight_level:
            found["height"] = _checked(table, {**values, **found})
        if (grounded := _on_ground(table, found["height"])).any():
            found["on_ground"] = grounded | values.get("on_ground", False)
            table.verbatim.discard("on_ground")
    if np.any(lacking):
        found |= _fallbacks(table, found.get("height", np.nan))
    return found


def _on_ground(table: Cells, height: np.ndarray) -> np.ndarray:
    """Flightradar24 writes 0 for an aircraft on the ground, and ADS-B receivers write the word."""
    if table.export and "Flightradar24" in table.export.name:
        return height == 0
    if is_numeric(cells := table.cells("height")):
        return np.zeros(len(cells), bool)
    codes, texts = distinct_texts(cells)
    return np.array([text.strip().lower() in ("ground", "gnd") for text in texts])[codes]


def _fallbacks(table: Cells, height: Any) -> dict[str, np.ndarray]:
    found = {
        role: table.measure(role) for role in ("baro_height", "gnss_height") if table.has(role)
    }
    for column in table.spare.get("height", []):
        role = "gnss_height" if column.is_geometric else "baro_height"
        raw = read_numbers(table.at(column), "height", table.options.decimal or ".", set).values
        if role in found or not (~is_valid_height(height) & (np.abs(raw) < 99_999)).any():
            continue
        stated = column.unit or table.source.units.get(column.name)
        both = is_valid_height(height) & (height > 500) & (raw > 0)
        sizes = {unit.size: unit for unit in (_METRE, _FOOT, UNITS["height"]["fl"])}
        unit = (
            find_unit("height", stated)
            if stated
            else _match((height / np.where(both, raw, 1))[both], sizes)
        )
        if unit is None and not stated and not both.any():
            usual = table.export.units.get(column.alias) if table.export else None
            unit = find_unit("height", table.options.units.get("height") or usual or "unknown")
        if unit is None:
            table.notes.append(
                f"{column.name!r} could fill the gaps in height, but its unit is unknown; give "
                f"--column {role}={column.name} and {option_hint('units', role, 'UNIT')}"
            )
        else:
            found[role] = convert(raw, unit.size)
            table.notes.append(f"missing heights from {column.name!r} ({unit.name})")
    return found


def _checked(table: Cells, values: Mapping[str, Any]) -> np.ndarray:
    """The heights, in the unit that the other columns bear out."""
    column, height = table.column("height"), values["height"]
    usual = table.export.units.get(column.alias) if table.export else None
    guess = UNITS["height"][usual or "m"]
    raw = convert(height, 1 / guess.size)
    unit, witness = _unit_shown(table, raw, values, is_export=bool(usual))
    # OpenSky's tables have the same names in metres and, through `traffic`, in feet.
    if unit is None and usual == "ft" and table.export and "OpenSky" in table.export.name:
        known = raw[np.abs(raw) < 99_999]
        if not ((known > _HIGHEST_CRUISE).any() or np.sum(known % 25 != 0) <= len(known) / 5):
            raise _ask(column.name, "could be in feet or metres")
    if unit in (None, guess):
        return height
    if not usual:
        raise _ask(column.name, f"would be in metres, but {witness} shows feet")
    table.notes.append(
        f"but {witness} shows that {column.name!r} is in {unit.name}, so that is used"
    )
    table.export = None
    return convert(raw, unit.size)


def _unit_shown(
    table: Cells, raw: np.ndarray, values: Mapping[str, Any], *, is_export: bool
) -> tuple[Unit | None, str]:
    """The unit of `raw` heights, if some other column settles it, and that column."""
    if "pressure" in values:
        both = (
            (raw > 1500) & (raw < 99_999) & (values["pressure"] > 1e4) & (values["pressure"] < 2e5)
        )
        roughly = rough_height(values["pressure"][both])
        if unit := _match(roughly / raw[both], {1.0: _METRE, _FOOT.size: _FOOT}):
            return unit, "the pressure"
    for place, name in enumerate(table.names):
        is_rate = _RATE.fullmatch(squash(str(name)))
        if not (is_rate or (is_export and _GROUND_SPEED.fullmatch(squash(str(name))))):
            continue
        steps = steps_between(values, 30.0)
        recorded = read_numbers(table.table.iloc[:, place], "", ".", set).values
        recorded = (recorded[steps.start] + recorded[steps.end]) / 2 * steps.seconds
        change = steps.change(raw) if is_rate else steps.metres
        telling = (np.abs(change) > 50) & (np.abs(recorded) > 0)
        ratios = _RATE_RATIOS if is_rate else {1.0: _METRE, 1852 / 3600: _FOOT}
        if unit := _match(change[telling] / recorded[telling], ratios):
            return unit, f"column {name!r}"
    return None, ""


def _match(ratios: np.ndarray, units: Mapping[float, Unit]) -> Unit | None:
    """The unit whose ratio most of `ratios` are near."""
    for ratio, unit in units.items():
        if np.sum(np.abs(ratios / ratio - 1) < 0.3) > len(ratios) / 2:
            return unit
    return None


def _ask(name: str, doubt: str) -> InputError:
    return InputError(
        f"column {name!r} names no unit and {doubt}; give m or ft with "
        f"{option_hint('units', 'height', 'ft')}"
    )
