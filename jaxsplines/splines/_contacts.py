"""Find which bounds hold a least-energy spline.

Switching every wrong constraint at once usually settles in a few sweeps, and in one or two from a
good guess, but it can cycle. When it does not settle, interior-point steps, which always converge,
supply better and better guesses. The answer is always an exact solve on the active set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._loops import largest, total
from ._sweep import Chain, Sweep, sweep

_SWITCHES_PER_ROUND = 10
_ROUNDS = 8
_BARRIER_STEPS_PER_ROUND = 40


class Bounds(NamedTuple):
    """Bounds on the nodal values, and the compliance of a soft one in the chain's units."""

    lower: Array
    upper: Array
    compliance: Array


class Contacts(NamedTuple):
    """`side` is 1 where the lower bound pushes the spline up, -1 for the upper, 0 for neither."""

    side: Array
    solution: Sweep
    settled: Array


def solve_on(chain: Chain, bounds: Bounds, side: Array, count: Array | None = None) -> Sweep:
    """The spline held by the bounds that `side` names.

    At the optimum its derivatives are the implicit derivatives of the bounded problem.
    """
    target = jnp.where(side > 0, bounds.lower, jnp.where(side < 0, bounds.upper, 0))
    return sweep(chain, side != 0, target, bounds.compliance, count)


