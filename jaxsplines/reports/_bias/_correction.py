"""The result of `correct_temperatures`, with the figures that monitoring looks at."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._formats._coefficients._record import BiasCoefficients
from ._cycle import Cycle
from ._cycling import fitted_before
from ._observed import Observed
from ._remarks import Remark
from ._statistics import group_means

_SPEED_EDGES = np.array([-np.inf, -14, -10, -6, -2, 2, 6, 10, 14, 18, np.inf])  # m/s
_APART = 8.0  # m/s between ascent and descent
_LARGEST_SCORED = 5.0  # K
_LISTED, _MOST_LISTED = 5, 15
_TO_ACT_ON = ("fault", "changed", "out of line", "disputed", "large bias")
# K; a step that an earlier cycle could not confirm is followed with no surprise.
_LARGE_CHANGE = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class BiasCorrection:
    """Corrected temperatures, and how they were found. Printing it gives the summary.

    A difference is a temperature less its reference: the model, or a nearby aircraft. Those that
    are over 5 K after correction are left out of `scores` and `by_speed`, before and after alike.

    **Attributes:**

    - `table`: the result of `recover`, then `temperature_bias`, `temperature_bias_sd`,
      `corrected_temperature` and `bias_status`.
    - `coefficients`: `BiasCoefficients`, to save or to pass as the next `prior`.
    - `reference`: `"departures"` or `"neighbours"`: what was scored, which most legs had.
    - `scores`: the `mean` and `scatter` of the differences and their `ascent_less_descent`, K,
      `before` and `after`. After a fit, each leg is scored by coefficients fitted without it.
    - `by_speed`: for bands of vertical speed, the mean `vertical_speed`, the `count` of
      differences, and their mean `before` and `after`.
    - `aircraft`: for each id, the `reports` that were compared, its mean `bias` and the `bias_sd`
      of that, its `excess` over the fleet at the same speeds, its `change` since the prior, and a
      `verdict`. Those to act on come first, and then the largest excess.
    - `notes`: lines that say what was fitted and learned.
    """

    table: pd.DataFrame
    coefficients: BiasCoefficients
    reference: str
    scores: pd.DataFrame
    by_speed: pd.DataFrame
    aircraft: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        names = self.table.attrs["bias"]["names"]
        status = self.table[names["bias_status"]].value_counts()
        corrected = sum(count for words, count in status.items() if str(words).startswith("ok"))
        lines = [f"{corrected:,} of {len(self.table):,} reports have a corrected temperature"]
        lines += [f"{count:>11,}  {words}" for words, count in status.items()]
        if renamed := [used for name, used in names.items() if used != name]:
            lines.append(f"The input keeps its own columns; the new ones are {', '.join(renamed)}")
        lines += self.notes
        if len(self.by_speed):
            against = "the model" if self.reference == "departures" else "neighbours"
            lines += ["", f"{f'Temperature less {against}, K':<36}  before   after"]
            for name, row in self.scores.dropna().iterrows():
                title = str(name).replace("_", " ")
                lines.append(f"  {title:<34}{row['before']:>z8.2f}{row['after']:>z8.2f}")
            for row in self.by_speed.to_dict("records"):
                title = f"at {row['vertical_speed']:+z3.0f} m/s ({row['count']:,})"
                lines.append(f"  {title:<34}{row['before']:>z8.2f}{row['after']:>z8.2f}")
        return "\n".join(lines + self._list_aircraft())

    def _list_aircraft(self) -> list[str]:
        table: Any = self.aircraft
        to_act_on = int(table["verdict"].isin(_TO_ACT_ON).sum())
        listed = table[(table["reports"] > 0) | table["verdict"].isin(_TO_ACT_ON)]
        listed = listed.dropna(subset="bias").head(min(max(to_act_on, _LISTED), _MOST_LISTED))
        heading = f"{'Most out of line, K':<28}    bias      sd  excess  change  reports  verdict"
        lines = ["", heading] if len(listed) else []
        for name, row in zip(listed.index, listed.to_dict("records"), strict=True):
            shown = name if str(name).isprintable() else repr(name)
            change = "" if np.isnan(row["change"]) else f"{row['change']:+z.2f}"
            lines.append(
                f"  {shown:<26}{row['bias']:>z8.2f}{row['bias_sd']:>8.2f}{row['excess']:>+z8.2f}"
                f"{change:>8}{row['reports']:>9,}  {row['verdict']}"
            )
        if to_act_on > _MOST_LISTED:
            lines.append(f"  and {to_act_on - _MOST_LISTED:,} more, in the monitoring table")
        return lines


def score(cycle: Cycle, observed: Observed, bias: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `scores` and `by_speed` of a `BiasCorrection`."""
    paired = cycle.reference == "neighbours"
    chosen = cycle.scored.paired == paired
    evidence = cycle.scored.take(chosen)
    speed = np.where(observed.has(Remark.NO_SPEED), np.nan, observed.speeds.vertical_speed)
    before, own = evidence.difference, evidence.own.of(speed)
    after = before - evidence.across(bias) if cycle.held_out is None else cycle.held_out[chosen]
    if paired:  # each pair is seen from both sides
        other = evidence.other.of(speed)
        before, after = np.append(before, -before), np.append(after, -after)
        own, lead = np.append(own, other), np.append(own - other, other - own)
    else:
        lead = 2 * own
    table = pd.DataFrame({"vertical_speed": own, "before": before, "after": after}, copy=False)
    kept = np.abs(after) <= _LARGEST_SCORED
    table, lead = table.loc[kept], lead[kept]
    both = table[["before", "after"]]
    up, down = both.loc[lead > _APART].mean(), both.loc[lead < -_APART].mean()
    scores = {
        "mean": both.mean() * np.nan if paired else both.mean(),
        "scatter": both.std(),
        "ascent_less_descent": up if paired else up - down,
    }
    table = table.dropna()
    bands = table.groupby(np.digitize(table["vertical_speed"], _SPEED_EDGES))
    by_speed = pd.DataFrame(bands.mean()).assign(count=bands.size()).reset_index(drop=True)
    return pd.DataFrame(scores).T, by_speed


