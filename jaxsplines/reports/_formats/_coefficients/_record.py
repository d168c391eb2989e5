"""The bias coefficients of a fleet, as they pass from one cycle to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError
from ....bias import PREDICTORS

GSI_PREDICTORS = ("constant", "w", "w2")
NO_TIME = np.datetime64("NaT", "s")


class GsiLayout(NamedTuple):
    """What else a GSI file held, so that it can be written back as it was.

    By aircraft: its `number`, its three `counts` and its `month`. Each of the `comments` comes with
    how many aircraft stood before it.
    """

    number: list[int]
    counts: np.ndarray
    month: list[int]
    comments: list[tuple[int, str]]


@dataclass(frozen=True, eq=False, repr=False)
class BiasCoefficients:
    """Each aircraft's coefficients. `correct_temperatures` and `load_coefficients` make these.

    **Attributes:**

    - `aircraft`: the ids, as text.
    - `predictors`: the names of the columns of `values`, from `bias.PREDICTORS`.
    - `values`, `covariance`: by aircraft, in K for each SI unit of the predictor.
    - `count`: how many reports of each aircraft the last fit used.
    - `updated`: when each was last fitted, UTC; NaT if that is not known.
    - `time`: the time of the last report behind any of them; NaT in a centre's file.
    - `relative`: true if fitted to neighbours alone, so that a bias shared by all is missing.
    - `origin`: `"gsi"`, `"jedi"` or `"jaxsplines"`, which decides how they are applied.
    """

    aircraft: tuple[str, ...]
    predictors: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    count: np.ndarray
    updated: np.ndarray
    time: np.datetime64 = NO_TIME
    relative: bool = False
    origin: str = "jaxsplines"
    _gsi: GsiLayout | None = field(default=None, kw_only=True)
    _jedi_names: tuple[str, ...] | None = field(default=None, kw_only=True)
    # By id: the spans of seconds that were counted, and the loadings of errors that others share.
    _counted: Mapping[str, np.ndarray] | None = field(default=None, kw_only=True)
    _shared: Mapping[str, np.ndarray] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        size, names = len(self.aircraft), self.predictors
        p = len(names)
        if names[:1] != ("constant",) or len(set(names) & set(PREDICTORS)) < p:
            raise InputError(
                f"the predictors must be distinct, begin with constant and be among "
                f"{', '.join(PREDICTORS)}, not {', '.join(map(str, names))}"
            )
        shapes = self.values.shape, self.covariance.shape, self.count.shape, self.updated.shape
        if shapes != ((size, p), (size, p, p), (size,), (size,)):
            raise InputError(f"the numbers do not fit {size} aircraft and {p} predictors")
        self._refuse(np.array([not name.strip() for name in self.aircraft], bool), "has a blank id")
        self._refuse(pd.Index(self.aircraft).duplicated(), "is listed twice")
        finite = np.isfinite(self.values).all(axis=1) & np.isfinite(self.covariance).all((1, 2))
        self._refuse(~finite, "has a number that is missing or not finite")
        self._refuse((self.variance < 0).any(axis=1), "has a negative variance")
        self._refuse(self.count < 0, "has a negative count")
        scale = np.sqrt(np.where(self.variance > 0, self.variance, 1))
        correlation = self.covariance / scale[:, :, None] / scale[:, None, :]
        correlation[:, range(p), range(p)] = 1
        lopsided = np.abs(correlation - correlation.mT).max(axis=(1, 2)) > 1e-6
        indefinite = np.linalg.eigvalsh(correlation)[:, 0] <= 0
        self._refuse(lopsided | indefinite, "has a covariance that is not positive definite")

    def _refuse(self, faulty: np.ndarray | np.bool, fault: str) -> None:
        if faulty.any():
            raise InputError(f"aircraft {self.aircraft[int(faulty.argmax())]!r} {fault}")

    @property
    def variance(self) -> np.ndarray:
        """The diagonal of each covariance."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)

    def to_frame(self) -> pd.DataFrame:
        """A row for each aircraft: each coefficient, its `_sd`, then `count` and `updated`."""
        columns = dict(zip(self.predictors, self.values.T, strict=True))
        for name, variance in zip(self.predictors, self.variance.T, strict=True):
            columns[f"{name}_sd"] = np.sqrt(variance)
        columns |= {"count": self.count, "updated": self.updated}
        return pd.DataFrame(columns, pd.Index(self.aircraft, name="aircraft"))

    def __len__(self) -> int:
        return len(self.aircraft)

    def __repr__(self) -> str:
        return f"BiasCoefficients of {len(self):,} aircraft, for {', '.join(self.predictors)}"


def diagonal(variance: np.ndarray) -> np.ndarray:
    """A covariance matrix for each row of variances."""
    return np.where(np.eye(variance.shape[-1], dtype=bool), variance[..., None], 0.0)


def as_polynomial(coefficients: BiasCoefficients, holder: str) -> tuple[np.ndarray, np.ndarray]:
    """The values and variances of GSI's three predictors, which are all that `holder` has."""
    if others := [name for name in coefficients.predictors if name not in GSI_PREDICTORS]:
        raise InputError(
            f"{holder} cannot hold the predictor {others[0]}; save to a name that ends in .json"
        )
    values, variance = np.zeros((2, len(coefficients), len(GSI_PREDICTORS)))
    columns = [GSI_PREDICTORS.index(name) for name in coefficients.predictors]
    values[:, columns], variance[:, columns] = coefficients.values, coefficients.variance
    return values, variance
