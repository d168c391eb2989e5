"""Find the route of least energy by branch and bound, solving as few routes as possible.

The forces that hold one route's spline bound the energy of every other route. Reversing a gate
swaps the places of its two posts; moving their forces with them gives a feasible point of the new
route's dual problem, whose value takes one pass to bound. For most climbs and descents that proves
the first route best. Otherwise the search reverses the gate that promises most, goes on from the
better of the two routes, and returns later to whatever the bounds have not ruled out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics._arrays import choose
from ._contacts import Bounds, find_contacts, rounding_error
from ._gates import Gates, posts_of
from ._loops import largest, scan_first, total
from ._routes import ASCEND, DESCEND, EITHER, count_routes, nearest_route
from ._sweep import Chain

# With more routes than the caller's limit, the search stops after this many.
SOLVES_BEYOND_LIMIT = 64


class RouteProblem(NamedTuple):
    """A row of gates in the chain's units."""

    chain: Chain
    gates: Gates
    codes: Array
    opens: Array
    closes: Array
    node_count: Array
    compliance: Array
    max_routes: Array


class Choice(NamedTuple):
    """The best route found and the posts that hold its spline."""

    ascending: Array
    side: Array
    settled: Array
    proven: Array
    routes: Array
    solves: Array


class _Route(NamedTuple):
    """A solved route. `force` is what each gate's two posts exert together."""

    ascending: Array
    side: Array
    energy: Array
    rise: Array
    force: Array
    settled: Array


def _solve(
    problem: RouteProblem, ascending: Array, is_open: Array, guess: Array, trim: bool
) -> _Route:
    posts = posts_of(problem.gates, problem.opens, problem.closes, ascending)
    bounds = Bounds(*posts.tightest(), problem.compliance)
    side, solution, settled = find_contacts(
        problem.chain, bounds, guess, problem.node_count if trim else None
    )
    # The tighter of two coincident posts takes the force. In a tie a decided gate takes it,
    # since only the forces on open gates weaken the bound.
    lead = jnp.where(solution.forces > 0, posts.lower, -posts.upper)
    opener_takes = (lead[0] > lead[1]) | ((lead[0] == lead[1]) & ~is_open[problem.opens])
    force = jnp.abs(solution.forces)
    left = problem.gates.first_node
    return _Route(
        ascending,
        side,
        jnp.where(settled, solution.energy, jnp.inf),
        solution.values[left + 1] - solution.values[left],
        jnp.where(opener_takes, force, 0)[left] + jnp.where(opener_takes, 0, force)[left + 1],
        settled,
    )


class _Coupling(NamedTuple):
    """Under the energy's prior, the covariance of the rises across gates g < h.

    It is `reach[g] * reach[h] * slope_variance`, times `gap` and `across` for all between them.
    """

    variance: Array
    reach: Array
    gap: Array
    across: Array


def _coupling(problem: RouteProblem) -> _Coupling:
    steps, left = problem.chain.steps, problem.gates.first_node
    reach = steps.reach[left + 1]
    return _Coupling(
        steps.value[left + 1] + reach**2 * problem.chain.slope_variance,
        reach,
        jnp.where(problem.gates.adjoins, 1, steps.decay[left]),
        steps.decay[left + 1],
    )


def _lower_bound(
    problem: RouteProblem, coupling: _Coupling, route: _Route, is_open: Array, count: Array | None
) -> tuple[Array, Array]:
    """An energy that no reversal of open gates can undercut, and the gate that promises most.

    Reversing a set of gates changes the dual by the sum of force * |rise|, less half the variance
    of the sum of force * rise. Pairs of opposite sense only lower that variance and are left out;
    each pair of the same sense is charged half to each of its gates.
    """
    force = jnp.where(is_open, route.force, 0)

    def gather(carried: tuple[Array, Array], gate: tuple[Array, ...]) -> tuple[Any, Array]:
        ascends, source, before, across, after = gate
        down, up = carried[0] * before, carried[1] * before
        falls, rises = jnp.where(ascends, 0, source), jnp.where(ascends, source, 0)
        passed = down * across + falls, up * across + rises
        return (passed[0] * after, passed[1] * after), jnp.where(ascends, up, down)

    zero, ones = jnp.zeros_like(route.energy), jnp.ones_like(force)
    shared = route.ascending, force * coupling.reach
    earlier, later = (
        scan_first(count, gather, (zero, zero), (*shared, *decays), reverse=reverse)[1]
        for reverse, decays in (
            (False, (coupling.gap, coupling.across, ones)),
            (True, (ones, coupling.across, coupling.gap)),
        )
    )
    covariance = force * coupling.variance
    covariance += coupling.reach * problem.chain.slope_variance * (earlier + later)
    # Soft posts that come to share a node share one spring, which yields more than two would.
    neighbours = jnp.roll(route.force, 1) + jnp.roll(route.force, -1)
    margin = jnp.where(route.ascending, route.rise, -route.rise) - covariance / 2
    promise = force * jnp.maximum(problem.compliance * neighbours - margin, 0)
    loss = total(promise)
    # Scaling all the forces by their best factor turns E - loss into E^2 / (E + loss).
    bound = jnp.where(loss > 0, route.energy / (1 + loss / route.energy), route.energy)
    return bound, jnp.argmax(promise).astype(jnp.int32)


