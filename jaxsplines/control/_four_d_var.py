"""4D-Var, the minimum principle with a free initial state: section 2c of the paper.

Each window is searched in the control variable `v`:

    x[0] = background + L v[0],    model error[k] = L[k] v[k + 1],    J = |v|^2 / 2 + misfit

No covariance of the state is inverted, so each may be singular. A variable without a prior is
its own control variable, measured from the first guess, and has no term in `|v|^2`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._numerics._arrays import Checked, Given, as_integer
from .._numerics._implicit import frozen, implicit, jvp_of
from .._status import Status, first_failure
from ._arguments import all_finite, at_time, require_key
from ._krylov import conjugate_gradients, inner, solve_symmetric
from ._minimise._driver import Minimum, Search, minimise
from ._minimise._objective import Objective
from ._problem._builder import Inputs, solve_with
from ._problem._covariance import Covariance, InverseCovariance, Root
from ._problem._mechanics import ControlProblem, Prior
from ._problem._operators import Adjoint, Map, Operators


class Analysis(eqx.Module):
    """The result of `four_d_var`. `NOT_CONVERGED` leaves the last iterate; other failures, NaN.

    States are shaped as `x0`, with a leading axis for time. In cycling, each time is reported by
    the window that used its observations, and `cost` and `steps` are sums over the windows.

    **Attributes:**

    - `states`: the run from the best initial state, which is `states[0]`; `(N + 1, n)`.
    - `increments`: the model error at each step; zero unless the constraint is weak; `(N, n)`.
    - `cost`: the minimum.
    - `status`: a `Status` code; in cycling, `OK` only if every window's is.
    - `steps`: the minimiser's steps, or the outer loops of incremental 4D-Var.
    - `forecasts`: in cycling, the runs from the backgrounds, before they met those observations.
    - `window_status`: in cycling, the `Status` code of each window.
    """

    states: Any
    increments: Any
    cost: Float[Array, "..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    forecasts: Any = None
    window_status: Int[Array, "..."] | None = None


def four_d_var(
    model: Map | Checked,
    observations: Float[ArrayLike, "times m"] | Given,
    x0: Float[ArrayLike, " n"] | Given,
    *,
    observation_cov: Float[ArrayLike, "..."] | Covariance | Given,
    background: Float[ArrayLike, " n"] | Given | None = None,
    background_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    model_error_cov: Float[ArrayLike, "..."] | Covariance | Given | None = None,
    observation_operator: Map | Checked | None = None,
    forcing: Float[ArrayLike, "... n"] | Given | None = None,
    terminal: bool = True,
    model_adjoint: Adjoint | Checked | None = None,
    observation_adjoint: Adjoint | Checked | None = None,
    optimizer: optax.GradientTransformation | Checked | None = None,
    max_steps: int | Checked = 1000,
    tolerance: float | Checked | None = None,
    model_args: Any = None,
    observation_args: Any = None,
    incremental: bool = False,
    max_inner_steps: int | Checked | None = None,
    window: int | Checked | None = None,
    shift: int | Checked | None = None,
    key: PRNGKeyArray | Checked | None = None,
) -> Analysis:
    """Find the initial state whose run best fits the observations and a background.

    The search is in `v`, where `x[0] = background + L v` and `L L'` is its covariance, so it does
    not depend on units. The gradient comes from the costate recursion of `adjoint_run`. Derivatives
    of the result are implicit; they alone need JAX to differentiate `model` when you give its
    adjoint.

    A covariance is a number, a diagonal, a matrix, one matrix a time, or a `Covariance`. Those of
    the background and the model error may be singular.

    **Arguments:**

    - `x0`: the first guess: a vector, a field of any shape, or a pytree of them. A complex entry is
      two variables, each with the variance given for it. Integer and boolean leaves that the model
      keeps so are carried through it, and never adjusted.
    - `background`, `background_cov`: a prior state, `x0` if omitted, and its covariance. A
      variable has no prior if its variance on a diagonal is infinite, or if both are omitted.
    - `model_error_cov`: makes the constraint weak, with errors of this covariance added each step.
    - `optimizer`: an Optax optimiser to use in place of L-BFGS. It works on `v`.
    - `max_steps`: the most steps, or outer loops, to take in a window.
    - `tolerance`: the error allowed, as a share of the change from the background. The default is
      4e-10 in float64 and 7e-5 in float32. The search also ends where rounding leaves no progress.
    - `incremental`: minimise by Gauss-Newton outer loops, with conjugate gradients inside.
    - `max_inner_steps`: the most steps of conjugate gradients in one loop; by default up to 1000.
    - `window`, `shift`: cycle, with windows of `window` steps that start `shift` steps apart (by
      default, end to end). Each takes its background from the analysis before it, and uses only
      the observations that no earlier window has.
    - `key`: a random key. The background, the observations and the model are then given random
      errors of their covariances, so that `vmap` over keys samples the analysis's uncertainty.
    - The rest are as for `adjoint_run`.

    **Returns:**

    An `Analysis`, at a local minimum.
    """
    if background is not None and background_cov is None:
        raise ValueError("give both `background` and `background_cov`, or only the covariance")
    cycling = ()
    if window is not None:
        if background_cov is None:
            raise ValueError("cycling with `window` needs a `background_cov`")
        length = as_integer("window", window, least=1)
        stride = length if shift is None else as_integer("shift", shift, least=1)
        if stride > length:
            raise ValueError(f"a `shift` of {stride} would skip data between windows of {length}")
        cycling = length, stride
    elif shift is not None:
        raise ValueError("`shift` needs a `window`")
    if key is not None:
        require_key(key)
    inputs = Inputs(
        observations=observations,
        x0=x0,
        observation_cov=observation_cov,
        background=background,
        background_cov=jnp.inf if background_cov is None else background_cov,
        model_error_cov=model_error_cov,
        forcing=forcing,
        model_args=model_args,
        observation_args=observation_args,
    )
    operators = Operators(model, observation_operator, model_adjoint, observation_adjoint)
    search = Search(optimizer, max_steps, tolerance, incremental, max_inner_steps).checked()
    options = search, background is not None, cycling, key
    return solve_with(_analyse, operators, inputs, terminal, *options, search=_search)


def _search(
    problem: ControlProblem, search: Search, guessed: bool, cycling: tuple, key: Any
) -> Minimum | None:
    """The minimum of a single window. In cycling, each search needs the analysis before it."""
    if search.incremental:
        problem.operators.require_tangents()
    if cycling:
        return None
    objective = Window.of(problem if key is None else perturbed(problem, key)[0])
    return minimise(objective, objective.first_guess(guessed), search)


def _analyse(
    problem: ControlProblem,
    search: Search,
    guessed: bool,
    cycling: tuple,
    key: Any,
    found: Minimum | None,
) -> Analysis:
    problem, drawn = (problem, 0.0) if key is None else perturbed(problem, key)
    if found is not None:
        flat = analyse_window(problem, found)
    else:
        flat = analyse_cycles(problem, search, guessed, *cycling)
    restore = problem.layout.restore
    return replace(flat, states=restore(flat.states), increments=restore(flat.increments + drawn))


class Window(Objective):
    """A *departure* is the change of the initial state, stacked on the model errors if any."""

    origin: Array
    root: Root

    @staticmethod
    def of(problem: ControlProblem) -> "Window":
        assert problem.background is not None
        origin, root = problem.background.mean, problem.background.root
        weight = jnp.ones(root.rank, origin.dtype)
        if root.diffuse is not None:
            origin = jnp.where(root.diffuse, problem.x0, origin)
            weight = jnp.where(root.diffuse, 0, weight)
            root = replace(root, factor=jnp.where(root.diffuse[None], 1, root.factor))
        if problem.model_error is not None:
            errors = len(problem.first_controls) * problem.model_error.rank
            weight = jnp.pad(weight, (0, errors), constant_values=1)
        return Window(problem, weight, origin, root)

    @property
    def whitened(self) -> Array:
        return self.weight > 0

    @property
    def separable(self) -> bool:
        return self.root.is_diagonal

    @property
    def roots(self) -> list[Root]:
        """That of the initial state, and any of the model errors."""
        return [root for root in (self.root, self.problem.model_error) if root is not None]

    def resolution(self) -> Array:
        deviations = jnp.sqrt(jnp.concatenate([root.variances() for root in self.roots]))
        if self.root.diffuse is not None:
            deviations = deviations.at[0].set(jnp.where(self.root.diffuse, 0, deviations[0]))
        ratios = jnp.where(deviations > 0, abs(self.origin)[None] / deviations, 0)
        return jnp.finfo(ratios.dtype).eps * ratios.max()

    def departure(self, point: Array) -> Array:
        """`L v`."""
        initial = self.root.times(point[None, : self.root.rank])
        rest = point[self.root.rank :]
        errors = (root.times(rest.reshape(-1, root.rank)) for root in self.roots[1:])
        return jnp.concatenate([initial, *errors])

    def to_controls(self, costates: Array) -> Array:
        """`L' costates`."""
        parts = zip(self.roots, (costates[:1], costates[1:]), strict=False)
        return jnp.concatenate([root.transposed_times(rows).ravel() for root, rows in parts])

    def excess(self, pulls: Array) -> Array:
        """Zero, with the derivative in the covariances; see `Root.excess`."""
        parts = zip(self.roots, (pulls[:1], pulls[1:]), strict=False)
        return jnp.concatenate([root.excess(rows) for root, rows in parts])

    def follow(self, departure: Array) -> Array:
        """The states."""
        problem = self.problem
        errors = problem.first_controls if problem.model_error is None else departure[1:]
        return problem.run(self.origin + departure[0], errors)

    def pulls(self, states: Array) -> Array:
        """Minus the misfit's gradient in the departure."""
        problem = self.problem
        costates = problem.costates(states, problem.weigh(problem.errors(states)))
        return -(costates[:1] if problem.model_error is None else costates)

    def run(self, point: Array) -> Array:
        return self.follow(self.departure(point))

    def pull_back(self, point: Array, states: Array, weighted: Array) -> tuple[Array, Array]:
        costates = self.problem.costates(states, weighted)
        return self.to_controls(costates), costates

    def without_adjoints(self) -> "Window":
        """For derivatives of the result, which JAX takes from the model itself."""
        given = self.problem.operators
        operators = Operators(given.model, given.observation_operator)
        return replace(self, problem=replace(self.problem, operators=operators))

    def first_guess(self, guessed: bool) -> Array:
        """The background; or if `x0` was `guessed`, as near that as the covariance allows."""
        if not guessed:
            return jnp.zeros_like(self.weight)
        root, gap = frozen((self.root, (self.problem.x0 - self.origin)[None]))
        variances = root.variances()
        inverse = jnp.where(variances > 0, 1 / variances, 0)
        start = root.transposed_times(inverse * gap)[0]
        if not root.is_diagonal:
            # A little ridge keeps out the directions that the covariance all but forbids.
            def product(point: Array) -> Array:
                return root.transposed_times(inverse * root.times(point[None]))[0] + 1e-6 * point

            start = conjugate_gradients(product, start, 1e-6 * abs(start).max(), 100).solution
        return jnp.pad(start, (0, len(self.weight) - root.rank))


