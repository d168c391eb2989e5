"""What became of each temperature, and the words for it in the `bias_status` column."""

from enum import IntFlag, auto
from typing import Any

import numpy as np
import pandas as pd


class Remark(IntFlag):
    """Reasons for having no corrected temperature, then remarks on one."""

    NO_TEMPERATURE = auto()
    IMPOSSIBLE = auto()
    ON_GROUND = auto()
    NO_HEIGHT = auto()
    NO_DEPARTURES = auto()
    NO_OVERLAP = auto()
    FAILED = auto()

    NO_AIRCRAFT = auto()
    NOT_COMPARED = auto()
    NOT_LISTED = auto()
    NOT_UPDATED = auto()
    NO_SPEED = auto()
    NO_AIRSPEED = auto()
    GSI_LIMIT = auto()
    REJECTED = auto()
    SUSPECT = auto()
    GROSS = auto()

    def at(self, where: np.ndarray) -> np.ndarray:
        """This remark at the marked rows and nothing elsewhere, to be combined with `|`."""
        return where * np.int32(self)


_REASONS = {
    Remark.NO_TEMPERATURE: "no temperature",
    Remark.IMPOSSIBLE: "impossible temperature",
    Remark.ON_GROUND: "on the ground",
    Remark.NO_HEIGHT: "no height, which is a predictor",
    Remark.NO_DEPARTURES: "no usable departure to fit to",
    Remark.NO_OVERLAP: "no two aircraft overlap",
    Remark.FAILED: "the bias fit failed",
}
_REMARKS = {
    Remark.NO_AIRCRAFT: "fleet's estimate: aircraft unknown",
    Remark.NOT_COMPARED: "fleet's estimate: nothing to compare this aircraft with",
    Remark.NOT_LISTED: "fleet's estimate: aircraft not in the prior",
    Remark.NOT_UPDATED: "prior's estimate: nothing to compare this aircraft with",
    Remark.NO_SPEED: "vertical speed unknown",
    Remark.NO_AIRSPEED: "airspeed unknown",
    Remark.GSI_LIMIT: "vertical speed taken as +30 m/s, as in GSI",
    Remark.REJECTED: "not fitted: temperature rejected by the source",
    Remark.SUSPECT: "temperature marked suspect by the source",
    Remark.GROSS: "gross error discounted",
}


def describe(remarks: np.ndarray) -> Any:
    """The column. It begins with "ok" exactly where there is a corrected temperature."""

    def words(found: Remark) -> str:
        reasons = [text for flag, text in _REASONS.items() if flag in found]
        return "; ".join(reasons or ["ok", *(t for flag, t in _REMARKS.items() if flag in found)])

    codes, distinct = pd.factorize(remarks)
    return pd.Series([*(words(Remark(int(code))) for code in distinct), ""]).array.take(codes)
