"""Each aircraft's new evidence, tested against its prior: its own, or else the fleet's.

A surprise that several legs bear out is followed. One that rests on a single leg may be weather, so
that leg is left out, and the doubt is carried on for the next cycle to settle.
"""

from typing import NamedTuple

import numpy as np

from ._evidence import MODEL, Evidence
from ._faults import Screened
from ._kernels import Beliefs
from ._legs import Legs
from ._observed import Observed
from ._remarks import Remark
from ._statistics import group_means, of_own_group, robust_sd

# Standard deviations. A false alarm costs a known aircraft its history, so that takes more.
_BEYOND_FLEET, _SURPRISING, _SUPPORTING, _ODD_LEG = 3.0, 3.5, 2.5, 4.5
_LEG_VARIANCE, _WEATHER_VARIANCE, _LEAST_NOISE = 0.35**2, 0.3**2, 0.3  # K^2, K^2 and K
_FEWEST = 6  # aircraft, for their median and their scatter to mean anything
_LARGEST_THIN_STEP = 3.0  # K, however wide the fleet
_SMALLEST_COMMON_STEP = 0.3  # K; a model's own bias wanders by less


class Changes(NamedTuple):
    """What the tests found. A step is in K, and is zero where there is none."""

    evidence: Evidence  # less what is out of line
    remarks: np.ndarray  # by row
    followed: np.ndarray  # by aircraft, a step that its legs bear out
    unconfirmed: np.ndarray  # by aircraft, a step on its last leg alone
    common: float  # of the known aircraft together, against the model


class _Sightings(NamedTuple):
    """Each meeting as one of its legs sees it: how much warmer that is than the prior expects."""

    leg: np.ndarray
    partner: np.ndarray
    excess: np.ndarray
    variance: np.ndarray


class _Tested(NamedTuple):
    """Some legs' mean `excess` and its `variance`, with the `prior` variance and the `owner`."""

    leg: np.ndarray
    owner: np.ndarray
    excess: np.ndarray
    variance: np.ndarray
    prior: np.ndarray

    @property
    def score(self) -> np.ndarray:
        return self.excess / np.sqrt(self.variance + self.prior)

    def pooled(self, count: int, counted: np.ndarray | bool = True) -> tuple[np.ndarray, ...]:
        """Each aircraft's mean excess, and that in standard deviations; zero if it has no leg."""
        weight = counted / self.variance
        total = np.maximum(np.bincount(self.owner, weight, count), 1e-30)
        excess, prior = (
            np.bincount(self.owner, weight * values, count) / total
            for values in (self.excess, self.prior)
        )
        return excess, excess / np.sqrt(1 / total + prior)


