"""The bias fit's figures: real files, simulated departures, and a million reports.

python -m bench.bias [--real FILE...] [--truth FOLDER] [--reports N]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from jaxsplines import correct_temperatures, read_reports, recover
from jaxsplines.flights import EARTH_RADIUS
from jaxsplines.reports import interpret_reports, simulated_reports
from jaxsplines.reports._bias import _cycling, _evidence, _faults, _kernels, _observed, _solution
from jaxsplines.reports._bias._changes import find_changes
from jaxsplines.reports._bias._legs import order_legs
from jaxsplines.reports._formats._coefficients._record import GSI_PREDICTORS
from jaxsplines.reports._profiles._stated import Stated
from jaxsplines.reports._run._recovery import Recovery

from .command import measure
from .timing import describe_machine, print_table

METHODS = ("joint", "slalom")
FOLDS, DEALS = 5, 3
FLEET_MEAN = 0.4  # K, of the constant in `simulated_reports`
TAILS, DRAWS = 23, 16


def scoring_pairs(observed: _observed.Observed) -> pd.DataFrame:
    """Each report less every other aircraft within 60 km and an hour, at the report's height.

    These are not the pairs that are fitted. The other aircraft is interpolated across a step of 20
    to 700 m, its nearest if it has several, and differences over 5 K are dropped.
    """
    speed, height, time = observed.recovered_speed, observed.speeds.height, observed.time
    rows = np.flatnonzero(observed.placed & ~np.isnan(observed.temperature + speed))
    rows = rows[np.lexsort([time[rows], observed.profile[rows]])]
    start, end = rows[:-1], rows[1:]
    rise = np.abs(height[end] - height[start])
    steps = (observed.profile[start] == observed.profile[end]) & (rise >= 20) & (rise <= 700)
    start, end = start[steps], end[steps]
    north, east = np.radians(observed.latitude), np.radians(observed.longitude)
    place = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    parts = []
    for row in rows:
        fraction = (height[row] - height[start]) / (height[end] - height[start])
        near = (fraction >= 0) & (fraction <= 1)
        near &= observed.aircraft[start] != observed.aircraft[row]
        other = _evidence.Side(
            start[near], end[near], fraction[near], observed.profile[start[near]]
        )
        distance = EARTH_RADIUS * np.linalg.norm(other.of(place) - place[row], axis=1)
        near = (distance <= 60_000) & (np.abs(other.of(time) - time[row]) <= 3600)
        parts.append(np.column_stack([np.full(len(near), row), *other, distance])[near])
    pairs = pd.DataFrame(np.concatenate(parts), columns=["row", *other._fields, "distance"])
    pairs = pairs.astype(dict.fromkeys(["row", "before", "after", "leg"], int))
    pairs = pairs.assign(one=observed.aircraft[pairs.row], other=observed.aircraft[pairs.before])
    pairs = pairs.sort_values("distance").drop_duplicates(["row", "other"])
    return pairs[np.abs(across(pairs, observed.temperature)) <= 5]


def across(pairs: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    other = _evidence.Side(*(pairs[name].to_numpy() for name in _evidence.Side._fields))
    return values[pairs.row] - other.of(values)


def held_out(observed: _observed.Observed, pairs: pd.DataFrame, seed: int) -> np.ndarray:
    """The corrected differences, each from a fit that never compared those two aircraft."""
    size = len(observed.ids)
    fold = np.triu(np.random.default_rng(seed).integers(FOLDS, size=(size, size)))
    fold += fold.T
    means = _kernels.predictor_means(observed.speeds, GSI_PREDICTORS)
    legs, nothing = order_legs(observed)[0], _cycling.no_coefficients(GSI_PREDICTORS)
    wrong = _faults.check_along_legs(observed, legs)
    evidence = _evidence.gather_evidence(observed, legs.take(~wrong[legs.rows]), neighbours=True)
    one, other = (observed.aircraft[side.before] for side in (evidence.own, evidence.other))
    expected = _cycling.fitted_before(nothing, observed.ids), _cycling.fleet_of(nothing)
    expected, left = _cycling.expectation(*expected), np.empty(len(pairs))
    for number in range(FOLDS):
        kept = _faults.screen(observed, legs, evidence.take(fold[one, other] != number), wrong)
        changes = find_changes(observed, legs, kept, means, expected, np.ones(size, bool))
        beliefs = _solution.fit_cycle(observed, means, changes, nothing).beliefs
        bias = np.sum(means * beliefs.values[observed.aircraft], axis=1)
        scored = fold[pairs.one, pairs.other] == number
        left[scored] = across(pairs, observed.temperature - bias)[scored]
    return left


def unseen_flights(result: pd.DataFrame, pairs: pd.DataFrame, seed: int) -> np.ndarray:
    """The corrected differences, with each flight's bias from a fit that never saw that flight."""
    profile = result["profile"].fillna(-1).to_numpy(int)
    fold = np.random.default_rng(seed).integers(FOLDS, size=profile.max() + 2)[profile]
    bias = np.empty(len(result))
    for number in range(FOLDS):
        rest = result.assign(temperature=result["temperature"].mask(fold == number))
        found = correct_temperatures(rest).table["temperature_bias"].fillna(0).to_numpy()
        bias[fold == number] = found[fold == number]
    return across(pairs, result["temperature"].to_numpy() - bias)


