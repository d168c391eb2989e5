"""Window after window, each taking its background from the analysis of the one before."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics._implicit import frozen
from ..._status import Status, first_failure
from .._arguments import at_time
from .._minimise import Search, minimise
from .._problem import ControlProblem, Prior
from ._window import Solved, Window, analyse_window


class Cycles(NamedTuple):
    """The windows joined, with the runs from their backgrounds and their own statuses."""

    joined: Solved
    forecasts: Array
    window_status: Array


class _Handover(NamedTuple):
    """What a window passes on. `errors` are the model errors that it found in the overlap."""

    x0: Array
    background: Array
    errors: Array
    start: Array


def analyse_cycles(
    problem: ControlProblem, guessed: bool, length: int, shift: int, search: Search
) -> Cycles:
    """Analyse windows of `length` steps, `shift` apart. Each observation is used by one only."""
    assert problem.background is not None
    steps, root = len(problem.first_controls), problem.background.root
    length = min(length, steps)
    shift = min(shift, length)
    offsets = np.arange(length + 1, dtype=np.int32)

    def cut(begin: Array, given: _Handover) -> ControlProblem:
        # The last window may reach beyond the data, where nothing is observed.
        times = begin + offsets
        fresh = (times <= steps) & ((begin == 0) | (offsets > length - shift))
        during = jnp.minimum(times[:-1], steps - 1)
        data, drives = (
            at_time(problem.data, jnp.minimum(times, steps)),
            at_time(problem.drives, during),
        )
        precision = replace(data.precision, present=data.precision.present & fresh[:, None])
        return replace(
            problem,
            x0=given.x0,
            background=Prior(given.background, root),
            data=replace(data, precision=precision),
            drives=replace(drives, forcing=drives.forcing + given.errors),
            model_error=None if problem.model_error is None else problem.model_error.during(during),
            first_controls=problem.first_controls[:length],
        )

    def cycle(given: _Handover, begin: Array) -> tuple[_Handover, tuple[Solved, Array]]:
        part = cut(begin, given)
        found = minimise(*frozen((Window.of(part), given.start)), search)
        solved = analyse_window(part, found)
        solved = solved._replace(increments=solved.increments + given.errors)
        background, errors = (
            solved.states[shift],
            jnp.pad(solved.increments[shift:], ((0, shift), (0, 0))),
        )
        forecast = part.run(given.background, part.first_controls)
        return _Handover(background, background, errors, jnp.zeros_like(given.start)), (
            solved,
            forecast,
        )

    errors = jnp.zeros_like(problem.drives.forcing[:length])
    first = _Handover(problem.x0, problem.background.mean, errors, jnp.zeros(0))
    start = Window.of(cut(jnp.int32(0), first)).first_guess(guessed)
    begins = jnp.arange(0, steps - length + shift, shift, dtype=jnp.int32)
    _, (solved, forecasts) = jax.lax.scan(cycle, first._replace(start=start), begins)

    # Each time is reported by the window that used its observations.
    times = np.arange(steps + 1)
    which = np.maximum(-((length - times) // shift), 0)
    place = times - shift * which
    failed = (solved.status != Status.OK) & (solved.status != Status.NOT_CONVERGED)
    status = first_failure(
        (failed.any(), solved.status[failed.argmax()]),
        ((solved.status != Status.OK).any(), Status.NOT_CONVERGED),
    )
    joined = Solved(
        solved.states[which, place],
        solved.increments[which[1:], place[1:] - 1],
        solved.cost.sum(),
        status,
        solved.steps.sum(dtype=jnp.int32),
    )
    return Cycles(joined, forecasts[which, place], solved.status)