def analyse_window(problem: ControlProblem, found: Minimum) -> Analysis:
    """The flat analysis at the minimum that was `found`, differentiable in `problem`."""
    window = Window.of(problem)
    fixed = frozen(window)
    # A variable that neither a prior nor the data determine moves with its first guess.
    if window.root.diffuse is not None:
        forgotten = window.root.diffuse & (found.scale[: window.root.rank] > 0)
        window = replace(window, origin=jnp.where(forgotten, fixed.origin, window.origin))
    pulls = fixed.pulls(fixed.run(found.point))
    point, pulls = implicit((found.point, pulls), (window, found.scale), _change_of_minimum)

    # Being zero, these need the pulls only for derivatives, so a plain call does not compile them.
    zeros = jnp.zeros_like(pulls), jnp.zeros_like(found.point[0])
    excess, its_cost = implicit(zeros, (window, pulls), _change_of_excess)
    departure = window.departure(point) + excess
    states = window.follow(departure)
    cost = inner(window.weight * point, point) / 2 + its_cost
    cost += problem.cost(states, problem.first_controls)
    status = first_failure(
        (problem.status != Status.OK, problem.status),
        (~all_finite(cost, states), Status.DIVERGED),
        (True, found.status),
    )
    increments = jnp.zeros_like(states[1:]) if problem.model_error is None else departure[1:]
    return Analysis(states, increments, cost, status, found.steps)


