"""The fit that makes the shipped parameters: its mixture of examples, and its two stages."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
import optax
from numpy.random import Generator

from jaxsplines.flights import JointFit, JointParameters, fit_joint_parameters
from jaxsplines.reports._fit._coarsening import (
    Example,
    Samples,
    coarsen,
    excerpt,
    pack_examples,
    state_times,
)
from jaxsplines.reports._fit._training import BATCH_SIZE

from . import variations
from .flying import add_wind, fly
from .recordings import Recordings, read_amsterdam, read_cruise, read_mode_s, read_paris
from .variations import FLIGHT_LEVELS, Leg, Motion

_EXAMPLES_PER_DRAW = 5
_EXAMPLES_PER_STEP = 12

_Choice = TypeVar("_Choice")


class Sources(NamedTuple):
    """Everything that examples are made from."""

    paris: Recordings
    cruise: Recordings
    mode_s: Recordings
    soundings: list[np.ndarray]
    amsterdam: Recordings | None
    unusual: bool = False  # whether flights that no airliner makes are drawn often


def fit_defaults(folder: Path, start: JointParameters, steps: int) -> Iterator[JointFit]:
    """A fit without Amsterdam; then, continued with it and with unusual flights, the last."""
    sources, rng = read_sources(folder), np.random.default_rng(0)
    fit = fit_stage(sources._replace(amsterdam=None), start, steps, 0.009, rng)
    yield fit
    fit = fit_stage(sources, fit.parameters, max(steps // 3, 1), 0.003, rng)
    last = fit_stage(sources._replace(unusual=True), fit.parameters, max(steps // 3, 1), 0.002, rng)
    # Going only part of the way keeps most of the accuracy on airliners (Wortsman et al. 2022).
    blend = jax.tree.map(lambda old, new: old + 0.75 * (new - old), fit.parameters, last.parameters)
    yield eqx.tree_at(lambda fit: fit.parameters, last, blend)


def read_sources(folder: Path) -> Sources:
    tracks = folder / "tracks"
    return Sources(
        read_paris(folder / "truth"),
        read_cruise(tracks / "switzerland_cruise.parquet"),
        *read_mode_s(tracks / "modes_wind.csv.gz"),
        read_amsterdam(tracks / "amsterdam_climbs.parquet"),
    )


def fit_stage(
    sources: Sources, start: JointParameters, steps: int, rate: float, rng: Generator
) -> JointFit:
    examples = []
    while len(examples) < _EXAMPLES_PER_STEP * max(steps, BATCH_SIZE):
        examples += draw_examples(sources, rng)
    profiles, truth = pack_examples(examples)
    return fit_joint_parameters(
        profiles,
        **truth,
        key=jax.random.key(rng.integers(2**31)),
        initial=start,
        steps=steps,
        batch_size=BATCH_SIZE,
        optimizer=make_optimizer(steps, rate),
    )


def make_optimizer(steps: int, rate: float) -> optax.GradientTransformation:
    """Muon, which needs few steps, for the matrices; Adam for the rest."""
    warming = steps // 30 + 1
    rising, falling = optax.linear_schedule(0, rate, warming), optax.linear_schedule(rate, 0, steps)
    return optax.contrib.muon(optax.join_schedules([rising, falling], [warming]), weight_decay=0.02)


def draw_examples(sources: Sources, rng: Generator) -> list[Example]:
    """A few recorded profiles, or a few ways to report one flight."""
    if rng.random() < 0.1:
        return [_restate(_any(sources.paris.flights, rng), rng) for _ in range(_EXAMPLES_PER_DRAW)]
    flight = draw_flight(sources, rng)
    return [coarsen(flight, rng) for _ in range(_EXAMPLES_PER_DRAW)]


def draw_flight(sources: Sources, rng: Generator) -> Samples:
    """A steady flight, a recorded one in a new wind, or a variation on a recorded leg."""
    kind, soundings = rng.random(), sources.soundings
    if kind < 0.025 or (sources.unusual and rng.random() < 0.08):
        return fly(variations.steady_motion(rng), soundings, rng, straight=True)
    if kind < 0.18:
        return add_wind(_any(sources.cruise.flights, rng), soundings, rng)
    if kind < 0.26 and sources.amsterdam:
        return add_wind(_any(sources.amsterdam.flights, rng), soundings, rng)
    motion = variations.vary(_draw_leg(sources, rng), rng)
    if sources.unusual and rng.random() < 0.4:
        motion = variations.fly_by_hand(motion, rng)
    if _climbs(motion) and motion.speed[0] < 100 and rng.random() < 0.15:
        motion = variations.add_runway(motion, rng)
    return fly(_lengthen(motion, sources, rng) if kind > 0.68 else motion, soundings, rng)


def _draw_leg(sources: Sources, rng: Generator) -> Leg:
    which = rng.random()
    if which > 0.8 and sources.amsterdam:
        return _any(sources.amsterdam.legs, rng)
    return _any((sources.mode_s if which < 0.15 else sources.paris).legs, rng)


def _lengthen(motion: Motion, sources: Sources, rng: Generator) -> Motion:
    """A leg that reaches its cruising level, and often the whole flight around it."""
    outward = motion if _climbs(motion) else motion.reversed()
    top = outward.height[-1]
    if outward.speed.max() < 150 and _climbs(motion):
        level, speed = top + rng.uniform(0, 2000), outward.speed[-1] + rng.uniform(5, 30)
    else:
        level = max(top, rng.uniform(7500, 12_500))
        speed = rng.normal(234, 11) if rng.random() < 0.8 else rng.uniform(185, 225)
    # Not all the world flies at whole thousands of feet.
    off_level = rng.random() * (rng.random() < 0.15)
    level = FLIGHT_LEVELS * (np.ceil(level / FLIGHT_LEVELS + 0.3) + off_level)
    flight = variations.continue_to(outward, level, speed, rng, descent=not _climbs(motion))
    if rng.random() < 0.5:
        for _ in range(rng.integers(1, 6)):
            cruise = _any(sources.cruise.legs, rng).motion
            ends_level = abs(cruise.climb[[0, -1]]).max() < 1
            if ends_level and flight.height[-1] + np.ptp(cruise.height) < 13_700:
                flight = variations.follow(flight, cruise, speed)
        if _climbs(motion) and rng.random() < 0.6:
            return _land(flight, sources, speed, rng)
    return flight if _climbs(motion) else flight.reversed()


def _land(flight: Motion, sources: Sources, speed: float, rng: Generator) -> Motion:
    """The flight with a descent from its last level, if one is drawn that starts below it."""
    for _ in range(5):
        descent = variations.vary(_draw_leg(sources, rng), rng)
        if not _climbs(descent) and descent.height[0] < flight.height[-1] - 100:
            inward = variations.continue_to(
                descent.reversed(), flight.height[-1], speed, rng, descent=True
            )
            if abs(inward.height[-1] - flight.height[-1]) < 5:
                fading = np.exp(-np.arange(len(inward.speed)) / 120)
                inward = inward.reversed()
                speeds = inward.speed + (flight.speed[-1] - inward.speed[0]) * fading
                return variations.join(flight, inward._replace(speed=speeds))
    return flight


def _restate(profile: Samples, rng: Generator) -> Example:
    """A recorded profile, with its real turns, at another pace, cadence and height step."""
    slower, taller = np.exp(rng.normal(0, [0.06, 0.1]) * (rng.random(2) < 0.75))
    profile = profile._replace(
        time=profile.time * slower,
        height=profile.height * taller + rng.normal(0, 70) * (taller != 1),
        vertical_speed=profile.vertical_speed * taller / slower,
        airspeed=profile.airspeed / slower,
        wind_speed=profile.wind_speed / slower,
    )
    return state_times(excerpt(profile, rng), rng)


def _climbs(motion: Motion) -> bool:
    return motion.height[-1] > motion.height[0]


def _any(choices: list[_Choice], rng: Generator) -> _Choice:
    return choices[rng.integers(len(choices))]
