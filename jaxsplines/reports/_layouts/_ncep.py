"""What the mnemonics of NCEP's PREPBUFR mean, in its own files and in tables exported from them.

The sources are NCEP's `prepobs_prep.bufrtable` and the code tables of NCEPLIBS-bufr.
"""

import re
from collections.abc import Hashable, Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._parsing._numbers import read_numbers
from .._parsing._times._calendar import EPOCH, from_seconds
from .._parsing._units import squash
from ._fields import Fields, Found, Layout, Plain, coded, split_heading

UNITS = dict.fromkeys(("temperature", "background_temperature", "temperature_departure"), "K")
UNITS |= dict.fromkeys(("wind_u", "wind_v", "wind_speed", "reported_vertical_speed"), "m s-1")
UNITS |= {"height": "m", "pressure": "Pa"}
PREPARED_UNITS = {"pressure": "hPa", "temperature": "C", "background_temperature": "C"}
"""Those of PREPBUFR itself, where they differ."""

VIRTUAL_STEP = 8
"""The program code, `TPC`, of the step that replaces a temperature by the virtual one."""
# Code table 008009, which agrees with 008004 (`POAF`) wherever that is defined.
PHASES = dict.fromkeys((0, 1, 2, 8, 10, 12, 14), "unsteady") | dict.fromkeys((3, 4), "level")
PHASES |= dict.fromkeys((5, 7, 9), "ascending") | dict.fromkeys((6, 11, 13), "descending")
flight_phase = coded(PHASES)
# IODA and GSI have the codes of WMO table 008004, in which 7 means missing.
ncep_flight_phase = coded({code: phase for code, phase in PHASES.items() if code < 7})

# 2 is unchecked, and 9, 10 and 15 say only that the analysis does not use the value.
_MARKS = dict.fromkeys((0, 1), "good") | dict.fromkeys((3, 8), "suspect")
_MARKS |= dict.fromkeys((4, 5, 6, 7, 11, 12, 13, 14), "rejected")
_MARKED = {"height": "ZQM", "pressure": "PQM", "wind": "WQM", "temperature": "TQM"}
_ROLL = {0: "suspect", 1: "good"}
_FILL = 1e9  # NCEP's library gives 10e10 for a missing value, or 10e8
_ZERO_CELSIUS = 273.15
_VAPOUR = 0.608e-6  # the relative rise of virtual temperature for each mg/kg of humidity
_KNOT = 1852 / 3600
FIRST_PROFILE_TYPE = 400
_INTERPOLATED_LEVEL = 7
_NO_PHASE = 7
_GSI_TYPES = re.compile("typ|observationtype")
_ANY_TYPES = re.compile(f"{_GSI_TYPES.pattern}|(metadata)?prepbufrreporttype.*|obstype.+|.+obstype")
_TEXTS = ("SID", "ACID")
_NUMBERS = """DHR HRDR ZOB ELV POB YOB XOB YDR XDR UOB VOB DDO FFO SOB TOB TFC TPC QOB QFC IALR POAF
    TYP CAT ZQM PQM WQM TQM ROLF"""
_CONVERTED = {"pressure": "POB", "temperature": "TOB"}

ID_LENGTH = 8
"""The characters of an id that PREPBUFR holds, and so that GSI compares."""
POOLED_TAIL = "KX130"
"""GSI's one tail for all reports of type 130, whose ids are flight or serial numbers."""


def is_prepbufr(names: Iterable[Hashable]) -> bool:
    """Whether these columns give an id, a time and a level under PREPBUFR's mnemonics."""
    given = set(names)
    return all(given & some for some in ({"SID"}, {"DHR", "HRDR"}, {"ZOB", "ELV", "POB"}))


def quality(marks: Any) -> pd.Series:
    """NCEP's quality marks, 0 to 15, as `good`, `suspect`, `rejected` or missing."""
    return pd.Series(marks).map(_MARKS).astype(object)


def plain_columns(
    table: pd.DataFrame, cycle: np.datetime64 | np.ndarray | None = None
) -> pd.DataFrame:
    """The same rows under plain names, in `UNITS`. There is a `time` only if `cycle` is given."""

    def value(name: str) -> np.ndarray:
        if name not in table:
            return np.full(len(table), np.nan)
        values = table[name].to_numpy(float, na_value=np.nan)
        return np.where(np.abs(values) < _FILL, values, np.nan)

    def of_level(own: str, header: str) -> np.ndarray:
        """A profile's header describes only one of its levels, and does not say which."""
        profile = (value("TYP") >= FIRST_PROFILE_TYPE) & (own in table)
        return np.where(np.isnan(value(own)) & ~profile, value(header), value(own))

    def has(*names: str) -> bool:
        return any(name in table for name in names)

    plain: dict[str, Any] = {}
    if has("SID"):
        plain["aircraft"] = table["SID"].array
    if cycle is not None:
        plain["time"] = from_seconds(3600 * of_level("HRDR", "DHR"), cycle)
    plain["height"] = of_level("ZOB", "ELV")
    if has("POB"):
        plain["pressure"] = np.round(100 * value("POB"), 6)
    if has("YDR", "YOB"):
        plain["latitude"] = of_level("YDR", "YOB")
    if has("XDR", "XOB"):
        east = of_level("XDR", "XOB")
        plain["longitude"] = np.where((east > 180) & (east <= 360), np.round(east - 360, 10), east)
    if has("UOB") and has("VOB"):
        plain |= {"wind_u": value("UOB"), "wind_v": value("VOB")}
    elif has("DDO") and has("SOB", "FFO"):
        speed = np.where(np.isnan(value("SOB")), _KNOT * value("FFO"), value("SOB"))
        plain |= {"wind_direction": value("DDO"), "wind_speed": speed}
    if has("TOB"):
        humidity = np.where(value("TPC") == VIRTUAL_STEP, value("QOB"), 0)
        plain["temperature"] = _sensible(value("TOB"), humidity)
    if has("TFC"):  # always virtual
        plain["background_temperature"] = _sensible(value("TFC"), np.nan_to_num(value("QFC")))
    if has("TOB") and has("TFC"):
        departure = plain["temperature"] - plain["background_temperature"]
        plain["temperature_departure"] = np.round(departure, 6)
    if has("IALR"):
        plain["reported_vertical_speed"] = value("IALR")
    if has("ACID"):
        plain["flight_number"] = table["ACID"].array
    if has("POAF"):
        plain["flight_phase"] = pd.Series(value("POAF")).replace(_NO_PHASE, np.nan).map(PHASES)
    if (interpolated := value("CAT") == _INTERPOLATED_LEVEL).any():
        plain["time_interpolated"] = plain["level_interpolated"] = interpolated
    plain |= {f"{name}_quality": quality(value(own)) for name, own in _MARKED.items() if has(own)}
    if has("ROLF"):
        plain["roll_quality"] = pd.Series(value("ROLF")).map(_ROLL).astype(object)
    return pd.DataFrame(plain).set_axis(table.index)


