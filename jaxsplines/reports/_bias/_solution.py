"""The coefficients of a table's aircraft: fitted or taken from the prior, and then carried on."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._status import Status
from ...bias import BiasFit
from .._formats._coefficients._record import BiasCoefficients, diagonal
from .._layouts._ncep import is_serial
from . import _cycling, _fleets, _kernels
from ._changes import Changes
from ._counting import Spans
from ._cycling import covariance_of
from ._evidence import ANCHORING_LEGS, Evidence
from ._kernels import Beliefs
from ._observed import Observed
from ._remarks import Remark

# Neighbours share the constant and the height, so the fleet's mean in these cannot be seen.
_UNSEEN = ("constant", "height")
_CREDENCE = 0.05  # the chance that a step on one leg is real
_REACH = 2.5  # of the fleet's spread
_GROSS_WEIGHT = 0.2  # that of an error of 4.5 standard deviations
_LONGEST_DELAY = np.timedelta64(30, "D")
_UNITS = {"w": "K per m/s", "w2": "K per (m/s)^2", "airspeed": "K per m/s", "height": "K per m"}


class Solution(NamedTuple):
    """`beliefs` are for the `ids` of the table, then any others that the fit moved, then the fleet.

    They are NaN if nothing is known. `held_out` goes with the `evidence` that was fitted.
    """

    ids: np.ndarray
    beliefs: Beliefs
    shared: np.ndarray
    relative: bool
    remarks: np.ndarray | int = 0
    notes: tuple[str, ...] = ()
    evidence: Evidence | None = None
    held_out: np.ndarray | None = None


def apply_prior(observed: Observed, prior: BiasCoefficients) -> Solution:
    """The prior as it stands, and its fleet's estimate for an aircraft that it lacks."""
    if not len(prior):
        raise InputError("the prior has no aircraft, so there is nothing to apply")
    listed = _cycling.look_up(_cycling.aged(prior, 0), observed.ids)
    beliefs = _cycling.or_fleet(listed, _cycling.fleet_of(prior))
    beliefs.covariance[~beliefs.values.any(axis=1)] = beliefs.covariance[-1]  # never yet fitted
    remarks = Remark.NOT_LISTED.at(observed.by_row(np.isnan(listed.values[:-1, 0])))
    notes = ["Applied the prior's coefficients, with no fit."]
    if prior.relative:
        notes.append("They come from neighbours, so lack any bias that all aircraft share.")
    shared = np.zeros((*beliefs.values.shape, 0))
    return Solution(observed.ids, beliefs, shared, prior.relative, remarks, tuple(notes))


def fit_cycle(
    observed: Observed, predictors: np.ndarray, changes: Changes, prior: BiasCoefficients
) -> Solution:
    """Update a prior, which has been aged and may be empty, with the evidence that is left."""
    evidence, names, count = changes.evidence, prior.predictors, len(observed.ids)
    with_model = np.count_nonzero(~evidence.paired[evidence.meetings.first])
    anchored = bool(with_model >= ANCHORING_LEGS or (with_model and not evidence.paired.any()))
    relative = not anchored and (prior.relative or not prior.values.any())
    fleet, unseen = _cycling.fleet_of(prior), np.isin(names, _UNSEEN)
    if not anchored:
        fleet = fleet._replace(mean_sd=np.where(unseen, 0, fleet.mean_sd))

    moves_all = anchored and (prior.relative or changes.common != 0)
    ids = observed.ids
    if moves_all or prior._shared is not None:  # what they share is news of the absent too
        ids = np.append(ids, sorted(set(prior.aircraft) - set(ids))).astype(object)
    earlier = _cycling.fitted_before(prior, ids)
    is_new = np.isnan(earlier.values[:, 0])
    old = _cycling.shared_errors(prior, ids, earlier)
    group = _fleets.unanchored_groups(observed, evidence, is_new)
    centred, doubt = relative and bool(is_new.all()), unseen * 2 * _kernels.typical_spread(names)
    added, minor = _fleets.new_errors(group, doubt, centred=centred, moves_all=moves_all)
    shared = _fleets.largest_shared(np.concatenate([old, added], axis=2))
    # What the loadings that are kept do not hold stays with each aircraft.
    unshared = covariance_of(added) + covariance_of(old) - covariance_of(shared) + minor
    own = earlier.covariance - covariance_of(old) + unshared
    followed = np.flatnonzero(changes.followed)
    earlier.values[followed] = _cycling.or_fleet(earlier, fleet).values[followed]
    own[followed] = np.nan_to_num(own[followed]) + diagonal(fleet.spread**2)
    own[followed, 0, 0] += changes.followed[followed] ** 2

    solution = Solution(ids, _cycling.or_fleet(earlier, fleet), old, relative)
    if evidence.size:
        start = Beliefs(earlier.values, own)
        fit = _kernels.fit(evidence, observed.aircraft, predictors, start, fleet, shared)
        if fit.status not in (Status.OK, Status.NOT_CONVERGED):
            warnings.warn("the bias fit failed, so nothing is corrected", stacklevel=5)
            return nothing_known(observed, prior, Remark.FAILED)
        if fit.status == Status.NOT_CONVERGED:
            warnings.warn(f"the biases were still moving after {fit.steps} rounds", stacklevel=5)
        solution = _with_fit(solution, fit, evidence, len(observed.time))
        solution.beliefs.covariance[is_new] += unshared[is_new]
        compared = observed.count_rows(evidence.rows_used(len(observed.time))) > 0
        if centred:
            _about_their_mean(solution.beliefs.covariance, compared, float(fit.fleet_spread[0]))
        notes = _note_evidence(evidence, int(compared.sum()), relative)
        has_new = bool((is_new[:count] & compared).any())
        notes += _note_fit(fit, names, fleet.mean_sd == 0, has_new)
        solution = solution._replace(notes=tuple(notes))
    # A new aircraft goes as far as the fleet's prior allows. A known one has a history to lose.
    reach = _REACH * fleet.spread[0]
    step, cautious = np.clip(changes.unconfirmed, -reach, reach), _CREDENCE * changes.unconfirmed
    solution.beliefs.values[:count, 0] += np.where(is_new[:count], step, cautious)
    solution.beliefs.covariance[:count, 0, 0] += changes.unconfirmed**2
    return solution


