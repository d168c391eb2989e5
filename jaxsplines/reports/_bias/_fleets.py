"""Errors that whole groups of aircraft share, because neighbours cannot see them.

Aircraft that meet only each other, or fly from one place, may all read warm together. Each such
group has an offset of its own, as uncertain as the fleet's mean. These offsets pass from cycle to
cycle as *loadings*: how far an error of unit variance moves each aircraft's coefficients.
"""

from itertools import product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._profiles._aircraft import from_centre
from ._evidence import Evidence
from ._observed import Observed

MOST_SHARED = 4
_NEGLIGIBLE = 0.05  # K
_CELLS = 100  # to the Earth's radius
_FEWEST = 2


def unanchored_groups(observed: Observed, evidence: Evidence, is_new: np.ndarray) -> np.ndarray:
    """Each aircraft's group, or -1 if it is alone, or with one that is known or has departures."""
    count, paired = len(is_new), evidence.paired
    if not paired.any():
        return np.full(count, -1)
    first = evidence.meetings.first
    first = first[paired[first]]
    rows = evidence.own.before[first], evidence.other.before[first]
    one, other = (observed.aircraft[side] for side in rows)
    airspace = _airspaces(observed.latitude[rows[0]], observed.longitude[rows[0]])
    visits = coo_array((np.ones(2 * len(one)), (np.append(one, other), np.tile(airspace, 2))))
    home = np.ravel(visits.argmax(axis=1))  # each aircraft's commonest airspace
    at_home = (home[one] == airspace) & (home[other] == airspace)
    group = _components(one[at_home], other[at_home], count)
    anchored = ~is_new
    anchored[observed.aircraft[evidence.own.before[~paired]]] = True
    free = (np.bincount(group, anchored) == 0) & (np.bincount(group) >= _FEWEST)
    return np.where(free[group], group, -1)


def new_errors(
    group: np.ndarray, doubt: np.ndarray, *, centred: bool, moves_all: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The loadings of the largest groups' offsets, and the covariances that the others add.

    `doubt` is that of each coefficient which neighbours cannot see. If `centred`, each offset is
    less the mean over the groups. If a cycle `moves_all`, every aircraft shares that doubt too.
    """
    names, sizes = np.unique(group[group >= 0], return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    names, sizes = names[order], sizes[order]
    # One aircraft's worth of a group's offset is in the fleet's spread already.
    sd, share = np.sqrt(1 - 1 / sizes), centred * sizes / max(sizes.sum(), 1)
    member = group[:, None] == names[None, :MOST_SHARED]
    offsets = (member - share[None, :MOST_SHARED]) * sd[None, :MOST_SHARED] * (group >= 0)[:, None]
    rest = np.zeros(group.max(initial=0) + 2)
    rest[names[MOST_SHARED:]] = sd[MOST_SHARED:] ** 2
    errors = np.diag(doubt)
    loadings = [errors[None, :, :1] * offsets[:, None, :]]
    if moves_all:
        loadings.append(np.broadcast_to(errors, (len(group), *errors.shape)))
    return np.concatenate(loadings, axis=2), rest[group, None, None] * np.diag(errors[0] ** 2)


def largest_shared(loadings: np.ndarray) -> np.ndarray:
    """Few loadings that hold most of the same covariance, and that each move some constant."""
    if not loadings.size:
        return loadings[:, :, :0]
    flat = loadings.reshape(-1, loadings.shape[2])
    directions = np.linalg.eigh(loadings[:, 0].T @ loadings[:, 0])[1][:, ::-1][:, :MOST_SHARED]
    turned = (flat @ directions).reshape(*loadings.shape[:2], -1)
    return turned[:, :, np.abs(turned[:, 0]).max(axis=0) > _NEGLIGIBLE]


def _airspaces(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """A number for each place, which it shares with all that it is linked to by short steps."""
    strides = (4 * _CELLS) ** np.arange(3)
    key = strides @ np.floor(_CELLS * from_centre(latitude, longitude)).astype(np.int64)
    cells, place = np.unique(key, return_inverse=True)
    beside = cells[:, None] + (np.array(list(product((-1, 0, 1), repeat=3))) @ strides)[None]
    one, step = np.nonzero(np.isin(beside, cells))
    return _components(one, np.searchsorted(cells, beside[one, step]), len(cells))[place]


def _components(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    links = coo_array((np.ones(len(one), bool), (one, other)), shape=(count, count))
    return connected_components(links, directed=False)[1]