def _sensible(celsius: np.ndarray, humidity: np.ndarray) -> np.ndarray:
    """In K, from a virtual temperature and the specific humidity in mg/kg."""
    return np.round((celsius + _ZERO_CELSIUS) / (1 + _VAPOUR * humidity), 6)


def report_types(table: pd.DataFrame, *, in_ioda_too: bool = True) -> np.ndarray:
    """Each row's NCEP report type, from any column that holds those; NaN where there is none."""
    types = np.full(len(table), np.nan)
    for name, cells in table.items():
        if (_ANY_TYPES if in_ioda_too else _GSI_TYPES).fullmatch(squash(str(name))):
            values = read_numbers(cells, "", ".", set).values
            types = np.where(np.isnan(types) & (values >= 100) & (values < 600), values, types)
    return types


def is_pooled(report_type: np.ndarray) -> np.ndarray:
    """Whether GSI gives each report the `POOLED_TAIL`."""
    return np.isin(report_type, range(130, 600, 100))


def is_single_level(report_type: np.ndarray) -> np.ndarray:
    """Whether each is a lone report of a profile file, whose rate GSI takes as zero."""
    return (report_type >= 330) & (report_type < 340)


def profile_type(report_type: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The type that each would have in a climb, 4xx, or in a descent, 5xx."""
    return report_type % 100 + FIRST_PROFILE_TYPE + 100 * (rate < 0)


def own_marks(table: pd.DataFrame, value: str, ioda_names: str) -> np.ndarray:
    """NCEP's quality marks of the height, pressure, wind or temperature, as its files hold them."""
    names = [_MARKED[value], *(["Prep_QC_Mark"] if value in ("wind", "temperature") else [])]
    for group, name in product(("QualityMarker", "PreQC"), ioda_names.split()):
        names += [f"{group}/{name}", f"{name}@{group}"]
    marks, wanted = np.full(len(table), np.nan), set(map(squash, names))
    for name, cells in table.items():
        if squash(str(name)) in wanted:
            values = read_numbers(cells, "", ".", set).values
            marks = np.where(np.isnan(marks) & (values >= 0) & (values <= 15), values, marks)
    return marks


def is_serial(ids: np.ndarray) -> np.ndarray:
    """Whether each id was made up for one file, as `##0024` is."""
    return np.array([name.startswith("#") for name in ids], bool)


def is_ncep_aircraft(report_type: np.ndarray) -> np.ndarray:
    """Types 130 to 139 of any hundred, but for dropsondes. A row with no type is kept."""
    kind = report_type % 100
    typed = (report_type >= 100) & (report_type < 600)
    return ~typed | ((kind >= 30) & (kind < 40) & (kind != 32))


def _mnemonic(name: str) -> str:
    return split_heading(name)[0].strip().upper()


def _matches(fields: Fields) -> bool:
    return is_prepbufr(map(_mnemonic, fields.names))


def _read(plain: Plain) -> None:
    fields = plain.fields
    table = {_mnemonic(name): fields.texts(name) for name in fields.present(" ".join(_TEXTS))}
    for name in fields.present(_NUMBERS):
        role = "height" if _mnemonic(name) in ("ZOB", "ELV") else ""
        table[_mnemonic(name)] = pd.Series(fields.values(name, role))
    given = plain_columns(pd.DataFrame(table), EPOCH)
    hours = (given.pop("time").to_numpy() - EPOCH) / np.timedelta64(1, "h")
    plain.columns |= {str(name): cells.array for name, cells in given.items()}
    plain.units |= {name: unit for name, unit in UNITS.items() if name in given}
    plain.origins["height"] = fields.present("ZOB ELV POB")[0]
    cycle = fields.cycle("cycle date_time idate date")
    plain.hours(Found(fields.present("HRDR DHR")[0], hours), cycle)
    for role, mnemonic in _CONVERTED.items():
        if role in fields.options.units or any(map(fields.unit, fields.present(mnemonic))):
            plain.measure(role, mnemonic)
    if "TYP" in table:
        plain.is_aircraft = is_ncep_aircraft(table["TYP"].to_numpy())


PREPBUFR = Layout("PREPBUFR", _mnemonic, _matches, _read)