def nothing_known(observed: Observed, prior: BiasCoefficients, reason: Remark) -> Solution:
    shape = len(observed.ids) + 1, len(prior.predictors)
    unknown = Beliefs(np.full(shape, np.nan), np.full((*shape, shape[1]), np.nan))
    return Solution(observed.ids, unknown, np.zeros((*shape, 0)), prior.relative, int(reason))


def merged(
    earlier: BiasCoefficients, found: Solution, count: np.ndarray, now: np.datetime64, spans: Spans
) -> BiasCoefficients:
    """The coefficients that were `found`, and the earlier ones of the aircraft that were absent.

    `count` may be for the first of their ids only. Ids that last for one file are not kept.
    """
    kept = np.flatnonzero(~is_serial(found.ids))
    ids, count = found.ids[kept], np.pad(count, (0, len(found.ids) - len(count)))[kept]
    beliefs, shared = Beliefs(*(part[kept] for part in found.beliefs)), found.shared[kept]
    everyone = pd.Index(sorted({*earlier.aircraft, *ids}), dtype=object)
    old, new = (everyone.get_indexer(pd.Index(some)) for some in (earlier.aircraft, ids))
    size, p = len(everyone), len(earlier.predictors)
    values, covariance = np.zeros((size, p)), np.zeros((size, p, p))
    counts, updated = np.zeros(size, np.int64), np.full(size, now)
    values[old], covariance[old], updated[old] = earlier.values, earlier.covariance, earlier.updated
    values[new], covariance[new], counts[new] = beliefs.values, beliefs.covariance, count
    updated[new[count > 0]] = _later(now, updated[new[count > 0]])
    return BiasCoefficients(
        tuple(everyone),
        earlier.predictors,
        values,
        covariance,
        counts,
        updated,
        _later(now, earlier.time).flat[0],
        found.relative,
        _jedi_names=earlier._jedi_names,
        _counted={name: spans[name] for name in everyone if name in spans},
        _shared={n: own for n, own in zip(ids, shared, strict=True) if own.any()} or None,
    )


def _later(now: np.datetime64, before: np.ndarray | np.datetime64) -> np.ndarray:
    """Cycles may come out of order, but a time far beyond this one's was a wrong date."""
    return np.where(before - now > _LONGEST_DELAY, now, np.fmax(now, before))


def _with_fit(solution: Solution, fit: BiasFit, evidence: Evidence, rows: int) -> Solution:
    count = len(solution.beliefs.values)
    values, covariance, shared = (
        np.array(part)[:count] for part in (fit.coefficients, fit.covariance, fit.shared)
    )
    weight, held_out = (np.asarray(part)[: evidence.size] for part in (fit.weight, fit.held_out))
    remarks = np.zeros(rows, np.int32)
    remarks[evidence.own.before[(weight < _GROSS_WEIGHT) & ~evidence.paired]] = Remark.GROSS
    return solution._replace(
        beliefs=Beliefs(values, covariance),
        shared=_fleets.largest_shared(shared),
        remarks=remarks,
        evidence=evidence,
        held_out=held_out,
    )


def _about_their_mean(covariance: np.ndarray, compared: np.ndarray, spread: float) -> None:
    """Take out the doubt over these aircraft's own mean, which is part of the bias they share."""
    own = np.flatnonzero(compared)
    most = 0.5 / np.linalg.inv(covariance[own])[:, 0, 0]
    covariance[own, 0, 0] -= np.minimum(spread**2 / len(own), most)


def _note_evidence(evidence: Evidence, aircraft: int, relative: bool) -> list[str]:
    pairs = int(evidence.paired.sum())
    kinds = {"departures from the model": evidence.size - pairs}
    kinds["differences from their neighbours"] = pairs
    used = " and ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    lines = [f"Fitted {aircraft:,} aircraft to {used}."]
    if relative:
        lines.append("Neighbours cannot reveal a bias that all aircraft share: it is not removed.")
    return lines


def _note_fit(fit: BiasFit, names: tuple[str, ...], fixed: np.ndarray, learned: bool) -> list[str]:
    errors = fit.errors
    of_legs = f"{fit.leg_sd:.2f} K shared by a flight, " if fit.leg_sd else ""
    lines = [
        f"Errors: {of_legs}{errors.profile_sd:.2f} K shared by a profile, and "
        f"{errors.report_sd:.2f} K with correlation {errors.correlation:z.2f}."
    ]
    if learned:
        lines += ["", f"{'Newly fitted aircraft':<28}{'mean':>10}{'sd of mean':>12}{'spread':>10}"]
        doubt = np.sqrt(np.diagonal(fit.fleet_mean_covariance))
        for k, name in enumerate(names):
            mean = "unseen" if fixed[k] else f"{fit.fleet_mean[k]:z.3g}"
            title, sd = f"{name}, {_UNITS.get(name, 'K')}", "" if fixed[k] else f"{doubt[k]:.2g}"
            lines.append(f"  {title:<26}{mean:>10}{sd:>12}{fit.fleet_spread[k]:>10.2g}")
    return lines
