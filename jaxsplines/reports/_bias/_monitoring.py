"""A row for each aircraft, with a verdict for whoever monitors the fleet."""

import numpy as np
import pandas as pd

from .._formats._coefficients._record import BiasCoefficients
from ._cycle import Cycle
from ._cycling import fitted_before
from ._observed import Observed
from ._remarks import Remark
from ._statistics import group_means

TO_ACT_ON = ("fault", "changed", "out of line", "disputed", "large bias")
_LARGE_CHANGE = (
    1.5  # K; a step that an earlier cycle could not confirm is followed with no surprise
)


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
    urgency = np.argmax([*(verdicts[name] for name in TO_ACT_ON), np.ones(count, bool)], axis=0)
    return table.iloc[np.lexsort([-table["excess"].abs().to_numpy(), urgency])]
