"""A linear tracking problem as one dense Gaussian, and the same problem in other units."""

import numpy as np
from scipy.linalg import block_diag

from tests.control.references import random_problem


def gaussian_problem(seed, steps=4, n=3, m=2, p=2):
    """The arguments of `track`, with gaps, and covariances that are one short of full rank."""
    problem, random = random_problem(seed, steps, n, m, p), np.random.default_rng([seed, 1])
    del problem["control_weight"]
    errors, prior = random.normal(size=(steps, p, p - 1)), random.normal(size=(n, n - 1))
    problem["observations"][random.random((steps + 1, m)) < 0.2] = np.nan
    return problem | {"model_error_cov": errors @ errors.mT, "background_cov": prior @ prior.T}


def posterior(problem, whole=False):
    """By conditioning the joint distribution of every state and observation."""
    steps, n, p = problem["control_matrix"].shape
    means, responses = [problem["x0"]], [np.eye(n, n + steps * p)]
    for k, transition in enumerate(problem["transition"]):
        pushed = problem["control_matrix"][k] @ np.eye(p, n + steps * p, n + k * p)
        means.append(transition @ means[-1] + problem["forcing"][k])
        responses.append(transition @ responses[-1] + pushed)
    mean, response = np.concatenate(means), np.vstack(responses)
    prior = (
        response @ block_diag(problem["background_cov"], *problem["model_error_cov"]) @ response.T
    )

    seen = ~np.isnan(problem["observations"].ravel())
    observe = block_diag(*problem["observation_matrix"])[seen]
    spread = observe @ prior @ observe.T + block_diag(*problem["observation_cov"])[seen][:, seen]
    surprise = problem["observations"].ravel()[seen] - observe @ mean
    gain = np.linalg.solve(spread, observe @ prior).T
    covariance = (prior - gain @ observe @ prior).reshape(steps + 1, n, steps + 1, n)
    if whole:
        return mean + gain @ surprise, prior - gain @ observe @ prior
    cost = surprise @ np.linalg.solve(spread, surprise) / 2
    return {
        "lag_covariances": np.einsum("kikj->kij", covariance[1:, :, :-1]),
        "states": (mean + gain @ surprise).reshape(-1, n),
        "covariances": np.einsum("kikj->kij", covariance),
        "cost": cost,
        "log_likelihood": -cost - np.linalg.slogdet(2 * np.pi * spread)[1] / 2,
    }


def in_other_units(problem, seed, offset):
    """The problem in `state_units (x + origin)`, with every other variable rescaled as well.

    Also the units of the states and of the observations, and the origin.
    """
    random, (_, n, p) = np.random.default_rng([seed, 2]), problem["control_matrix"].shape
    m = problem["observations"].shape[1]
    x, z, u = (10 ** random.uniform(-8, 8, size) for size in (n, m, p))
    origin = offset * random.normal(size=n)
    moved = {
        "transition": x[:, None] * problem["transition"] / x,
        "observations": z * (problem["observations"] + problem["observation_matrix"] @ origin),
        "x0": x * (problem["x0"] + origin),
        "observation_cov": np.outer(z, z) * problem["observation_cov"],
        "control_matrix": x[:, None] * problem["control_matrix"] / u,
        "observation_matrix": z[:, None] * problem["observation_matrix"] / x,
        "forcing": x * (problem["forcing"] + origin - problem["transition"] @ origin),
        "model_error_cov": np.outer(u, u) * problem["model_error_cov"],
        "background_cov": np.outer(x, x) * problem["background_cov"],
    }
    return moved, x, z, origin