def rounding_error(values: Array) -> Array:
    """How far a sweep may miss values of this size by rounding alone."""
    size = largest(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
    return float(jnp.finfo(values.dtype).eps) ** 0.85 * size


def _sides(at_lower: Array, at_upper: Array) -> Array:
    return jnp.where(at_lower, jnp.int32(1), jnp.where(at_upper, jnp.int32(-1), jnp.int32(0)))


def _switch(chain: Chain, bounds: Bounds, guess: Contacts, count: Array | None) -> Contacts:
    """Release bounds that pull and apply those that are crossed, until none is left."""
    lower, upper, _ = bounds
    pinned = lower == upper

    def step(state: tuple[Array, Contacts]) -> tuple[Array, Contacts]:
        side = state[1].side
        solution = solve_on(chain, bounds, side, count)
        values, forces = solution.values, solution.forces
        excess = jnp.where(side == 0, jnp.maximum(lower - values, values - upper), 0)
        crossed = excess > rounding_error(values)
        pulls = (side.astype(forces.dtype) * forces < 0) & ~pinned
        below = values < lower
        # Holding the worst node of a run usually cures its neighbours too.
        padded, padded_below = jnp.pad(excess, 1), jnp.pad(below, 1)
        crossed &= (excess >= padded[:-2]) | (below != padded_below[:-2])
        crossed &= (excess > padded[2:]) | (below != padded_below[2:])
        side = jnp.where(crossed, _sides(below, ~below), jnp.where(pulls, 0, side))
        return state[0] + 1, Contacts(side, solution, ~jnp.any(crossed | pulls))

    side = _sides(
        pinned | (guess.side > 0) & jnp.isfinite(lower), (guess.side < 0) & jnp.isfinite(upper)
    )
    return lax.while_loop(
        lambda state: ~state[1].settled & (state[0] < _SWITCHES_PER_ROUND),
        step,
        (jnp.int32(0), guess._replace(side=side)),
    )[1]


class _Interior(NamedTuple):
    """An interior point. Rows of `slack` and `push` are the lower and the upper bounds."""

    values: Array
    slack: Array
    push: Array
    centring: Array
    side: Array


def _barriers(bounds: Bounds) -> Array:
    lower, upper, _ = bounds
    return jnp.stack([jnp.isfinite(bound) & (lower < upper) for bound in (lower, upper)])


def _gap(point: _Interior, barriers: Array) -> Array:
    return total(point.slack * point.push) / jnp.maximum(
        total(barriers.astype(point.push.dtype)), 1
    )


def _start_inside(bounds: Bounds, guess: Contacts) -> _Interior:
    """A well-centred point near the last guess, which also gives the problem's scales."""
    lower, upper, _ = bounds
    values, _, forces, _ = guess.solution
    barriers = _barriers(bounds)
    inside = jnp.clip(values, lower, upper)
    margin = largest(jnp.abs(inside - values)) + 100 * rounding_error(inside)
    margin = jnp.maximum(
        margin, largest(jnp.abs(jnp.where(lower < upper, inside - inside[0], 0))) / len(values) / 10
    )
    room = jnp.minimum(margin, (upper - lower) / 2)
    values = jnp.clip(values, lower + room, upper - room)
    slack = jnp.where(
        barriers, jnp.maximum(jnp.stack([values - lower, upper - values]), room[None]), 1
    )
    product = largest(room) * (largest(jnp.abs(forces)) + margin)
    push = jnp.where(barriers, product / slack, 0)
    return _Interior(values, slack, push, jnp.full_like(margin, 0.1), guess.side)


def _barrier_step(chain: Chain, bounds: Bounds, point: _Interior, count: Array | None) -> _Interior:
    """One primal-dual Newton step, in which each barrier acts as a spring."""
    barriers = _barriers(bounds)
    held, pinned = barriers[0] | barriers[1], bounds.lower == bounds.upper
    centred = jnp.where(barriers, point.centring * _gap(point, barriers) / point.slack, 0)
    rate = point.push / point.slack
    give = jnp.where(held, 1 / (rate[0] + rate[1]), 0)
    preload = centred[0] - centred[1]
    target = point.values + give * preload
    forces = sweep(chain, held | pinned, target, give + bounds.compliance, count).forces
    move = give * (preload - forces)
    slack_step = jnp.where(barriers, jnp.stack([move, -move]), 0)
    push_step = centred - point.push - rate * slack_step
    slack_fall = -slack_step / point.slack
    push_fall = jnp.where(barriers, -push_step / point.push, 0)
    length = 0.99 / jnp.maximum(largest(jnp.maximum(slack_fall, push_fall)), 0.99)
    # Towards the solution, an active bound loses its slack and an idle one its force.
    active = barriers & (slack_fall > push_fall)
    return _Interior(
        point.values + length * move,
        point.slack + length * slack_step,
        point.push + length * push_step,
        jnp.clip((1 - length) ** 2, 0.05, 0.5),
        _sides(active[0] & (forces > 0), active[1] & (forces < 0)),
    )


def find_contacts(chain: Chain, bounds: Bounds, side: Array, count: Array | None) -> Contacts:
    """The least-energy spline within `bounds`, starting from the guess `side`."""
    barriers = _barriers(bounds)
    reduction = float(jnp.finfo(bounds.lower.dtype).eps) ** 0.25

    def approach(point: _Interior) -> _Interior:
        goal = reduction * _gap(point, barriers)
        return lax.while_loop(
            lambda state: (_gap(state[1], barriers) > goal) & (state[0] < _BARRIER_STEPS_PER_ROUND),
            lambda state: (state[0] + 1, _barrier_step(chain, bounds, state[1], count)),
            (jnp.int32(0), point),
        )[1]

    def next_round(state: tuple[Array, _Interior, Contacts]) -> tuple[Array, _Interior, Contacts]:
        rounds, point, contacts = state
        contacts = _switch(chain, bounds, contacts._replace(side=point.side), count)

        def improve() -> _Interior:
            return approach(
                lax.cond(rounds == 0, lambda: _start_inside(bounds, contacts), lambda: point)
            )

        return rounds + 1, lax.cond(contacts.settled, lambda: point, improve), contacts

    zeros, pairs = jnp.zeros_like(bounds.lower), jnp.zeros_like(barriers, bounds.lower.dtype)
    start = (
        jnp.int32(0),
        _Interior(zeros, pairs, pairs, zeros[0], side),
        Contacts(side, Sweep(zeros, zeros, zeros, zeros[0]), jnp.bool(False)),
    )
    return lax.while_loop(
        lambda state: ~state[2].settled & (state[0] < _ROUNDS), next_round, start
    )[2]
