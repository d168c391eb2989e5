"""What became of each report, and the words for it in the `status` column."""

from functools import reduce
from operator import or_

from ._codes import Worded, Wording

MAX_PROFILE_REPORTS = 250_000


class Outcome(Worded):
    """Reasons for having no estimate, then remarks on an estimate. They fill an int32."""

    NO_ID = "no aircraft id"
    NO_TIME = "no time"
    REJECTED_TIME = "time rejected by the source"
    ON_GROUND = "on the ground"
    NO_HEIGHT = "no height or pressure"
    REJECTED_HEIGHT = "height rejected by the source"
    IMPOSSIBLE_HEIGHT = "impossible height: out of range"
    SPIKE = "impossible height: a spike"
    CONFLICT = "impossible height: conflicts with others at the same time"
    SHARED_ID = "several aircraft seem to share this id, and cannot be told apart"
    NO_NEIGHBOUR = "no neighbour at another time"
    TOO_LONG = f"profile over the limit of {MAX_PROFILE_REPORTS:,} reports"
    IMPRECISE = "profile too long for its gates at this precision"
    FAILED = "the fit failed"
    CONTRADICTORY = "implausible profile: its times contradict its heights"
    UNFLYABLE = "implausible profile: no aircraft could fly it"

    REPEATED = "repeated report"
    FELL_BACK = "joint failed, fell back to slalom"
    NOT_PROVEN = "route not proven best"
    DISCOUNTED = "outlier discounted"
    SUSPECT = "marked suspect by the source"
    INTERPOLATED = "interpolated level, not fitted"
    NO_POSITION = "no airspeed: no position"
    REJECTED_POSITION = "no airspeed: position rejected by the source"
    IMPOSSIBLE_POSITION = "no airspeed: impossible position"
    NO_WIND = "no airspeed: no wind"
    REJECTED_WIND = "no airspeed: wind rejected by the source"
    IMPOSSIBLE_WIND = "no airspeed: impossible wind"
    NO_TRACK = "no airspeed: too few positions with wind"
    IMPOSSIBLE_SPEED = "no airspeed: the positions give an impossible speed"
    CAPPED = "airspeed capped"


NO_POSITION = Outcome.NO_POSITION | Outcome.REJECTED_POSITION | Outcome.IMPOSSIBLE_POSITION
NO_WIND = Outcome.NO_WIND | Outcome.REJECTED_WIND | Outcome.IMPOSSIBLE_WIND
NO_AIRSPEED = NO_POSITION | NO_WIND | Outcome.IMPOSSIBLE_SPEED
STATUS = Wording.divided_at(Outcome.REPEATED, always=Outcome.REPEATED | Outcome.INTERPOLATED)
REASONS: Outcome = reduce(or_, STATUS.reasons)
