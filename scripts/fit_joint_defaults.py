"""Fit the joint estimator's shipped defaults: python -m scripts.fit_joint_defaults TRUTH_FOLDER

The folder holds `reports.csv` and `truth.csv`, as docs/accuracy.md describes. Every fifth leg is
left out, so that bench/accuracy.py can score the result on flights that it has never seen.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import optax
from numpy.random import Generator

from jaxsplines.flights import JointParameters, fit_joint_parameters
from jaxsplines.reports._fit import _coarsening as coarsening
from jaxsplines.reports._fit import _variations as flights
from jaxsplines.reports._fit._coarsening import Example, Samples
from jaxsplines.reports._fit._parameters import save_parameters

DEFAULTS = Path(__file__).parents[1] / "jaxsplines" / "flights" / "_joint" / "defaults.json"
VALIDATION_EVERY = 5
# How many times each flight is coarsened.
SCHEDULES_PER_FLIGHT = 3


def make_examples(legs: list[list[Samples]], count: int, rng: Generator) -> list[Example]:
    """A mixture of the recorded profiles and of new reports from variations on their legs."""
    rebuilt = [flights.rebuild(profiles) for profiles in legs]
    examples = []
    while len(examples) < count:
        leg, kind = rng.integers(len(legs)), rng.random()
        if kind < 0.2:
            examples += [restate(track, rng) for track in legs[leg]]
            continue
        if kind < 0.28:
            track = flights.fly(flights.steady_motion(rng), rng, straight=True)
        else:
            motion = flights.vary(*rebuilt[leg], rng)
            if rng.random() < 0.06 and motion.height[-1] > motion.height[0]:
                motion = flights.add_runway(motion, rng)
            track = flights.fly(add_cruise(motion, rng) if kind > 0.84 else motion, rng)
        examples += [coarsening.coarsen(track, rng) for _ in range(SCHEDULES_PER_FLIGHT)]
    return examples


def restate(track: Samples, rng: Generator) -> Example:
    """A recorded profile, with its real turns, at another pace, cadence and height step."""
    slower, taller = np.exp(rng.normal(0, [0.06, 0.1]))
    track = track._replace(
        time=track.time * slower,
        height=track.height * taller + rng.normal(0, 70),
        vertical_speed=track.vertical_speed * taller / slower,
        airspeed=track.airspeed / slower,
        wind_speed=track.wind_speed / slower,
    )
    return coarsening.state_times(coarsening.excerpt(track, rng), rng)


def add_cruise(motion: flights.Motion, rng: Generator) -> flights.Motion:
    """The leg with the simulated upper part that the recordings lack, flown either way."""
    ascent = motion.height[-1] > motion.height[0]
    outward = motion if ascent else motion.reversed()
    top = outward.height[-1]
    if outward.speed.max() < 150 and ascent:
        level, speed = top + rng.uniform(0, 1500), outward.speed[-1] + rng.uniform(5, 30)
    else:
        level, speed = max(top, rng.uniform(8000, 12_500)), rng.normal(232, 13)
    outward = flights.continue_to_cruise(outward, level, speed, rng)
    if rng.random() < 0.2:  # Up and down again.
        return flights.join(outward, outward.reversed())
    return outward if ascent and rng.random() < 0.75 else outward.reversed()


def make_optimizer(steps: int) -> optax.GradientTransformation:
    """Muon, which needs few steps, for the matrices; Adam for the rest."""
    rate = optax.warmup_cosine_decay_schedule(0, 0.01, steps // 50, steps, 1e-4)
    return optax.contrib.muon(rate, weight_decay=0.02)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truth", type=Path, help="folder with reports.csv and truth.csv")
    parser.add_argument("-o", "--output", type=Path, default=DEFAULTS)
    parser.add_argument("--examples", type=int, default=120_000)
    parser.add_argument("--steps", type=int, default=7200)
    arguments = parser.parse_args()

    legs = flights.read_legs(arguments.truth)
    training = [profiles for leg, profiles in legs.items() if leg % VALIDATION_EVERY]
    examples = make_examples(training, arguments.examples, np.random.default_rng(0))
    profiles, truth = coarsening.stack_examples(examples)
    fit = fit_joint_parameters(
        profiles,
        **truth,
        key=jax.random.key(0),
        initial=JointParameters.untrained(jax.random.key(0)),
        steps=arguments.steps,
        optimizer=make_optimizer(arguments.steps),
    )
    save_parameters(fit.parameters, arguments.output)
    tenths = np.array_split(np.asarray(fit.losses), min(10, arguments.steps))
    print("Mean loss in each tenth of the fit:", *(f"{part.mean():.3f}" for part in tenths))


if __name__ == "__main__":
    main()