def monitor(
    observed: Observed, predictors: np.ndarray, cycle: Cycle, prior: BiasCoefficients
) -> pd.DataFrame:
    """The `aircraft` of a `BiasCorrection`. Each is taken at the mean of its own predictors."""
    count, (values, covariance) = len(observed.ids), cycle.beliefs
    known = (observed.aircraft >= 0) & ~np.isnan(predictors[:, 0]) & ~observed.has(Remark.ON_GROUND)
    owner = observed.aircraft[known]
    usual = np.column_stack([group_means(x[known], owner, count) for x in predictors.T])
    bias = np.sum(usual * values[:count], axis=1)
    change = bias - np.sum(usual * fitted_before(prior, observed.ids).values[:count], axis=1)
    compared = observed.count_rows(cycle.compared)

    def rows_with(remark: Remark) -> np.ndarray:
        return observed.count_rows(remark.among(cycle.remarks))

    impossible = rows_with(Remark.IMPOSSIBLE)
    verdicts = {
        "fault": (rows_with(Remark.FAULT) > 0) | ((impossible > 0) & (impossible >= compared)),
        "changed": (rows_with(Remark.CHANGED) > 0) | (np.abs(change) > _LARGE_CHANGE),
        "out of line": rows_with(Remark.OUT_OF_LINE) > 0,
        "disputed": 2 * rows_with(Remark.DISPUTED) > compared,
        "large bias": rows_with(Remark.UNUSUAL) > 0,
        "not compared": compared == 0,
        "new": np.isnan(change),
    }
    table = pd.DataFrame(
        {
            "reports": compared,
            "bias": bias,
            "bias_sd": np.sqrt(np.einsum("ai,aij,aj->a", usual, covariance[:count], usual)),
            "excess": bias - usual @ values[-1],
            "change": np.where((cycle.step != 0) & ~np.isnan(change), cycle.step, change),
            "verdict": np.select(list(verdicts.values()), list(verdicts), "ok"),
        },
        pd.Index(observed.ids, name="aircraft"),
    )
    urgency = np.argmax([*(verdicts[name] for name in _TO_ACT_ON), np.ones(count, bool)], axis=0)
    return table.iloc[np.lexsort([-table["excess"].abs().to_numpy(), urgency])]
