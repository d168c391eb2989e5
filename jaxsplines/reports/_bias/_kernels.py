"""The bias kernels on NumPy arrays of any length, at a few compiled shapes.

They run on the device and in the precision that the caller has set. Results come back in float64.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ... import bias
from ..._host._compiled import compiler_options
from ..._host._memory import release_freed_memory
from ._evidence import MODEL, Evidence
from ._fleets import MOST_SHARED
from ._observed import Speeds

_CHUNK = 16_384
_SMALL = 65_536  # rows; up to here, compiling takes longer than fitting
_TOLERANCE = 0.01  # of a standard deviation
_MOST_STEPS = 100
_SAMPLED_PROFILES = 2**19  # in a large table the sampled part of a variance is small


class Beliefs(NamedTuple):
    """The coefficients of each aircraft, and in a last row those of an aircraft of the fleet."""

    values: np.ndarray
    covariance: np.ndarray


class Fleet(NamedTuple):
    """A guess at the fleet, as in `bias.BiasPrior`."""

    mean: np.ndarray
    mean_sd: np.ndarray
    spread: np.ndarray
    confidence: float


def typical_spread(names: tuple[str, ...]) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(bias.BiasPrior.typical(1, names).spread)


def predictor_means(speeds: Speeds, names: tuple[str, ...]) -> np.ndarray:
    """A row of predictors for each report."""
    parts = [_means(Speeds(*chunk), names) for chunk in _chunks(*speeds)]
    return np.concatenate(parts, dtype=float)[: len(speeds.height)]


def estimate(
    speeds: Speeds, names: tuple[str, ...], beliefs: Beliefs, aircraft: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each report's bias and its standard deviation. An aircraft of -1 is the fleet's."""
    parts = [
        _estimate(Speeds(*chunk), beliefs.values[own], beliefs.covariance[own], names)
        for own, *chunk in _chunks(aircraft, *speeds)
    ]
    both = np.concatenate([(part.bias, part.sd) for part in parts], axis=1, dtype=float)
    return both[0, : len(aircraft)], both[1, : len(aircraft)]


def fit(
    evidence: Evidence,
    aircraft: np.ndarray,
    predictors: np.ndarray,
    earlier: Beliefs,
    fleet: Fleet,
    shared: np.ndarray,
) -> bias.BiasFit:
    """Fit, with NumPy arrays in the result. `aircraft` and `predictors` are by row of the table."""
    rows, count = _padded_size(evidence.size, 4096), _padded_size(len(earlier.values), 256)
    profiles = _padded_size(len(evidence.meetings.size), 1024)
    own, other, paired = evidence.own, evidence.other, evidence.paired
    columns = {
        "difference": evidence.difference,
        "predictors": own.of(predictors),
        "aircraft": aircraft[own.before],
        "profile": own.leg,
        "weight": evidence.weight,
        "share": evidence.share,
    }
    limits = {"max_profiles": profiles}
    if paired.any():
        is_used = np.bincount(np.append(own.leg, other.leg[paired])) > 0
        number = np.append(np.cumsum(is_used) - 1, MODEL)
        columns |= {"other_predictors": other.of(predictors), "leg": number[own.leg]}
        columns |= {"other_aircraft": aircraft[other.before], "other_leg": number[other.leg]}
        limits["max_legs"] = _padded_size(int(is_used.sum()), 512)
    comparisons = bias.Comparisons(**{n: _pad(c, rows) for n, c in columns.items()}, **limits)
    width = MOST_SHARED if shared.size else 0
    shared = np.pad(shared, ((0, count - len(shared)), (0, 0), (0, width - shared.shape[2])))
    padded = (_pad(part, count) for part in earlier)
    prior = bias.BiasPrior(*padded, **fleet._asdict(), shared=shared)
    samples = int(np.clip(_SAMPLED_PROFILES // profiles, 8, 64))
    quick = rows <= _SMALL and comparisons.difference.device  # pyright: ignore
    fitter = _fitter(samples, quick)
    if rows > _SMALL:  # so that compiling and running do not each add to the peak of memory
        del columns
        release_freed_memory()
        fitter = fitter.lower(comparisons, prior).compile()
        release_freed_memory()
    found = jax.tree.map(np.asarray, fitter(comparisons, prior))
    return jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, found)


@cache
def _fitter(samples: int, quick_on: Any) -> Any:
    def run(comparisons: bias.Comparisons, prior: bias.BiasPrior) -> bias.BiasFit:
        settings = {"samples": samples, "tolerance": _TOLERANCE, "max_steps": _MOST_STEPS}
        return bias.fit_bias(comparisons, prior, key=jax.random.key(0), **settings)

    return jax.jit(run, compiler_options=compiler_options(quick_on) if quick_on else None)


def _predictors(speeds: Speeds, names: tuple[str, ...]) -> bias.Predictors:
    return bias.bias_predictors(**speeds._asdict(), names=names)


@partial(jax.jit, static_argnames="names")
def _means(speeds: Speeds, names: tuple[str, ...]) -> jax.Array:
    return _predictors(speeds, names).mean


@partial(jax.jit, static_argnames="names")
def _estimate(
    speeds: Speeds, values: np.ndarray, covariance: np.ndarray, names: tuple[str, ...]
) -> bias.BiasEstimate:
    return bias.bias_estimate(_predictors(speeds, names), values, covariance)


def _chunks(*columns: np.ndarray) -> Iterator[list[np.ndarray]]:
    for start in range(0, max(len(columns[0]), 1), _CHUNK):
        yield [_pad(column[start : start + _CHUNK], _CHUNK) for column in columns]


def _pad(values: np.ndarray, size: int) -> np.ndarray:
    padded = np.full((size, *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0)
    padded[: len(values)] = values
    return padded


def _padded_size(size: int, least: int) -> int:
    """`least` times 1, 4 or 16; beyond, where running outweighs compiling, a closer fit."""
    if size <= 16 * least:
        return next(least * factor for factor in (1, 4, 16) if size <= least * factor)
    step = 2 ** (size.bit_length() - 3)
    return -(-size // step) * step
