"""The public function and its result."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._numerics._arrays import Checked, Given, as_integer
from .._arguments import require_key
from .._minimise import Minimum, Search, minimise
from .._problem import (
    Adjoint,
    ControlProblem,
    Covariance,
    Inputs,
    Map,
    Operators,
    require_tangents,
    solve_with,
)
from ._cycling import analyse_cycles
from ._window import Window, analyse_window, perturbed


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
    if window is not None:
        if background_cov is None:
            raise ValueError("cycling with `window` needs a `background_cov`")
        length = as_integer("window", window, least=1)
        stride = length if shift is None else as_integer("shift", shift, least=1)
        window, shift = length, stride
        if stride > length:
            raise ValueError(f"a `shift` of {shift} would skip data between windows of {window}")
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
    options = search, background is not None, window, shift, key
    return solve_with(_analyse, operators, inputs, terminal, *options, search=_search)


def _search(
    problem: ControlProblem, search: Search, guessed: bool, window: int | None, _: Any, key: Any
) -> Minimum | None:
    """The minimum of a single window. In cycling, each search needs the analysis before it."""
    if search.incremental:
        require_tangents(problem.operators)
    if window is not None:
        return None
    objective = Window.of(problem if key is None else perturbed(problem, key)[0])
    return minimise(objective, objective.first_guess(guessed), search)


def _analyse(
    problem: ControlProblem,
    search: Search,
    guessed: bool,
    window: int | None,
    shift: int | None,
    key: Any,
    found: Minimum | None,
) -> Analysis:
    problem, drawn = (problem, 0.0) if key is None else perturbed(problem, key)
    restore, forecasts, window_status = problem.layout.restore, None, None
    if found is not None:
        solved = analyse_window(problem, found)
    else:
        assert window is not None and shift is not None
        cycles = analyse_cycles(problem, guessed, window, shift, search)
        solved, forecasts, window_status = (
            cycles.joined,
            restore(cycles.forecasts),
            cycles.window_status,
        )
    return Analysis(
        states=restore(solved.states),
        increments=restore(solved.increments + drawn),
        cost=solved.cost,
        status=solved.status,
        steps=solved.steps,
        forecasts=forecasts,
        window_status=window_status,
    )
