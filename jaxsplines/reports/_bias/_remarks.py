"""What became of each temperature, and the words for it in the `bias_status` column."""

from enum import auto

from .._profiles._codes import Code, Wording


class Remark(Code):
    """Reasons for having no corrected temperature, then remarks on one."""

    NO_TEMPERATURE = auto()
    IMPOSSIBLE = auto()
    ON_GROUND = auto()
    NO_HEIGHT = auto()
    NO_DEPARTURES = auto()
    NO_OVERLAP = auto()
    FAILED = auto()
    FAULT = auto()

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
    FAULT_ELSEWHERE = auto()
    DISPUTED = auto()
    OUT_OF_LINE = auto()
    CHANGED = auto()
    UNUSUAL = auto()
    SINGLE_LEVEL = auto()
    CONTRADICTED = auto()
    INTERPOLATED = auto()


_REASONS = {
    Remark.NO_TEMPERATURE: "no temperature",
    Remark.IMPOSSIBLE: "impossible temperature",
    Remark.ON_GROUND: "on the ground",
    Remark.NO_HEIGHT: "no height, which is a predictor",
    Remark.NO_DEPARTURES: "no usable departure to fit to",
    Remark.NO_OVERLAP: "no two aircraft overlap",
    Remark.FAILED: "the bias fit failed",
    Remark.FAULT: "sensor fault: further off than any bias",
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
    Remark.FAULT_ELSEWHERE: "unchecked, and the sensor has a fault on another flight",
    Remark.DISPUTED: "not fitted: disagrees with a neighbour, and either may be wrong",
    Remark.OUT_OF_LINE: "not fitted: this flight is out of line, and too little bears it out",
    Remark.CHANGED: "bias has changed since the prior",
    Remark.UNUSUAL: "unusually large bias",
    Remark.SINGLE_LEVEL: "vertical speed taken as zero at a single level, as in GSI",
    Remark.CONTRADICTED: "fitted to departures that the temperatures contradict",
    Remark.INTERPOLATED: "not fitted: level interpolated by the source",
}
REASONS = Remark(sum(_REASONS))
BIAS_STATUS = Wording(_REASONS, _REMARKS)
