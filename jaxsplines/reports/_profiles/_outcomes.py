"""What became of each report, and the words for it in the `status` column."""

from enum import auto

from ._codes import Code, Wording

MAX_PROFILE_REPORTS = 250_000


class Outcome(Code):
    """Reasons for having no estimate, then remarks on an estimate. They fill an int32."""

    NO_ID = auto()
    NO_TIME = auto()
    REJECTED_TIME = auto()
    ON_GROUND = auto()
    NO_HEIGHT = auto()
    REJECTED_HEIGHT = auto()
    IMPOSSIBLE_HEIGHT = auto()
    SPIKE = auto()
    CONFLICT = auto()
    SHARED_ID = auto()
    NO_NEIGHBOUR = auto()
    TOO_LONG = auto()
    IMPRECISE = auto()
    FAILED = auto()
    CONTRADICTORY = auto()
    UNFLYABLE = auto()

    REPEATED = auto()
    FELL_BACK = auto()
    NOT_PROVEN = auto()
    DISCOUNTED = auto()
    SUSPECT = auto()
    INTERPOLATED = auto()
    NO_POSITION = auto()
    REJECTED_POSITION = auto()
    IMPOSSIBLE_POSITION = auto()
    NO_WIND = auto()
    REJECTED_WIND = auto()
    IMPOSSIBLE_WIND = auto()
    NO_TRACK = auto()
    IMPOSSIBLE_SPEED = auto()
    CAPPED = auto()


_REASONS = {
    Outcome.NO_ID: "no aircraft id",
    Outcome.NO_TIME: "no time",
    Outcome.REJECTED_TIME: "time rejected by the source",
    Outcome.ON_GROUND: "on the ground",
    Outcome.NO_HEIGHT: "no height or pressure",
    Outcome.REJECTED_HEIGHT: "height rejected by the source",
    Outcome.IMPOSSIBLE_HEIGHT: "impossible height: out of range",
    Outcome.SPIKE: "impossible height: a spike",
    Outcome.CONFLICT: "impossible height: conflicts with others at the same time",
    Outcome.SHARED_ID: "several aircraft seem to share this id, and cannot be told apart",
    Outcome.NO_NEIGHBOUR: "no neighbour at another time",
    Outcome.TOO_LONG: f"profile over the limit of {MAX_PROFILE_REPORTS:,} reports",
    Outcome.IMPRECISE: "profile too long for its gates at this precision",
    Outcome.FAILED: "the fit failed",
    Outcome.CONTRADICTORY: "implausible profile: its times contradict its heights",
    Outcome.UNFLYABLE: "implausible profile: no aircraft could fly it",
}
_REMARKS = {
    Outcome.REPEATED: "repeated report",
    Outcome.FELL_BACK: "joint failed, fell back to slalom",
    Outcome.NOT_PROVEN: "route not proven best",
    Outcome.DISCOUNTED: "outlier discounted",
    Outcome.SUSPECT: "marked suspect by the source",
    Outcome.INTERPOLATED: "interpolated level, not fitted",
    Outcome.NO_POSITION: "no airspeed: no position",
    Outcome.REJECTED_POSITION: "no airspeed: position rejected by the source",
    Outcome.IMPOSSIBLE_POSITION: "no airspeed: impossible position",
    Outcome.NO_WIND: "no airspeed: no wind",
    Outcome.REJECTED_WIND: "no airspeed: wind rejected by the source",
    Outcome.IMPOSSIBLE_WIND: "no airspeed: impossible wind",
    Outcome.NO_TRACK: "no airspeed: too few positions with wind",
    Outcome.IMPOSSIBLE_SPEED: "no airspeed: the positions give an impossible speed",
    Outcome.CAPPED: "airspeed capped",
}
NO_POSITION = Outcome.NO_POSITION | Outcome.REJECTED_POSITION | Outcome.IMPOSSIBLE_POSITION
NO_WIND = Outcome.NO_WIND | Outcome.REJECTED_WIND | Outcome.IMPOSSIBLE_WIND
NO_AIRSPEED = NO_POSITION | NO_WIND | Outcome.IMPOSSIBLE_SPEED
REASONS = Outcome(sum(_REASONS))
STATUS = Wording(_REASONS, _REMARKS, always=Outcome.REPEATED | Outcome.INTERPOLATED)
