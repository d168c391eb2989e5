"""The correction matrix: model error as a linear function of the state. Section 6, appendix C."""

from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._errors import require_one_of
from .._numerics._arrays import (
    Checked,
    Given,
    as_flags,
    as_floats,
    as_integer,
    broadcast_argument,
    require_shape,
)
from .._numerics._batch_last import batch_last
from .._numerics._compiling import quick_jit
from .._numerics._implicit import frozen
from .._numerics._least_squares import Problem, least_norm, least_squares, orthogonalise
from .._numerics._linalg import matmul, matvec
from .._status import Status, first_failure
from ._arguments import all_finite
from ._box import Face, at_bounds, box_minimum
from ._isolation import isolated

Structure = Literal["full", "diagonal", "tridiagonal", "lower", "upper"]

_BANDS = {
    "full": (np.inf, np.inf),
    "diagonal": (0, 0),
    "tridiagonal": (1, 1),
    "lower": (np.inf, 0),
    "upper": (0, np.inf),
}


class Correction(eqx.Module):
    """A matrix `S` to add to the transition matrix.

    **Attributes:**

    - `matrix`: `S`, `(n, n)`; or `(windows, n, n)` if sub-windows were asked for.
    - `per_step`: the matrix in force at each step, so that `transition + per_step` is the corrected
      model for `forecast` or `track`.
    - `cost`: the minimum of the function that was fitted, with the ridge term.
    - `status`: a `Status` code.
    """

    matrix: Float[Array, "... n n"]
    per_step: Float[Array, "N n n"]
    cost: Float[Array, ""]
    status: Int[Array, ""]


def correction_matrix(
    states: Float[ArrayLike, "times n"] | Given,
    increments: Float[ArrayLike, "N n"] | Given,
    *,
    ridge: Float[ArrayLike, ""] | Given = 0.0,
    structure: Structure | Checked = "full",
    mask: Bool[ArrayLike, "n n"] | Given | None = None,
    lower: Float[ArrayLike, "..."] | Given | None = None,
    upper: Float[ArrayLike, "..."] | Given | None = None,
    windows: int | Checked | None = None,
) -> Correction:
    """Find the `S` that minimises `sum_k |S x[k] - y[k]|^2 + ridge |S|^2`.

    Unconstrained, it is `Y pinv(X + ridge I)` with `X = sum x x'` and `Y = sum y x'`. Where the
    states leave `S` undetermined to within rounding, the generalised inverse gives the least. `X`
    is never formed, so ill-conditioned states cost no more digits than they must.

    **Arguments:**

    - `states`: `x[0..N-1]`, with or without a last row `x[N]`, which is not used.
    - `increments`: `y[k] = B u[k]`, as a `Tracking` holds them.
    - `ridge`: at least 0. Without one, noisy data can give a corrected model that blows up.
    - `structure`: the entries that may differ from zero; `"lower"` and `"upper"` are triangles.
    - `mask`: `(n, n)` booleans; entries where it is false are zero too.
    - `lower`, `upper`: bounds on the remaining entries: a number or `(n, n)`, possibly infinite.
    - `windows`: fit one matrix to each of this many runs of steps, as equal as can be.

    **Returns:**

    A `Correction`. Its status is `INFEASIBLE` for crossed bounds and `INDEFINITE` for a negative
    ridge.
    """
    floats = as_floats(
        states=states,
        increments=increments,
        ridge=ridge,
        lower=lower,
        upper=upper,
        optional=["lower", "upper"],
    )
    return _fit(*floats, structure, None if mask is None else as_flags("mask", mask), windows)


