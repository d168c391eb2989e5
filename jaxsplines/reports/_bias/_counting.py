"""Which reports a prior has counted, so that a cycle counts once however its windows overlap."""

import numpy as np

from .._formats._coefficients._record import NO_TIME, BiasCoefficients
from .._profiles._sorting import Groups, changes
from ._legs import LONGEST_SILENCE, Legs
from ._observed import Observed

Spans = dict[str, np.ndarray]
"""By id, rows of the first and last second, since 1970, of each stretch that was counted."""

_MOST_SPANS = 24  # for an aircraft; the oldest are then joined
_DAY = 86_400.0
_UNDATED = 366 * _DAY  # earlier times count from an analysis of unknown date
_LONGEST_CYCLE = 3 * _DAY


def cycle_time(observed: Observed) -> np.datetime64:
    """That of the last report, apart from any that are dated far beyond the rest."""
    times = observed.stated[observed.stated > _UNDATED]
    if not len(times):
        return NO_TIME
    early, late = np.quantile(times, [0.25, 0.75], method="lower")
    last = times[times <= late + max(2 * (late - early), _DAY)].max()
    return np.datetime64(int(np.ceil(last)), "s")


def counted_spans(prior: BiasCoefficients) -> Spans:
    """Those that it lists. A file that has only each aircraft's last update counts up to that."""
    if prior._counted is not None or prior.origin == "gsi":
        return dict(prior._counted or {})
    ends = prior.updated.astype("M8[s]").view(np.int64)
    return {
        name: np.array([[end - _LONGEST_CYCLE, end]], np.int64)
        for name, end in zip(prior.aircraft, ends.tolist(), strict=True)
        if end > _UNDATED
    }


def is_counted(spans: Spans, observed: Observed) -> np.ndarray:
    """Whether each row lies in one of its aircraft's spans."""
    known = [(number, spans[name]) for number, name in enumerate(observed.ids) if name in spans]
    if not known:
        return np.zeros(len(observed.stated), bool)
    stride = 1e12  # s, for each aircraft's times to follow the last one's
    starts, ends = np.concatenate([stride * number + own for number, own in known]).T
    key = stride * observed.aircraft + observed.stated
    place = np.searchsorted(starts, key, "right") - 1
    return (place >= 0) & (key <= ends[place])


def with_legs(spans: Spans, observed: Observed, legs: Legs) -> Spans:
    """The spans once these legs have been counted too."""
    legs = legs.take(observed.stated[legs.rows] > _UNDATED)
    groups, time = legs.groups, observed.stated[legs.rows]
    ends = np.floor(groups.reduce(np.minimum, time)), np.ceil(groups.reduce(np.maximum, time))
    owner = observed.aircraft[legs.rows[groups.first]]
    order = np.argsort(owner, kind="stable")
    owner, added = owner[order], np.column_stack(ends).astype(np.int64)[order]
    spans, owners = dict(spans), Groups(changes(owner))
    for first, last in zip(owners.first, owners.last, strict=True):
        name = str(observed.ids[owner[first]])
        spans[name] = _joined(np.vstack([spans.get(name, added[:0]), added[first : last + 1]]))
    return spans


def _joined(spans: np.ndarray) -> np.ndarray:
    spans = spans[np.argsort(spans[:, 0])]
    reach = np.maximum.accumulate(spans[:, 1])
    starts = np.flatnonzero(spans[1:, 0] > reach[:-1] + LONGEST_SILENCE)[1 - _MOST_SPANS :] + 1
    return np.column_stack([spans[[0, *starts], 0], reach[[*(starts - 1), -1]]])
