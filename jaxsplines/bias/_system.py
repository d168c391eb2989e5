"""The normal equations of the whole fleet, as products with columns of unknowns.

A column holds each aircraft's coefficients, then each leg's offset in units of its standard
deviation. The data see only their sum, which is a leg's own coefficients: its aircraft's, with its
offset added to the constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics._linalg import invert_definite, matmul_by_rows
from ._comparisons import Rows
from ._predictors import outer

Columns = Float[Array, "unknowns k"]
ByLeg = Float[Array, "legs p k"]

stack_product = jax.vmap(matmul_by_rows)


class System(NamedTuple):
    """The data's matrix is `own` within each leg, and `across` the two legs of each profile."""

    rows: Rows
    own: Float[Array, "legs p p"]
    across: Float[Array, "profiles p p"] | None
    offset_sd: Float[Array, " legs"]
    prior_precision: Float[Array, "aircraft p p"]

    @classmethod
    def of(
        cls,
        rows: Rows,
        matrix: Float[Array, "profiles both both"],
        offset_sd: Array,
        precision: Array,
    ) -> "System":
        """From each profile's `matrix`, which has a block for each of its one or two sides."""
        p = precision.shape[1]
        if rows.leg.shape[1] == 1:
            return cls(rows, rows.to_legs(matrix), None, offset_sd, precision)
        own = rows.to_legs(jnp.concatenate([matrix[:, :p, :p], matrix[:, p:, p:]], axis=1))
        return cls(rows, own, matrix[:, :p, p:], offset_sd, precision)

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
        return coefficients[self.rows.owner].at[:, 0].add(self.offset_sd[:, None] * offsets)

    def from_legs(self, values: ByLeg) -> Columns:
        """The transpose of `on_legs`."""
        return self.join(self.to_aircraft(values), self.offset_sd[:, None] * values[:, 0])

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

    def apart(self) -> "Apart":
        """The system without `across`, factorised by eliminating the offsets."""
        coupling = self.offset_sd[:, None] * self.own[:, 0]
        pivot = 1 + self.offset_sd * coupling[:, 0]
        information = self.own - outer(coupling) / pivot[:, None, None]
        precision = self.prior_precision + self.to_aircraft(information)
        covariance = jax.vmap(invert_definite)(precision)
        return Apart(self, pivot, coupling / pivot[:, None], information, precision, covariance)


class Apart(NamedTuple):
    """Each aircraft by itself, as if its neighbours' biases were known."""

    system: System
    pivot: Float[Array, " legs"]  # an offset's precision, given the coefficients
    gain: Float[Array, "legs p"]  # how far it falls as they rise
    information: Float[Array, "legs p p"]  # what a leg tells of them, given that it has an offset
    precision: Float[Array, "aircraft p p"]
    covariance: Float[Array, "aircraft p p"]

    def solve(self, right: Columns) -> Columns:
        system, gain = self.system, self.gain[:, :, None]
        of_aircraft, of_legs = system.split(right)
        of_aircraft -= system.to_aircraft(gain * of_legs[:, None])
        coefficients = stack_product(self.covariance, of_aircraft)
        explained = jnp.sum(gain * coefficients[system.rows.owner], axis=1)
        return system.join(coefficients, of_legs / self.pivot[:, None] - explained)

    def offset_variance(self) -> Float[Array, " legs"]:
        inherited = outer(self.gain) * self.covariance[self.system.rows.owner]
        return 1 / self.pivot + jnp.sum(inherited, axis=(1, 2))