def observe(result: pd.DataFrame) -> _observed.Observed:
    reports = interpret_reports(result)
    given = Stated.of(reports)
    return _observed.observe(reports, given, Recovery.saved(result, given))


def score_real(results: dict[tuple[str, str], pd.DataFrame]) -> None:
    rows = []
    for name in dict.fromkeys(name for name, _ in results):
        observed = {method: observe(results[name, method]) for method in METHODS}
        pairs = scoring_pairs(observed["joint"])
        lead = across(pairs, observed["joint"].recovered_speed)
        print(f"{name}: {len(pairs):,} pairs of {len({*pairs.one, *pairs.other})} aircraft")
        stages = {"none": [across(pairs, observed["joint"].temperature)]}
        for method in METHODS:
            stages[method] = [held_out(observed[method], pairs, seed) for seed in range(DEALS)]
        flights = [unseen_flights(results[name, "joint"], pairs, seed) for seed in range(DEALS)]
        stages["joint, whole flights held out"] = flights
        for stage, left in stages.items():
            scatter = np.std(left, axis=1)
            contrast = np.mean((left * np.sign(lead)[None])[:, np.abs(lead) > 8])
            spread = f" ({scatter.min():.3f} to {scatter.max():.3f})" if len(left) > 1 else ""
            rows.append([name, stage, f"{scatter.mean():.3f}{spread}", f"{contrast:+.3f}"])
    print_table(["file", "correction", "held-out scatter, K", "ascent less descent, K"], rows)


def perturb_real(results: dict[tuple[str, str], pd.DataFrame]) -> None:
    """Add a known slope, or white noise, to the real temperatures, and see what the fit does."""
    rows = []
    for (name, method), result in results.items():
        if method != "joint":
            continue
        speed = result["vertical_speed"].fillna(0).to_numpy()
        plain = correct_temperatures(result)
        compared = result["aircraft"].isin(plain.aircraft.query("reports > 0").index).to_numpy()

        def change(added: np.ndarray, result=result, plain=plain) -> np.ndarray:  # noqa: ANN001
            moved = correct_temperatures(result.assign(temperature=result["temperature"] + added))
            return (moved.table["temperature_bias"] - plain.table["temperature_bias"]).to_numpy()

        slope = np.polyfit(speed[compared], change(0.03 * speed)[compared], 1)[0]
        noise = change(np.random.default_rng(0).normal(0, 0.5, len(result)))[compared]
        sd = plain.table["temperature_bias_sd"][compared]
        tilt = np.polyfit(speed[compared], noise, 1)[0]
        rows.append([name, f"{slope:.4f}", f"{rms(noise):.3f}", f"{tilt:+.4f}", f"{rms(sd):.2f}"])
    header = ["slope found for 0.03 added", "0.5 K of noise moves the bias, K", "and the slope"]
    print_table(["file", *header, "stated sd, K"], rows)


