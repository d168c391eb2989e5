"""A table and its recovered speeds as the arrays that the bias fit needs."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._numerics._limits import is_valid_height, is_valid_temperature
from .._layouts._ncep import ID_LENGTH, POOLED_TAIL, is_pooled, is_single_level, report_types
from .._parsing._columns import list_columns, option_hint
from .._parsing._reports import Reports
from .._profiles._outcomes import Outcome
from .._profiles._stated import Stated, flagged
from .._run._kernels import Estimates
from .._run._recovery import Recovery
from ._remarks import Remark

# The slalom method gives no standard deviations. These are its errors on recorded flights, m/s.
_SLALOM_SD, _SLALOM_AIRSPEED_SD = 3.5, 25.0
_FASTEST_CLIMB = 50.0  # m/s; no airliner's bias can be extrapolated further
_NOWHERE = Outcome.NO_ID | Outcome.NO_TIME | Outcome.REJECTED_TIME | Outcome.ON_GROUND
_NOWHERE |= Outcome.CONTRADICTORY | Outcome.UNFLYABLE | Outcome.IMPOSSIBLE_SPEED
_LARGEST_DEPARTURE = 30.0  # K
# Heights, m, and the temperatures, K, between which the air there has always been.
_COLDEST, _WARMEST = ([5000, 9000], [195.0, 180.0]), ([0, 11_000], [335.0, 255.0])


class Speeds(NamedTuple):
    """The arguments of `bias_predictors`, with a broad guess wherever a speed is unknown."""

    vertical_speed: np.ndarray
    vertical_speed_sd: np.ndarray
    airspeed: np.ndarray
    airspeed_sd: np.ndarray
    height: np.ndarray


class Observed(NamedTuple):
    """By row: `aircraft` indexes the sorted `ids`, or is -1. Times are in seconds since 1970.

    Several aircraft may have to share coefficients; `flight` still numbers them apart.
    Values that cannot be used are NaN. `placed` rows have a height and a position to compare at.
    """

    ids: np.ndarray
    aircraft: np.ndarray
    flight: np.ndarray
    profile: np.ndarray
    stated: np.ndarray
    time: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    placed: np.ndarray
    temperature: np.ndarray
    is_virtual: np.ndarray
    departure: np.ndarray
    recovered_speed: np.ndarray
    speeds: Speeds
    remarks: np.ndarray

    def has(self, remark: Remark) -> np.ndarray:
        return remark.among(self.remarks)

    def by_row(self, marked: np.ndarray) -> np.ndarray:
        """Whether each row's aircraft is marked."""
        return np.append(marked, False)[self.aircraft]

    def count_rows(self, marked: np.ndarray) -> np.ndarray:
        """How many rows of each aircraft are marked."""
        return np.bincount(self.aircraft[marked] + 1, minlength=len(self.ids) + 1)[1:]


def require_temperatures(reports: Reports, reference: str) -> None:
    """Raise whatever stops the temperatures, and the departures if wanted, from being read."""
    details, doubts = reports._details, reports._doubts
    wanted = ["temperature"]
    if reference != "neighbours":
        wanted += ["temperature_departure"]
        wanted += [] if "temperature_departure" in details else ["background_temperature"]
    for role in wanted:
        if role in doubts:
            raise InputError(doubts[role])
    if "temperature" not in details and "temperature_departure" not in details:
        hint = option_hint("columns", "temperature", "NAME")
        present = list_columns(list(reports.table.columns))
        raise InputError(f"no column for temperature; name it with {hint}; {present}")
    modelled = "temperature_departure" in details or "background_temperature" in details
    if reference == "departures" and not modelled:
        hint = option_hint("columns", "temperature_departure", "NAME")
        raise InputError(f"no column for the departures; name it with {hint}")


