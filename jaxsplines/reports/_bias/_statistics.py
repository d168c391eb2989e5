"""Summaries that a few wild values do not move."""

import numpy as np
import pandas as pd

MAD_TO_SD = 1.4826
_SAMPLE = 100_000


def robust_sd(values: np.ndarray, fewest: int = 1) -> float:
    """Of values about zero; zero if there are too few to tell."""
    sample = values[:: len(values) // _SAMPLE + 1]
    return MAD_TO_SD * float(np.median(np.abs(sample))) if len(values) >= fewest else 0.0


def of_own_group(statistic: str, values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The `"median"` or the `"max"` of each value's group."""
    return np.asarray(pd.Series(values).groupby(group, sort=False).transform(statistic))


def group_means(
    values: np.ndarray, group: np.ndarray, count: int, weight: np.ndarray | None = None
) -> np.ndarray:
    """The mean of each of `count` groups, or NaN for one that is empty."""
    total = np.bincount(group, weight, count)
    sums = np.bincount(group, values if weight is None else weight * values, count)
    return sums / np.where(total > 0, total, np.nan)
