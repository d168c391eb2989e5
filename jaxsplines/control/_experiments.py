"""Experiments 1 and 2 and example 6.1 of the paper, over many draws of the noise at once."""

from typing import Any, Literal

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
from ._correction._form import is_automatic
from ._correction._regression import correction_matrix
from ._models import Method, forecast
from ._tracking._linear import track

_VARIANCE, _FIRST_WAVE = 1e-3, 1.1


class BurgersExperiments(eqx.Module):
    """The runs of `burgers_experiments`.

    Axes are named `draws`, `2` (experiment 1 with a control for each wave, then experiment 2 with
    one), `weights`, then time and wave. For several levels of noise, an axis `levels` leads in
    whatever has `draws`, and in the results of the methods.

    **Attributes:**

    - `control_weights`: the values of `c`.
    - `truth`, `observations`: the exact Fourier coefficients, and those with noise.
    - `uncontrolled`: the model's free run.
    - `controlled`, `increments`: the optimal path and its forcing `B u`.
    - `correction`, `corrected`: the correction matrix, and the free run of the corrected model.
    - `status`: a `Status` code for each run. Only `ridge="auto"` judges the corrected model.
    """

    control_weights: Float[Array, " weights"]
    truth: Float[Array, "times n"]
    uncontrolled: Float[Array, "times n"]
    observations: Float[Array, "*levels draws times n"]
    controlled: Float[Array, "*levels draws 2 weights times n"]
    increments: Float[Array, "*levels draws 2 weights steps n"]
    correction: Float[Array, "*levels draws 2 weights n n"]
    corrected: Float[Array, "*levels draws 2 weights times n"]
    status: Int[Array, "*levels draws 2 weights"]

    def errors(
        self,
        run: Literal["uncontrolled", "controlled", "corrected"] | Checked,
        *,
        against: Literal["observations", "truth"] | Checked = "observations",
    ) -> Float[np.ndarray, "*levels draws 2 weights steps n"]:
        """A run less the observations or the truth, at every time but the first, in NumPy."""
        require_one_of("run", run, ("uncontrolled", "controlled", "corrected"))
        require_one_of("against", against, ("observations", "truth"))
        target = np.asarray(getattr(self, against))[..., None, None, :, :]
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
        whole, smaller = total(controlled), abs(controlled) < abs(free)
        falls = np.diff(whole[..., rising]) > 0
        falls_by_wave = np.diff(by_wave[..., rising, :], axis=-2) > 0
        holds = {
            "control lowers the error": whole < total(free),
            "control lowers it at every time and wave": smaller.all((-2, -1)),
            "the error falls with c": falls.all(-1),
            "it falls with c in every wave": falls_by_wave.all((-2, -1)),
            "four controls beat one": np.less(*np.moveaxis(whole, -2, 0)),
            "four beat one in every wave": np.less(*np.moveaxis(by_wave, -3, 0)).all(-1),
            "the corrected model is nearer the observations": total(corrected) < total(free),
            "the corrected model is nearer the truth": total(corrected_truth) < total(free_truth),
        }
        return {claim: held.mean(axis=self.status.ndim - 3) for claim, held in holds.items()}


def burgers_experiments(
    key: PRNGKeyArray,
    draws: int | Checked,
    *,
    control_weights: Float[ArrayLike, " weights"] | Given = (1e5, 1e3, 1.0),
    terminal: bool = False,
    noise_sd: Float[ArrayLike, " *levels"] | Given = _VARIANCE**0.5,
    ridge: Float[ArrayLike, ""] | Literal["auto"] | Given = 0.0,
    modes: int | Checked = 4,
    dt: Float[ArrayLike, ""] | Given = 0.2,
    steps: int | Checked = 10,
    method: Method | Checked = "euler",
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
    - `noise_sd`: the standard deviation of the noise drawn. A list, even of one, gives levels that
      scale the same draws, each with `R` its own variance. A bare number keeps the paper's `R`.
    - `ridge`: as for `correction_matrix`.
    - `modes`, `dt`, `steps`, `method`: the number of waves, the time step, the number of steps, and
      the scheme, as for `discretise`.

    **Returns:**

    `BurgersExperiments`.
    """
    given: dict[str, Any] = {} if is_automatic(ridge) else {"ridge": ridge}
    floats = as_floats(control_weights=control_weights, noise_sd=noise_sd, dt=dt, **given)
    counts = as_integer("draws", draws, least=1), as_integer("steps", steps, least=1)
    return _run(key, *counts, LowOrderModel(modes), method, terminal, *floats)


@eqx.filter_jit
def _run(
    key: Array,
    draws: int,
    steps: int,
    model: LowOrderModel,
    method: Method | Checked,
    terminal: bool,
    weights: Array,
    noise_sd: Array,
    dt: Array,
    ridge: Array | None = None,
) -> BurgersExperiments:
    require_shape("control_weights", weights, ("weights",))
    require_shape("noise_sd", noise_sd, (), ("levels",))
    identity, transition = jnp.eye(model.modes, dtype=dt.dtype), model.transition(dt, method=method)
    x0 = _FIRST_WAVE * identity[0]
    truth = burgers_coefficients(dt * jnp.arange(steps + 1, dtype=dt.dtype), model.modes)
    # Controls that do nothing stay at zero, so padding experiment 2 with them changes nothing.
    control_matrices = jnp.stack([identity, jnp.zeros_like(identity).at[:, 0].set(1)])
    options: Any = (
        {"ridge": "auto", "transition": transition} if ridge is None else {"ridge": ridge}
    )

    def run(observations: Array, variance: Any, control_matrix: Array, weight: Array) -> tuple:
        path = track(
            transition,
            observations,
            x0,
            observation_cov=variance,
            control_weight=weight,
            control_matrix=control_matrix,
            terminal=terminal,
        )
        correction = correction_matrix(path.states, path.increments, **options)
        corrected = forecast(transition + correction.matrix, x0, steps)
        status = first_failure(
            (path.status != Status.OK, path.status),
            (correction.status != Status.OK, correction.status),
            (~jnp.isfinite(corrected).all(), Status.DIVERGED),
        )
        return path.states, path.increments, correction.matrix, corrected, status

    every_case = jax.vmap(jax.vmap(run, (None, None, None, 0)), (None, None, 0, None))
    noise = jax.random.normal(key, (draws, *truth.shape), dt.dtype)

    def at_level(sd: Array, variance: Any) -> tuple:
        observations = truth[None] + sd * noise
        runs = map_batch(lambda z: every_case(z, variance, control_matrices, weights), observations)
        return observations, *runs

    if noise_sd.ndim == 0:
        runs = at_level(noise_sd, _VARIANCE)
    else:
        runs = jax.lax.map(lambda sd: at_level(sd, sd**2), noise_sd)
    return BurgersExperiments(weights, truth, forecast(transition, x0, steps), *runs)