def observe(
    reports: Reports,
    given: Stated,
    recovery: Recovery,
    departures: bool = True,
    gsi_tails: Collection[str] | None = None,
) -> Observed:
    """Gather the values that `recover` let through, and screen the temperatures.

    GSI's conventions hold for its own kinds of file, and with a prior of its `gsi_tails`.
    """
    checked, found, outcome = recovery.checked, recovery.found, recovery.outcome

    def numbers(role: str) -> np.ndarray:
        values = np.asarray(reports._details.get(role, np.full(len(reports), np.nan)), float)
        return np.where(np.isfinite(values), values, np.nan)

    flight = np.where(Outcome.SHARED_ID.among(outcome), -1, given.aircraft)
    types = report_types(reports.table, in_ioda_too=gsi_tails is not None)
    aircraft, ids = _sensors(_as_listed(given.ids, set(gsi_tails or ())), flight, is_pooled(types))
    misplaced = _NOWHERE.among(outcome)
    # A local barometer or GNSS can be 200 m from a neighbour's pressure altitude, which is 1.3 K.
    comparable = is_valid_height(given.column("height")) | ~np.isnan(given.column("pressure"))
    misplaced |= ~comparable & comparable.any()
    seconds = (given.time - np.datetime64(0, "us")) / np.timedelta64(1, "s")

    roles = "temperature", "temperature_departure", "background_temperature"
    temperature, departure, background = map(numbers, roles)
    background[~is_valid_temperature(background)] = np.nan
    if "temperature" not in reports._details:
        temperature = background + departure
    departure = np.where(np.isnan(departure), temperature - background, departure)
    impossible = ~np.isnan(temperature) & ~is_valid_temperature(temperature)
    departure = np.where(impossible | (not departures), np.nan, departure)
    departure = _usable_departures(departure, temperature)
    coldest, warmest = (np.interp(checked.height, *limit) for limit in (_COLDEST, _WARMEST))
    beyond_air = ((temperature < coldest) | (temperature > warmest)) & np.isnan(departure)
    speeds, remarks = _fill_speeds(found, checked.height, is_single_level(types))
    remarks |= (
        Remark.NO_TEMPERATURE.at(np.isnan(temperature))
        | Remark.IMPOSSIBLE.at(impossible | beyond_air)
        | Remark.ON_GROUND.at(Outcome.ON_GROUND.among(outcome))
        | Remark.NO_AIRCRAFT.at(aircraft < 0)
        | Remark.REJECTED.at(flagged(reports, "temperature_quality", "rejected"))
        | Remark.INTERPOLATED.at(flagged(reports, "level_interpolated"))
        | Remark.SUSPECT.at(flagged(reports, "temperature_quality", "suspect"))
    )
    return Observed(
        ids=ids,
        aircraft=aircraft,
        flight=np.where(aircraft < 0, -1, np.where(flight < 0, len(given.ids), flight)),
        profile=recovery.profile,
        stated=seconds,
        time=seconds + np.nan_to_num(found.time_offset),
        latitude=checked.latitude,
        longitude=checked.longitude,
        placed=~np.isnan(checked.height + checked.latitude) & ~misplaced,
        temperature=np.where(impossible, np.nan, temperature),
        is_virtual=flagged(reports, "temperature_is_virtual"),
        departure=departure,
        recovered_speed=np.where(Remark.SINGLE_LEVEL.among(remarks), 0, found.vertical_speed),
        speeds=speeds,
        remarks=remarks,
    )


def _as_listed(ids: np.ndarray, tails: set[str]) -> np.ndarray:
    """GSI's file knows a long id by its first characters."""
    cut = ((name, name[:ID_LENGTH]) for name in map(str, ids))
    return np.array([short if short in tails and n not in tails else n for n, short in cut], object)


def _sensors(
    ids: np.ndarray, flight: np.ndarray, pooled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the sorted ids that have coefficients, or -1; and those ids."""
    listed = np.where(pooled, len(ids), flight)
    present = np.bincount(listed + 1, minlength=len(ids) + 2)[1:] > 0
    names = np.array([*map(str, ids), POOLED_TAIL, None], object)
    names[:-1][~present] = None
    places, used = pd.factorize(names, sort=True)
    return places[listed], np.asarray(used, object)


def _fill_speeds(
    found: Estimates, height: np.ndarray, is_level: np.ndarray
) -> tuple[Speeds, np.ndarray]:
    climb, climb_sd = (
        np.where(is_level, 0, part) for part in (found.vertical_speed, found.vertical_speed_sd)
    )
    airspeed = found.airspeed
    has_climb, has_airspeed = np.abs(climb) <= _FASTEST_CLIMB, ~np.isnan(airspeed)
    # What airliners do at each height: high up they mostly cruise, and they fly faster.
    usual_sd = np.nan_to_num(np.interp(height, [7000, 11000], [9.0, 4.0]), nan=9.0)
    usual_airspeed = np.interp(height, [0, 3000, 9000], [85.0, 155.0, 230.0])
    speeds = Speeds(
        np.where(has_climb, climb, 0),
        np.where(has_climb, np.nan_to_num(climb_sd, nan=_SLALOM_SD), usual_sd),
        np.where(has_airspeed, airspeed, np.nan_to_num(usual_airspeed, nan=180.0)),
        np.where(
            has_airspeed,
            np.nan_to_num(found.airspeed_sd, nan=_SLALOM_AIRSPEED_SD),
            np.where(np.isnan(height), 60.0, 35.0),
        ),
        height,
    )
    unknown = Remark.NO_SPEED.at(~has_climb) | Remark.NO_AIRSPEED.at(~has_airspeed)
    return speeds, unknown | Remark.SINGLE_LEVEL.at(is_level)


def _usable_departures(departure: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Without fill values. If none could be a departure, the column is something else."""
    if not ((np.abs(departure) <= _LARGEST_DEPARTURE).any() or np.isnan(departure).all()):
        raise InputError(
            f"the departures are typically {np.nanmedian(departure):.4g} K, but must be observed "
            "less background; name a column of backgrounds with "
            + option_hint("columns", "background_temperature", "NAME")
        )
    background = np.where(np.isnan(temperature), 250.0, temperature) - departure
    return np.where(is_valid_temperature(background), departure, np.nan)
