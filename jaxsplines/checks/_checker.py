"""Three tests of a hand-written derivative: autodiff, the dot product and Taylor's remainder.

Each looks at the function along random directions `v`, through random weights `w` on its output,
so its cost does not grow with the size of the Jacobian.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._numerics._arrays import as_switch, real_array, require_type
from ._flattening import Flattening
from ._report import Finding, Report

_PROBES = 3
_SHRINK = 4.0
_LEAST_ORDER = 1.8
_NEIGHBOURS = 8
# Entries that change the function less than this share of the largest get probes of their own.
_SMALL_SHARE = 1e-3


def check_gradient(
    function: Callable[[Any], Any],
    gradient: Callable[[Any], Any],
    x: PyTree,
    *,
    autodiff: bool = True,
    tolerance: float | None = None,
    key: PRNGKeyArray | None = None,
    name: str = "gradient",
) -> Report:
    """Check that `gradient(x)` is the gradient of the number `function(x)`.

    **Arguments:**

    - `function`: from `x` to one number.
    - `gradient`: from `x` to a tree shaped as `x`.
    - The rest are as for `check_adjoint`.

    **Returns:**

    A `Report`.
    """

    require_type("gradient", gradient, Callable, "a function")

    def adjoint(x: Any, weight: Any) -> Any:
        if getattr(weight, "shape", None) != ():
            raise ValueError("`function` must return one number; for more, use `check_adjoint`")
        return jax.tree.map(
            lambda leaf: float(weight) * np.asarray(real_array("gradient", leaf)), gradient(x)
        )

    return _check(function, ("gradient", adjoint), None, x, autodiff, tolerance, key, name)


def check_adjoint(
    function: Callable[[Any], Any],
    adjoint: Callable[[Any, Any], Any],
    x: PyTree,
    *,
    tangent: Callable[[Any, Any], Any] | None = None,
    autodiff: bool = True,
    tolerance: float | None = None,
    key: PRNGKeyArray | None = None,
    name: str = "adjoint",
) -> Report:
    """Check that `adjoint(x, w)` is `J' w`, where `J` is the Jacobian of `function` at `x`.

    This runs on the host, and calls `function` a few hundred times at most, so `jit` it first.

    **Arguments:**

    - `function`: from a tree of real arrays to another, smooth at `x`.
    - `adjoint`: from `x` and a `w` shaped as the output, to a tree shaped as `x`.
    - `x`: the point to check at. Steps are taken relative to the size of each entry.
    - `tangent`: your tangent-linear model `(x, v) -> J v`, for the dot-product test. If omitted,
      autodiff stands in for it, or failing that central differences.
    - `autodiff`: `False` for a function that JAX cannot differentiate, such as NumPy or wrapped
      Fortran. The functions then receive NumPy arrays.
    - `tolerance`: the greatest relative error that passes; 1e-10 in float64 and 1e-4 in float32 by
      default. Central differences are allowed at least `eps^0.4`, 5e-7 in float64.
    - `key`: the source of the random probes; a fixed one if omitted.
    - `name`: the report's title.

    **Returns:**

    A `Report`.
    """
    return _check(function, ("adjoint", adjoint), tangent, x, autodiff, tolerance, key, name)


@dataclass(frozen=True)
class _Probe:
    """The function along one line: `change(h) = w . (f(x + h v) - f(x))`."""

    direction: np.ndarray
    weights: np.ndarray
    claimed: np.ndarray
    """The adjoint's `J' w`."""
    change: Callable[[float], float]
    rounding: float
    """The most that rounding is expected to add to `change`."""
    secant: float
    """A slope that stays meaningful at a minimum, where the derivative is only rounding error."""

    @property
    def slope(self) -> float:
        return float(self.claimed @ self.direction)

    def relative(self, error: float) -> float:
        size = max(float(abs(self.claimed) @ abs(self.direction)), self.secant)
        return _ratio(abs(error), size)


def _check(
    function: Callable,
    named_adjoint: tuple[str, Callable],
    tangent: Callable | None,
    x: PyTree,
    autodiff: bool,
    tolerance: float | None,
    key: PRNGKeyArray | None,
    name: str,
) -> Report:
    for label, given in ("function", function), named_adjoint, ("tangent", tangent or function):
        require_type(label, given, Callable, "a function")
    require_type("key", key, jax.Array | np.ndarray | None, "a key from `jax.random.key`")
    inputs = Flattening("x", x, as_switch("autodiff", autodiff))
    point = inputs.flatten("x", x)
    result = function(inputs.unflatten(point))
    outputs = Flattening("function(x)", result, autodiff)
    value = outputs.flatten("function", result)
    for layout, vector in ((inputs, point), (outputs, value)):
        if not np.isfinite(vector).all():
            entry = layout.name_of(int(np.isfinite(vector).argmin()))
            raise ValueError(f"{entry} is not finite; check at a point where it is")
    dtype = min(inputs.dtypes + outputs.dtypes, key=lambda dtype: dtype.itemsize)
    epsilon = float(np.finfo(dtype).eps)
    if tolerance is None:
        tolerance = 1e-10 if dtype == np.float64 else 1e-4
    tolerance = float(real_array("tolerance", tolerance))
    random = np.random.default_rng(0 if key is None else jax.random.key_data(key).tolist())
    scales = inputs.scales(point)

    def claim(at: np.ndarray, weights: np.ndarray) -> np.ndarray:
        label, adjoint = named_adjoint
        return inputs.flatten(label, adjoint(inputs.unflatten(at), outputs.unflatten(weights)))

    def derive(at: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pull_back = jax.vjp(function, inputs.unflatten(at))[1]
        return inputs.flatten("x", *pull_back(outputs.unflatten(weights)))

    def nearby(weights: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """The adjoint's and autodiff's results at several points about this one."""
        points = [
            point + distance * scales * random.uniform(-1, 1, point.size)
            for _ in range(_NEIGHBOURS)
        ]
        claimed, wanted = (np.array([f(at, weights) for at in points]) for f in (claim, derive))
        return claimed, wanted

    def draw() -> _Probe:
        direction = scales * random.standard_normal(inputs.size)
        weights = random.standard_normal(outputs.size)
        return probe_along(direction, weights, claim(point, weights))

    def probe_along(direction: np.ndarray, weights: np.ndarray, claimed: np.ndarray) -> _Probe:
        @cache
        def change(step: float) -> float:
            moved = function(inputs.unflatten(point + step * direction))
            return float(weights @ (outputs.flatten("function", moved) - value))

        rounding = 256 * epsilon * float(abs(weights) @ abs(value) + abs(claimed) @ abs(point))
        secant = abs(change(epsilon**0.25)) / epsilon**0.25
        return _Probe(direction, weights, claimed, change, rounding, _finite_or(secant, 0.0))

    # Long steps may leave the function's domain; the tests pass over them.
    with np.errstate(all="ignore"):
        probes, findings, exact = [draw() for _ in range(_PROBES)], [], []
        if autodiff:
            exact = [derive(point, probe.weights) for probe in probes]
            finding = _compare(probes, exact, inputs, scales, tolerance)
            if finding.passed:
                around = partial(nearby, probes[0].weights)
                errors = _own_errors(
                    probes[0].claimed, exact[0], scales, around, epsilon, tolerance
                )
                if errors.any():
                    worst = int(errors.argmax())
                    factor = probes[0].claimed[worst] / exact[0][worst]
                    finding = _entry_finding(
                        errors[worst], inputs.name_of(worst), factor, tolerance
                    )
            findings.append(finding)

        if tangent is not None:
            images = (
                tangent(inputs.unflatten(point), inputs.unflatten(p.direction)) for p in probes
            )
            pairs = zip(probes, images, strict=True)
            slopes = [p.weights @ outputs.flatten("tangent", image) for p, image in pairs]
            findings.append(_dot_product(probes, slopes, tolerance, "the given tangent"))
        elif autodiff:
            slopes = [p.direction @ pulled for p, pulled in zip(probes, exact, strict=True)]
            findings.append(_dot_product(probes, slopes, tolerance, "autodiff"))
        else:
            slopes = [_nearest_difference(probe, epsilon) for probe in probes]
            limit = max(tolerance, epsilon**0.4)
            findings.append(_dot_product(probes, slopes, limit, "central differences"))
        first = probes[0]
        fine = (
            probe_along(first.direction * small, first.weights, first.claimed)
            for small in _small_entries(abs(first.claimed) * scales)
        )
        findings.append(_taylor(probes, fine, epsilon, tolerance))
    return Report(name, str(dtype), tuple(findings))


def _compare(
    probes: list[_Probe],
    exact: list[np.ndarray],
    inputs: Flattening,
    scales: np.ndarray,
    limit: float,
) -> Finding:
    """The adjoint against autodiff's, entry by entry."""
    outcomes = []
    for probe, wanted in zip(probes, exact, strict=True):
        errors = abs(probe.claimed - wanted) * scales
        worst = int(errors.argmax())
        error = _ratio(errors[worst], max(float(np.max(abs(wanted) * scales)), probe.secant))
        outcomes.append((error, worst, probe.claimed[worst] / wanted[worst]))
    error, worst, factor = max(outcomes)
    return _entry_finding(error, inputs.name_of(worst), factor, limit)


def _entry_finding(error: float, entry: str, factor: float, limit: float) -> Finding:
    detail = _error_in_words(error, limit)
    if error > limit:
        detail += f"; worst at {entry}, {factor:.6g} times autodiff's value"
    return Finding("autodiff", float(error), limit, bool(error <= limit), detail)


def _own_errors(
    claimed: np.ndarray,
    wanted: np.ndarray,
    scales: np.ndarray,
    nearby: Callable,
    epsilon: float,
    limit: float,
) -> np.ndarray:
    """Each entry's error over its own size, where that passes `limit` and is not rounding.

    A small entry may be what is left of large terms that cancel. Its error is then erratic from
    one point to the next, whereas a fault's is steady.
    """

    def is_steady(samples: np.ndarray) -> np.ndarray:
        return abs(samples.mean(axis=0)) > 3 * np.ptp(samples, axis=0)

    errors = abs(claimed / wanted - 1)
    suspect = np.isfinite(errors) & (errors > limit)
    if suspect.any():
        close = nearby(epsilon**0.5)[1]
        # A value that does not respond to x may be stuck on a step of the rounding.
        is_large = abs(claimed - wanted) * scales > 256 * epsilon * np.max(abs(wanted) * scales)
        suspect &= is_steady(close) & (is_large | (close != wanted).all(axis=0))
    if suspect.any():
        suspect &= is_steady(np.divide(*nearby(1e-2)) - 1)
    return np.where(suspect, errors, 0)


def _dot_product(probes: list[_Probe], slopes: list[Any], limit: float, source: str) -> Finding:
    """`w . (J v)`, from another source, against the adjoint's `(J' w) . v`."""
    error = max(p.relative(slope - p.slope) for p, slope in zip(probes, slopes, strict=True))
    detail = f"{_error_in_words(error, limit)}, against {source}"
    return Finding("dot product", error, limit, error <= limit, detail)


def _nearest_difference(probe: _Probe, epsilon: float) -> float:
    """The central difference nearest the claimed slope, since the best step is not known."""
    slopes = [(probe.change(h) - probe.change(-h)) / (2 * h) for h in _steps(epsilon**0.5)]
    return min(slopes, key=lambda slope: probe.relative(slope - probe.slope))


def _taylor(
    probes: list[_Probe], fine: Iterable[_Probe], epsilon: float, tolerance: float
) -> Finding:
    """The order of `f(x + h v) - f(x) - h J v`: 2 for a true derivative and 1 for a false one."""
    order = min(_remainder_order(probe, epsilon, tolerance) for probe in probes)
    detail = f"remainder of order {order:.2f} (2 is right)"
    if order < 0.5:
        detail += "; the function is noisy or jumps here, or a value is not finite"
    elif order < _LEAST_ORDER:
        detail += "; the derivative is wrong, or the function has a kink here"
    elif any(_has_steady_gap(probe, epsilon, tolerance) for probe in fine):
        order, detail = 1.0, "remainder of order 1 (2 is right) in the entries of least effect"
    elif order == math.inf:
        detail = "no remainder above rounding error: the function is linear here"
    return Finding("Taylor", order, _LEAST_ORDER, order >= _LEAST_ORDER, detail)


def _remainder_order(probe: _Probe, epsilon: float, tolerance: float) -> float:
    order, previous = 0.0, None
    for h in _steps(256 * epsilon):
        # Taking both sides stops the first- and second-order terms from cancelling.
        remainder = float(np.max([abs(probe.change(s) - s * probe.slope) for s in (h, -h)]))
        if not math.isfinite(remainder):
            previous = None
            continue
        if previous is not None:
            order = math.log(previous / remainder, _SHRINK) if remainder else math.inf
        if remainder <= probe.rounding:
            return math.inf if previous is None else order
        if order >= _LEAST_ORDER and probe.relative(remainder / h) <= tolerance**0.5:
            break
        previous = remainder
    return order


def _small_entries(effects: np.ndarray) -> Iterator[np.ndarray]:
    """Ever fewer entries, without those that would drown them in a sum; rounding hides the rest."""
    small = np.ones(effects.size, bool)
    for _ in range(3):
        small = effects < _SMALL_SHARE * effects[small].max()
        if not small.any():
            return
        yield small


def _has_steady_gap(probe: _Probe, epsilon: float, tolerance: float) -> bool:
    """Whether the shortest central differences that rounding spares agree on another slope."""
    gaps = []
    for h in _steps(epsilon**0.5):
        slope = (probe.change(h) - probe.change(-h)) / (2 * h)
        if slope and abs(slope - probe.slope) * h > 4 * probe.rounding:
            gaps.append(slope - probe.slope)
    if len(gaps) < 3 or probe.relative(gaps[-1]) <= tolerance**0.5:
        return False
    return bool(np.ptp(gaps[-3:]) < abs(gaps[-1]) / 10)


def _steps(shortest: float) -> list[float]:
    return [_SHRINK**-k for k in range(2, math.ceil(-math.log(shortest, _SHRINK)) + 1)]


def _ratio(error: float, size: float) -> float:
    return 0.0 if error == 0 else _finite_or(float(np.divide(error, size)), math.inf)


def _finite_or(value: float, otherwise: float) -> float:
    return value if math.isfinite(value) else otherwise


def _error_in_words(error: float, limit: float) -> str:
    return f"relative error {error:.1e} (limit {limit:.0e})"