def rms(values: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def judge(table: pd.DataFrame, error: np.ndarray) -> tuple[float, float]:
    """The mean square of the error, and how often it is within the 90% interval."""
    return rms(error) ** 2, float(np.mean(np.abs(error) <= 1.645 * table["temperature_bias_sd"]))


def figures(draws: list[tuple[float, float]]) -> list[str]:
    square, covered = np.mean(draws, axis=0)
    return [f"{square**0.5:.3f}", f"{covered:.1%}"]


def simulate_departures(folder: Path, results: dict[str, pd.DataFrame]) -> None:
    """Simulated biases and noise on recorded flights, dealt out among a few aircraft."""
    truth, ncep = pd.read_csv(folder / "truth.csv"), pd.read_csv(folder / "ncep.csv")
    tail, true = truth["leg"].to_numpy() % TAILS, truth["vertical_speed"].to_numpy()
    flight = pd.factorize(truth["aircraft"])[0]
    order = np.lexsort([results["joint"]["recovered_time"].to_numpy("M8[us]"), flight])
    rates = results | {
        "NCEP's": results["slalom"].assign(vertical_speed=ncep["vertical_speed"]),
        "true": results["joint"].assign(vertical_speed=true, vertical_speed_sd=0.0),
    }

    def noise(kind: str, rng: np.random.Generator) -> np.ndarray:
        white = rng.normal(size=len(tail))
        if kind == "correlated":
            white[order] = lfilter([0.6], [1, -0.8], white)
            return 0.7 * white + rng.normal(0, 0.4, flight.max() + 1)[flight]
        gross = (rng.random(len(tail)) < 0.05) * rng.uniform(5, 20, len(tail))
        return 0.8 * white + gross * (kind == "5% gross")

    rows = []
    cases = [(rate, "white") for rate in rates] + [("joint", "correlated"), ("joint", "5% gross")]
    for rate, kind in cases:
        # A day between flights keeps those of one aircraft apart.
        time = rates[rate]["time"] + pd.to_timedelta(flight, "D")
        table, draws = rates[rate].assign(aircraft=tail.astype(str), time=time), []
        for rng in map(np.random.default_rng, range(DRAWS)):
            bias = rng.normal(0.1, 0.7, TAILS)[tail] + rng.normal(0.012, 0.03, TAILS)[tail] * true
            found = correct_temperatures(
                table.assign(temperature=250.0, omb=bias + noise(kind, rng)), departure="omb"
            ).table
            draws.append(judge(found, found["temperature_bias"].to_numpy() - bias))
        rows.append([rate, kind, *figures(draws)])
    print_table(["vertical speed", "simulated noise", "bias error, K", "90% intervals cover"], rows)


def simulate_airport() -> None:
    """Wholly simulated fleets. Against neighbours, the fleet's mean constant is not counted."""
    rows = []
    for turns in (1, 2, 6):
        draws = {"departures": [], "neighbours": []}
        for seed in range(4):
            reports, truth = simulated_reports(60 * turns, seed=seed, fleet=60)
            result = recover(reports)
            for reference, scores in draws.items():
                found = correct_temperatures(result, reference=reference).table
                error = (found["temperature_bias"] - truth["temperature_bias"]).to_numpy()
                scores.append(judge(found, error + FLEET_MEAN * (reference == "neighbours")))
        rows += [[turns, reference, *figures(scores)] for reference, scores in draws.items()]
    print_table(["flights each", "reference", "bias error, K", "90% intervals cover"], rows)


def many_reports(size: int) -> pd.DataFrame:
    """Simulated fleets of 100, with 200 reports each, in a ring of airports and at one busy hub."""
    fleet = simulated_reports(720, seed=0, fleet=100)[0]
    parts = []
    for copy in range(-(-size // len(fleet))):
        at_hub = copy % 5 == 0
        east = fleet["longitude"] + (0 if at_hub else 7 * copy)
        time = fleet["time"] + pd.Timedelta(minutes=7 * copy)
        aircraft = fleet["aircraft"] + f"-{copy}"
        parts.append(
            fleet.assign(
                aircraft=aircraft, time=time, longitude=((east + 180) % 360 - 180).round(2)
            )
        )
    return pd.concat(parts, ignore_index=True).iloc[:size]


def time_commands(size: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, table = Path(name), many_reports(size)
        table.to_csv(folder / "in.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
        print(f"{len(table):,} reports of {table['aircraft'].nunique():,} aircraft")
        rows, seconds = [], []
        for words in ("recover", "bias --reference departures", "bias --reference neighbours"):
            command = [
                "-m",
                "jaxsplines",
                *words.split(),
                folder / "in.csv",
                "-o",
                folder / "out.csv",
            ]
            first, second = (measure(*command, cache=folder) for _ in range(2))
            seconds.append(second[0])
            ratio, memory = second[0] / seconds[0], max(first[1], second[1])
            rows.append(
                [words, f"{first[0]:.1f}", f"{second[0]:.1f}", f"{ratio:.2f}", f"{memory:,.0f}"]
            )
    print_table(["command", "first run, s", "second run, s", "over recover", "peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", type=Path, nargs="*", default=[], help="files with temperatures")
    parser.add_argument(
        "--truth", type=Path, help="a folder of reports.csv, truth.csv and ncep.csv"
    )
    parser.add_argument(
        "--reports", type=int, default=1_000_000, help="how many to time; 0 for none"
    )
    options = parser.parse_args()
    print(describe_machine())
    if options.real:
        tables = {path.name: read_reports(path) for path in options.real}
        results = {(name, m): recover(table, m) for name, table in tables.items() for m in METHODS}
        score_real(results)
        perturb_real(results)
    if options.truth:
        reports = read_reports(options.truth / "reports.csv")
        simulate_departures(options.truth, {method: recover(reports, method) for method in METHODS})
    simulate_airport()
    if options.reports:
        time_commands(options.reports)


if __name__ == "__main__":
    main()
