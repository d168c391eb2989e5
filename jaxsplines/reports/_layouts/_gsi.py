"""The diagnostic files that GSI writes for conventional observations, one for each variable."""

import numpy as np

from .._parsing._numbers import read_numbers
from .._parsing._source import counted
from .._parsing._units import squash
from ._fields import Fields, Layout, Plain
from ._ncep import is_ncep_aircraft, ncep_flight_phase, quality

_OWN_NAMES = """Observation_Type Observation_Class Obs_Minus_Forecast_unadjusted u_Observation
    Obs_Minus_Forecast_adjusted Prep_QC_Mark Data_Vertical_Velocity"""


def _matches(fields: Fields) -> bool:
    """Its main names are everyday ones, so the times must be small numbers too."""
    signed = "date_time" in fields.attributes or fields.present(_OWN_NAMES)
    if not (signed and len(fields.present("Station_ID Time")) == 2):
        return False
    cells = fields.load(fields.present("Time")[0]).dropna().head(100)
    hours = read_numbers(cells, "", None, set).values
    return 2 * int(np.sum(np.abs(hours) < 100)) >= len(hours)


def _read(plain: Plain) -> None:
    fields = plain.fields
    plain.ids(station_id="Station_ID")
    plain.hours(fields.numbers("Time"), fields.cycle("date_time cycle"))
    plain.measure("height", "Height", "m")
    plain.measure("pressure", "Pressure", "hPa")
    plain.elevation("Station_Elevation")
    plain.measure("latitude", "Latitude")
    plain.measure("longitude", "Longitude")
    plain.measure("wind_u", "u_Observation", "m s-1")
    plain.measure("wind_v", "v_Observation", "m s-1")
    _read_temperature(plain)
    for role, measured in (("temperature_quality", "temperature"), ("wind_quality", "wind_u")):
        if measured in plain.columns:
            absent = np.isnan(plain.columns[measured])
            plain.words(role, "Prep_QC_Mark", lambda m, a=absent: quality(np.where(a, np.nan, m)))
    plain.measure("reported_vertical_speed", "Data_Vertical_Velocity", "m s-1")
    plain.words("flight_phase", "Data_Pof", ncep_flight_phase)
    plain.marks += fields.present("Observation_Type Analysis_Use_Flag")
    if types := fields.numbers("Observation_Type"):
        plain.is_aircraft = is_ncep_aircraft(types.values)


def _read_temperature(plain: Plain) -> None:
    """`Observation` is a humidity or a surface pressure in the files of those variables."""
    fields = plain.fields
    if (found := fields.numbers("Observation")) is None:
        return
    if classes := fields.present("Observation_Class"):
        is_temperature = (fields.texts(classes[0]) == "t").to_numpy(bool, na_value=False)
    else:
        is_temperature = (found.values > 100) & (found.values < 400)
    if not is_temperature.any():
        return
    plain.put("temperature", found.where(is_temperature), "K")
    if departure := fields.numbers("Obs_Minus_Forecast_unadjusted"):
        plain.background(departure.where(is_temperature))
    setup = fields.numbers("Setup_QC_Mark")
    if setup and (virtual := is_temperature & (setup.values == 0)).any():
        if types := fields.numbers("Observation_Type"):
            virtual &= is_ncep_aircraft(types.values)
        if virtual.any():
            count = counted(int(virtual.sum()), "virtual temperature")
            fields.notes.append(f"{count}, where {setup.name!r} is 0")
            plain.marks.append(setup.name)
            plain.columns["temperature_is_virtual"] = virtual


GSI = Layout("GSI diagnostics", squash, _matches, _read)
