"""The normal equations of the whole fleet, as products with columns of unknowns, and their solve.

A column holds each aircraft's coefficients, then each leg's offset in units of its standard
deviation. The data see only their sum, which is a leg's own coefficients: its aircraft's, with its
offset added to the constant.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._linalg import invert_definite, matmul_by_rows
from ._comparisons import Rows
from ._predictors import outer

Columns = Float[Array, "unknowns k"]
ByLeg = Float[Array, "legs p k"]

_MOST_STEPS = 1000

stack_product = jax.vmap(matmul_by_rows)


class Equations(NamedTuple):
    """The normal equations of each profile, and the `design` of its mean."""

    matrix: Float[Array, "profiles both both"]
    right: Float[Array, "profiles both"]
    design: Float[Array, "profiles both"]


class Belief(NamedTuple):
    """The prior. An aircraft's block of P is `root @ root.T`."""

    mean: Float[Array, "aircraft p"]
    root: Float[Array, "aircraft p p"]
    loadings: Float[Array, "aircraft p shifts"]
    offset_sd: Float[Array, " legs"]


class Effort(NamedTuple):
    """The fall in each residual that is enough; by default nearly the dtype's precision.

    A solve from a `start`, which is an earlier solution, has no derivative.
    """

    tolerance: Array | float | None = None
    start: Array | None = None


class System:
    """The matrix D of the data, and the precision P of the prior.

    D is `own` within each leg, and `across` the two legs of each profile. Without `across`, each
    aircraft is *apart*, as if its neighbours' biases were known. That system is factorised here by
    eliminating the offsets, which leaves each aircraft a `precision` and a `covariance`.
    """

    def __init__(self, rows: Rows, equations: Equations, belief: Belief) -> None:
        self.rows, self.equations, self.belief = rows, equations, belief
        matrix, p = equations.matrix, belief.mean.shape[1]
        self.across: Float[Array, "profiles p p"] | None = None
        if rows.leg.shape[1] == 2:
            self.across = matrix[:, :p, p:]
            matrix = jnp.concatenate([matrix[:, :p, :p], matrix[:, p:, p:]], axis=1)
        self.own: Float[Array, "legs p p"] = rows.to_legs(matrix)
        self.right: ByLeg = rows.to_legs(equations.right[:, :, None])
        self.offset_sd = belief.offset_sd[:, None]
        self.prior_precision = stack_product(belief.root, belief.root.mT)

        coupling = self.offset_sd * self.own[:, 0]
        # An offset's precision, given the coefficients, and how far it falls as they rise.
        self.pivot = 1 + self.offset_sd * coupling[:, :1]
        self.gain: Float[Array, "legs p"] = coupling / self.pivot
        # What a leg tells of them, given that it has an offset.
        self.information = self.own - outer(coupling) / self.pivot[:, None]
        self.precision = self.prior_precision + self.to_aircraft(self.information)
        self.covariance = jax.vmap(invert_definite)(self.precision)

    def join(
        self, coefficients: Float[Array, "aircraft p k"], offsets: Float[Array, "legs k"] | None
    ) -> Columns:
        """With no `offsets`, they are zero."""
        k = coefficients.shape[2]
        offsets = jnp.zeros((len(self.own), k), self.own.dtype) if offsets is None else offsets
        return jnp.concatenate([coefficients.reshape(-1, k), offsets])

    def split(self, x: Columns) -> tuple[Float[Array, "aircraft p k"], Float[Array, "legs k"]]:
        count, p, _ = self.prior_precision.shape
        return x[: count * p].reshape(count, p, x.shape[1]), x[count * p :]

    def on_legs(self, x: Columns) -> ByLeg:
        """Each leg's own coefficients."""
        coefficients, offsets = self.split(x)
        return coefficients[self.rows.owner].at[:, 0].add(self.offset_sd * offsets)

    def from_legs(self, values: ByLeg) -> Columns:
        """The transpose of `on_legs`."""
        return self.join(self.to_aircraft(values), self.offset_sd * values[:, 0])

    def to_aircraft(self, by_leg: Array) -> Array:
        return jax.ops.segment_sum(by_leg, self.rows.owner, len(self.prior_precision))

    def data_by_leg(self, values: ByLeg) -> ByLeg:
        result = stack_product(self.own, values)
        if self.across is None:
            return result
        first, second = self.rows.leg.T
        result = result.at[first].add(stack_product(self.across, values[second]))
        return result.at[second].add(stack_product(self.across.mT, values[first]))

    def data_times(self, x: Columns) -> Columns:
        return self.from_legs(self.data_by_leg(self.on_legs(x)))

    def prior_times(self, x: Columns) -> Columns:
        coefficients, offsets = self.split(x)
        return self.join(stack_product(self.prior_precision, coefficients), offsets)

    def solve(self, right: Columns, effort: Effort) -> Columns:
        """With D + P. The solve of each aircraft apart is exact, or else a good preconditioner."""
        if self.across is None:
            return self.solve_apart(right)
        return solve(
            lambda x: self.data_times(x) + self.prior_times(x), self.solve_apart, right, effort
        )

    def solve_apart(self, right: Columns) -> Columns:
        gain = self.gain[:, :, None]
        of_aircraft, of_legs = self.split(right)
        of_aircraft -= self.to_aircraft(gain * of_legs[:, None])
        coefficients = stack_product(self.covariance, of_aircraft)
        explained = jnp.sum(gain * coefficients[self.rows.owner], axis=1)
        return self.join(coefficients, of_legs / self.pivot - explained)

    def offset_variance_apart(self) -> Float[Array, " legs"]:
        inherited = outer(self.gain) * self.covariance[self.rows.owner]
        return 1 / self.pivot[:, 0] + jnp.sum(inherited, axis=(1, 2))


def solve(apply: Callable, precondition: Callable, right: Columns, effort: Effort) -> Columns:
    """Conjugate gradients, for several right-hand sides at once; NaN if they do not settle."""
    tolerance, start = effort
    tolerance = float(jnp.finfo(right.dtype).eps) ** 0.75 if tolerance is None else tolerance
    iterate = partial(_iterate, precondition=precondition, tolerance=tolerance)
    if start is not None:
        return start + iterate(apply, right - apply(start))
    return jax.lax.custom_linear_solve(apply, right, iterate, symmetric=True)


def _iterate(apply: Callable, right: Array, precondition: Callable, tolerance: Any) -> Array:
    def dot(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=0, keepdims=True)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)

    def step(state: tuple) -> tuple:
        steps, solution, residual, direction, size = state
        image = apply(direction)
        length = ratio(size, dot(direction, image))
        residual -= length * image
        preconditioned = precondition(residual)
        left = dot(residual, preconditioned)
        conjugate = preconditioned + ratio(left, size) * direction
        return steps + 1, solution + length * direction, residual, conjugate, left

    def is_unsettled(size: Array) -> Array:
        return jnp.any(size > tolerance**2 * first)

    direction = precondition(right)
    first = dot(right, direction)
    _, solution, *_, size = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & is_unsettled(state[-1]),
        step,
        (0, jnp.zeros_like(right), right, direction, first),
    )
    return jnp.where(is_unsettled(size), jnp.nan, solution)
