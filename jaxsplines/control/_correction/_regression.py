"""The correction matrix as the paper finds it: by regressing a path's forcing on its states."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics._arrays import (
    Checked,
    Given,
    as_flags,
    as_floats,
    broadcast_argument,
    require_shape,
)
from ..._numerics._batch_last import batch_last
from ..._numerics._compiling import quick_jit
from ..._numerics._implicit import frozen
from ..._numerics._least_squares import Problem, least_norm, least_squares, orthogonalise
from ..._numerics._linalg import matmul, matvec
from ..._status import Status, first_failure
from .._arguments import all_finite, matrix_per_step
from .._box import Face, at_bounds, box_minimum
from .._isolation import isolated
from .._problem._layout import TreeLayout
from .._problem._operators import Map, prepare
from ._form import Correction, Form, Structure, is_automatic
from ._scoring import Judge, choose_ridge, growth_of, restraint

# The ridges tried, as shares of the sum of the squared states.
_SHARES = 10 ** np.arange(1, -10.1, -0.5)


def correction_matrix(
    states: Float[ArrayLike, "*runs times n"] | Given,
    increments: Float[ArrayLike, "*runs N n"] | Given,
    *,
    ridge: Float[ArrayLike, ""] | Literal["auto"] | Given = 0.0,
    structure: Structure | Checked = "full",
    mask: Bool[ArrayLike, "n n"] | Given | None = None,
    lower: Float[ArrayLike, "..."] | Given | None = None,
    upper: Float[ArrayLike, "..."] | Given | None = None,
    windows: int | Checked | None = None,
    transition: Float[ArrayLike, "... n n"] | Map | Given | None = None,
    max_growth: Float[ArrayLike, ""] | Given | None = None,
) -> Correction:
    """Find the `S` that minimises `sum_k |S x[k] - y[k]|^2 + ridge |S|^2`.

    Unconstrained, it is `Y pinv(X + ridge I)` with `X = sum x x'` and `Y = sum y x'`. Where the
    states leave `S` undetermined to within rounding, the generalised inverse gives the least. `X`
    is never formed, so ill-conditioned states cost no more digits than they must.

    An `S` that fits every step can still make the model blow up. Only with a `transition` can the
    corrected model be run, and the status say so.

    **Arguments:**

    - `states`: `x[0..N-1]`, with or without a last row `x[N]`, which is not used. With a leading
      axis, many trajectories share one `S`; pad the short ones with zeros.
    - `increments`: `y[k] = B u[k]`, as a `Tracking` holds them.
    - `ridge`: at least 0; or `"auto"` for the one that best forecasts held-out trajectories, or
      held-out steps of a single one.
    - `structure`: the entries that may differ from zero; `"lower"` and `"upper"` are triangles.
    - `mask`: `(n, n)` booleans; entries where it is false are zero too.
    - `lower`, `upper`: bounds on the remaining entries: a number or `(n, n)`, possibly infinite.
    - `windows`: fit one matrix to each of this many runs of steps, as equal as can be.
    - `transition`: the model that made the paths: matrices as for `track`, or a function of a
      vector. `ridge="auto"` and `max_growth` need it.
    - `max_growth`: the most `growth` allowed; 1 demands a model that does not grow. One full `S`
      for one transition matrix is changed as gently as will meet it. Any other must meet it as
      fitted, and `"auto"` looks for a ridge with which it does.

    **Returns:**

    A `Correction`. Its status is `INFEASIBLE` for crossed bounds or a `max_growth` that is not met,
    `INDEFINITE` for a negative ridge, and `TOO_FEW_POINTS` if nothing can be held out.
    """
    automatic, function = is_automatic(ridge), transition if callable(transition) else None
    if transition is None and (automatic or max_growth is not None):
        raise ValueError('`ridge="auto"` and `max_growth` run the model, so they need `transition`')
    states, increments, ridge, max_growth, *rest = as_floats(
        states=states,
        increments=increments,
        ridge=None if automatic else ridge,
        max_growth=max_growth,
        lower=lower,
        upper=upper,
        transition=None if function else transition,
        optional=["max_growth", "lower", "upper", "transition", *["ridge"] * automatic],
    )
    mask = None if mask is None else as_flags("mask", mask)
    form = Form(ridge, max_growth, structure, mask, windows)
    return _fit(function, states, increments, form, *rest)


def correction_gradient(
    matrix: Float[ArrayLike, "n n"] | Given,
    states: Float[ArrayLike, "*runs times n"] | Given,
    increments: Float[ArrayLike, "*runs N n"] | Given,
    *,
    ridge: Float[ArrayLike, ""] | Given = 0.0,
) -> Float[Array, "n n"]:
    """Appendix C's gradient of the function that `correction_matrix` minimises.

    **Arguments:**

    - `matrix`: `S`.
    - The rest are as for `correction_matrix`.

    **Returns:**

    `2 (S (X + ridge I) - Y)`.
    """
    return _gradient(*as_floats(matrix=matrix, states=states, increments=increments, ridge=ridge))


@jax.jit
def _gradient(matrix: Array, states: Array, increments: Array, ridge: Array) -> Array:
    states, increments = map(jnp.concatenate, _paired(states, increments))
    require_shape("ridge", ridge, ())
    require_shape("matrix", matrix, states.shape[1:] * 2)
    return 2 * (matmul((matmul(states, matrix.T) - increments).T, states) + ridge * matrix)


def _paired(states: Array, increments: Array) -> tuple[Array, Array]:
    """Both as `(runs, steps, n)`."""
    require_shape("increments", increments, ("N", "n"), ("runs", "N", "n"))
    *runs, steps, size = increments.shape
    require_shape("states", states, (*runs, steps + 1, size), (*runs, steps, size))
    states = states[..., :steps, :]
    return (states, increments) if runs else (states[None], increments[None])


def _row_on_face(row: Problem, free: Array, held: Array) -> Face:
    """Slopes come from what the free columns leave of each other one, and so keep their digits."""
    reduced = orthogonalise(_holding(row, free, held))
    point = held + least_norm(reduced).x[:, 0]
    # The recipes are for columns scaled to unit size, and each one's own entry is that scale.
    scales = jnp.where(free, 1, reduced.recipes.diagonal())
    table = jnp.concatenate([reduced.rests, jnp.sqrt(row.ridge) * reduced.recipes])
    rests, misfit = table[:, :-1] / scales[None], table[:, -1]
    terms = abs(row.targets[:, 0]) + matvec(abs(row.design), abs(point))
    slack = jnp.linalg.norm(rests, axis=0) * jnp.linalg.norm(terms) + row.ridge * abs(held)
    slack += jnp.linalg.norm(row.design, axis=0) * jnp.linalg.norm(misfit)
    slopes = row.ridge * held - matvec(rests.T, misfit)
    return Face(point, slopes, 4 * jnp.finfo(slack.dtype).eps * slack)


def _holding(row: Problem, free: Array, held: Array) -> Problem:
    return row._replace(targets=row.targets - matmul(row.design, held[:, None]), free=free)


def _fit_row(bounded: bool, row: Problem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """One row of `S`, and whether its search finished."""
    if not bounded:
        return least_squares(row)[:, 0], jnp.asarray(True)
    short = frozen(row).shortened()

    def slopes_at(point: Array) -> Array:
        misfit = matvec(short.design, point) - short.targets[:, 0]
        return matvec(short.design.T, misfit) + short.ridge * point

    _, sides, finished = box_minimum(
        partial(_row_on_face, short), slopes_at, *frozen((lower, upper))
    )
    held = at_bounds(sides, lower, upper, jnp.zeros_like(lower))
    return held + least_squares(_holding(row, sides == 0, held))[:, 0], finished


class _Regression(NamedTuple):
    """The data and the choices. The model is a `function`, or `transitions`, or unknown."""

    states: Float[Array, "runs steps n"]
    increments: Float[Array, "runs steps n"]
    form: Form
    lower: Array | None
    upper: Array | None
    transitions: Array | None
    function: Any

    @property
    def window(self) -> np.ndarray:
        return self.form.window_of_step(self.states.shape[1])

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def bounds(self) -> tuple[Array, Array]:
        """Those of every entry, which are zero where the form rules one out."""
        allowed = self.form.allowed(self.states.shape[2])

        def bound(name: str, given: Array | None, default: float) -> Array:
            edge = jnp.asarray(default if given is None else given, self.states.dtype)
            return jnp.where(allowed, broadcast_argument(name, edge, allowed.shape), 0)

        return bound("lower", self.lower, -np.inf), bound("upper", self.upper, np.inf)

    def fit(self, ridge: Array, kept: Array | None = None) -> tuple[Array, Array]:
        """Each sub-window's matrix, from the steps that are kept, and whether searches finished."""
        form, size, pairs = self.form, self.states.shape[2], (self.states, self.increments)
        if kept is not None:
            pairs = (jnp.where(kept[:, :, None], rows, 0) for rows in pairs)
        states, increments = (_by_window(rows, self.window) for rows in pairs)
        is_free = form.is_full and not self.is_bounded

        def fit_window(states: Array, increments: Array) -> tuple[Array, Array]:
            if is_free:
                whole = Problem(states, increments, ridge, jnp.ones(size, bool))
                return least_squares(whole).T, jnp.asarray(True)

            # Each row of the matrix is a least-squares problem of its own.
            def fit_row(targets: Array, free: Array, *bounds: Array) -> tuple[Array, Array]:
                row = Problem(states, targets[:, None], ridge, free)
                return _fit_row(self.is_bounded, row, *bounds)

            return jax.vmap(fit_row)(increments.T, form.allowed(size), *self.bounds())

        if len(states) > 1:
            return jax.vmap(fit_window)(states, increments)
        matrix, finished = fit_window(states[0], increments[0])
        model = self.transitions
        if form.max_growth is not None and is_free and model is not None and len(model) == 1:
            support = matmul(states[0].T, states[0]) + ridge * jnp.eye(size, dtype=ridge.dtype)
            matrix += restraint(model[0] + matrix, support, form.max_growth)
        return matrix[None], finished

    def judge(self) -> Judge:
        used = ((self.states != 0) | (self.increments != 0)).any(axis=2)
        counts = self.states.shape[2] * used.astype(self.states.dtype)
        return Judge(self.squares, self.growth, counts, self.form.max_growth)

    def squares(self, matrices: Array) -> Float[Array, "runs steps"]:
        """The run is followed by its gap from the path, so any forcing of the model cancels."""
        corrections, transitions = matrices[self.window], self.transitions
        if transitions is not None:
            transitions = jnp.broadcast_to(transitions, corrections.shape)

        def step(gap: Array, stage: tuple) -> tuple[Array, Array]:
            state, increment, correction, transition = stage
            if transition is None:
                moved = self.function(state + gap) - self.function(state)
            else:
                moved = matvec(transition, gap)
            gap = moved + matvec(correction, state + gap) - increment
            return gap, jnp.sum(gap**2)

        def run(states: Array, increments: Array) -> Array:
            stages = states, increments, corrections, transitions
            return jax.lax.scan(step, jnp.zeros_like(states[0]), stages)[1]

        return jax.vmap(run)(self.states, self.increments)

    def growth(self, matrices: Array) -> Array:
        corrections = matrices if len(matrices) == 1 else matrices[self.window]
        if self.transitions is not None:
            return growth_of(self.transitions + corrections)
        slopes = jax.vmap(jax.jacfwd(self.function))
        return jax.lax.map(
            lambda states: growth_of(slopes(states) + corrections), self.states
        ).max()


