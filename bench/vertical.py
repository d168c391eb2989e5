"""The accuracy, convergence, precision and knot tables of docs/vertical.md. Nothing is timed.

    python -m bench.vertical LEVELS

LEVELS is a table of hybrid coefficients, as `jaxsplines operators` takes it. Coarser stretched
grids resample its half levels in index by monotone cubic interpolation.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import sici

from jaxsplines import Status, vertical
from jaxsplines.reports import read_levels

from .timing import print_table

KAPPA, COARSE = 0.2857, 40

Grid = Callable[[int], np.ndarray]


def midway(half: np.ndarray) -> np.ndarray:
    return (half[:-1] + half[1:]) / 2


def cosine_errors(t: np.ndarray, *matrices: np.ndarray) -> list[float]:
    """The largest errors of G, S and N on cos 3t."""
    exact = sici(3)[1] - sici(3 * t)[1], np.sin(3 * t) / (3 * t), np.sin(3) / 3
    pairs = zip(matrices, exact, strict=True)
    return [np.abs(np.asarray(matrix, float) @ np.cos(3 * t) - f).max() for matrix, f in pairs]


def calculus_errors(x: np.ndarray, y: np.ndarray, J: np.ndarray, d: np.ndarray) -> list[float]:
    """The largest errors of J on cos(3t + 1/2), and of d on its integral."""
    f, g = np.cos(3 * x + 0.5), (np.sin(3 * y + 0.5) - np.sin(0.5)) / 3
    return [np.abs(J @ f - g).max(), np.abs(d @ g - f).max()]


def finite_difference_errors(half: np.ndarray) -> list[float]:
    """G, S and N that keep C1 at geometric-mean levels; the midpoint rule and its inverse."""
    thickness, count = np.diff(half), len(half) - 1
    t = np.r_[thickness[0] / (1 + 1 / KAPPA), np.sqrt(half[1:-1] * half[2:])]
    own, below = np.diag(1 - np.sqrt(half[:-1] / half[1:])), np.tri(count, k=-1)
    G, S = own + below.T * thickness / t, own + below * thickness / t[:, None]
    J, d = np.tri(count + 1, count, -1) * thickness, np.diff(np.eye(count + 1), axis=0)
    pair = calculus_errors(midway(half), half, J, d / thickness[:, None])
    return cosine_errors(t, G, S, thickness) + pair


def spline_errors(half: np.ndarray, order: int) -> list[float]:
    t = midway(half)
    built, pair = vertical.semi_implicit_operators(t, order), vertical.integral_operators(t, order)
    arrays = pair.integrand_levels, pair.integral_levels, pair.integral, pair.derivative
    return cosine_errors(t, built.G, built.S, built.N) + calculus_errors(*map(np.asarray, arrays))


def convergence(grids: dict[str, Grid], count: int) -> None:
    print(f"Largest error at {count} levels (order of convergence from {COARSE})\n")
    schemes = {"finite differences": finite_difference_errors}
    schemes |= {f"order {k}": lambda half, k=k: spline_errors(half, k) for k in (2, 4, 6)}
    rows = []
    for name, grid in grids.items():
        for scheme, errors in schemes.items():
            coarse, fine = np.array(errors(grid(COARSE))), np.array(errors(grid(count)))
            rates = np.log(coarse / fine) / np.log(count / COARSE)
            cells = (f"{error:.0e} ({rate:.1f})" for error, rate in zip(fine, rates, strict=True))
            rows.append([name, scheme, *cells])
    print_table(["levels", "scheme", "G", "S", "N", "integral", "derivative"], rows)


def precision(t: np.ndarray) -> None:
    print("Order 4 on the table's own levels\n")
    built = {"float64": vertical.semi_implicit_operators(t)}
    with jax.enable_x64(False):
        built["float32, known levels"] = vertical.semi_implicit_operators(t)
        built["float32, traced"] = jax.jit(vertical.semi_implicit_operators)(t)
    rows = []
    for name, operators in built.items():
        report = vertical.operator_report(operators)
        error = max(cosine_errors(t, operators.G, operators.S, operators.N))
        figures = report.residuals["c1"], report.residuals["c2"], error, report.eigenvalues[-1].real
        statuses = (Status(int(result.status)).name for result in (operators, report))
        rows.append([name, *(f"{figure:.1e}" for figure in figures), *statuses])
    print_table(["built in", "C1", "C2", "error", "smallest eigenvalue", "status", "report"], rows)


def knot_cells(t: np.ndarray, order: int, knots: jax.Array) -> list[str]:
    built = vertical.semi_implicit_operators(t, order, knots=knots)
    report = vertical.operator_report(built)
    return [
        f"{report.conditions['xi']:.0f}",
        f"{report.conditions['sigma']:.0f}",
        f"{report.complex_count}/{report.nonpositive_count}",
        f"{max(cosine_errors(t, built.G, built.S, built.N)):.1e}",
    ]


def knot_optimisation(grid: Grid, count: int) -> None:
    print("Default knots -> optimised knots, on stretched levels\n")
    rows = []
    for size, order in (10, 4), (20, 4), (40, 2), (40, 4), (40, 6), (90, 6), (count, 4):
        t = midway(grid(size))
        before = knot_cells(t, order, vertical.shifted_knots(t, order))
        after = knot_cells(t, order, vertical.optimise_knots(t, order).knots)
        rows.append([size, order, *(f"{a} -> {b}" for a, b in zip(before, after, strict=True))])
    header = ["levels", "order", "cond xi", "cond sigma", "complex/not positive", "error"]
    print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("levels", type=Path)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", vertical.UnstableOperatorsWarning)
    half = np.asarray(read_levels(parser.parse_args().levels).half)
    count, resample = len(half) - 1, PchipInterpolator(np.linspace(0, 1, len(half)), half)
    grids: dict[str, Grid] = {
        "uniform": lambda size: np.linspace(0, 1, size + 1),
        "stretched": lambda size: resample(np.linspace(0, 1, size + 1)),
    }
    precision(midway(half))
    convergence(grids, count)
    knot_optimisation(grids["stretched"], count)


if __name__ == "__main__":
    main()
