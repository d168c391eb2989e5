"""One cycle: gather the evidence, set aside what is wrong or was counted, and update the prior."""

import warnings
from typing import NamedTuple

import numpy as np

from .._formats._coefficients._record import BiasCoefficients
from .._layouts._ncep import is_serial
from .._parsing._source import counted
from . import _counting, _cycling
from ._changes import Changes, find_changes
from ._consistency import contradiction
from ._evidence import FARTHEST, Evidence, gather_evidence
from ._faults import check_along_legs, screen
from ._kernels import Beliefs
from ._legs import Legs, order_legs
from ._observed import Observed
from ._remarks import Remark
from ._solution import apply_prior, fit_cycle, merged, nothing_known


class Cycle(NamedTuple):
    """`beliefs` begin with the table's aircraft and end with the fleet's; NaN if nothing is known.

    By row: `remarks`, and whether it was `compared`. By aircraft: a `step` that was seen but not
    followed. `held_out` is what the fit leaves of the evidence to be `scored`, if there was one.
    """

    beliefs: Beliefs
    coefficients: BiasCoefficients
    reference: str
    remarks: np.ndarray
    compared: np.ndarray
    step: np.ndarray
    scored: Evidence
    held_out: np.ndarray | None
    notes: tuple[str, ...]


def run_cycle(
    observed: Observed, predictors: np.ndarray, prior: BiasCoefficients, reference: str, fit: bool
) -> Cycle:
    """With no `fit`, the reports are still checked, and the prior is applied as it stands."""
    size, notes = len(observed.time), _note_prior(prior, observed)
    legs, original = order_legs(observed)
    observed = _without_contradiction(observed, legs, reference, notes)
    wrong = check_along_legs(observed, legs)
    usable = legs.take(~(wrong | np.isnan(predictors[:, 0]))[legs.rows])
    evidence = gather_evidence(observed, usable, neighbours=reference != "departures")
    screened, compared = screen(observed, legs, evidence, wrong), evidence.rows_used(size)
    reference = _main_reference(observed, evidence, reference)

    now = _counting.cycle_time(observed)
    present = observed.ids[observed.count_rows(compared) > 0]
    aged = _cycling.aged(prior, _cycling.cycles_since(prior, now) if fit else 0, present)
    earlier = _cycling.fitted_before(aged, observed.ids)
    is_new = np.isnan(earlier.values[:-1, 0])
    expected = _cycling.expectation(earlier, _cycling.fleet_of(aged))

    def tested(evidence: Evidence) -> Changes:
        checked = screened._replace(evidence=evidence)
        return find_changes(observed, legs, checked, predictors, expected, is_new)

    spans = _counting.counted_spans(prior)
    was_counted = _counting.is_counted(spans, observed)
    if prior.relative:  # it has seen no departure
        was_counted &= np.isnan(observed.departure)
    changes = whole = tested(screened.evidence)
    remarks = screened.remarks | whole.remarks
    if fit and was_counted.any():
        changes = tested(_fresh(screened.evidence, observed, was_counted))
        remarks = screened.remarks | np.where(was_counted, whole.remarks, 0) | changes.remarks
    repeats = int(np.count_nonzero(was_counted & compared))
    notes += _note_counting(prior, now, int(compared.sum()), repeats, fit)
    if changes.common:
        notes.append(f"Against the model, the whole fleet has moved by {changes.common:+.2f} K.")

    coefficients, step = prior, changes.unconfirmed
    if not fit:
        solution, step = apply_prior(observed, prior), step + changes.followed
    elif not (evidence.size or prior.values.any()):
        lack = Remark.NO_OVERLAP if reference == "neighbours" else Remark.NO_DEPARTURES
        solution = nothing_known(observed, prior, lack)
    else:
        # Aircraft that share their coefficients can check each other, but tell nothing of those.
        left = changes.evidence
        one, other = (observed.aircraft[side.before] for side in (left.own, left.other))
        fitted = left.take((one != other) | ~left.paired)
        solution = fit_cycle(observed, predictors, changes._replace(evidence=fitted), aged)
        idle = observed.count_rows(whole.evidence.rows_used(size)) == 0
        remarks |= Remark.NOT_COMPARED.at(observed.by_row(idle & is_new))
        remarks |= Remark.NOT_UPDATED.at(observed.by_row(idle & ~is_new))
        fresh = compared & ~was_counted & ~observed.by_row(is_serial(observed.ids))
        if (fresh.any() or now > prior.time) and not np.isnan(solution.beliefs.values).any():
            count = observed.count_rows(fitted.rows_used(size))
            spans = _counting.with_legs(spans, observed, legs.take(compared[legs.rows]))
            coefficients = merged(aged, solution, count, now, spans)
    _warn_of_lack(observed, evidence, prior, reference, fit)
    return Cycle(
        beliefs=solution.beliefs,
        coefficients=coefficients,
        reference=reference,
        remarks=observed.remarks | (remarks | solution.remarks)[original],
        compared=compared,
        step=step,
        scored=whole.evidence if solution.evidence is None else solution.evidence,
        held_out=solution.held_out,
        notes=(*notes, *solution.notes),
    )


