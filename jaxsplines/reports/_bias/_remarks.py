"""What became of each temperature, and the words for it in the `bias_status` column."""

from functools import reduce
from operator import or_

from .._profiles._codes import Worded, Wording


class Remark(Worded):
    """Reasons for having no corrected temperature, up to `FAULT`, then remarks on one."""

    NO_TEMPERATURE = "no temperature"
    IMPOSSIBLE = "impossible temperature"
    ON_GROUND = "on the ground"
    NO_HEIGHT = "no height, which is a predictor"
    NO_DEPARTURES = "no usable departure to fit to"
    NO_OVERLAP = "no two aircraft overlap"
    FAILED = "the bias fit failed"
    FAULT = "sensor fault: further off than any bias"

    NO_AIRCRAFT = "fleet's estimate: aircraft unknown"
    NOT_COMPARED = "fleet's estimate: nothing to compare this aircraft with"
    NOT_LISTED = "fleet's estimate: aircraft not in the prior"
    NOT_UPDATED = "prior's estimate: nothing to compare this aircraft with"
    NO_SPEED = "vertical speed unknown"
    NO_AIRSPEED = "airspeed unknown"
    GSI_LIMIT = "vertical speed taken as +30 m/s, as in GSI"
    REJECTED = "not fitted: temperature rejected by the source"
    SUSPECT = "temperature marked suspect by the source"
    GROSS = "gross error discounted"
    FAULT_ELSEWHERE = "unchecked, and the sensor has a fault on another flight"
    DISPUTED = "not fitted: disagrees with a neighbour, and either may be wrong"
    OUT_OF_LINE = "not fitted: this flight is out of line, and too little bears it out"
    CHANGED = "bias has changed since the prior"
    UNUSUAL = "unusually large bias"
    SINGLE_LEVEL = "vertical speed taken as zero at a single level, as in GSI"
    CONTRADICTED = "fitted to departures that the temperatures contradict"
    INTERPOLATED = "not fitted: level interpolated by the source"


BIAS_STATUS = Wording.divided_at(Remark.NO_AIRCRAFT)
REASONS: Remark = reduce(or_, BIAS_STATUS.reasons)
