"""A small fleet, and its generalised least squares written out with dense matrices."""

import numpy as np
from scipy.linalg import block_diag

from jaxsplines.bias import Comparisons

AIRCRAFT, PROFILES, LENGTH = 6, 20, 5
NAMES = ("constant", "w")


def fleet(paired, seed=0):
    """The arguments of `Comparisons`. The last aircraft has no data, and errors are bounded."""
    rng = np.random.default_rng(seed)
    profile = np.repeat(np.arange(PROFILES), LENGTH)
    truth = rng.uniform(-1, 1, (AIRCRAFT, 2)) * [1, 0.03] + [0.3, 0.02]

    def predictors():
        speed = rng.choice([-7.0, 11.0], PROFILES)[profile] + rng.uniform(-3, 3, len(profile))
        return np.stack([np.ones(len(profile)), speed], axis=1)

    data = {"predictors": predictors(), "aircraft": profile % 5, "profile": profile}
    if paired:
        data |= {
            "other_predictors": predictors(),
            "other_aircraft": (profile + 1 + profile // 5) % 5,
        }
    noise = rng.uniform(-0.5, 0.5, len(profile)) + rng.uniform(-0.4, 0.4, PROFILES)[profile]
    return data | {"difference": design(data) @ truth.ravel() + noise}


def with_legs(data):
    """Each aircraft has two legs, with offsets, and some profiles are against a model."""
    profile = data["profile"]
    legs = {"leg": 2 * data["aircraft"] + profile // 10}
    legs["other_leg"] = np.where(profile % 7 == 3, -1, 2 * data["other_aircraft"] + profile % 2)
    changed = data | legs | {"max_legs": 2 * AIRCRAFT}
    truth = np.linalg.lstsq(design(data), data["difference"])[0]
    offsets = offset_design(changed) @ np.random.default_rng(3).uniform(-0.4, 0.4, 2 * AIRCRAFT)
    return changed | {
        "difference": data["difference"] + (design(changed) - design(data)) @ truth + offsets
    }


def offset_design(data):
    if "leg" not in data:
        return np.zeros((len(data["profile"]), 0))
    legs = np.eye(2 * AIRCRAFT + 1)[:, :-1]
    return legs[data["leg"]] - legs[data["other_leg"]]


def comparisons(data, **changes):
    return Comparisons(**(data | changes), max_profiles=PROFILES)


def design(data):
    rows = np.arange(len(data["profile"]))
    matrix = np.zeros((len(rows), AIRCRAFT, 2))
    matrix[rows, data["aircraft"]] = data["predictors"]
    if "other_aircraft" in data:
        matrix[rows, data["other_aircraft"]] = -data["other_predictors"]
        matrix[rows, data["other_aircraft"]] *= np.c_[data.get("other_leg", 0 * rows) >= 0]
    return matrix.reshape(len(rows), -1)


def error_covariance(errors):
    lag = np.abs(np.subtract.outer(np.arange(LENGTH), np.arange(LENGTH)))
    one = (
        float(errors.profile_sd) ** 2
        + float(errors.report_sd) ** 2 * float(errors.correlation) ** lag
    )
    return block_diag(*[one] * PROFILES)


def posterior(data, prior, fit):
    """Each aircraft's mean and covariance, given the variances that `fit` learned."""
    new = np.isnan(np.asarray(prior.coefficients)[:, 0])
    mean = np.where(new[:, None], prior.mean, np.asarray(prior.coefficients)).ravel()
    own = np.where(new[:, None, None], np.diag(fit.fleet_spread**2), np.asarray(prior.covariance))
    before = block_diag(*own) + np.kron(np.outer(new, new), np.diag(prior.mean_sd**2))
    shared = np.asarray(prior.shared).reshape(len(before), -1)
    before += shared @ shared.T
    matrix, offsets = design(data), float(fit.leg_sd) * offset_design(data)
    errors = error_covariance(fit.errors) + offsets @ offsets.T
    gain = before @ matrix.T @ np.linalg.inv(matrix @ before @ matrix.T + errors)
    after = (before - gain @ matrix @ before).reshape(AIRCRAFT, 2, AIRCRAFT, 2)
    mean = mean + gain @ (data["difference"] - matrix @ mean)
    return mean.reshape(AIRCRAFT, 2), np.einsum("aiaj->aij", after)
