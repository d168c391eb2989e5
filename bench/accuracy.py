"""The accuracy of both methods against recorded flights.

    python -m bench.accuracy [DATA_FOLDER]

`known_answers` describes the folder. Simulated flights are scored with or without it.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxsplines import recover
from jaxsplines.flights import JointParameters
from jaxsplines.reports import load_parameters, simulated_reports

from . import known_answers
from .known_answers import Known
from .timing import describe_machine, print_table

WITHOUT_AMSTERDAM = Path(__file__).with_name("without-amsterdam.json")
NINETY_PERCENT = 1.645
LEVEL = 1.0  # m/s; a slower climb or descent counts as level flight


def error(result: pd.DataFrame, truth: pd.DataFrame, name: str) -> pd.Series:
    """A missing estimate counts as the truth's mean, so that skipping a report never pays."""
    return (result.loc[truth.index, name].fillna(truth[name].mean()) - truth[name]).dropna()


def scores(result: pd.DataFrame, truth: pd.DataFrame) -> list[str]:
    """The RMS error of time; then of each speed, with the share inside its 90% interval."""
    cells = []
    for name in ("time_offset", "vertical_speed", "airspeed"):
        rms = cover = ""
        if name in truth and name in result and result[name].notna().any():
            errors = error(result, truth, name)
            rms = f"{np.sqrt((errors**2).mean()):.2f}"
            if (sd := result.get(f"{name}_sd")) is not None and sd.notna().any():
                cover = f"{(errors.abs() <= NINETY_PERCENT * sd[errors.index]).mean():.1%}"
        cells += [rms] if name == "time_offset" else [rms, cover]
    return cells


def show(labels: list[str], rows: Iterable[list[str]]) -> None:
    speeds = ["Vertical speed, m/s", "In 90%", "Airspeed, m/s", "In 90%"]
    print_table([*labels, "Time, s", *speeds], rows)


def with_true_times(known: Known, parameters: JointParameters | None = None) -> pd.DataFrame:
    time = known.reports["time"] + pd.to_timedelta(known.truth["time_offset"].round(), unit="s")
    result = recover(known.reports.assign(time=time), timing="second", parameters=parameters)
    return result.drop(columns="time_offset")


def compare_methods(title: str, known: Known, **more: pd.DataFrame) -> list[list[str]]:
    untrained = JointParameters.untrained(jax.random.key(0))
    results = {
        "joint": recover(known.reports),
        **more,
        "joint, untrained": recover(known.reports, parameters=untrained),
        "slalom": recover(known.reports, method="slalom"),
    }
    title = f"{title} ({len(known.truth):,})"
    return [[title, name, *scores(result, known.truth)] for name, result in results.items()]


def by_phase(title: str, result: pd.DataFrame, known: Known) -> list[list[str]]:
    speed, low = known.truth["vertical_speed"], known.reports["height"] < 3000
    phases = {
        "climb below 3 km": (speed > LEVEL) & low,
        "climb above": (speed > LEVEL) & ~low,
        "level": speed.abs() <= LEVEL,
        "descent above 3 km": (speed < -LEVEL) & ~low,
        "descent below": (speed < -LEVEL) & low,
    }
    if "cadence" in known.truth:
        phases |= {f"all, every {s} s": known.truth["cadence"] == s for s in (60, 180, 420)}
    return [
        [title, phase, f"{chosen.sum():,}", *scores(result, known.truth[chosen])]
        for phase, chosen in phases.items()
        if chosen.sum() >= 30
    ]


def with_other_input(known: Known) -> list[list[str]]:
    """The joint method on the same flights with less or worse data."""
    reports, truth = known
    faulty = np.random.default_rng(0).random(len(reports)) < 0.03
    true_time = reports["time"] + pd.to_timedelta(truth["time_offset"], unit="s")
    place = true_time.groupby(reports["aircraft"]).rank(method="first") - 1
    inputs = {
        "no wind": reports.drop(columns=["wind_direction", "wind_speed"]),
        "no positions": reports.drop(columns=["latitude", "longitude"]),
        "3% of positions 0.3 degree off": reports.assign(
            latitude=reports["latitude"] + 0.3 * faulty
        ),
        "heights rounded to 100 ft": reports.assign(
            height=(reports["height"] / 30.48).round() * 30.48
        ),
    }
    rows = [[name, *scores(recover(table), truth)] for name, table in inputs.items()]
    short = recover(reports.assign(aircraft=reports["aircraft"] + (place // 8).map("-{}".format)))
    timed = short["airspeed_sd"].notna()  # A piece within one minute has no estimate.
    rows.append([f"profiles cut to 8 reports ({timed.mean():.0%})", *scores(short, truth[timed])])
    for step in (20, 180):
        stated = true_time.dt.round(f"{step}s")
        result = recover(reports.assign(time=stated), half_gate=step / 2)
        offset = (true_time - stated).dt.total_seconds()
        rows.append(
            [f"times rounded to {step} s", *scores(result, truth.assign(time_offset=offset))]
        )
    return [*rows, ["float32 arithmetic", *scores(recover(reports, precision="float32"), truth)]]


def score_recordings(folder: Path) -> None:
    paris = known_answers.held_out_legs(folder / "truth")
    amsterdam = known_answers.legs(folder / "truth-amsterdam")
    cruise = known_answers.held_out_cruise(folder / "tracks" / "switzerland_cruise.parquet")
    madis = known_answers.madis(folder / "madis" / "2005082600_acars.nc.gz")
    ncep = pd.read_csv(folder / "truth" / "ncep.csv").rename(columns={"airspeed_on485": "airspeed"})
    first_stage = load_parameters(WITHOUT_AMSTERDAM)

    rows = []
    sources = {"Paris": paris, "Amsterdam": amsterdam, "Cruise": cruise, "MADIS": madis}
    for title, known in sources.items():
        parameters = first_stage if known is amsterdam else None
        more = {
            "joint, first stage": recover(known.reports, parameters=first_stage),
            "joint, true times": with_true_times(known, parameters),
        }
        rows += compare_methods(title, known, **more, **({"NCEP": ncep} if known is paris else {}))
    rows += compare_methods("Slow", known_answers.legs(folder / "truth-slow-aircraft"))
    show(["Flights (reports)", "Method"], rows)
    show(
        ["Flights", "Phase", "Reports"],
        by_phase("Paris", recover(paris.reports), paris)
        + by_phase("Amsterdam", recover(amsterdam.reports, parameters=first_stage), amsterdam)
        + by_phase("Cruise", recover(cruise.reports), cruise),
    )
    show(["Paris with"], with_other_input(paris))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA_FOLDER")
    parser.add_argument("--simulated", type=int, default=500, metavar="FLIGHTS")
    options = parser.parse_args()
    print(describe_machine(), end="\n\n")
    if options.data:
        score_recordings(options.data)
    simulated = Known(*simulated_reports(options.simulated))
    show(["Flights (reports)", "Method"], compare_methods("Simulated", simulated))


if __name__ == "__main__":
    main()