@quick_jit
def _fit(
    function: Map | None, states: Array, increments: Array, form: Form, *rest: Any
) -> Correction:
    (states, increments), (lower, upper, transitions) = _paired(states, increments), rest
    _, steps, size = states.shape
    form.check_shapes()
    if transitions is not None:
        varies = transitions.ndim == 3
        transitions = matrix_per_step("transition", transitions, steps if varies else 1, size, size)
    if function is not None:
        layout = TreeLayout.of("states", states[0, 0])
        function = prepare("transition", function, layout, (layout,), states[0, 0])
    regression = _Regression(states, increments, form, lower, upper, transitions, function)
    return batch_last(_regress, size)(regression)


@isolated
def _regress(regression: _Regression) -> Correction:
    states, increments, form, _, _, transitions, function = regression
    fixed, ridge, held_out = frozen(regression), form.ridge, None
    if ridge is None:
        ridges = jnp.asarray(_SHARES, states.dtype) * jnp.sum(fixed.states**2)
        ridge, held_out, _ = choose_ridge(
            fixed.judge(),
            lambda ridge, kept, start: (fixed.fit(ridge, kept)[0], start),
            ridges,
            0 * ridges[0],
        )
    matrices, finished = regression.fit(ridge)
    scores, judged = {}, Status.OK
    if transitions is not None or function is not None:
        scores, judged = fixed.judge().verdict(frozen(matrices), held_out)

    x, y = (_by_window(rows, regression.window) for rows in (states, increments))
    residuals = jax.vmap(matmul)(x, matrices.mT) - y
    cost = jnp.sum(residuals**2) + ridge * jnp.sum(matrices**2)
    lower, upper = regression.bounds()
    valid = all_finite(states, increments, form.ridge, transitions) & form.has_valid_limit()
    status = first_failure(
        (~valid | ~((lower < jnp.inf) & (upper > -jnp.inf)).all(), Status.INVALID_INPUT),
        (ridge < 0, Status.INDEFINITE),
        ((lower > upper).any(), Status.INFEASIBLE),
        (~all_finite(cost, abs(states).max() ** 2), Status.DIVERGED),
        (~finished.all(), Status.NOT_CONVERGED),
        (True, judged),
    )
    matrix, per_step = form.shown(matrices, states.shape[1])
    return Correction(matrix, per_step, cost, status, ridge, **scores)


def _by_window(rows: Array, window: np.ndarray) -> Float[Array, "windows longest n"]:
    """Each sub-window's rows from every run, padded with zeros."""
    lengths, (runs, _, size) = np.bincount(window), rows.shape
    if len(lengths) > 1:
        place = np.arange(len(window)) - (np.cumsum(lengths) - lengths)[window]
        padded = jnp.zeros((len(lengths), lengths.max(), runs, size), rows.dtype)
        rows = padded.at[window, place].set(rows.swapaxes(0, 1))
    return rows.reshape(len(lengths), -1, size)
