"""A table and its recovered speeds as the arrays that the bias fit needs."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._numerics._limits import is_valid_height, is_valid_temperature
from .._parsing._columns import list_columns, option_hint
from .._parsing._reports import Reports
from .._profiles._outcomes import Outcome
from .._profiles._sorting import Groups, changes
from .._profiles._stated import Stated, flagged
from .._run._kernels import Estimates
from .._run._recovery import Recovery
from ._remarks import Remark

# The slalom method gives no standard deviations. These are its errors on recorded flights, m/s.
_SLALOM_SD, _SLALOM_AIRSPEED_SD = 3.5, 25.0
_FASTEST_CLIMB = 50.0  # m/s; no airliner's bias can be extrapolated further
_NOWHERE = Outcome.NO_ID | Outcome.NO_TIME | Outcome.REJECTED_TIME | Outcome.ON_GROUND
_NOWHERE |= Outcome.CONTRADICTORY | Outcome.UNFLYABLE
_LARGEST_DEPARTURE = 30.0  # K
_LONGEST_SILENCE = 1800.0  # s
_LONGEST_LEG = 3600.0  # s
_DEEPEST_WANDER = 1500.0  # m; a flight that climbs and then descends by more has two legs


class Speeds(NamedTuple):
    """The arguments of `bias_predictors`, with a broad guess wherever a speed is unknown."""

    vertical_speed: np.ndarray
    vertical_speed_sd: np.ndarray
    airspeed: np.ndarray
    airspeed_sd: np.ndarray
    height: np.ndarray


class Observed(NamedTuple):
    """By row: `aircraft` indexes the sorted `ids`, or is -1, and `time` is in seconds since 1970.

    Values that cannot be used are NaN. `placed` rows have a height and a position to compare at.
    """

    ids: np.ndarray
    aircraft: np.ndarray
    profile: np.ndarray
    time: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    placed: np.ndarray
    temperature: np.ndarray
    departure: np.ndarray
    recovered_speed: np.ndarray
    speeds: Speeds
    remarks: np.ndarray

    def has(self, remark: Remark) -> np.ndarray:
        return remark.among(self.remarks)


class Legs(NamedTuple):
    """The `rows` to fit, each report once and in the order flown, and the `leg` of each.

    A leg is a climb, a descent or an hour of flight: a stretch through much the same air.
    """

    rows: np.ndarray
    leg: np.ndarray


def require_temperatures(reports: Reports, *, departures: bool) -> None:
    """Raise whatever stops the temperatures, and the departures if wanted, from being read."""
    details, doubts = reports._details, reports._doubts
    wanted = ["temperature"]
    if departures:
        wanted += ["temperature_departure"]
        wanted += [] if "temperature_departure" in details else ["background_temperature"]
    for role in wanted:
        if role in doubts:
            raise InputError(doubts[role])
    if "temperature" not in details and "temperature_departure" not in details:
        hint = option_hint("columns", "temperature", "NAME")
        present = list_columns(list(reports.table.columns))
        raise InputError(f"no column for temperature; name it with {hint}; {present}")


def observe(reports: Reports, given: Stated, recovery: Recovery) -> Observed:
    """Gather the values that `recover` let through, and screen the temperatures."""
    checked, found, outcome = recovery.checked, recovery.found, recovery.outcome

    def numbers(role: str) -> np.ndarray:
        values = np.asarray(reports._details.get(role, np.full(len(reports), np.nan)), float)
        return np.where(np.isfinite(values), values, np.nan)

    listed = np.where(Outcome.SHARED_ID.among(outcome), -1, given.aircraft)
    present = np.bincount(listed + 1, minlength=len(given.ids) + 1)[1:] > 0
    aircraft = np.append(np.cumsum(present) - 1, -1)[listed]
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
    speeds, remarks = _fill_speeds(found, checked.height)
    remarks |= (
        Remark.NO_TEMPERATURE.at(np.isnan(temperature))
        | Remark.IMPOSSIBLE.at(impossible)
        | Remark.ON_GROUND.at(Outcome.ON_GROUND.among(outcome))
        | Remark.NO_AIRCRAFT.at(aircraft < 0)
        | Remark.REJECTED.at(flagged(reports, "temperature_quality", "rejected"))
        | Remark.SUSPECT.at(flagged(reports, "temperature_quality", "suspect"))
    )
    return Observed(
        ids=np.array([str(name) for name in given.ids[present]], object),
        aircraft=aircraft,
        profile=recovery.profile,
        time=seconds + np.nan_to_num(found.time_offset),
        latitude=checked.latitude,
        longitude=checked.longitude,
        placed=~np.isnan(checked.height + checked.latitude) & ~misplaced,
        temperature=np.where(impossible, np.nan, temperature),
        departure=np.where(impossible, np.nan, departure),
        recovered_speed=found.vertical_speed,
        speeds=speeds,
        remarks=remarks,
    )


def _fill_speeds(found: Estimates, height: np.ndarray) -> tuple[Speeds, np.ndarray]:
    climb, airspeed = found.vertical_speed, found.airspeed
    has_climb, has_airspeed = np.abs(climb) <= _FASTEST_CLIMB, ~np.isnan(airspeed)
    # What airliners do at each height: high up they mostly cruise, and they fly faster.
    usual_sd = np.nan_to_num(np.interp(height, [7000, 11000], [9.0, 4.0]), nan=9.0)
    usual_airspeed = np.interp(height, [0, 3000, 9000], [85.0, 155.0, 230.0])
    speeds = Speeds(
        np.where(has_climb, climb, 0),
        np.where(has_climb, np.nan_to_num(found.vertical_speed_sd, nan=_SLALOM_SD), usual_sd),
        np.where(has_airspeed, airspeed, np.nan_to_num(usual_airspeed, nan=180.0)),
        np.where(
            has_airspeed,
            np.nan_to_num(found.airspeed_sd, nan=_SLALOM_AIRSPEED_SD),
            np.where(np.isnan(height), 60.0, 35.0),
        ),
        height,
    )
    return speeds, Remark.NO_SPEED.at(~has_climb) | Remark.NO_AIRSPEED.at(~has_airspeed)


def plausible_departures(departure: np.ndarray) -> np.ndarray:
    """Whether each could be a departure. If none could, the column is something else."""
    plausible = np.abs(departure) <= _LARGEST_DEPARTURE
    if plausible.any() or np.isnan(departure).all():
        return plausible
    raise InputError(
        f"the departures are typically {np.nanmedian(departure):.4g} K, but must be observed less "
        "background; name a column of backgrounds with "
        + option_hint("columns", "background_temperature", "NAME")
    )


def order_legs(observed: Observed, values: np.ndarray, usable: np.ndarray) -> Legs:
    """The `usable` rows that have one of `values`, in an order that the table's does not affect."""
    barred = observed.has(Remark.REJECTED | Remark.ON_GROUND | Remark.NO_AIRCRAFT)
    rows = np.flatnonzero(usable & ~barred & ~np.isnan(values + observed.time))
    if not len(rows):
        return Legs(rows, rows)
    height = np.nan_to_num(observed.speeds.height)
    keys = [observed.aircraft, observed.time, height]
    rows = rows[np.lexsort([observed.time[rows], observed.aircraft[rows]])]
    later = ~changes(observed.aircraft[rows], observed.time[rows])
    tied = np.flatnonzero(later | np.roll(later, -1))
    rows[tied] = rows[tied][np.lexsort([key[rows[tied]] for key in (values, *reversed(keys))])]
    rows = rows[changes(*(key[rows] for key in keys))]

    aircraft, time, height = (key[rows] for key in keys)
    place, profile = np.arange(len(rows)), observed.profile[rows]
    # A report that was left out of its profile still belongs to the flight around it.
    profile = profile[np.maximum.accumulate(np.where(profile >= 0, place, 0))]
    starts = changes(aircraft, profile) | (np.diff(time, prepend=time[0]) > _LONGEST_SILENCE)
    flights = Groups(starts)
    top = flights.reduce(np.maximum, height)
    ends = np.maximum(height[flights.first], height[flights.last])
    summit = flights.reduce(np.maximum, np.where(height == flights.spread(top), place, 0))
    starts[summit[top - ends > _DEEPEST_WANDER]] = True
    legs = Groups(starts)
    hour = (time - legs.spread(time[legs.first])) // _LONGEST_LEG
    return Legs(rows, np.cumsum(starts | changes(hour)) - 1)
