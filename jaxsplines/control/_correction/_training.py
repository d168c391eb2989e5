"""The correction matrix fitted end to end, through the run of the corrected model."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics._arrays import Checked, Given, as_flags, require_shape
from .._numerics._implicit import implicit, jvp_of
from .._status import Status, first_failure
from ._arguments import all_finite
from ._correction import Correction, Structure, allowed_entries, window_of_step
from ._krylov import solve_symmetric
from ._minimise import Minimum, Objective, Search, minimise
from ._problem import ControlProblem, Covariance, Inputs, float_trees, solve_with


def train_correction(
    transition: Float[ArrayLike, "... n n"] | Given,
    observations: Float[ArrayLike, "times m"] | Given,
    x0: Float[ArrayLike, " n"] | Given,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    observation_matrix: Float[ArrayLike, "... m n"] | Given | None = None,
    forcing: Float[ArrayLike, "... n"] | Given | None = None,
    ridge: Float[ArrayLike, ""] | Given = 0.0,
    structure: Structure | Checked = "full",
    mask: Bool[ArrayLike, "n n"] | Given | None = None,
    windows: int | Checked | None = None,
    initial_matrix: Float[ArrayLike, "... n n"] | Given | None = None,
    optimizer: optax.GradientTransformation | Checked | None = None,
    max_steps: int | Checked = 1000,
    tolerance: float | Checked | None = None,
) -> Correction:
    """Find the `S` for which the free run of `transition + S` best fits the observations.

    `correction_matrix` fits each step on its own, and its errors compound in a run. This minimises
    the run's own `sum e[k]' R^-1 e[k] / 2 + ridge |S|^2 / 2`. Derivatives are implicit, and need a
    minimum that is unique nearby, which a ridge provides.

    **Arguments:**

    - `ridge`: the inverse of a prior variance for each entry of `S`.
    - `structure`, `mask`, `windows`: as for `correction_matrix`.
    - `initial_matrix`: the first guess, shaped as the result's `matrix`; zero if omitted.
    - `optimizer`, `max_steps`, `tolerance`: as for `four_d_var`.
    - The rest are as for `track`.

    **Returns:**

    A `Correction`, at a local minimum.
    """
    trees = {
        "observations": observations,
        "x0": x0,
        "observation_cov": observation_cov,
        "forcing": forcing,
        "transition": transition,
        "ridge": ridge,
    }
    arrays = {"observation_matrix": observation_matrix, "initial_matrix": initial_matrix}
    floats = float_trees(x0, trees, arrays, missing=["observations"])
    ridge, guess = floats.pop("ridge"), floats.pop("initial_matrix")
    search = Search(optimizer, max_steps, tolerance).checked()
    mask = None if mask is None else as_flags("mask", mask)
    options = _Form(ridge, guess, structure, mask, windows), search
    return solve_with(_train, None, Inputs(**floats), True, *options, search=_search)


class _Training(Objective):
    """The unknowns are the entries of each sub-window's `S`."""

    allowed: Array
    window: Array

    def matrices(self, point: Array) -> Array:
        return jnp.where(self.allowed, point.reshape(self.allowed.shape), 0)

    def corrected(self, point: Array) -> ControlProblem:
        drives = self.problem.drives
        transitions = drives.args + self.matrices(point)[self.window]
        return replace(self.problem, drives=replace(drives, args=transitions))

    def run(self, point: Array) -> Array:
        return self.corrected(point).run(self.problem.x0, self.problem.first_controls)

    def pull_back(self, point: Array, states: Array, weighted: Array) -> tuple[Array, Array]:
        costates = self.corrected(point).costates(states, weighted)
        each_step = costates[1:, :, None] * states[:-1, None]
        gradient = jax.ops.segment_sum(each_step, self.window, len(self.allowed))
        return self.matrices(gradient).ravel(), costates


class _Form(NamedTuple):
    """The user's choices for the matrix."""

    ridge: Any
    guess: Array | None
    structure: Structure | Checked
    mask: Array | None
    windows: int | Checked | None


def _pose_training(problem: ControlProblem, form: _Form) -> tuple[_Training, Array]:
    """The objective, and the first guess."""
    ridge, guess, structure, mask, windows = form
    require_shape("ridge", ridge, ())
    steps, size = problem.drives.forcing.shape
    window, shape = jnp.asarray(window_of_step(steps, windows)), (int(windows or 1), size, size)
    allowed = jnp.broadcast_to(allowed_entries(size, structure, mask), shape)
    start = jnp.zeros(shape, ridge.dtype)
    if guess is not None:
        require_shape("initial_matrix", guess, shape[1:], shape)
        start = jnp.where(allowed, guess.reshape(-1, size, size), 0)
    status = first_failure(
        (~all_finite(ridge, guess), Status.INVALID_INPUT),
        (problem.status != Status.OK, problem.status),
        (ridge < 0, Status.INDEFINITE),
    )
    # Entries that are ruled out cost something too, which keeps the Hessian regular.
    weight = jnp.where(allowed, ridge, 1).ravel()
    return _Training(replace(problem, status=status), weight, allowed, window), start.ravel()


def _search(problem: ControlProblem, form: _Form, search: Search) -> Minimum:
    return minimise(*_pose_training(problem, form), search)


def _train(problem: ControlProblem, form: _Form, _: Search, found: Minimum) -> Correction:
    training = _pose_training(problem, form)[0]
    status, window = training.problem.status, training.window
    point = implicit(found.point, (training, found.scale), _change_of_minimum)
    matrices = training.matrices(point)
    return Correction(
        matrices[0] if form.windows is None else matrices,
        matrices[window],
        training.evaluate(point).value,
        jnp.where(status == Status.OK, found.status, status),
    )


def _change_of_minimum(point: Array, given: tuple, change: tuple) -> Array:
    training, scale = given
    drift = jvp_of(lambda training: training.evaluate(point).gradient, training, change[0])
    _, hessian = jax.linearize(lambda point: training.evaluate(point).gradient, point)
    return jax.lax.custom_linear_solve(
        hessian,
        -drift,
        lambda product, right: solve_symmetric(product, right, scale),
        symmetric=True,
    )