def _change_of_excess(_: tuple, given: tuple, change: tuple) -> tuple[Array, Array]:
    def excess_and_cost(given: tuple[Window, Array]) -> tuple[Array, Array]:
        excess = given[0].excess(given[1])
        return excess, inner(given[1], excess) / 2

    return jvp_of(excess_and_cost, given, change)


def _conditions(window: Window, solution: tuple[Array, Array]) -> tuple[Array, Array]:
    """Both are zero at the minimum, where the departure is the covariance times the pulls."""
    point, pulls = solution
    found = window.pulls(window.follow(window.departure(point) + window.excess(pulls)))
    return window.weight * point - window.to_controls(found), pulls - found


def _change_of_minimum(solution: tuple, given: tuple, change: tuple) -> tuple[Array, Array]:
    given[0].problem.operators.require_second_derivatives("differentiating `four_d_var`")
    window, scale = given[0].without_adjoints(), frozen(given[1])
    drift = jvp_of(lambda old: _conditions(old.without_adjoints(), solution), given[0], change[0])
    _, linear = jax.linearize(lambda solution: _conditions(window, solution), solution)
    no_point, no_pulls = (jnp.zeros_like(part) for part in solution)

    # The excess being zero, the system is triangular, with the Hessian in its first block.
    def solve(linear: Callable, right: tuple) -> tuple:
        point = solve_symmetric(lambda point: linear((point, no_pulls))[0], right[0], scale)
        return point, right[1] - linear((point, no_pulls))[1]

    def solve_transposed(linear: Callable, right: tuple) -> tuple:
        rest = right[0] - linear((no_point, right[1]))[0]
        return solve_symmetric(lambda point: linear((point, no_pulls))[0], rest, scale), right[1]

    right = jax.tree.map(jnp.negative, drift)
    return jax.lax.custom_linear_solve(linear, right, solve, solve_transposed)


