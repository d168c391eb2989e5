"""The correction matrix fitted end to end, through the runs of the corrected model."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics._arrays import Checked, Given, as_flags, as_switch, require_shape
from ..._numerics._compiling import quick_jit
from ..._numerics._implicit import frozen, implicit, jvp_of
from ..._numerics._linalg import matmul, matvec
from ..._status import Status, first_failure
from .._arguments import all_finite, at_time
from .._isolation import isolated
from .._krylov import solve_symmetric
from .._minimise._driver import Minimum, Search, minimise
from .._minimise._objective import Objective
from .._problem._builder import Inputs, Posed, as_args, build_problem, pose, required
from .._problem._covariance import Covariance, InverseCovariance
from .._problem._layout import float_trees
from .._problem._mechanics import ControlProblem
from .._problem._operators import Map, Operators
from ._form import Correction, Form, Structure, is_automatic
from ._scoring import Choice, Judge, choose_ridge, growth_of, restraint

# An unstable model bends the cost into a narrow valley, which takes thousands of cheap steps.
_MOST_STEPS = 20_000
# The ridges tried: entries of `S` from about 0.001 to 1. Rough fits are enough to compare them.
_RIDGES = 10.0 ** np.arange(6, -1, -1)
_TRIAL_STEPS, _TRIAL_TOLERANCE = 200, 1e-3


def train_correction(
    transition: Float[ArrayLike, "... n n"] | Map | Given,
    observations: Float[ArrayLike, "*runs times m"] | Given,
    x0: Float[ArrayLike, "*runs n"] | Given,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    observation_matrix: Float[ArrayLike, "... m n"] | Given | None = None,
    forcing: Float[ArrayLike, "... n"] | Given | None = None,
    ridge: Float[ArrayLike, ""] | Literal["auto"] | Given = 0.0,
    structure: Structure | Checked = "full",
    mask: Bool[ArrayLike, "n n"] | Given | None = None,
    windows: int | Checked | None = None,
    initial_matrix: Float[ArrayLike, "... n n"] | Given | None = None,
    optimizer: optax.GradientTransformation | Checked | None = None,
    max_steps: int | Checked | None = None,
    tolerance: float | Checked | None = None,
    many: bool = False,
    max_growth: Float[ArrayLike, ""] | Given | None = None,
    model_args: Any = None,
) -> Correction:
    """Find the `S` for which the free run of the corrected model best fits the observations.

    `correction_matrix` fits each step on its own, and its errors compound in a run. This minimises
    the run's own `sum e[k]' R^-1 e[k] / 2 + ridge |S|^2 / 2`. Derivatives are implicit, and need a
    minimum that is unique nearby, which a ridge provides.

    **Arguments:**

    - `transition`: matrices as for `track`, or a function from state to state. A corrected step is
      then `transition(x) + S x`.
    - `ridge`: the inverse of a prior variance for each entry of `S`; or `"auto"` for the one that
      best forecasts held-out trajectories, or held-out times of a single one.
    - `structure`, `mask`, `windows`, `max_growth`: as for `correction_matrix`.
    - `initial_matrix`: the first guess, shaped as the result's `matrix`; zero if omitted.
    - `optimizer`, `tolerance`, `model_args`: as for `four_d_var`.
    - `max_steps`: the most steps to take; 20,000 if omitted.
    - `many`: whether `observations` and `x0` have a leading axis of trajectories, which share `S`
      and the other arguments. One vector `x0` starts them all. Pad short ones with NaN.
    - The rest are as for `track`.

    **Returns:**

    A `Correction`, at a local minimum.
    """
    function = transition if callable(transition) else None
    if function is None and model_args is not None:
        raise ValueError("`model_args` need a `transition` that is a function")
    trees = {"observations": observations, "x0": x0, "observation_cov": observation_cov}
    arrays = {} if function else {"transition": transition}
    arrays |= {} if is_automatic(ridge) else {"ridge": ridge}
    for name, value in (trees | arrays).items():
        required(name, value)
    arrays |= {"observation_matrix": observation_matrix, "initial_matrix": initial_matrix}
    arrays |= {"max_growth": max_growth}
    floats = float_trees(x0, trees | {"forcing": forcing}, arrays, missing=["observations"])
    mask = None if mask is None else as_flags("mask", mask)
    form = Form(floats.pop("ridge", None), floats.pop("max_growth"), structure, mask, windows)
    search = Search(optimizer, _MOST_STEPS if max_steps is None else max_steps, tolerance).checked()
    guess = floats.pop("initial_matrix")
    inputs = Inputs(**floats, model_args=as_args("model_args", model_args))
    operators = None if function is None else Operators(function)
    posed = _pose_runs(operators, inputs, as_switch("many", many))
    # The search is compiled apart, so a call and its gradient trace and compile it once.
    return _finish(posed, form, guess, _search(*frozen((posed, form, guess, search))))


@eqx.filter_jit
def _pose_runs(operators: Operators | None, inputs: Inputs, many: bool) -> Posed:
    """The problem, with a row of `x0` and of `observations` for each run."""
    observations, x0 = inputs.observations, inputs.x0
    if not many:
        observations, x0 = jax.tree.map(lambda leaf: leaf[None], (observations, x0))
    shape = jax.tree.leaves(observations)[0].shape
    if len(shape) < 2 or shape[0] < 1 or shape[1] < 2:
        raise ValueError(
            f"`observations` needs rows for the times 0 to N >= 1, not {shape[1 - many :]}"
        )
    if many and eqx.is_array(x0) and x0.ndim < 2:
        x0 = jnp.broadcast_to(x0, (shape[0], *x0.shape))
    if any(leaf.shape[:1] != shape[:1] for leaf in jax.tree.leaves((x0, observations))):
        raise ValueError(f"`x0` and `observations` must both hold the {shape[0]} trajectories")

    def pose_run(observations: Any, x0: Any) -> Posed:
        return pose(operators, inputs._replace(observations=observations, x0=x0))

    if operators is None and inputs.transition.ndim == 0:
        size = sum(leaf[0].size for leaf in jax.tree.leaves(x0))
        inputs = inputs._replace(transition=jnp.diag(jnp.full(size, inputs.transition)))
    first = pose_run(*at_time((observations, x0), 0))
    observations, x0 = jax.vmap(lambda *run: pose_run(*run).inputs[:2])(observations, x0)
    return first._replace(inputs=first.inputs._replace(observations=observations, x0=x0))


def _corrected_step(model: Any, state: Array, control: None, args: tuple) -> Array:
    return model(state, control, args[0]) + matvec(args[1], state)


class _Training(Objective):
    """The unknowns are the entries of each sub-window's `S`.

    The problem has a row of `x0` for each run, and holds their data end to end, as states are here.
    """

    allowed: Bool[Array, "windows n n"]
    window: Array

    @staticmethod
    def of(posed: Posed, form: Form, guess: Array | None) -> tuple["_Training", Array]:
        """The objective, and the first guess."""
        operators, inputs, layout = posed

        def build(observations: Array, x0: Array) -> ControlProblem:
            run = inputs._replace(observations=observations, x0=x0)
            return build_problem(operators, run, layout, terminal=True)

        form.check_shapes()
        runs = eqx.filter_vmap(build)(inputs.observations, inputs.x0)
        problem = build(inputs.observations[0], inputs.x0[0])
        steps, size = problem.drives.forcing.shape
        window, shape = form.window_of_step(steps), (int(form.windows or 1), size, size)
        allowed = jnp.broadcast_to(form.allowed(size), shape)
        start = jnp.zeros(shape, inputs.x0.dtype)
        if guess is not None:
            require_shape("initial_matrix", guess, shape[1:], shape)
            start = jnp.where(allowed, guess.reshape(-1, size, size), 0)
        status = first_failure(
            (~all_finite(form.ridge, guess) | ~form.has_valid_limit(), Status.INVALID_INPUT),
            (runs.status.any(), runs.status.max()),
            (form.ridge is not None and form.ridge < 0, Status.INDEFINITE),
        )
        data = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), runs.data)
        problem = replace(problem, x0=inputs.x0, data=data, status=status)
        return _Training(problem, start.ravel(), allowed, jnp.asarray(window)), start.ravel()

    def with_ridge(self, ridge: Array) -> "_Training":
        # Entries that are ruled out cost something too, which keeps the Hessian regular.
        return replace(self, weight=jnp.where(self.allowed, ridge, 1).ravel())

    def keeping(self, kept: Bool[Array, "runs steps"]) -> "_Training":
        """Without the observations that follow the other steps."""
        present = self.problem.data.precision.present
        present &= jnp.pad(kept, ((0, 0), (1, 0))).reshape(-1, 1)
        return eqx.tree_at(lambda self: self.problem.data.precision.present, self, present)

    def by_run(self, rows: Any) -> Any:
        runs = len(self.problem.x0)
        return jax.tree.map(lambda leaf: leaf.reshape(runs, -1, *leaf.shape[1:]), rows)

    def matrices(self, point: Array) -> Array:
        return jnp.where(self.allowed, point.reshape(self.allowed.shape), 0)

    def corrected(self, point: Array) -> ControlProblem:
        problem, matrices = self.problem, self.matrices(point)[self.window]
        operators, drives = problem.operators, problem.drives
        if operators.model is None:
            return replace(problem, drives=replace(drives, args=drives.args + matrices))
        operators = replace(operators, model=eqx.Partial(_corrected_step, operators.model))
        return replace(
            problem, operators=operators, drives=replace(drives, args=(drives.args, matrices))
        )

    def run(self, point: Array) -> Array:
        run = jax.vmap(self.corrected(point).run, (0, None))
        return run(self.problem.x0, self.problem.first_controls).reshape(-1, self.allowed.shape[1])

    def pull_back(self, point: Array, states: Array, weighted: Array) -> tuple[Array, Array]:
        corrected, runs = self.corrected(point), self.by_run((self.problem.data, states, weighted))
        costates = jax.vmap(lambda data, *run: replace(corrected, data=data).costates(*run))(*runs)
        outer = jax.vmap(lambda later, now: matmul(later.T, now), in_axes=1)
        each_step = outer(costates[:, 1:], runs[1][:, :-1])
        gradient = jax.ops.segment_sum(each_step, self.window, len(self.allowed))
        return self.matrices(gradient).ravel(), costates.reshape(states.shape)

    def restrained(self, point: Array, form: Form, ridge: Array) -> Array:
        """The matrices, changed if they can and must be to meet the limit on growth."""
        matrices, model = self.matrices(point), self.problem.steady_transition
        if form.max_growth is None or model is None or not form.is_full or len(matrices) > 1:
            return matrices
        # Each state counts as much as the observations that follow it.
        precision, states = self.problem.data.precision, self.by_run(self.run(point))[:, :-1]
        sharpness = jax.vmap(InverseCovariance.sharpness)(precision)
        weights = self.by_run(jnp.mean(sharpness**2, axis=1))[:, 1:, None]
        rows = (states * frozen(jnp.sqrt(weights))).reshape(-1, states.shape[2])
        support = matmul(rows.T, rows) + ridge * jnp.eye(rows.shape[1], dtype=rows.dtype)
        return matrices + restraint(model + matrices[0], support, form.max_growth)[None]

    def judge(self, form: Form) -> Judge:
        present, dtype = self.problem.data.precision.present, self.weight.dtype
        counts = self.by_run(present.sum(axis=1, dtype=dtype))[:, 1:]
        negligible = float(jnp.finfo(dtype).eps) ** 0.5
        return Judge(self.squares, self.growth, counts, form.max_growth, negligible)

    def squares(self, matrices: Array) -> Float[Array, "runs steps"]:
        errors = self.problem.errors(self.run(matrices.ravel()))
        return self.by_run(jnp.sum(errors * self.problem.weigh(errors), axis=1))[:, 1:]

    def growth(self, matrices: Array) -> Array:
        problem = self.corrected(matrices.ravel())
        if problem.operators.model is None:
            return growth_of(problem.drives.args)
        slopes, runs = jax.vmap(jax.jacrev(problem.operators.step)), self.run(matrices.ravel())
        return jax.lax.map(
            lambda states: growth_of(slopes(states[:-1], problem.drives.args)), self.by_run(runs)
        ).max()


class _Found(NamedTuple):
    minimum: Minimum
    choice: Choice | None


@quick_jit
def _search(posed: Posed, form: Form, guess: Array | None, search: Search) -> _Found:
    training, start = _Training.of(posed, form, guess)
    if form.ridge is not None:
        return _Found(minimise(training.with_ridge(form.ridge), start, search), None)

    def trial(ridge: Array, kept: Array, start: Array) -> tuple[Array, Array]:
        part = training.with_ridge(ridge).keeping(kept)
        point = minimise(part, start, Search(None, _TRIAL_STEPS, _TRIAL_TOLERANCE)).point
        return part.restrained(point, form, ridge), point

    ridges = jnp.asarray(_RIDGES, start.dtype)
    choice = choose_ridge(training.judge(form), trial, ridges, start, patience=1)
    return _Found(minimise(training.with_ridge(choice.ridge), choice.point, search), choice)


@quick_jit
@isolated
def _finish(posed: Posed, form: Form, guess: Array | None, found: _Found) -> Correction:
    minimum, choice = found
    ridge, held_out = (form.ridge, None) if choice is None else choice[:2]
    training = _Training.of(posed, form, guess)[0].with_ridge(ridge)
    point = implicit(minimum.point, (training, minimum.scale), _change_of_minimum)
    matrices = training.restrained(point, form, ridge)
    scores, judged = frozen(training).judge(frozen(form)).verdict(frozen(matrices), held_out)
    status = first_failure(
        (training.problem.status != Status.OK, training.problem.status),
        (minimum.status != Status.OK, minimum.status),
        (True, judged),
    )
    cost = training.evaluate(matrices.ravel()).value
    return Correction(*form.shown(matrices, len(training.window)), cost, status, ridge, **scores)


def _change_of_minimum(point: Array, given: tuple, change: tuple) -> Array:
    training, scale = given
    drift = jvp_of(lambda training: training.evaluate(point).gradient, training, change[0])
    _, hessian = jax.linearize(lambda point: training.evaluate(point).gradient, point)
    solve = partial(solve_symmetric, scale=scale)
    return jax.lax.custom_linear_solve(hessian, -drift, solve, symmetric=True)
