"""Experiments 1 and 2 and example 6.1 of the paper, over many draws of the noise at once."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._errors import require_one_of
from .._numerics._arrays import Checked, Given, as_floats, as_integer, require_shape
from .._numerics._batching import map_batch
from .._status import Status, first_failure
from ._burgers import LowOrderModel, burgers_coefficients
from ._correction import correction_matrix
from ._models import forecast
from ._tracking import track

_MODES, _STEPS, _DT, _VARIANCE = 4, 10, 0.2, 1e-3
_X0 = (1.1, 0.0, 0.0, 0.0)


class BurgersExperiments(eqx.Module):
    """The runs of `burgers_experiments`.

    Axes are named `draws`, `2` (experiment 1 with four controls, then experiment 2 with one),
    `weights`, then time and wave.

    **Attributes:**

    - `control_weights`: the values of `c`.
    - `truth`, `observations`: the exact Fourier coefficients, and those with noise.
    - `uncontrolled`: the model's free run.
    - `controlled`, `increments`: the optimal path and its forcing `B u`.
    - `correction`, `corrected`: the correction matrix, and the free run of the corrected model.
    - `status`: a `Status` code for each run.
    """

    control_weights: Float[Array, " weights"]
    truth: Float[Array, "11 4"]
    uncontrolled: Float[Array, "11 4"]
    observations: Float[Array, "draws 11 4"]
    controlled: Float[Array, "draws 2 weights 11 4"]
    increments: Float[Array, "draws 2 weights 10 4"]
    correction: Float[Array, "draws 2 weights 4 4"]
    corrected: Float[Array, "draws 2 weights 11 4"]
    status: Int[Array, "draws 2 weights"]

    def errors(
        self,
        run: Literal["uncontrolled", "controlled", "corrected"] | Checked,
        *,
        against: Literal["observations", "truth"] | Checked = "observations",
    ) -> Float[np.ndarray, "draws 2 weights 10 4"]:
        """A run less the observations or the truth, at times 1 to 10, in NumPy."""
        require_one_of("run", run, ("uncontrolled", "controlled", "corrected"))
        require_one_of("against", against, ("observations", "truth"))
        target = np.asarray(getattr(self, against)).reshape(-1, 1, 1, *self.truth.shape)
        difference = np.asarray(getattr(self, run)) - target
        return np.broadcast_to(difference, self.controlled.shape)[..., 1:, :]

    def claims(self) -> dict[str, np.ndarray]:
        """The share of draws in which each of the paper's claims holds, in NumPy.

        Each share has those of the axes `(2, weights)` that its claim does not compare across.
        """
        free, controlled, corrected = map(self.errors, ("uncontrolled", "controlled", "corrected"))
        free_truth, corrected_truth = (
            self.errors(run, against="truth") for run in ("uncontrolled", "corrected")
        )

        def total(errors: np.ndarray) -> np.ndarray:
            return np.sum(errors**2, axis=(-2, -1))

        by_wave, rising = np.sum(controlled**2, axis=-2), np.argsort(self.control_weights)
        falls = np.diff(total(controlled)[:, :, rising], axis=2) > 0
        falls_by_wave = np.diff(by_wave[:, :, rising], axis=2) > 0
        holds = {
            "control lowers the error": total(controlled) < total(free),
            "control lowers it at every time and wave": (abs(controlled) < abs(free)).all((3, 4)),
            "the error falls with c": falls.all(2),
            "it falls with c in every wave": falls_by_wave.all((2, 3)),
            "four controls beat one": total(controlled[:, 0]) < total(controlled[:, 1]),
            "four beat one in every wave": (by_wave[:, 0] < by_wave[:, 1]).all(2),
            "the corrected model is nearer the observations": total(corrected) < total(free),
            "the corrected model is nearer the truth": total(corrected_truth) < total(free_truth),
        }
        return {claim: held.mean(axis=0) for claim, held in holds.items()}


def burgers_experiments(
    key: PRNGKeyArray,
    draws: int | Checked,
    *,
    control_weights: Float[ArrayLike, " weights"] | Given = (1e5, 1e3, 1.0),
    terminal: bool = False,
    noise_sd: Float[ArrayLike, ""] | Given = _VARIANCE**0.5,
    ridge: Float[ArrayLike, ""] | Given = 0.0,
) -> BurgersExperiments:
    """Repeat the experiments of Lakshmivarahan, Lewis and Phan (2013) in one batched call.

    LOM(4) takes ten Euler steps of 0.2 from the wrong state `(1.1, 0, 0, 0)`. It tracks the exact
    coefficients plus noise with `R = 0.001 I` and `C = c I`, once with `B = I` and once with `B` a
    column of ones, and each path then yields a correction matrix.

    **Arguments:**

    - `key`: the source of the noise.
    - `draws`: how many sets of observations to draw. Every run sees the same sets.
    - `control_weights`: the values of `c`.
    - `terminal`: as for `track`, but by default the paper's end condition.
    - `noise_sd`: the standard deviation of the noise drawn; `R` stays as it is.
    - `ridge`: as for `correction_matrix`.

    **Returns:**

    `BurgersExperiments`.
    """
    floats = as_floats(control_weights=control_weights, noise_sd=noise_sd, ridge=ridge)
    return _run(key, as_integer("draws", draws, least=1), terminal, *floats)


@eqx.filter_jit
def _run(
    key: Array, draws: int, terminal: bool, weights: Array, noise_sd: Array, ridge: Array
) -> BurgersExperiments:
    require_shape("control_weights", weights, ("weights",))
    require_shape("noise_sd", noise_sd, ())
    dtype = weights.dtype
    x0, transition = jnp.asarray(_X0, dtype), LowOrderModel(_MODES).transition(dtype.type(_DT))
    truth = burgers_coefficients(_DT * jnp.arange(_STEPS + 1, dtype=dtype), _MODES)
    observations = truth[None] + noise_sd * jax.random.normal(key, (draws, *truth.shape), dtype)
    # Controls that do nothing stay at zero, so padding experiment 2 with three changes nothing.
    identity = jnp.eye(_MODES, dtype=dtype)
    control_matrices = jnp.stack([identity, jnp.zeros_like(identity).at[:, 0].set(1)])

    def run(observations: Array, control_matrix: Array, weight: Array) -> tuple[Array, ...]:
        path = track(
            transition,
            observations,
            x0,
            observation_cov=_VARIANCE,
            control_weight=weight,
            control_matrix=control_matrix,
            terminal=terminal,
        )
        correction = correction_matrix(path.states, path.increments, ridge=ridge)
        corrected = forecast(transition + correction.matrix, x0, _STEPS)
        status = first_failure(
            (path.status != Status.OK, path.status),
            (correction.status != Status.OK, correction.status),
            (~jnp.isfinite(corrected).all(), Status.DIVERGED),
        )
        return path.states, path.increments, correction.matrix, corrected, status

    every_case = jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None))
    runs = map_batch(lambda one: every_case(one, control_matrices, weights), observations)
    return BurgersExperiments(weights, truth, forecast(transition, x0, _STEPS), observations, *runs)