class _SearchPath(NamedTuple):
    """The path from the root of the search tree to the route that is solved next.

    `depth` is the order in which gates were fixed, 0 for the others. `pending` bounds the energy
    of a fixed gate's other branch, and is infinite once that is done. `branch` is the gate being
    tried against `current`, or -1 if the next route simply replaces it.
    """

    fixed: Array
    depth: Array
    pending: Array
    branch: Array
    current: _Route
    best: _Route
    solves: Array
    all_settled: Array
    done: Array


def _option(ascending: Array) -> Array:
    return jnp.where(ascending, jnp.int32(ASCEND), jnp.int32(DESCEND))


def _visit(
    problem: RouteProblem, coupling: _Coupling, state: _SearchPath, trim: bool
) -> _SearchPath:
    """Solve one route and choose the next."""
    count = problem.gates.used if trim else None
    index = jnp.arange(len(state.fixed), dtype=jnp.int32)

    def plan(fixed: Array) -> tuple[Array, Array]:
        return nearest_route(problem.codes, fixed, state.current.rise, count)

    ascending, is_open = plan(state.fixed)
    trial = _solve(problem, ascending, is_open, state.current.side, trim)
    trial_outlook = _lower_bound(problem, coupling, trial, is_open, count)
    # Routes whose energies differ only by rounding tie, and the earlier one stands.
    keep = 1 - float(jnp.finfo(trial.energy.dtype).eps) ** 0.7
    improves = (trial.energy < keep * state.best.energy) | (state.solves == 0)
    best = choose(improves, trial, state.best)

    def settle_branch() -> tuple[Any, ...]:
        here = index == state.branch
        kept = jnp.where(here, _option(state.current.ascending), state.fixed)
        outlook = _lower_bound(problem, coupling, state.current, plan(kept)[1], count)
        return choose(
            trial.energy < state.current.energy,
            (trial, trial_outlook, state.fixed, jnp.where(here, outlook[0], state.pending)),
            (state.current, outlook, kept, jnp.where(here, trial_outlook[0], state.pending)),
        )

    current, (bound, promising), fixed, pending = lax.cond(
        state.branch >= 0, settle_branch, lambda: (trial, trial_outlook, state.fixed, state.pending)
    )
    negligible = rounding_error(jnp.where(problem.gates.real, problem.gates.high, 0)) ** 2
    threshold = keep * best.energy - negligible
    descends = bound < threshold
    waiting = jnp.where(pending < threshold, state.depth, 0)
    gate = jnp.where(descends, promising, jnp.argmax(waiting).astype(jnp.int32))
    level = jnp.where(descends, largest(state.depth) + 1, largest(waiting))
    here, stays = index == gate, state.depth < level
    reversed_option = jnp.where(descends, _option(~current.ascending), ASCEND + DESCEND - fixed)
    return _SearchPath(
        fixed=jnp.where(here, reversed_option, jnp.where(stays, fixed, EITHER)),
        depth=jnp.where(here, level, jnp.where(stays, state.depth, 0)),
        pending=jnp.where(stays & ~here, pending, jnp.inf),
        branch=jnp.where(descends, gate, -1),
        current=current,
        best=best,
        solves=state.solves + 1,
        all_settled=state.all_settled & trial.settled,
        done=level == 0,
    )


def _first_guess(problem: RouteProblem) -> _Route:
    """Follow the trend of the gates' middles, held by the first and last posts."""
    gates = problem.gates
    index = jnp.arange(len(gates.low), dtype=jnp.int32)
    middle = gates.low + gates.high
    rise = middle[jnp.minimum(index + 1, gates.used - 1)] - middle[jnp.maximum(index - 1, 0)]
    node = jnp.arange(len(problem.opens), dtype=jnp.int32)
    first, last = (jnp.sign(rise[gate]).astype(jnp.int32) for gate in (0, gates.used - 1))
    side = jnp.where(node == 0, -first, jnp.where(node == problem.node_count - 1, last, 0))
    energy = jnp.full_like(rise[0], jnp.inf)
    return _Route(rise >= 0, side, energy, rise, jnp.zeros_like(rise), jnp.bool(False))


def choose_route(problem: RouteProblem, trim: bool) -> Choice:
    """Search to the end if there are at most `max_routes` routes, and otherwise for a while."""
    routes = count_routes(problem.codes, problem.gates.used if trim else None)
    # Each route is solved at most twice: once as a trial, and once on coming back to it.
    limit = jnp.where(routes <= problem.max_routes, 2 * routes, SOLVES_BEYOND_LIMIT)
    coupling, guess = _coupling(problem), _first_guess(problem)
    start = _SearchPath(
        fixed=jnp.full_like(problem.codes, EITHER),
        depth=jnp.zeros_like(problem.codes),
        pending=jnp.full_like(guess.rise, jnp.inf),
        branch=jnp.int32(-1),
        current=guess,
        best=guess,
        solves=jnp.int32(0),
        all_settled=jnp.bool(True),
        done=jnp.bool(False),
    )
    end = lax.while_loop(
        lambda state: ~state.done & (state.solves < limit),
        lambda state: _visit(problem, coupling, state, trim),
        start,
    )
    best = end.best
    return Choice(
        best.ascending, best.side, best.settled, end.done & end.all_settled, routes, end.solves
    )
