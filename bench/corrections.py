"""How well a correction forecasts when the data choose its ridge.

Run `python -m bench.corrections [draws]`. Errors are RMS distances from the true coefficients, over
steps 1 to 10 (the window) and 11 to 20 (after it). Observations have noise of variance 0.001.
Training on 16 trajectories is slow, so it gets a twentieth of the draws.
"""

import sys
from functools import partial
from itertools import product

import jax
import numpy as np
from jaxtyping import Array

from jaxsplines import Status, control, map_batch

VARIANCE, STEPS, DT = 1e-3, 10, 0.2
METHODS = ("regression", "regression, no growth", "training")


def learn(method: str, transition: Array, x0: Array, seen: Array) -> tuple[Array, Array]:
    """The corrected run over two windows, from the trajectories `seen`, and the status."""
    noise = {"observation_cov": VARIANCE}
    if method == "training":
        fit = control.train_correction(transition, seen, x0, **noise, ridge="auto", many=True)
    else:
        paths = jax.vmap(lambda z: control.track(transition, z, x0, **noise, control_weight=1e3))(
            seen
        )
        limit = 1 if "no growth" in method else None
        fit = control.correction_matrix(
            paths.states, paths.increments, ridge="auto", transition=transition, max_growth=limit
        )
    return control.forecast(transition + fit.matrix, x0, 2 * STEPS), fit.status


def errors(runs: Array, truth: Array) -> np.ndarray:
    """In the window and after it, along a last axis."""
    squares = (np.asarray(runs) - np.asarray(truth))[..., 1:, :] ** 2
    return np.sqrt(squares.reshape(*squares.shape[:-2], 2, -1).mean(axis=-1))


def main(draws: int = 200) -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        "scheme, waves, trajectories, method: median error (uncorrected) and share of draws nearer"
    )
    for method, count, modes in product(METHODS, (1, 16), (4, 8, 16)):
        truth = control.burgers_coefficients(DT * np.arange(2 * STEPS + 1), modes)
        runs = max(draws // 20, 1) if (method, count) == ("training", 16) else draws
        noise = np.random.default_rng(0).normal(size=(runs, count, STEPS + 1, modes))
        seen, x0 = np.asarray(truth[: STEPS + 1]) + VARIANCE**0.5 * noise, 1.1 * np.eye(modes)[0]

        # Searches of unequal length are quicker one at a time.
        @jax.jit
        def study(transition: Array, seen: Array, x0: Array, method: str = method) -> tuple:
            return map_batch(partial(learn, method, transition, x0), seen, chunk_size=1)

        for scheme in "euler", "midpoint":
            transition = control.LowOrderModel(modes).transition(DT, method=scheme)
            runs, status = study(transition, seen, x0)
            found, free = (
                errors(runs, truth),
                errors(control.forecast(transition, x0, 2 * STEPS), truth),
            )
            median, nearer = np.median(found, axis=0), np.mean(found < free, axis=0)
            print(
                f"{scheme:8} {modes:2} {count:2} {method:21}",
                *(
                    f"{when} {median[i]:.3f} ({free[i]:.3f}) {nearer[i]:6.1%} "
                    for i, when in enumerate(["window", "after"])
                ),
                f"OK {np.mean(status == Status.OK):6.1%}",
                f"OK but further: {np.sum((status == Status.OK) & ~(found < free)[:, 0])}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