def correction_gradient(
    matrix: Float[ArrayLike, "n n"] | Given,
    states: Float[ArrayLike, "times n"] | Given,
    increments: Float[ArrayLike, "N n"] | Given,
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
    states = _paired(states, increments)
    require_shape("ridge", ridge, ())
    require_shape("matrix", matrix, states.shape[1:] * 2)
    return 2 * (matmul((matmul(states, matrix.T) - increments).T, states) + ridge * matrix)


def allowed_entries(
    size: int, structure: Structure | Checked, mask: Array | None
) -> Bool[Array, "n n"]:
    """The entries that both the structure and the mask leave free."""
    require_one_of("structure", structure, _BANDS)
    below, above = _BANDS[structure]
    offset = np.arange(size)[None] - np.arange(size)[:, None]
    band = jnp.asarray((-below <= offset) & (offset <= above))
    if mask is None:
        return band
    require_shape("mask", mask, (size, size))
    return band & mask.astype(bool)


def window_of_step(steps: int, windows: int | Checked | None) -> Int[np.ndarray, " steps"]:
    """The sub-window that each step belongs to."""
    windows = 1 if windows is None else as_integer("windows", windows)
    if not 1 <= windows <= steps:
        raise ValueError(f"`windows` must be between 1 and the {steps} steps, not {windows}")
    return np.arange(steps) * windows // steps


def _paired(states: Array, increments: Array) -> Array:
    require_shape("increments", increments, ("N", "n"))
    steps, size = increments.shape
    require_shape("states", states, (steps + 1, size), (steps, size))
    return states[:steps]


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


@quick_jit
def _fit(states: Array, increments: Array, *options: Any) -> Correction:
    states = _paired(states, increments)
    return batch_last(_fit_pairs, states.shape[1])(states, increments, *options)


@isolated
def _fit_pairs(
    states: Array,
    increments: Array,
    ridge: Array,
    least: Array | None,
    most: Array | None,
    structure: Structure | Checked,
    mask: Array | None,
    windows: int | Checked | None,
) -> Correction:
    require_shape("ridge", ridge, ())
    steps, size = states.shape
    allowed = allowed_entries(size, structure, mask)

    def bound(name: str, given: Array | None, default: float) -> Array:
        edge = jnp.asarray(default if given is None else given, states.dtype)
        return jnp.where(allowed, broadcast_argument(name, edge, (size, size)), 0)

    lower, upper = bound("lower", least, -np.inf), bound("upper", most, np.inf)
    bounded = least is not None or most is not None

    def fit_window(states: Array, increments: Array) -> tuple[Array, Array]:
        if not bounded and structure == "full" and mask is None:
            whole = Problem(states, increments, ridge, jnp.ones(size, bool))
            return least_squares(whole).T, jnp.asarray(True)

        # Each row of the matrix is a least-squares problem of its own.
        def fit_row(targets: Array, free: Array, *bounds: Array) -> tuple[Array, Array]:
            return _fit_row(bounded, Problem(states, targets[:, None], ridge, free), *bounds)

        matrix, finished = jax.vmap(fit_row)(increments.T, allowed, lower, upper)
        return matrix, finished.all()

    window = window_of_step(steps, windows)
    if windows is None:
        matrices, finished = fit_window(states, increments)
        per_step = jnp.broadcast_to(matrices, (steps, size, size))
        residuals = matmul(states, matrices.T) - increments
    else:
        pairs = (_by_window(rows, window) for rows in (states, increments))
        matrices, finished = jax.vmap(fit_window)(*pairs)
        per_step = matrices[window]
        residuals = jax.vmap(matvec)(per_step, states) - increments
    cost = jnp.sum(residuals**2) + ridge * jnp.sum(matrices**2)
    valid = all_finite(states, increments, ridge) & ((lower < jnp.inf) & (upper > -jnp.inf)).all()
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (ridge < 0, Status.INDEFINITE),
        ((lower > upper).any(), Status.INFEASIBLE),
        (~all_finite(cost, abs(states).max() ** 2), Status.DIVERGED),
        (~finished.all(), Status.NOT_CONVERGED),
    )
    return Correction(matrices, per_step, cost, status)


def _by_window(rows: Array, window: np.ndarray) -> Float[Array, "windows longest n"]:
    """Each sub-window's rows, padded with zeros."""
    lengths = np.bincount(window)
    place = np.arange(len(window)) - (np.cumsum(lengths) - lengths)[window]
    padded = jnp.zeros((len(lengths), lengths.max(), rows.shape[1]), rows.dtype)
    return padded.at[window, place].set(rows)