def find_changes(
    observed: Observed,
    legs: Legs,
    screened: Screened,
    predictors: np.ndarray,
    prior: Beliefs,
    is_new: np.ndarray,
) -> Changes:
    """`predictors` are by row, and the `prior` has the fleet's estimate where one `is_new`."""
    groups, count = legs.groups, len(observed.ids)
    owner, start = (
        column[legs.rows[groups.first]] for column in (observed.aircraft, observed.time)
    )
    usual = groups.reduce(np.add, np.nan_to_num(predictors[legs.rows])) / groups.size[:, None]
    doubt = np.einsum("li,lij,lj->l", usual, prior.covariance[owner], usual)
    expected = np.sum(predictors * prior.values[observed.aircraft], axis=1)
    sightings, common = _sight(screened, expected, doubt, owner, is_new)

    # A partner that is itself out of line is no witness, though it may be cleared by others.
    tested, heard = _test(sightings, owner, doubt, is_new), np.ones(count, bool)
    limit = np.where(is_new, _BEYOND_FLEET, _SURPRISING)
    meetings, with_others = (
        np.bincount(owner[sightings.leg], weight, count)
        for weight in (None, sightings.partner != MODEL)
    )
    is_thin = is_new & (meetings == 1) & (with_others == 1)  # one word against another
    limit[is_thin] = _SUPPORTING

    def are_surprising(tested: _Tested) -> np.ndarray:
        step, score = tested.pooled(count)
        return (np.abs(score) > limit) | (is_thin & (np.abs(step) > _LARGEST_THIN_STEP))

    for _ in range(2):
        surprising = are_surprising(tested)
        heeded = ~np.append(surprising[owner], False)[sightings.partner]
        if heeded.all():
            break
        heard = np.bincount(owner[sightings.leg], heeded, count) > 0
        heeded |= ~heard[owner[sightings.leg]]
        tested = _test(_Sightings(*(part[heeded] for part in sightings)), owner, doubt, is_new)
    (step, score), surprising = tested.pooled(count), are_surprising(tested)

    along = tested.score * np.sign(score)[tested.owner]
    is_strongest = along == of_own_group("max", along, tested.owner)
    is_borne_out = tested.pooled(count, ~is_strongest)[1] * np.sign(score) > _SUPPORTING
    followed = surprising & is_borne_out & heard
    odd = surprising[tested.owner] & (is_strongest | (along > _SUPPORTING))
    odd = (odd | (np.abs(tested.score) > _ODD_LEG)) & ~followed[tested.owner]

    began, unconfirmed = start[tested.leg], np.zeros(count)
    is_last = odd & heard[tested.owner] & (began == of_own_group("max", began, tested.owner))
    unconfirmed[tested.owner[is_last]] = tested.excess[is_last]

    by_leg, remarks = np.zeros(len(owner), np.int32), np.zeros(len(expected), np.int32)
    by_leg[tested.leg[odd]] = np.where(
        heard[tested.owner[odd]], Remark.OUT_OF_LINE, Remark.DISPUTED
    )
    remarks[legs.rows] = by_leg[legs.leg]
    evidence = screened.evidence.take(~screened.evidence.touches(remarks > 0))
    remarks |= Remark.CHANGED.at(observed.by_row(followed & ~is_new))
    remarks |= Remark.UNUSUAL.at(observed.by_row(followed & is_new))
    return Changes(evidence, remarks, step * followed, unconfirmed, common)


def _sight(
    screened: Screened,
    expected: np.ndarray,
    doubt: np.ndarray,
    owner: np.ndarray,
    is_new: np.ndarray,
) -> tuple[_Sightings, float]:
    """With what all aircraft share against the model taken out; and that, if it is a step."""
    evidence = screened.evidence
    meetings = evidence.meetings
    excess = meetings.reduce(np.add, evidence.difference - evidence.across(expected))
    excess = excess / meetings.size
    noise = max(screened.noise, _LEAST_NOISE) ** 2 / meetings.size
    own, other = evidence.own.leg[meetings.first], evidence.other.leg[meetings.first]
    paired, common = other != MODEL, 0.0

    by_aircraft = group_means(excess[~paired], owner[own[~paired]], len(is_new))
    for among in is_new, ~is_new:
        values = by_aircraft[among & ~np.isnan(by_aircraft)]
        if len(values) >= _FEWEST:
            middle = float(np.median(values))
            excess[~paired & among[owner[own]]] -= middle
            chance = _SUPPORTING * 1.25 * robust_sd(values - middle) / len(values) ** 0.5
            if among is not is_new and abs(middle) > max(_SMALLEST_COMMON_STEP, chance):
                common = middle

    leg, partner = np.append(own, other[paired]), np.append(other, own[paired])
    of_partner = np.append(doubt + _LEG_VARIANCE + _WEATHER_VARIANCE, 0)[partner]
    variance = np.append(noise, noise[paired]) + of_partner
    return _Sightings(leg, partner, np.append(excess, -excess[paired]), variance), common


def _test(
    sightings: _Sightings, owner: np.ndarray, doubt: np.ndarray, is_new: np.ndarray
) -> _Tested:
    """The legs that were sighted, with variances raised where most aircraft exceed them."""
    leg, place = np.unique(sightings.leg, return_inverse=True)
    weight = 1 / sightings.variance
    excess = group_means(sightings.excess, place, len(leg), weight)
    variance = _LEG_VARIANCE + 1 / np.bincount(place, weight)
    tested = _Tested(leg, owner[leg], excess, variance, doubt[leg])
    score, factor = tested.pooled(len(is_new))[1], np.ones(len(leg))
    for among in is_new, ~is_new:
        members = among[tested.owner]
        if len(scores := score[np.unique(tested.owner[members])]) >= _FEWEST:
            found = max(1, robust_sd(scores), robust_sd(tested.score[members])) ** 2
            factor[members] = (len(scores) * found + _FEWEST) / (len(scores) + _FEWEST)
    return tested._replace(variance=factor * variance, prior=factor * tested.prior)
