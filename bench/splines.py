"""Splines beside SciPy and, if it can be imported, interpax. The sides take turns.

python -m bench.splines
"""

from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.util import find_spec

import jax
import numpy as np
from scipy import interpolate

from jaxsplines import splines
from jaxsplines.control import Covariance

from .timing import best_seconds, describe_machine, print_table

Sides = dict[str, Callable[[], object]]
PEERS = ("SciPy", "interpax")
SMOOTHED_BY_SCIPY = 20  # of a batch, whose time is scaled up
rng = np.random.default_rng(0)


def compiled(function: Callable, *arguments: object) -> Callable[[], object]:
    function, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: function(*arguments)


def series(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Uneven nodes between 0 and 1, and noisy values."""
    x = np.cumsum(rng.uniform(0.5, 1.5, shape), axis=-1)
    x = (x - x[..., :1]) / (x[..., -1:] - x[..., :1])
    return x, np.sin(9 * x) + 0.2 * rng.normal(size=shape)


def natural(x: np.ndarray, y: np.ndarray) -> interpolate.CubicSpline:
    return interpolate.CubicSpline(x, y, bc_type="natural")


def interpax_cubic(x: jax.Array, y: jax.Array) -> Callable:
    return import_module("interpax").Interpolator1D(x, y, method="cubic2", bc_type="natural")


def batch_of_cubics(batch: int, nodes: int, points: int) -> Sides:
    data = *series(batch, nodes), rng.random((batch, points))
    return {
        "ours": compiled(jax.vmap(lambda x, y, at: splines.fit_spline(x, y)(at)), *data),
        "interpax": compiled(jax.vmap(lambda x, y, at: interpax_cubic(x, y)(at)), *data),
    }


def evaluation(nodes: int, points: int) -> Sides:
    data, at = series(nodes), rng.random(points)
    theirs = natural(*data)
    sides = {"SciPy": lambda: theirs(at)}
    fits = {"ours": splines.fit_spline} | ({"interpax": interpax_cubic} if has_interpax() else {})
    for name, fit in fits.items():
        sides[name] = compiled(lambda spline, at: spline(at), fit(*data), at)
    return sides


def least_squares(points: int, knots: int) -> Sides:
    (x, y), inner = series(points), np.linspace(0, 1, knots + 2)[1:-1]
    whole = np.asarray(splines.clamped_knots(inner, 4))
    return {
        "ours": compiled(lambda *data: splines.fit_bspline(*data, 4), whole, x, y),
        "SciPy": lambda: interpolate.make_lsq_spline(x, y, whole),
    }


def long_series(nodes: int) -> Sides:
    data = series(nodes)
    return {
        "ours": compiled(splines.fit_spline, *data),
        "SciPy": lambda: natural(*data),
        "interpax": compiled(interpax_cubic, *data),
    }


def smoothing(batch: int, points: int, rule: str) -> Sides:
    x, y = series(batch, points)
    some = list(zip(x[:SMOOTHED_BY_SCIPY], y[:SMOOTHED_BY_SCIPY], strict=True))
    return {
        "ours": compiled(jax.vmap(lambda x, y: splines.fit_smoothing(x, y, smoothing=rule)), x, y),
        "SciPy": lambda: [interpolate.make_smoothing_spline(*own) for own in some],
    }


def has_interpax() -> bool:
    return find_spec("interpax") is not None


def row(title: str, sides: Sides, scipy_factor: float = 1.0) -> list[str]:
    sides = {name: run for name, run in sides.items() if name != "interpax" or has_interpax()}
    turns = [[best_seconds(run, 2) for run in sides.values()] for _ in range(2)]
    seconds = dict(zip(sides, np.min(turns, axis=0), strict=True))
    factors = {"SciPy": scipy_factor, "interpax": 1}
    ratios = (
        f"{factors[p] * seconds[p] / seconds['ours']:.1f}" if p in sides else "" for p in PEERS
    )
    return [title, f"{1000 * seconds['ours']:.2f}", *ratios]


def rows() -> Iterator[list[str]]:
    for size in (4096, 32, 128), (64, 512, 128):
        yield row(
            "{:,} cubics of {} nodes, each at {} points".format(*size), batch_of_cubics(*size)
        )
    for size in (1000, 10**6), (10, 1000):
        yield row("{:,} nodes at {:,} points".format(*size), evaluation(*size))
    for size in (100_000, 200), (1000, 20):
        yield row("least squares, {:,} points and {} knots".format(*size), least_squares(*size))
    for nodes in 10**6, 1000:
        yield row(f"one cubic through {nodes:,} nodes", long_series(nodes))
    for size in (1000, 200, "reml"), (1000, 200, "gcv"), (1, 2000, "reml"):
        title = "{:,} automatic smoothings of {:,} points, by {}".format(*size)
        yield row(title, smoothing(*size), max(size[0] / SMOOTHED_BY_SCIPY, 1))
    noise = rng.normal(size=(256, 256))
    for scale in 2.0, 60.0:
        smoother = Covariance.smooth(noise.shape, scale).factor
        sides = {"ours": compiled(lambda root, v: root(v), smoother, noise)}
        yield row(f"a smooth covariance's root on 256 by 256, length scale {scale:g}", sides)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    print_table(["work", "ours, ms", *(f"times as fast as {peer}" for peer in PEERS)], rows())
