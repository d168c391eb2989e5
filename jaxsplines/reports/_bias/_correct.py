"""`correct_temperatures`: a table of reports in, the same table with its bias removed out."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, require_one_of
from ..._host._devices import Placement
from ..._host._files import PathLike
from ..._host._memory import release_freed_memory
from ...bias import PREDICTORS
from .._formats._coefficients._files import load_coefficients
from .._formats._coefficients._record import GSI_PREDICTORS, BiasCoefficients
from .._interpret._table import interpret
from .._parsing._options import Options
from .._parsing._units import Unit
from .._profiles._sorting import blanked
from .._profiles._stated import Stated
from .._run._estimator import Estimator
from .._run._recovery import Recovery, attach, is_result
from . import _kernels
from ._correction import BiasCorrection, monitor, score
from ._cycle import run_cycle
from ._cycling import no_coefficients, with_predictors
from ._observed import Observed, observe, require_temperatures
from ._remarks import BIAS_STATUS, REASONS, Remark

_GROUPS = {"gsi": GSI_PREDICTORS, "phases": ("ascent", "descent")}
_GSI_FASTEST = 30.0  # m/s
_LARGE_BIAS = 4.0  # K


def correct_temperatures(
    reports: Any,
    method: str = "joint",
    *,
    departure: Hashable | None = None,
    reference: str = "auto",
    predictors: str | Iterable[str] | None = None,
    prior: BiasCoefficients | PathLike | None = None,
    fit: bool = True,
    columns: Mapping[str, Hashable | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    precision: str | None = None,
    device: str | None = None,
) -> BiasCorrection:
    """Estimate each aircraft's temperature bias, and remove it.

    **Arguments:**

    - `reports`: as for `recover`, with a `temperature`; or a result of `recover`, whose speeds are
      then used as they stand. It is not changed.
    - `method`, `progress`: for `recover`, if that has yet to run.
    - `departure`: the column of observed less background temperatures, before any bias correction.
      `temperature_departure` and `background_temperature` are found without it.
    - `reference`: `"departures"`, `"neighbours"`, or `"auto"` for departures where there are any
      and neighbours elsewhere.
    - `predictors`: names from `bias.PREDICTORS`, `"gsi"` for `w` and `w2`, or `"phases"` for
      `ascent` and `descent`. There is always a constant. By default the prior's, or else GSI's.
    - `prior`: earlier coefficients, or their file, which are aged and then updated. Reports that
      they have already counted are corrected, but not fitted again.
    - `fit`: false only applies the prior.
    - `columns`, `units`, `date_order`, `decimal`: as for `read_reports`. A result of `recover`
      keeps those that it was given.
    - `precision`, `device`: as for `recover`. The fit itself runs on the first of the devices.

    **Returns:** a `BiasCorrection`, whose `table` has one row for each report, in order. If there
    is nothing to fit to and no prior, its new columns are empty, with a warning.

    **Raises:** `InputError` if the table has no temperatures or is ambiguous, an option is invalid,
    or the prior's file is damaged.
    """
    estimator, placement = Estimator(method), Placement.choose(device, precision)
    require_one_of("reference", reference, ("auto", "departures", "neighbours"))
    if prior is None and not fit:
        raise InputError("without a fit there must be a prior to apply")
    prior = _starting_point(prior, predictors)
    columns = dict(columns or {})
    role = "temperature_departure"
    if departure is not None and columns.setdefault(role, departure) != departure:
        raise InputError("`departure` and `columns` name different departures")
    reports = interpret(reports, Options(columns, units or {}, date_order, decimal))
    if len(reports):
        require_temperatures(reports, reference)

    given = Stated.of(reports)
    if is_result(reports.table):
        result, notes = reports.table, list(reports.notes)
        recovery = Recovery.saved(result, given)
    else:
        recovery = estimator(given, placement, progress)
        result = estimator.result(reports, recovery, placement)
        notes = result.attrs["notes"]
    tails = prior.aircraft if prior.origin == "gsi" else None
    observed = observe(reports, given, recovery, reference != "neighbours", tails)
    del given, recovery
    release_freed_memory()
    with placement.scope():
        correction = _correct(result, notes, observed, reference, prior, fit)
    if unit := reports._form.temperature_unit:
        correction = _also_in(unit, correction)
    used = {str(placement.local().devices[0]): len(result)}
    correction.table.attrs["bias"] |= {"devices": used, "precision": placement.precision}
    return correction


def _correct(
    result: pd.DataFrame,
    notes: list[str],
    observed: Observed,
    reference: str,
    prior: BiasCoefficients,
    fit: bool,
) -> BiasCorrection:
    names = prior.predictors
    means = _kernels.predictor_means(observed.speeds, names)
    cycle = run_cycle(observed, means, prior, reference, fit)
    beliefs, remarks = cycle.beliefs, cycle.remarks | Remark.NO_HEIGHT.at(np.isnan(means[:, 0]))
    bias, sd = _kernels.estimate(observed.speeds, names, beliefs, observed.aircraft)
    if not fit and prior.origin in ("gsi", "jedi"):
        bias, limited = _as_a_centre_would(observed, beliefs, prior, bias)
        remarks |= Remark.GSI_LIMIT.at(limited)
    if "airspeed" not in names:
        remarks &= ~int(Remark.NO_AIRSPEED)
    remarks |= Remark.UNUSUAL.at(np.abs(bias) > _LARGE_BIAS)
    scores, by_speed = score(cycle, observed, bias)
    no_bias = (Remark.ON_GROUND | Remark.FAULT).among(remarks)
    bias, sd = (np.where(no_bias, np.nan, part) for part in (bias, sd))

    added = {
        "temperature_bias": bias,
        "temperature_bias_sd": sd,
        "corrected_temperature": blanked(observed.temperature - bias, REASONS.among(remarks)),
    }
    table, given = attach(result, added | {"bias_status": BIAS_STATUS.describe(remarks)}, notes)
    table.attrs["units"] = table.attrs.get("units", {}) | {given[name]: "K" for name in added}
    table.attrs["bias"] = {"reference": cycle.reference, "predictors": names, "names": given}
    aircraft = monitor(observed, means, cycle._replace(remarks=remarks), prior)
    return BiasCorrection(
        table, cycle.coefficients, cycle.reference, scores, by_speed, aircraft, cycle.notes
    )


def _also_in(unit: Unit, correction: BiasCorrection) -> BiasCorrection:
    """With the corrected temperature in the input's own unit too, beside that in K."""
    table, name = correction.table, f"corrected_temperature_{unit.name}"
    kelvins = table[table.attrs["bias"]["names"]["corrected_temperature"]].to_numpy()
    table, given = attach(table, {name: (kelvins - unit.zero) / unit.size}, table.attrs["notes"])
    table.attrs["units"][given[name]] = f"deg{unit.name}"
    note = f"The input is in degrees {unit.name}, as is {given[name]}; other results are in K."
    return replace(correction, table=table, notes=(note, *correction.notes))


