"""From earlier coefficients to the prior of this cycle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._formats._coefficients._record import NO_TIME, BiasCoefficients, diagonal
from ._kernels import Beliefs, Fleet, typical_spread
from ._statistics import MAD_TO_SD

_CYCLE = np.timedelta64(6, "h")
_GROWTH = 1.005
_MOST_ADDED = 0.005  # of the typical variance, in a cycle
# GSI's variances: that of a new aircraft, what a cycle adds, and the most that ageing gives.
_GSI_VARIANCES = {"constant": (1e-2, 1e-5, 0.1), "w": (1e-4, 1e-6, 1e-3), "w2": (1e-5, 1e-7, 1e-4)}
_OTHER_VARIANCES = (1.0, 1e-3, 1.0)  # the same, as multiples of the typical variance
_VAGUEST = 40.0  # times the most that ageing gives; GSI writes 10,000 for "unknown"


def no_coefficients(names: tuple[str, ...]) -> BiasCoefficients:
    p, never = len(names), np.zeros(0, NO_TIME.dtype)
    return BiasCoefficients((), names, np.zeros((0, p)), np.zeros((0, p, p)), np.zeros(0), never)


def with_predictors(earlier: BiasCoefficients, names: tuple[str, ...]) -> BiasCoefficients:
    """The same coefficients for `names`, which may leave out only predictors that are unused."""
    if names == earlier.predictors:
        return earlier
    used = {n for n, b in zip(earlier.predictors, earlier.values.T, strict=True) if b.any()}
    if not used <= set(names) <= set(earlier.predictors):
        raise InputError(
            f"the prior has the predictors {', '.join(earlier.predictors)}, not "
            f"{', '.join(names)}; leave the choice of predictors to it"
        )
    kept = [earlier.predictors.index(name) for name in names]
    covariance = earlier.covariance[:, kept][:, :, kept]
    shared = earlier._shared and {name: own[kept] for name, own in earlier._shared.items()}
    values = earlier.values[:, kept]
    return replace(earlier, predictors=names, values=values, covariance=covariance, _shared=shared)


def cycles_since(earlier: BiasCoefficients, now: np.datetime64) -> float:
    """None for reports that are no later. A file that does not say when it was written is one."""
    elapsed = now - earlier.time
    if np.isnat(elapsed):
        return 1.0
    return float(np.clip(np.rint(elapsed / _CYCLE), elapsed > np.timedelta64(0, "s"), 10_000))


def aged(earlier: BiasCoefficients, cycles: float, present: Any = ()) -> BiasCoefficients:
    """The coefficients with variances grown by GSI's rule, except that its cap never lowers one.

    What GSI adds for `w2` is nearly the fleet's whole variance in it, so it would undo what earlier
    cycles have shown. The aircraft that are `present`, and about to be fitted, get less.
    """
    typical = typical_spread(earlier.predictors) ** 2
    rules = [
        _GSI_VARIANCES.get(name, np.multiply(_OTHER_VARIANCES, variance))
        for name, variance in zip(earlier.predictors, typical, strict=True)
    ]
    fresh, added, cap = np.array(rules).T
    gentle = np.minimum(added, _MOST_ADDED * typical)
    added = np.where(pd.Index(earlier.aircraft, dtype=object).isin(present)[:, None], gentle, added)
    old, growth = earlier.variance, _GROWTH**cycles
    grown = growth * old + added * (growth - 1) / (_GROWTH - 1)
    new = np.minimum(np.maximum(old, np.minimum(grown, cap)), _VAGUEST * cap)
    new[~old.any(axis=1)] = fresh
    shrink = np.sqrt(np.minimum(new / np.where(old > 0, old, 1), 1))
    covariance = earlier.covariance * shrink[:, :, None] * shrink[:, None, :]
    return replace(earlier, covariance=covariance + diagonal(np.maximum(new - old, 0)))


def fleet_of(earlier: BiasCoefficients) -> Fleet:
    """A guess at the fleet from its known aircraft. Real files hold wild ones, so by medians."""
    typical, worth = typical_spread(earlier.predictors), 2.0
    known = earlier.values.any(axis=1)
    if not (count := int(known.sum())):
        return Fleet(np.zeros_like(typical), 2 * typical, typical, worth)
    middle = np.median(earlier.values[known], axis=0)
    doubt = np.median(earlier.variance[known], axis=0)
    scatter = (MAD_TO_SD * np.median(np.abs(earlier.values[known] - middle), axis=0)) ** 2
    variance = ((count - 1) * (scatter + doubt) + worth * typical**2) / (count - 1 + worth)
    mean_sd = np.sqrt(variance / count + doubt)
    return Fleet(middle, mean_sd, np.sqrt(variance), worth + min(count - 1, 30))


def look_up(earlier: BiasCoefficients, ids: np.ndarray) -> Beliefs:
    """The coefficients of these aircraft and of the fleet: NaN for that and for any not listed."""
    place = np.append(pd.Index(earlier.aircraft, dtype=object).get_indexer(pd.Index(ids)), -1)
    return Beliefs(
        *(
            np.concatenate([part, np.full((1, *part.shape[1:]), np.nan)])[place]
            for part in (earlier.values, earlier.covariance)
        )
    )


def fitted_before(earlier: BiasCoefficients, ids: np.ndarray) -> Beliefs:
    """As `look_up`, but NaN too for an aircraft that is listed and has never been fitted."""
    found = look_up(earlier, ids)
    found.values[~found.values.any(axis=1)] = np.nan
    return found


def shared_errors(earlier: BiasCoefficients, ids: np.ndarray, known: Beliefs) -> np.ndarray:
    """The loadings that go with these beliefs; zero where their covariance cannot hold them."""
    stored = earlier._shared or {}
    width = max((own.shape[1] for own in stored.values()), default=0)
    loadings = np.zeros((*known.values.shape, width))
    for place, name in enumerate(ids if stored else ()):
        if name in stored and not np.isnan(known.values[place, 0]):
            loadings[place, :, : stored[name].shape[1]] = stored[name]
    has = np.flatnonzero(loadings.any(axis=(1, 2)))
    rest = known.covariance[has] - covariance_of(loadings[has])
    loadings[has[np.linalg.eigvalsh(rest)[:, 0] <= 0]] = 0
    return loadings


def covariance_of(loadings: np.ndarray) -> np.ndarray:
    return loadings @ loadings.mT


def or_fleet(beliefs: Beliefs, fleet: Fleet) -> Beliefs:
    """The fleet's estimate wherever there is no other."""
    new = np.isnan(beliefs.values[:, :1])
    wide = diagonal(fleet.spread**2 + fleet.mean_sd**2)
    return Beliefs(
        np.where(new, fleet.mean, beliefs.values),
        np.where(new[..., None], wide, beliefs.covariance),
    )


def expectation(earlier: Beliefs, fleet: Fleet) -> Beliefs:
    """As `or_fleet`, for judging one aircraft against the rest: they share the fleet's mean."""
    return or_fleet(earlier, fleet._replace(mean_sd=0 * fleet.mean_sd))
