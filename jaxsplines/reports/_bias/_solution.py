"""The coefficients of a table's aircraft: fitted in one cycle, or taken from the prior."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._status import Status
from ...bias import BiasFit
from .._formats._coefficients._record import NO_TIME, BiasCoefficients, diagonal
from . import _cycling, _kernels
from ._evidence import Evidence
from ._kernels import Beliefs
from ._observed import Observed
from ._remarks import Remark

# Neighbours share the constant and the height, so the fleet's mean in these cannot be seen.
_UNSEEN = ("constant", "height")
_GROSS_WEIGHT = 0.2  # that of an error of 4.5 standard deviations
_UNITS = {"w": "K per m/s", "w2": "K per (m/s)^2", "airspeed": "K per m/s", "height": "K per m"}


class Cycle(NamedTuple):
    """`remarks` are by row, and `beliefs` are NaN if nothing is known."""

    beliefs: Beliefs
    coefficients: BiasCoefficients
    remarks: np.ndarray
    notes: list[str]


def count_compared(observed: Observed, evidence: Evidence) -> np.ndarray:
    """How many reports of each aircraft enter the evidence."""
    used = np.zeros(len(observed.time), bool)
    for side in evidence.sides:
        used[side.before] = used[side.after] = True
    return np.bincount(observed.aircraft[used], minlength=len(observed.ids))


def _by_row(observed: Observed, marked: np.ndarray) -> np.ndarray:
    return np.append(marked[: len(observed.ids)], False)[observed.aircraft]


def _note_prior(prior: BiasCoefficients, observed: Observed) -> list[str]:
    found = len(set(prior.aircraft) & set(observed.ids))
    if len(prior) and len(observed.ids) and not found:
        warnings.warn(
            f"the prior has none of these aircraft: its ids are like {prior.aircraft[0]!r}, and "
            f"the reports' like {observed.ids[0]!r}",
            stacklevel=5,
        )
    return [f"The prior has {found:,} of these {len(observed.ids):,} aircraft."] * bool(len(prior))


def apply_prior(observed: Observed, prior: BiasCoefficients) -> Cycle:
    """The prior as it stands, and its fleet's estimate for an aircraft that it lacks."""
    if not len(prior):
        raise InputError("the prior has no aircraft, so there is nothing to apply")
    fleet = _cycling.fleet_of(prior)
    listed = _cycling.look_up(_cycling.aged(prior, 0), observed.ids)
    beliefs = _cycling.or_fleet(listed, fleet)
    beliefs.covariance[~beliefs.values.any(axis=1)] = beliefs.covariance[-1]  # never yet fitted
    remarks = Remark.NOT_LISTED.at(_by_row(observed, np.isnan(listed.values[:, 0])))
    notes = ["Applied the prior's coefficients, with no fit.", *_note_prior(prior, observed)]
    if prior.relative:
        notes.append("They come from neighbours, so lack any bias that all aircraft share.")
    return Cycle(beliefs, prior, remarks, notes)


def fit_cycle(
    observed: Observed, predictors: np.ndarray, evidence: Evidence, prior: BiasCoefficients
) -> Cycle:
    """Age the prior, which may be empty, and update it with the evidence."""
    names, paired, size = prior.predictors, evidence.other is not None, len(evidence.difference)
    times = observed.time[~np.isnan(observed.time)]
    now = np.datetime64(int(times.max()), "s") if len(times) else NO_TIME
    if size and now <= prior.time:
        warnings.warn(
            f"the prior was fitted to reports up to {prior.time}Z, and these end no later; any "
            "that it has seen now count twice",
            stacklevel=4,
        )
    notes = _note_prior(prior, observed)
    prior = _cycling.aged(prior, _cycling.cycles_since(prior, now))
    unseen = np.isin(names, _UNSEEN)
    relative = (paired or not size) and (prior.relative or not prior.values.any())
    if prior.relative and not relative:  # a model can now say what neighbours could not
        missing = diagonal(unseen * (2 * _kernels.typical_spread(names)) ** 2)
        prior = replace(prior, covariance=prior.covariance + missing)
    fleet = _cycling.fleet_of(prior)
    if paired:
        fleet = fleet._replace(mean_sd=np.where(unseen, 0, fleet.mean_sd))
    earlier = _cycling.look_up(prior, observed.ids)
    earlier.values[~earlier.values.any(axis=1)] = np.nan  # listed, but never yet fitted

    compared = count_compared(observed, evidence)
    idle, new = compared == 0, np.isnan(earlier.values[:-1, 0])
    remarks = Remark.NOT_COMPARED.at(_by_row(observed, idle & new))
    remarks |= Remark.NOT_UPDATED.at(_by_row(observed, idle & ~new))

    def without_result(reason: Remark) -> Cycle:
        unknown = Beliefs(*(np.full_like(part, np.nan) for part in earlier))
        return Cycle(unknown, prior, remarks | np.int32(reason), notes)

    if size:
        fit = _kernels.fit(evidence, observed.aircraft, predictors, earlier, fleet)
        if fit.status not in (Status.OK, Status.NOT_CONVERGED):
            warnings.warn("the bias fit failed, so nothing is corrected", stacklevel=4)
            return without_result(Remark.FAILED)
        if fit.status == Status.NOT_CONVERGED:
            warnings.warn(f"the biases were still moving after {fit.steps} rounds", stacklevel=4)
        count = len(earlier.values)
        beliefs = Beliefs(np.asarray(fit.coefficients)[:count], np.asarray(fit.covariance)[:count])
        if not paired:
            remarks[evidence.own.before[np.asarray(fit.weight)[:size] < _GROSS_WEIGHT]] |= (
                Remark.GROSS
            )
        notes = [_note_evidence(size, int(np.sum(~idle)), paired), *notes]
        notes += _note_fit(fit, names, fleet.mean_sd == 0, learned=bool((new & ~idle).any()))
    elif prior.values.any():
        beliefs = _cycling.or_fleet(earlier, fleet)
    else:
        return without_result(Remark.NO_OVERLAP if paired else Remark.NO_DEPARTURES)
    after = _cycling.merged(prior, observed.ids, beliefs, compared, now=now, relative=relative)
    return Cycle(beliefs, replace(after, _jedi_names=prior._jedi_names), remarks, notes)


def _note_evidence(size: int, aircraft: int, paired: bool) -> str:
    if not paired:
        return f"Fitted {aircraft:,} aircraft to {size:,} departures from the model."
    return (
        f"Fitted {aircraft:,} aircraft to {size:,} differences from their neighbours.\n"
        "Neighbours cannot reveal a bias that all aircraft share: it is not removed."
    )


def _note_fit(fit: BiasFit, names: tuple[str, ...], fixed: np.ndarray, learned: bool) -> list[str]:
    errors = fit.errors
    lines = [
        f"Errors: {errors.profile_sd:.2f} K shared by a profile, and {errors.report_sd:.2f} K with "
        f"correlation {errors.correlation:z.2f}."
    ]
    if learned:
        lines += ["", f"{'Newly fitted aircraft':<28}{'mean':>10}{'sd of mean':>12}{'spread':>10}"]
        doubt = np.sqrt(np.diagonal(fit.fleet_mean_covariance))
        for k, name in enumerate(names):
            mean = "unseen" if fixed[k] else f"{fit.fleet_mean[k]:z.3g}"
            title, sd = f"{name}, {_UNITS.get(name, 'K')}", "" if fixed[k] else f"{doubt[k]:.2g}"
            lines.append(f"  {title:<26}{mean:>10}{sd:>12}{fit.fleet_spread[k]:>10.2g}")
    return lines