def perturbed(problem: ControlProblem, key: Any) -> tuple[ControlProblem, Array | float]:
    """The problem with random errors added to all that it is told, and those of its model."""
    assert problem.background is not None
    for_background, for_model, for_data = jax.random.split(key, 3)
    prior, data, drives = problem.background, problem.data, problem.drives
    prior = replace(prior, mean=prior.mean + prior.root.draw(for_background, 1)[0])
    if problem.observation_root is None:
        noise = jax.random.normal(for_data, data.value.shape, data.value.dtype)
        noise = jax.vmap(InverseCovariance.colour)(data.precision, noise)
    else:
        noise = problem.observation_root.draw(for_data, len(data.value))
    data = replace(data, value=jnp.where(data.precision.present, data.value + noise, 0))
    model_error = problem.model_error
    errors = 0.0 if model_error is None else model_error.draw(for_model, len(drives.forcing))
    drives = replace(drives, forcing=drives.forcing + errors)
    return replace(problem, background=prior, data=data, drives=drives), errors


class _Handover(NamedTuple):
    """What a window passes on. `errors` are the model errors that it found in the overlap."""

    x0: Array
    background: Array
    errors: Array
    start: Array


def analyse_cycles(
    problem: ControlProblem, search: Search, guessed: bool, length: int, shift: int
) -> Analysis:
    """Analyse windows of `length` steps, `shift` apart. Each observation is used by one only."""
    assert problem.background is not None
    steps, root = len(problem.first_controls), problem.background.root
    length = min(length, steps)
    shift = min(shift, length)
    offsets = np.arange(length + 1, dtype=np.int32)

    def cut(begin: Array, given: _Handover) -> ControlProblem:
        # The last window may reach beyond the data, where nothing is observed.
        times = begin + offsets
        fresh = (times <= steps) & ((begin == 0) | (offsets > length - shift))
        during = jnp.minimum(times[:-1], steps - 1)
        data = at_time(problem.data, jnp.minimum(times, steps))
        drives = at_time(problem.drives, during)
        precision = replace(data.precision, present=data.precision.present & fresh[:, None])
        return replace(
            problem,
            x0=given.x0,
            background=Prior(given.background, root),
            data=replace(data, precision=precision),
            drives=replace(drives, forcing=drives.forcing + given.errors),
            model_error=None if problem.model_error is None else problem.model_error.during(during),
            first_controls=problem.first_controls[:length],
        )

    def cycle(given: _Handover, begin: Array) -> tuple[_Handover, tuple[Analysis, Array]]:
        part = cut(begin, given)
        found = minimise(*frozen((Window.of(part), given.start)), search)
        solved = analyse_window(part, found)
        solved = replace(solved, increments=solved.increments + given.errors)
        background = solved.states[shift]
        errors = jnp.pad(solved.increments[shift:], ((0, shift), (0, 0)))
        handover = _Handover(background, background, errors, jnp.zeros_like(given.start))
        return handover, (solved, part.run(given.background, part.first_controls))

    errors = jnp.zeros_like(problem.drives.forcing[:length])
    first = _Handover(problem.x0, problem.background.mean, errors, jnp.zeros(0))
    start = Window.of(cut(jnp.int32(0), first)).first_guess(guessed)
    begins = jnp.arange(0, steps - length + shift, shift, dtype=jnp.int32)
    _, (solved, forecasts) = jax.lax.scan(cycle, first._replace(start=start), begins)

    # Each time is reported by the window that used its observations.
    times = np.arange(steps + 1)
    which = np.maximum(-((length - times) // shift), 0)
    place = times - shift * which
    failed = (solved.status != Status.OK) & (solved.status != Status.NOT_CONVERGED)
    status = first_failure(
        (failed.any(), solved.status[failed.argmax()]),
        ((solved.status != Status.OK).any(), Status.NOT_CONVERGED),
    )
    return Analysis(
        states=solved.states[which, place],
        increments=solved.increments[which[1:], place[1:] - 1],
        cost=solved.cost.sum(),
        status=status,
        steps=solved.steps.sum(dtype=jnp.int32),
        forecasts=problem.layout.restore(forecasts[which, place]),
        window_status=solved.status,
    )
