"""The one status code that every kernel returns, once per problem."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int


class Status(IntEnum):
    """How a kernel ended. Results hold the code as an int32 array, so each member has its own.

    Compare with `result.status == Status.OK`; read one with `Status(int(result.status)).message`.
    """

    OK = 0
    INVALID_INPUT = 1
    TOO_FEW_POINTS = 2
    NOT_INCREASING = 3
    INFEASIBLE = 4
    SINGULAR = 5
    INDEFINITE = 6
    NOT_CONVERGED = 7
    DIVERGED = 8
    UNSTABLE = 9
    ROUTE_NOT_PROVEN = 10
    IMPRECISE_TIMES = 11
    UNCHECKED = 12
    POOR_FIT = 13

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "ok",
    Status.INVALID_INPUT: "an input is not finite or is out of range; correct it or leave it out",
    Status.TOO_FEW_POINTS: "too few points to determine a result",
    Status.NOT_INCREASING: "nodes, times or levels are unsorted or repeated; sort and merge them",
    Status.INFEASIBLE: "the bounds contradict each other, or a limit is not met; relax them",
    Status.SINGULAR: "the data do not determine a unique result; add data or drop unknowns",
    Status.INDEFINITE: (
        "no minimum: a weight or covariance is indefinite, or the search stopped on a saddle"
    ),
    Status.NOT_CONVERGED: (
        "the iteration did not converge; try float64, or a larger `max_steps` if there is one"
    ),
    Status.DIVERGED: "the computation overflowed; look for a huge input or an unstable model",
    Status.UNSTABLE: "the spectrum is not real and positive; change the knots, order or levels",
    Status.ROUTE_NOT_PROVEN: "every gate is met, but another route might have less energy",
    Status.IMPRECISE_TIMES: "the times are too large for this precision; subtract an origin",
    Status.UNCHECKED: "this device or precision cannot resolve the spectrum; build outside jit",
    Status.POOR_FIT: "the model does not fit the data, so the result may be no improvement",
}


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """The status of the first `(failed, status)` pair that failed, or `Status.OK`."""
    code = jnp.zeros((), jnp.int32)
    for failed, status in reversed(checks):
        code = jnp.where(failed, jnp.asarray(status, jnp.int32), code)
    return code