def _without_contradiction(
    observed: Observed, legs: Legs, reference: str, notes: list[str]
) -> Observed:
    """Departures that the temperatures contradict are used only if they were insisted on."""
    if not (doubt := contradiction(observed, legs)):
        return observed
    if reference == "departures":
        warnings.warn(doubt, stacklevel=5)
        return observed._replace(remarks=observed.remarks | int(Remark.CONTRADICTED))
    warnings.warn(f"{doubt}; they are not used", stacklevel=5)
    notes.append("The departures were not used, since the temperatures contradict them.")
    return observed._replace(departure=np.full_like(observed.departure, np.nan))


def _main_reference(observed: Observed, evidence: Evidence, asked: str) -> str:
    if asked != "auto":
        return asked
    if not evidence.size:
        return "neighbours" if np.isnan(observed.departure).all() else "departures"
    paired, size = evidence.paired, len(observed.time)
    by_neighbours = evidence.take(paired).rows_used(size).sum()
    return "neighbours" if by_neighbours > np.count_nonzero(~paired) else "departures"


def _fresh(evidence: Evidence, observed: Observed, was_counted: np.ndarray) -> Evidence:
    """The comparisons that are new to the prior. No record is kept of a serial number."""
    is_recorded = ~observed.by_row(is_serial(observed.ids))
    sides = evidence.own, evidence.other
    has_new_side = [side.any(is_recorded) & ~side.any(was_counted) for side in sides]
    return evidence.take(np.logical_or(*has_new_side) | ~evidence.touches(was_counted))


def _note_prior(prior: BiasCoefficients, observed: Observed) -> list[str]:
    found = len(set(prior.aircraft) & set(observed.ids))
    if len(prior) and len(observed.ids) and not found:
        warnings.warn(
            f"the prior has none of these aircraft: its ids are like {prior.aircraft[0]!r}, and "
            f"the reports' like {observed.ids[0]!r}",
            stacklevel=5,
        )
    return [f"The prior has {found:,} of these {len(observed.ids):,} aircraft."] * bool(len(prior))


def _note_counting(
    prior: BiasCoefficients, now: np.datetime64, compared: int, repeats: int, fit: bool
) -> list[str]:
    """How many of the `compared` reports are `repeats`, and what cannot be checked."""
    if not (len(prior) and compared):
        return []
    may_have_counted = prior.origin == "gsi" and (prior.updated >= now.astype("M8[M]")).any()
    if fit and (np.isnat(now) or may_have_counted):
        lack = "these reports have no date" if np.isnat(now) else "GSI's file holds only the month"
        warnings.warn(
            f"{lack}, so it cannot be checked whether the prior has counted them already; any that "
            "it has now count twice",
            stacklevel=5,
        )
    if not repeats:
        return []
    told = f"the prior has already counted {counted(repeats, 'report')} of these"
    if fit and repeats < compared:
        return [f"{told.capitalize()}; only the others were fitted and scored."]
    if fit:
        warnings.warn(f"{told}, so they are corrected but do not count twice", stacklevel=5)
    return [f"{told.capitalize()}, so the scores are on data that it has seen."]


def _warn_of_lack(
    observed: Observed, evidence: Evidence, prior: BiasCoefficients, reference: str, fit: bool
) -> None:
    outcome = "the prior is applied as it is" if prior.values.any() else "nothing is corrected"
    if not len(observed.time):
        lack = "there is no report" + ", so the prior is carried on as it is" * bool(len(prior))
    elif np.isnan(observed.temperature).all():
        lack = "no report has a usable temperature, so nothing is corrected"
    elif evidence.size or not fit:
        return
    elif reference == "departures":
        lack = f"no report with an aircraft and a time has a usable departure, so {outcome}"
    else:
        cause = (
            f"no two aircraft overlap (at one height, within {FARTHEST / 1000:g} km and an hour)"
            if observed.placed.any()
            else "no overlap between aircraft can be found without ids and positions"
        )
        lack = f"{cause}, so {outcome}; departures from a model need no neighbours"
    warnings.warn(lack, stacklevel=5)
