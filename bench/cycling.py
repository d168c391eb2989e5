"""What cycles of the bias fit make of weak evidence, a replaced sensor and broken ones.

python -m bench.cycling
"""

from functools import cache

import numpy as np
import pandas as pd

from jaxsplines import correct_temperatures, recover
from jaxsplines.reports import BiasCoefficients, simulated_reports

from .timing import print_table

REFERENCES = ("departures", "neighbours")
CYCLES, STEP, FAR_WRONG = 10, 3.0, 6.0
CHOSEN = [f"simulated-{number:04d}" for number in (3, 11, 19)]


@cache
def fleet() -> tuple[pd.DataFrame, np.ndarray]:
    """Thirty aircraft with three flights each, and the true bias of each report."""
    reports, truth = simulated_reports(90, seed=0, fleet=30)
    return recover(reports), truth["temperature_bias"].to_numpy()


def cycle(number: int) -> pd.DataFrame:
    """The same flights so many half days on, with new noise."""
    (table, bias), rng = fleet(), np.random.default_rng(number)
    profile, delay = table["profile"].to_numpy(int), pd.Timedelta(hours=12 * number)
    noise = rng.normal(0, 0.5, len(table)) + rng.normal(0, 0.3, profile.max() + 1)[profile]
    table = table.assign(time=table["time"] + delay, recovered_time=table["recovered_time"] + delay)
    return warmed(table, bias + noise - table["temperature_departure"])


def warmed(table: pd.DataFrame, error: pd.Series) -> pd.DataFrame:
    return table.assign(
        **{name: table[name] + error for name in ("temperature", "temperature_departure")}
    )


def error_of(table: pd.DataFrame) -> pd.Series:
    return table["temperature_bias"] - fleet()[1]


def left_of_step(reference: str, prior: BiasCoefficients, aircraft: str) -> float:
    stepped = fleet()[0]["aircraft"] == aircraft
    for number in CYCLES, CYCLES + 1:
        given = warmed(cycle(number), STEP * stepped)
        found = correct_temperatures(given, reference=reference, prior=prior)
        prior, error = found.coefficients, error_of(found.table)
    return abs(error[stepped].mean() - error[~stepped].mean() - STEP)


def run_cycles() -> None:
    """Errors are about their mean, which neighbours cannot see."""
    rows = []
    for reference in REFERENCES:
        prior, separate = None, []
        for given in map(cycle, range(CYCLES)):
            separate.append(error_of(correct_temperatures(given, reference=reference).table))
            found = correct_temperatures(given, reference=reference, prior=prior)
            prior = found.coefficients
        errors = separate[-1], np.mean(separate, axis=0), error_of(found.table)
        left = max(left_of_step(reference, prior, aircraft) for aircraft in CHOSEN)
        rows.append([reference, *(f"{np.std(error):.3f}" for error in errors), f"{left:.2f}"])
    header = ["one cycle, K", f"mean of {CYCLES} separate fits", f"{CYCLES} cycles"]
    print_table(["reference", *header, f"most left of a {STEP:g} K step after two"], rows)


def break_sensors() -> None:
    table, rng = cycle(0), np.random.default_rng(0)
    true, chosen = table["temperature"], table["aircraft"].isin(CHOSEN)
    faults = {
        "none": true,
        "stuck": true.mask(chosen, true.groupby(table["aircraft"]).transform("first")),
        "minus sign lost": true.mask(chosen, 273.15 + (true - 273.15).abs()),
        "10 K warm": true + 10 * chosen,
        "1% of reports 20 K off": true + 20 * (rng.random(len(true)) < 0.01),
    }
    rows = []
    for fault, read in faults.items():
        error, row = read - true, []
        for reference in REFERENCES:
            found = correct_temperatures(warmed(table, error), reference=reference).table
            plain = found["bias_status"].isin(["ok", "ok; vertical speed unknown"])
            sound = error.abs().groupby(table["aircraft"]).transform("median") == 0
            missed = (plain & (error.abs() > FAR_WRONG)).sum()
            row += [missed, f"{1 - plain[sound & (error == 0)].mean():.1%}"]
        rows.append([fault, (error.abs() > FAR_WRONG).sum(), *row])
    header = [f"{name}: {what}" for name in REFERENCES for what in ("missed", "good remarked on")]
    print_table(["fault", f"reports over {FAR_WRONG:g} K wrong", *header], rows)


if __name__ == "__main__":
    run_cycles()
    break_sensors()
