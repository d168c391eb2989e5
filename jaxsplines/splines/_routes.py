"""Which senses of passage through a row of gates are allowed (section 2c of Office Note 480)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ._gates import Gates
from ._loops import scan_first

EITHER, DESCEND, ASCEND = 0, 1, 2
_MOST_ROUTES = 2**29


def route_codes(gates: Gates) -> Array:
    """Each gate's code (2.16): its option after a descent, plus 3 times that after an ascent.

    As in NCEP's operational code, a gate that touches the one before it in height counts as
    above or below it. The paper makes such gates alternate.
    """
    follows = gates.real & (jnp.arange(len(gates.low)) > 0)
    above = follows & (jnp.roll(gates.high, 1) <= gates.low)
    below = follows & ~above & (jnp.roll(gates.low, 1) >= gates.high)
    after_descent = jnp.where(gates.adjoins & ~below, ASCEND, EITHER)
    after_ascent = jnp.where(gates.adjoins & ~above, DESCEND, EITHER)
    code = jnp.where(below & jnp.roll(below, -1), 4 * DESCEND, after_descent + 3 * after_ascent)
    # Padding ascends, so that it adds no routes.
    return jnp.where((above & jnp.roll(above, -1)) | ~gates.real, 4 * ASCEND, code).astype(
        jnp.int32
    )


def _allowed(code: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Whether a gate may be passed, indexed by [previous gate ascends][this gate ascends]."""
    second = (code >= 3).astype(code.dtype) + (code >= 6).astype(code.dtype)
    first = code - 3 * second
    return (first != ASCEND, first != DESCEND), (second != ASCEND, second != DESCEND)


def count_routes(codes: Array, count: Array | None) -> Array:
    """The number of routes that the codes allow, up to 2^29."""

    def step(ending: tuple[Array, ...], code: Array) -> tuple[Any, None]:
        allowed = _allowed(code)
        totals = (
            jnp.where(allowed[0][s], ending[0], 0) + jnp.where(allowed[1][s], ending[1], 0)
            for s in (0, 1)
        )
        return tuple(jnp.minimum(total, _MOST_ROUTES) for total in totals), None

    ending, _ = scan_first(count, step, (jnp.int32(1), jnp.int32(0)), codes)
    return jnp.minimum(ending[0] + ending[1], _MOST_ROUTES)


def nearest_route(
    codes: Array, fixed: Array, rise: Array, count: Array | None
) -> tuple[Array, Array]:
    """The allowed route that best follows `rise`, by dynamic programming.

    `fixed` holds an option for each gate, and some route must satisfy them all.

    **Returns:** whether each gate ascends, and whether it is open to either sense.
    """

    def backward(ahead: tuple[Array, ...], gate: tuple[Array, ...]) -> tuple[Any, Any]:
        code, option, gain = gate
        scores = (
            jnp.where(option == ASCEND, -jnp.inf, ahead[0]),
            jnp.where(option == DESCEND, -jnp.inf, ahead[1] + gain),
        )
        best = tuple(
            jnp.maximum(jnp.where(down, scores[0], -jnp.inf), jnp.where(up, scores[1], -jnp.inf))
            for down, up in _allowed(code)
        )
        return best, scores

    def forward(before: tuple[Array, ...], gate: tuple[Any, ...]) -> tuple[Any, Any]:
        ascended, could_descend, could_ascend = before
        code, scores = gate
        allowed = _allowed(code)
        may_descend, may_ascend = (
            jnp.where(ascended, allowed[1][s], allowed[0][s]) for s in (0, 1)
        )
        ascends = may_ascend & (~may_descend | (scores[1] >= scores[0]))
        possible = [
            (could_descend & allowed[0][s] | could_ascend & allowed[1][s]) & (scores[s] > -jnp.inf)
            for s in (0, 1)
        ]
        return (ascends, *possible), (ascends, possible[0] & possible[1])

    zero, yes = jnp.zeros_like(rise[0]), jnp.bool(True)
    _, scores = scan_first(count, backward, (zero, zero), (codes, fixed, rise), reverse=True)
    return scan_first(count, forward, (yes, yes, yes), (codes, scores))[1]
