"""JEDI's IODA: `MetaData/height` today, `height@MetaData` and snake case in older files."""

import numpy as np

from .._parsing._units import squash
from ._fields import Fields, Found, Layout, Plain
from ._ncep import is_ncep_aircraft, ncep_flight_phase, quality

OBS_GROUP = {"_ioda_layout": "ObsGroup", "_ioda_layout_version": np.int32(0)}
EPOCH_UNITS = "seconds since 1970-01-01T00:00:00Z"
FILLS = {"f4": -3.3687953e38, "f8": -3.3687953e38, "i4": -2147483643, "i8": -9223372036854775801}
STATION, TEMPERATURE, RATE = "stationIdentification", "airTemperature", "instantaneousAltitudeRate"
# A predictor of the bias has the name of the variable that it reads, and that has changed twice.
RATES = (RATE, "aircraftAscentRate", "windUpward")
PREDICTOR_NAMINGS = [("constant", rate, f"{rate}_order_2") for rate in RATES]

# Of several names, the first is the one that is written.
_WINDS = {
    "wind_u": "windEastward eastward_wind",
    "wind_v": "windNorthward northward_wind",
    "wind_direction": "windDirection wind_from_direction",
    "wind_speed": "windSpeed",
}
WRITTEN = {
    **{role: f"MetaData/{role}" for role in ("latitude", "longitude", "height", "pressure")},
    "reported_vertical_speed": f"MetaData/{RATE}",
    "temperature": f"ObsValue/{TEMPERATURE}",
    "background_temperature": f"hofx/{TEMPERATURE}",
    **{role: f"ObsValue/{names.split()[0]}" for role, names in _WINDS.items()},
}
JUDGED = {
    "temperature_quality": f"{TEMPERATURE} virtualTemperature",
    "wind_quality": " ".join(_WINDS.values()),
    "height_quality": "height stationElevation",
    "pressure_quality": "pressure",
}
_CORRECTIONS = {"hofx0": "ObsBias0", "hofx": "ObsBias", "ombg": "ObsBias0 ObsBias"}
_USUAL_NAMES = "stationIdentification station_id dateTime time latitude longitude height pressure"
_OWN_NAMES = f"stationIdentification stationElevation {RATE} aircraftFlightPhase"


def _key(name: str) -> str:
    """The same for `MetaData/air_pressure`, `airPressure@MetaData` and `MetaData.airPressure`."""
    return squash("".join(reversed(name.split("@"))))


def _within(groups: str, variables: str) -> str:
    """Each variable in each group. The group `.` is none, as in an export that dropped them."""
    return " ".join(f"{group}/{name}" for name in variables.split() for group in groups.split())


def _meta(variables: str) -> str:
    return _within("MetaData .", variables)


def _matches(fields: Fields) -> bool:
    if len(fields.present(_within("MetaData", _USUAL_NAMES))) > 1:
        return True
    return bool(fields.present(_OWN_NAMES) and fields.present("dateTime"))


def _read(plain: Plain) -> None:
    fields = plain.fields
    plain.ids(
        station_id=_meta("stationIdentification station_id aircraftIdentifier"),
        tail_number=_meta("aircraftTailNumber aircraftRegistrationNumberOrOtherIdentification"),
        flight_number=_meta("aircraftFlightNumber"),
    )
    plain.time(_meta("dateTime"))
    if "time" not in plain.columns:
        hours = _within("MetaData", "time timeProfileLevel obsTimeMinusCycleTime")
        plain.hours(fields.numbers(hours), fields.cycle("date_time"))
    heights = "height aircraftFlightLevel aircraftAltitude aircraftIndicatedAltitude"
    plain.measure("height", _meta(f"{heights} heightOrAltitude"), "m")
    plain.measure("pressure", _within("MetaData ObsValue .", "pressure air_pressure"))
    plain.elevation(_meta("stationElevation heightOfStation"))
    for role in ("latitude", "longitude"):
        plain.measure(role, _meta(role))
    for role, names in _WINDS.items():
        usual = "degree" if role == "wind_direction" else "m s-1"
        plain.measure(role, _within("ObsValue .", names), usual)
    plain.measure("temperature", _within("ObsValue .", TEMPERATURE), "K")
    plain.background(_departure(plain))
    plain.rate(f"{_meta(' '.join(RATES[:2]))} MetaData/{RATES[2]}", _meta(f"{RATE}Source"))
    plain.words("flight_phase", _meta("aircraftFlightPhase aircraftPhase"), ncep_flight_phase)
    for role, names in JUDGED.items():
        plain.words(role, _within("QualityMarker PreQC", names), quality)
    plain.marks += fields.present(_within("EffectiveQC EffectiveQC0", TEMPERATURE))
    plain.measure("RSRD", _meta("dataProviderRestricted restrictionFlag"))
    plain.is_aircraft = _is_aircraft(plain)


def _departure(plain: Plain) -> Found | None:
    """JEDI adds to each background the bias correction of the same iteration; that is taken out."""

    def group(names: str) -> Found | None:
        return plain.fields.filled(_within(names, TEMPERATURE))

    observed = plain.columns.get("temperature", np.nan)
    pairs = [(name, group(name), group(own)) for name, own in _CORRECTIONS.items()]
    for name, found, bias in sorted(pairs, key=lambda pair: pair[2] is None):
        if found:
            corrected = found.values if name == "ombg" else observed - found.values
            return Found(found.name, corrected + (np.nan_to_num(bias.values) if bias else 0.0))
    found = group("GsiHofX")
    return found and Found(found.name, observed - found.values)


def _is_aircraft(plain: Plain) -> np.ndarray | np.bool:
    fields = plain.fields
    names = fields.present(_meta("prepbufrReportType"))
    names = names or [name for name in fields.names if _key(name).startswith("obstype")]
    if names:
        plain.marks.append(names[0])
        return np.all([is_ncep_aircraft(fields.values(name)) for name in names], axis=0)
    if found := fields.numbers(_meta("observationSubTypeNum ops_subtype")):
        # The Met Office's subtypes have five digits, and those of aircraft begin with 3.
        return ~(found.values >= 10_000) | (found.values // 10_000 == 3)
    return np.True_


IODA = Layout("IODA", _key, _matches, _read)
