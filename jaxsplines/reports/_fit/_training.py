"""Fitting the joint estimator to a table of finely timed flights, by coarsening them."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.random import Generator

from ..._errors import InputError
from ..._host._devices import Placement
from ..._numerics._arrays import as_integer
from ..._numerics._limits import FASTEST_CLIMB
from ...flights import (
    JointParameters,
    Profile,
    fit_joint_parameters,
    joint_estimate,
)
from .._parsing._reports import Reports
from .._profiles._outcomes import REASONS, Outcome
from .._profiles._sorting import MICROSECONDS
from .._profiles._stated import Stated
from .._reading import interpret_reports
from .._run._estimator import Estimator
from ._coarsening import Samples, coarsen, pack_examples

BATCH_SIZE = 48  # lanes
_WIDEST_GATE = 3.0  # s
_DISCARDED = REASONS | Outcome.REPEATED | Outcome.DISCOUNTED
_FEWEST_REPORTS = 8
_SHORTEST_FLIGHT = 180.0  # s
_HELD_OUT_SHARE = 0.2
_EXAMPLES_PER_STEP, _MOST_EXAMPLES, _SCORED_EXAMPLES = 24, 100_000, 1024
# Recorded speeds beyond these, m/s, are in some other unit.
_FASTEST = {"vertical_speed": FASTEST_CLIMB, "airspeed": 350.0}


class Training(NamedTuple):
    """What `fit_parameters` returns."""

    parameters: JointParameters
    scores: pd.DataFrame
    fitted: int
    held_out: int


def fit_parameters(
    reports: Any,
    *,
    vertical_speed: Hashable | None = None,
    airspeed: Hashable | None = None,
    initial: JointParameters | None = None,
    steps: int = 500,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Training:
    """Adapt the joint estimator to flights that are timed to the second, as `jaxsplines fit` does.

    The flights are coarsened on random schedules, and a fifth of the aircraft are held out.

    **Arguments:**

    - `reports`: `Reports`, or anything that `interpret_reports` takes.
    - `vertical_speed`, `airspeed`: the columns, if any, that hold recorded values in m/s.
    - `initial`: where to start; the shipped parameters if omitted.
    - `steps`, `seed`: how many optimiser steps to take, and what draws the schedules.
    - `progress`: called with the number of steps taken and the number to take.

    **Returns:** a record of the fitted `parameters`, the numbers of flights `fitted` and
    `held_out`, and `scores`: each quantity's RMS error `before` and `after` the fit, on the
    held-out flights, or on the fitted ones if there is only one aircraft.

    **Raises:** `InputError` if no flight can be used, or a recorded column is unusable.
    """
    steps, seed = as_integer("steps", steps, least=1), as_integer("seed", seed, least=0)
    initial = JointParameters.default() if initial is None else initial
    rng = np.random.default_rng(seed)
    columns = {"vertical_speed": vertical_speed, "airspeed": airspeed}
    fleet = _find_flights(interpret_reports(reports), columns, initial, rng)
    fleet = [fleet[index] for index in rng.permutation(len(fleet))]
    count = max(1, round(_HELD_OUT_SHARE * len(fleet))) if len(fleet) > 1 else 0
    held_out, fitted = (
        [t for flights in part for t in flights] for part in (fleet[:count], fleet[count:])
    )

    profiles, truth = _draw(fitted, min(_EXAMPLES_PER_STEP * max(steps, 12), _MOST_EXAMPLES), rng)
    if progress is not None:
        progress(0, steps)
    fit = fit_joint_parameters(
        profiles,
        key=jax.random.key(seed),
        **truth,
        initial=initial,
        steps=steps,
        batch_size=BATCH_SIZE,
        on_step=progress and (lambda step, _: progress(step, steps)),
    )
    scored = _draw(held_out or fitted, _SCORED_EXAMPLES, rng)
    scores = {"before": _score(initial, *scored), "after": _score(fit.parameters, *scored)}
    return Training(fit.parameters, pd.DataFrame(scores).dropna(), len(fitted), len(held_out))


def _find_flights(
    reports: Reports, columns: dict[str, Hashable], parameters: JointParameters, rng: Generator
) -> list[list[Samples]]:
    """Each aircraft's second-timed flights, with the speeds to aim for.

    A speed that was not recorded is drawn from its estimate at full resolution. Taking the estimate
    itself would teach standard deviations that are too small.
    """
    known = {n: _recorded(reports.table, n, c) for n, c in columns.items() if c is not None}
    given = Stated.of(reports)
    recovery = Estimator(parameters=parameters)(given, Placement.choose(None, "float32"))
    found, outcome = recovery.found._asdict(), recovery.outcome
    table = pd.DataFrame(recovery.checked._asdict())
    table = table.assign(aircraft=given.aircraft, profile=recovery.profile)
    table.loc[Outcome.IMPOSSIBLE_SPEED.among(outcome), ["latitude", "longitude"]] = np.nan
    for name in ("vertical_speed", "airspeed", "ground_speed"):
        table[name] = known.get(
            name, found[name] + found[f"{name}_sd"] * rng.normal(size=len(table))
        )
    table = table.loc[(recovery.half_gate <= _WIDEST_GATE) & ~_DISCARDED.among(outcome)]
    table["time"] = (table["time"] - table["time"].min()) / MICROSECONDS
    fleet = {}
    for _, rows in table.sort_values("time").groupby("profile"):
        rows = rows.drop_duplicates("time")
        if len(rows) >= _FEWEST_REPORTS and np.ptp(rows["time"]) >= _SHORTEST_FLIGHT:
            fleet.setdefault(rows["aircraft"].iloc[0], []).append(Samples.of(rows))
    if not fleet:
        raise InputError(
            f"nothing to fit: a flight needs times to the second, at least {_FEWEST_REPORTS} "
            f"reports and {_SHORTEST_FLIGHT:.0f} s"
        )
    return list(fleet.values())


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


def _draw(flights: list[Samples], count: int, rng: Generator) -> tuple[Profile, dict[str, Any]]:
    return pack_examples([coarsen(flights[i], rng) for i in rng.integers(len(flights), size=count)])


def _score(parameters: JointParameters, profiles: Profile, truth: dict[str, Any]) -> pd.Series:
    """RMS errors; NaN for a quantity that is nowhere known."""
    found = jax.vmap(joint_estimate, (0, None))(profiles, parameters)
    errors = pd.DataFrame({n: np.ravel(getattr(found, n) - true) for n, true in truth.items()})
    return (errors.astype(float) ** 2).mean() ** 0.5