def _starting_point(
    prior: BiasCoefficients | PathLike | None, predictors: str | Iterable[str] | None
) -> BiasCoefficients:
    """The prior with the chosen predictors; without one, coefficients of no aircraft."""
    if prior is not None and not isinstance(prior, BiasCoefficients):
        if isinstance(prior, BiasCorrection):
            raise TypeError("`prior` must be the `coefficients` of a BiasCorrection")
        prior = load_coefficients(prior)
    if predictors is None:
        return no_coefficients(GSI_PREDICTORS) if prior is None else prior
    chosen = {"constant"}
    for name in (
        map(str.strip, predictors.split(",")) if isinstance(predictors, str) else predictors
    ):
        require_one_of("predictors", name, (*PREDICTORS, *_GROUPS))
        chosen.update(_GROUPS.get(name, [name]))
    names = tuple(name for name in PREDICTORS if name in chosen)
    return no_coefficients(names) if prior is None else with_predictors(prior, names)


def _as_a_centre_would(
    observed: Observed, beliefs: _kernels.Beliefs, prior: BiasCoefficients, bias: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The plain polynomial wherever there is a vertical speed, and where GSI's limit changed it."""
    speed = observed.recovered_speed
    limited = (np.abs(speed) >= _GSI_FASTEST) & (prior.origin == "gsi")
    speed = np.where(limited, _GSI_FASTEST, speed)
    values = beliefs.values[observed.aircraft].T
    powers = map(GSI_PREDICTORS.index, prior.predictors)
    plain = sum(b * speed**power for b, power in zip(values, powers, strict=True))
    return np.where(np.isnan(speed), bias, plain), limited
