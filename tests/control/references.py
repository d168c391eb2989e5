"""Solutions by routes that share nothing with the sweeps."""

import numpy as np


def random_problem(seed, steps=3, n=3, m=2, p=2):
    """The arguments of `track`, every one dense and varying in time."""
    random = np.random.default_rng(seed)

    def definite(count, size):
        factor = random.normal(size=(count, size, size))
        return factor @ factor.mT / size + np.eye(size) / 2

    return {
        "transition": random.normal(size=(steps, n, n)) / np.sqrt(n),
        "observations": random.normal(size=(steps + 1, m)),
        "x0": random.normal(size=n),
        "observation_cov": definite(steps + 1, m),
        "control_weight": definite(steps, p),
        "control_matrix": random.normal(size=(steps, n, p)),
        "observation_matrix": random.normal(size=(steps + 1, m, n)),
        "forcing": random.normal(size=(steps, n)),
    }


def least_squares_system(problem):
    """`A` and `b` such that the cost is `|A u - b|^2 / 2` in the stacked controls."""
    steps, n, p = problem["control_matrix"].shape
    response, free = np.zeros((n, steps * p)), problem["x0"]
    rows, targets = [], []
    for k, observation in enumerate(problem["observations"]):
        seen = ~np.isnan(observation)
        observe = problem["observation_matrix"][k][seen]
        whiten = np.linalg.inv(np.linalg.cholesky(problem["observation_cov"][k][seen][:, seen]))
        rows.append(whiten @ observe @ response)
        targets.append(whiten @ (observation[seen] - observe @ free))
        if k < steps:
            pick = np.eye(p, steps * p, k * p)
            rows.append(np.linalg.cholesky(problem["control_weight"][k]).T @ pick)
            targets.append(np.zeros(p))
            response = problem["transition"][k] @ response + problem["control_matrix"][k] @ pick
            free = problem["transition"][k] @ free + problem["forcing"][k]
    return np.vstack(rows), np.concatenate(targets)


def dense_tracking(problem):
    """The controls, states and cost by one dense least-squares solve."""
    matrix, target = least_squares_system(problem)
    solution = np.linalg.lstsq(matrix, target)[0]
    controls = solution.reshape(len(problem["forcing"]), -1)
    states = [problem["x0"]]
    for k, control in enumerate(controls):
        pushed = problem["control_matrix"][k] @ control + problem["forcing"][k]
        states.append(problem["transition"][k] @ states[-1] + pushed)
    return controls, np.array(states), np.sum((matrix @ solution - target) ** 2) / 2


def kalman_smoother(transition, observations, mean, cov, observation_cov, model_error_cov):
    """Rauch-Tung-Striebel means, with every component observed."""
    predicted, filtered = [], []
    for observation in observations:
        predicted.append((mean, cov))
        gain = cov @ np.linalg.inv(cov + observation_cov)
        mean, cov = mean + gain @ (observation - mean), cov - gain @ cov
        filtered.append((mean, cov))
        mean, cov = transition @ mean, transition @ cov @ transition.T + model_error_cov
    means = [filtered[-1][0]]
    for (mean, cov), (ahead, ahead_cov) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        means.append(mean + cov @ transition.T @ np.linalg.solve(ahead_cov, means[-1] - ahead))
    return np.array(means[::-1])


def central_difference(function, point, direction, step=1e-5):
    """The slope of `function` along a direction, both given as dictionaries of arrays."""
    ahead, behind = (
        function({name: value + h * direction[name] for name, value in point.items()})
        for h in (step, -step)
    )
    return (ahead - behind) / (2 * step)


def random_like(point, seed=0):
    random = np.random.default_rng(seed)
    return {name: random.normal(size=np.shape(value)) for name, value in point.items()}


def inner(left, right):
    return sum(np.sum(left[name] * right[name]) for name in left)


def dense_analysis(transitions, matrices, observations, background, root, covs, error_roots=()):
    """Linear 4D-Var by one dense least-squares solve: the states, their covariance and the cost.

    `root` and `error_roots` are square roots of the covariances. `transitions`, `matrices` (the
    observation operators) and `covs` (the observations') have an entry for each time.
    """
    ends = np.cumsum([factor.shape[1] for factor in (root, *error_roots)])
    free, response = [background], [root @ np.eye(ends[0], ends[-1])]
    for k, transition in enumerate(transitions):
        free.append(transition @ free[-1])
        response.append(transition @ response[-1])
        if len(error_roots):
            response[-1][:, ends[k] : ends[k + 1]] = error_roots[k]
    rows, targets = [np.eye(ends[-1])], [np.zeros(ends[-1])]
    for k, observation in enumerate(observations):
        seen = ~np.isnan(observation)
        whiten = np.linalg.inv(np.linalg.cholesky(covs[k][seen][:, seen]))
        rows.append(whiten @ matrices[k][seen] @ response[k])
        targets.append(whiten @ (observation[seen] - matrices[k][seen] @ free[k]))
    matrix, target, response = np.vstack(rows), np.concatenate(targets), np.array(response)
    solution = np.linalg.lstsq(matrix, target)[0]
    covariances = response @ np.linalg.inv(matrix.T @ matrix) @ response.mT
    cost = np.sum((matrix @ solution - target) ** 2) / 2
    return np.array(free) + response @ solution, covariances, cost
