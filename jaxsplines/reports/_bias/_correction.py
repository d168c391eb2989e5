"""The result of `correct_temperatures`, with the figures that monitoring looks at."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._formats._coefficients._record import BiasCoefficients
from ._evidence import Evidence
from ._kernels import Beliefs
from ._observed import Observed
from ._remarks import Remark

_SPEED_EDGES = np.array([-np.inf, -14, -10, -6, -2, 2, 6, 10, 14, 18, np.inf])  # m/s
_APART = 8.0  # m/s between ascent and descent
_LARGEST_SCORED = 5.0  # K
_LISTED = 5


@dataclass(frozen=True, eq=False, repr=False)
class BiasCorrection:
    """Corrected temperatures, and how they were found. Printing it gives the summary.

    A difference is a temperature less its reference: the model, or a nearby aircraft. Those that
    are over 5 K after correction are left out of `scores` and `by_speed`, before and after alike.

    **Attributes:**

    - `table`: the result of `recover`, then `temperature_bias`, `temperature_bias_sd`,
      `corrected_temperature` and `bias_status`.
    - `coefficients`: `BiasCoefficients`, to save or to pass as the next `prior`.
    - `reference`: `"departures"` or `"neighbours"`.
    - `scores`: the `mean` and `scatter` of the differences and their `ascent_less_descent`, K,
      `before` and `after`. After a fit, these are scores on the data that were fitted.
    - `by_speed`: for bands of vertical speed, the mean `vertical_speed`, the `count` of
      differences, and their mean `before` and `after`.
    - `aircraft`: for each id, the `reports` that were compared, its mean `bias` and the `bias_sd`
      of that, and its `excess` over the fleet at the same speeds. The largest excess is first.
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
        worst = self.aircraft[self.aircraft["reports"] > 0].dropna().head(_LISTED)
        if len(worst):
            lines += ["", f"{'Most out of line, K':<28}    bias      sd  excess  reports"]
            for name, row in worst.iterrows():
                shown = name if str(name).isprintable() else repr(name)
                lines.append(
                    f"  {shown:<26}{row['bias']:>z8.2f}{row['bias_sd']:>8.2f}"
                    f"{row['excess']:>+z8.2f}{row['reports']:>9,.0f}"
                )
        return "\n".join(lines)


def score(
    evidence: Evidence, observed: Observed, bias: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `scores` and `by_speed` of a `BiasCorrection`."""
    speed = np.where(observed.has(Remark.NO_SPEED), np.nan, observed.speeds.vertical_speed)
    before, own = evidence.difference, evidence.own.of(speed)
    after = before - evidence.own.of(bias)
    if evidence.other is None:
        lead = 2 * own
    else:  # each pair is seen from both sides
        other = evidence.other.of(speed)
        after += evidence.other.of(bias)
        before, after = np.append(before, -before), np.append(after, -after)
        own, lead = np.append(own, other), np.append(own - other, other - own)
    table = pd.DataFrame({"vertical_speed": own, "before": before, "after": after}, copy=False)
    kept = np.abs(after) <= _LARGEST_SCORED
    table, lead = table.loc[kept], lead[kept]
    both = table[["before", "after"]]
    up, down = both.loc[lead > _APART].mean(), both.loc[lead < -_APART].mean()
    scores = {
        "mean": both.mean() if evidence.other is None else both.mean() * np.nan,
        "scatter": both.std(),
        "ascent_less_descent": up - down if evidence.other is None else up,
    }
    table = table.dropna()
    bands = table.groupby(np.digitize(table["vertical_speed"], _SPEED_EDGES))
    by_speed = pd.DataFrame(bands.mean()).assign(count=bands.size()).reset_index(drop=True)
    return pd.DataFrame(scores).T, by_speed


def rank_aircraft(
    observed: Observed, predictors: np.ndarray, beliefs: Beliefs, compared: np.ndarray
) -> pd.DataFrame:
    """The `aircraft` of a `BiasCorrection`."""
    known = (observed.aircraft >= 0) & ~np.isnan(predictors[:, 0]) & ~observed.has(Remark.ON_GROUND)
    usual = pd.DataFrame(predictors[known]).groupby(observed.aircraft[known]).mean()
    usual = pd.DataFrame(usual).reindex(range(len(observed.ids))).to_numpy()
    values, covariance = beliefs.values[:-1], beliefs.covariance[:-1]
    table = pd.DataFrame(
        {
            "reports": compared,
            "bias": np.sum(usual * values, axis=1),
            "bias_sd": np.sqrt(np.einsum("ai,aij,aj->a", usual, covariance, usual)),
            "excess": np.sum(usual * (values - beliefs.values[-1]), axis=1),
        },
        pd.Index(observed.ids, name="aircraft"),
    )
    return table.sort_values("excess", key=abs, ascending=False, kind="stable")
