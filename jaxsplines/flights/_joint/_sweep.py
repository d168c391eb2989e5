"""The Riccati sweep at the centre of the joint estimator.

The state has three channels (clock, height, path), each with a level and a rate. From one report
to the next, in every channel,

    rate'  = decay * rate + drive + noise
    level' = level + span * (rate + rate') + coupling * clock rate' + forcing + slip

and each level is observed. The clock's rate is the length of the interval, so `coupling` is what
lets heights and positions time a report. The forward pass is the covariance Riccati recursion and
the backward pass its adjoint (Bryson and Frazier 1963), which inverts no matrix.

The algebra is written out in scalars, skipping the zeros of this model: under `vmap` each becomes
one vector operation over the batch. XLA stores a quotient but recomputes anything cheaper at every
use, so each stage is arranged to end in a division.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics._native import run_loop
from ..._numerics._platform import by_platform

CLOCK, HEIGHT, PATH = CHANNELS = range(3)

# The state holds the three levels, then the three rates.
_RATE = 3
_STATE = range(6)

_Vector = list[Array]
_Symmetric = dict[tuple[int, int], Array]


class Channel(NamedTuple):
    """The model of one channel, one entry a report. A transition belongs to the report it leads to.

    An observation `y` of the level has `information = precision * y`. The state starts at zero, so
    the first transition is the prior. The clock's `span` is not used.
    """

    decay: Array
    drive: Array
    noise_variance: Array
    span: Array
    coupling: Array
    forcing: Array
    slip_variance: Array
    precision: Array
    information: Array


Model = tuple[Channel, Channel, Channel]


class Posterior(NamedTuple):
    """The state given all reports, and how strongly the reports push against each rate's noise.

    The noise's posterior mean is `noise_variance * push`, and `push_variance` is the variance
    that `push` has if the model is right.
    """

    level: tuple[Array, ...]
    rate: tuple[Array, ...]
    clock_variance: Array
    rate_variance: tuple[Array, ...]
    push: tuple[Array, ...]
    push_variance: tuple[Array, ...]


def solve_posterior(model: Model, starts: Array) -> Posterior:
    """The exact posterior of `model`, in time linear in the number of reports.

    The state begins afresh wherever a profile `starts`.
    """
    stacked = partial(_sweep, scan=_scan_stacked)
    return by_platform(model, starts, cpu=partial(run_loop, _sweep), accelerator=stacked)


def _sweep(model: Model, starts: Array, scan: Callable[..., Any] = jax.lax.scan) -> Posterior:
    zero = jnp.zeros_like(model[CLOCK].forcing[0])
    start = [zero for _ in _STATE], {(i, j): zero for i in _STATE for j in _STATE if i <= j}
    _, filtered = scan(_forward, start, (starts, model))
    return scan(_backward, start, (starts, (model, filtered)), reverse=True)[1]


def _scan_stacked(
    step: Callable[..., Any], start: Any, inputs: tuple, reverse: bool = False
) -> tuple:
    """`scan`, with the scalars of each tree in one array: an accelerator launches once an array."""
    (starts, numbers), layouts = inputs, []

    def stack(tree: Any) -> Array:
        return jnp.stack(jax.tree.leaves(tree), axis=-1)

    def unstack(like: Any, array: Array) -> Any:
        return jax.tree.structure(like).unflatten(jnp.unstack(array, axis=-1))

    def stacked_step(state: Array, row: tuple) -> tuple[Array, Array]:
        state, found = step(unstack(start, state), (row[0], unstack(numbers, row[1])))
        layouts.append(jax.tree.structure(found))
        return stack(state), stack(found)

    found = jax.lax.scan(stacked_step, stack(start), (starts, stack(numbers)), reverse=reverse)[1]
    return None, layouts[0].unflatten(jnp.unstack(found, axis=-1))


# Both forms share one tracing of each step, and a gradient stores only the states between steps.
_step = partial(jax.checkpoint, prevent_cse=False)


@jax.jit
@_step
def _forward(state: tuple[_Vector, _Symmetric], inputs: tuple) -> tuple[tuple, tuple]:
    starts, step = inputs
    mean, covariance = _restart(state, starts)
    for target, weights in _before_noise(step):
        _transform(mean, covariance, target, weights)
    for k in CHANNELS:
        mean[_RATE + k] += step[k].drive
        covariance[_RATE + k, _RATE + k] += step[k].noise_variance
    for target, weights in _after_noise(step):
        _transform(mean, covariance, target, weights)
    for k in CHANNELS:
        mean[k] += step[k].forcing
        covariance[k, k] += step[k].slip_variance

    updates = []
    for k in CHANNELS:
        precision, column = step[k].precision, _column(covariance, k)
        spread = 1 + precision * column[k]
        gain = [entry / spread for entry in column]
        surprise = step[k].information - precision * mean[k]
        mean = [mean[i] + gain[i] * surprise for i in _STATE]
        weight = precision / (1 / spread)
        # The observed row is the gain itself; subtracting there would cancel in float32.
        covariance = {
            (i, j): gain[i + j - k] if k in (i, j) else entry - weight * gain[i] * gain[j]
            for (i, j), entry in covariance.items()
        }
        updates.append(([gain[i] for i in _STATE if i != k], spread, surprise))
    return (mean, covariance), (mean, covariance, updates)


@jax.jit
@_step
def _backward(state: tuple[_Vector, _Symmetric], inputs: tuple) -> tuple[tuple, Posterior]:
    adjoint, curvature = list(state[0]), dict(state[1])
    starts, (step, (mean, covariance, updates)) = inputs
    mean = [mean[i] + _dot(_column(covariance, i), adjoint) for i in _STATE]

    def variance(i: int) -> Array:
        column = _column(covariance, i)
        return column[i] - _dot(column, [_dot(_column(curvature, j), column) for j in _STATE])

    clock_variance = variance(CLOCK)
    rate_variance = tuple(variance(_RATE + k) for k in CHANNELS)

    for k in reversed(CHANNELS):
        gain, spread, surprise = updates[k]
        others = (i for i in _STATE if i != k)
        weight = -step[k].precision * spread
        weights = {i: weight * entry for i, entry in zip(others, gain, strict=True)}
        _transform(adjoint, curvature, k, {k: None, **weights}, divisor=spread)
        adjoint[k] += surprise / spread
        curvature[k, k] += step[k].precision / spread

    # The transposed transition: each rate collects from the levels that it fed.
    for k in CHANNELS:
        fed = {j: step[j].coupling for j in CHANNELS} if k == CLOCK else {k: step[k].span}
        _transform(adjoint, curvature, _RATE + k, {_RATE + k: None, **fed})
    push = tuple(adjoint[_RATE:])
    push_variance = tuple(curvature[_RATE + k, _RATE + k] for k in CHANNELS)
    for k in CHANNELS:
        fed = {} if k == CLOCK else {k: step[k].span}
        _transform(adjoint, curvature, _RATE + k, {_RATE + k: step[k].decay, **fed})

    levels, rates = tuple(mean[:_RATE]), tuple(mean[_RATE:])
    posterior = Posterior(levels, rates, clock_variance, rate_variance, push, push_variance)
    return _restart((adjoint, curvature), starts), posterior


def _restart(state: tuple[_Vector, _Symmetric], starts: Array) -> tuple[_Vector, _Symmetric]:
    return jax.tree.map(lambda entry: jax.lax.select(starts, jnp.zeros_like(entry), entry), state)


def _before_noise(step: Model) -> list[tuple[int, dict]]:
    carried = [(k, {k: None, _RATE + k: step[k].span}) for k in (HEIGHT, PATH)]
    return carried + [(_RATE + k, {_RATE + k: step[k].decay}) for k in CHANNELS]


def _after_noise(step: Model) -> list[tuple[int, dict]]:
    spans = {k: {_RATE + k: step[k].span} for k in (HEIGHT, PATH)}
    return [(k, {k: None, **spans.get(k, {}), _RATE + CLOCK: step[k].coupling}) for k in CHANNELS]


def _transform(
    vector: _Vector,
    matrix: _Symmetric,
    target: int,
    weights: dict[int, Array | None],
    divisor: Array | None = None,
) -> None:
    """Replace one component by a weighted sum of components, in place; `None` is a weight of 1."""

    def combine(entries: _Vector) -> Array:
        terms = [entries[i] if w is None else w * entries[i] for i, w in weights.items()]
        total = sum(terms[1:], terms[0])
        return total if divisor is None else total / divisor

    vector[target] = combine(vector)
    row = [combine(_column(matrix, j)) for j in _STATE]
    row[target] = combine(row)
    for j in _STATE:
        matrix[min(target, j), max(target, j)] = row[j]


def _column(matrix: _Symmetric, j: int) -> _Vector:
    return [matrix[min(i, j), max(i, j)] for i in _STATE]


def _dot(left: _Vector, right: _Vector) -> Array:
    terms = [a * b for a, b in zip(left, right, strict=True)]
    return sum(terms[1:], terms[0])
