"""Fitting the joint estimator to a table of finely timed flights, by coarsening them."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.random import Generator

from ..._batching import map_batch
from ..._errors import InputError
from ...flights import JointParameters, Profile, fit_joint_parameters
from ...flights._joint._parameters import shipped_parameters
from .._interpret._table import Interpretation, interpret
from .._recover import MINUTE_HALF_GATE, SECOND_HALF_GATES, recover
from .._run._kernels import FIELDS, JointKernel
from .._split._profiles import MAX_GAP, split_profiles
from .._split._sorting import MICROSECONDS, Groups, changes
from ._coarsening import Track, coarsen, stack_examples

_FEWEST_REPORTS = 8
_SHORTEST_FLIGHT = 180.0  # s
_HELD_OUT_SHARE = 0.2
_EXAMPLES_PER_STEP, _MOST_EXAMPLES, _SCORED_EXAMPLES = 16, 100_000, 1024
# Recorded speeds beyond these, m/s, are in some other unit.
_FASTEST = {"vertical_speed": 150.0, "airspeed": 350.0}


class Training(NamedTuple):
    """Fitted parameters, and their RMS errors beside those of the starting ones.

    `scores` has a row for each quantity and the columns `before` and `after`. It is from the
    `held_out` flights, or from the `fitted` ones if there was only one aircraft.
    """

    parameters: JointParameters
    scores: pd.DataFrame
    fitted: int
    held_out: int


def train(
    reports: Any,
    *,
    columns: Mapping[str, Hashable | None],
    recorded: dict[str, Hashable],
    steps: int,
    seed: int,
    initial: JointParameters | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Training:
    """Fit to the second-timed flights in `reports`, holding out a fifth of the aircraft.

    `columns` is as for `recover`.
    `recorded` names the columns, if any, with the true `vertical_speed` and `airspeed` in m/s.
    """
    initial = shipped_parameters() if initial is None else initial
    rng = np.random.default_rng(seed)
    fleet = list(find_tracks(interpret(reports, columns=columns), recorded, initial, rng).values())
    fleet = [fleet[index] for index in rng.permutation(len(fleet))]
    count = max(1, round(_HELD_OUT_SHARE * len(fleet))) if len(fleet) > 1 else 0
    held_out, fitted = (
        [t for tracks in part for t in tracks] for part in (fleet[:count], fleet[count:])
    )

    profiles, truth = _draw(fitted, min(_EXAMPLES_PER_STEP * max(steps, 4), _MOST_EXAMPLES), rng)
    if progress is not None:
        progress(0, steps)
    fit = fit_joint_parameters(
        profiles,
        key=jax.random.key(seed),
        time=truth["time"],
        vertical_speed=truth["vertical_speed"],
        airspeed=truth["airspeed"],
        ground_speed=truth["ground_speed"],
        initial=initial,
        steps=steps,
        on_step=progress and (lambda step, _: progress(step, steps)),
    )
    scored = _draw(held_out or fitted, _SCORED_EXAMPLES, rng)
    scores = {"before": _score(initial, *scored), "after": _score(fit.parameters, *scored)}
    return Training(fit.parameters, pd.DataFrame(scores).dropna(), len(fitted), len(held_out))


def find_tracks(
    understood: Interpretation,
    recorded: dict[str, Hashable],
    parameters: JointParameters,
    rng: Generator,
) -> dict[Hashable, list[Track]]:
    """Each aircraft's second-timed flights, with the speeds to aim for.

    A speed that was not recorded is drawn from its estimate at full resolution. Taking the estimate
    itself would teach standard deviations that are too small.
    """
    known = {name: _recorded(understood.table, name, column) for name, column in recorded.items()}
    sequence = split_profiles(
        understood.canonical,
        minute_half_gate=MINUTE_HALF_GATE,
        second_half_gate=SECOND_HALF_GATES["joint"],
        max_gap=MAX_GAP,
    ).reports
    sequence = sequence.without(sequence.half_gate == MINUTE_HALF_GATE)
    runs, seconds = Groups(changes(sequence.run)), sequence.time / MICROSECONDS
    usable = runs.size >= _FEWEST_REPORTS
    usable &= seconds[runs.last] - seconds[runs.first] >= _SHORTEST_FLIGHT
    if not usable.any():
        raise InputError(
            f"nothing to fit: a flight needs times to the second, at least {_FEWEST_REPORTS} "
            f"reports and {_SHORTEST_FLIGHT:.0f} s"
        )

    result = recover(understood.canonical, parameters=parameters, precision="float32")
    speeds = []
    for name in ("vertical_speed", "airspeed", "ground_speed"):
        value, sd = result[name].to_numpy(float), result[f"{name}_sd"].to_numpy(float)
        speeds.append(known.get(name, value + sd * rng.normal(size=len(sd)))[sequence.row])
    everything = Track(seconds, *sequence[3:8], *speeds)
    aircraft = understood.canonical["aircraft"].to_numpy()[sequence.row]
    tracks = {}
    for first, last in zip(runs.first[usable], runs.last[usable], strict=True):
        tracks.setdefault(aircraft[first], []).append(everything.take(slice(first, last + 1)))
    return tracks


def _recorded(table: pd.DataFrame, name: str, column: Hashable) -> np.ndarray:
    quantity = name.replace("_", " ")
    if column not in table.columns:
        raise InputError(f"there is no column {column!r} for the recorded {quantity}")
    values = np.asarray(pd.to_numeric(table[column], errors="coerce"), float)
    if not np.isfinite(values).any():
        raise InputError(f"column {column!r} holds no number for the recorded {quantity}")
    if (largest := np.nanmax(np.abs(values))) > _FASTEST[name]:
        raise InputError(
            f"column {column!r} reaches {largest:g}; the recorded {quantity} must be in m/s, "
            "and empty where unknown"
        )
    return values


def _draw(tracks: list[Track], count: int, rng: Generator) -> tuple[Profile, dict[str, np.ndarray]]:
    return stack_examples([coarsen(tracks[i], rng) for i in rng.integers(len(tracks), size=count)])


def _score(parameters: JointParameters, profiles: Profile, truth: dict[str, Any]) -> pd.Series:
    """RMS errors; NaN for a quantity that is nowhere known."""
    # In the shape that `recover` uses, so that its compiled kernel serves again.
    kernel = JointKernel(jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), parameters))
    packed = np.stack(jax.tree.leaves(profiles)[:7], axis=1)
    with jax.enable_x64(False):
        parts = [map_batch(kernel, part)[0] for part in np.split(packed, len(packed) // 128)]
    found: dict[str, np.ndarray] = dict(
        zip(FIELDS, np.concatenate(parts).swapaxes(0, 1), strict=True)
    )
    found["time"] = packed[:, 0] + found["time_offset"]
    errors = pd.DataFrame({name: np.ravel(found[name] - true) for name, true in truth.items()})
    return (errors.astype(float) ** 2).mean() ** 0.5
