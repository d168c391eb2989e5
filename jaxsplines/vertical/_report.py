"""Whether a set of operators is fit for a model: residuals, conditioning and the spectrum."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._numerics._arrays import require_type
from .._numerics._linalg import matmul, matvec
from .._status import Status, first_failure
from ._calculus import IntegralOperators, derivative_operators, integral_collocation
from ._host import call_precisely
from ._semi_implicit import (
    SemiImplicitOperators,
    c1_residual,
    semi_implicit_collocation,
    structure_matrix,
)

_LABELS = {
    "c1": "C1: G S - G - S + N",
    "c2": "C2, acting on sin 3t",
    "G_constant": "G 1 + ln t",
    "S_constant": "S 1 - 1",
    "N_constant": "N 1 - 1",
    "derivative_of_integral": "d J f - f",
    "integral_of_derivative": "J d g - (g - g(0))",
    "xi": "xi at the levels",
    "sigma": "sigma at the levels",
    "eigenvectors": "eigenvectors",
    "integrand": "splines of the integrand",
    "integral": "splines of the integral",
}


class OperatorReport(eqx.Module):
    """The result of `operator_report`. Print it to read it.

    - `residuals`: largest entries, by name. `"c1"`; `"c2"`, which is `L* A2 f - (cp/cv - 1) f` for
      f = sin 3t (5.12) and falls with resolution rather than to rounding; `"G_constant"`,
      `"S_constant"` and `"N_constant"`, the errors on f = 1; with integrals, also
      `"derivative_of_integral"` and `"integral_of_derivative"` (3.16).
    - `conditions`: 2-norm condition numbers, by name. `"xi"` and `"sigma"`, the paper's P_H and
      P_K; `"eigenvectors"`; with integrals, also `"integrand"` and `"integral"`.
    - `eigenvalues`: of `kappa G S + N`, largest real part first.
    - `complex_count`, `nonpositive_count`: how many are not real, and how many have a real part
      that is not positive.
    - `smallest_weight`: of N. A negative one can give a positive field a negative integral.
    - `status`: OK if the spectrum is real and positive, else `UNSTABLE` or the operators' failure.
    """

    residuals: dict[str, Float[Array, ""]]
    conditions: dict[str, Float[Array, ""]]
    eigenvalues: Complex[Array, " L"]
    complex_count: Int[Array, ""]
    nonpositive_count: Int[Array, ""]
    smallest_weight: Float[Array, ""]
    status: Int[Array, ""]

    def __str__(self) -> str:
        if not isinstance(self.status, jax.Array) or self.status.ndim:
            return repr(self)
        lines = []
        for title, values in ("Residuals", self.residuals), ("Condition numbers", self.conditions):
            lines.append(title)
            lines += [
                f"  {label:<26}{float(values[name]):9.1e}"
                for name, label in _LABELS.items()
                if name in values
            ]
        real = np.real(np.asarray(self.eigenvalues))
        status = Status(int(self.status))
        return "\n".join(
            [
                *lines,
                f"Smallest weight of N        {float(self.smallest_weight):9.1e}",
                "Spectrum of kappa G S + N",
                f"  {'largest':<26}{real[0]:9.4f}",
                f"  {'smallest':<26}{real[-1]:9.1e}",
                f"  {'complex':<26}{int(self.complex_count):9d}",
                f"  {'not positive':<26}{int(self.nonpositive_count):9d}",
                "Stable: the spectrum is real and positive"
                if status == Status.OK
                else f"{status.name}: {status.message}",
            ]
        )


def _largest(array: Array) -> Array:
    return jnp.max(jnp.abs(array))


@partial(jax.jit, static_argnames="order")
def _examine(
    G: Array, S: Array, N: Array, levels: Array, knots: Array, kappa: Array, *, order: int
) -> OperatorReport:
    # G of a function that is not zero at the top is a logarithm there, which no spline in t can
    # differentiate. A sine leaves the truncation error alone to be seen.
    f, heat_ratio = jnp.sin(3 * levels), 1 / (1 - kappa)
    a2 = matvec(S, matvec(G, f)) - heat_ratio * matvec(G + S, f)
    L_star = derivative_operators(levels, max(order, 3)).L_star
    residuals = {
        "c1": c1_residual(G, S, N),
        "c2": _largest(matvec(L_star, a2) - (heat_ratio - 1) * f),
        "G_constant": _largest(G.sum(axis=1) + jnp.log(levels)),
        "S_constant": _largest(S.sum(axis=1) - 1),
        "N_constant": _largest(N.sum(axis=1) - 1),
    }

    matrix = structure_matrix(G, S, N, kappa)
    eigenvalues = jnp.linalg.eigvals(matrix)
    vectors = jnp.linalg.eig(jax.lax.stop_gradient(matrix))[1]
    xi, sigma = semi_implicit_collocation(levels, knots, order)
    matrices = {"xi": xi, "sigma": sigma, "eigenvectors": vectors}
    complex_count = jnp.sum(eigenvalues.imag != 0, dtype=jnp.int32)
    nonpositive_count = jnp.sum(~(eigenvalues.real > 0), dtype=jnp.int32)
    return OperatorReport(
        residuals,
        {name: jnp.linalg.cond(matrix) for name, matrix in matrices.items()},
        eigenvalues[jnp.argsort(-eigenvalues.real)],
        complex_count,
        nonpositive_count,
        jnp.min(N),
        first_failure((complex_count + nonpositive_count > 0, Status.UNSTABLE)),
    )


@partial(jax.jit, static_argnames="order")
def _examine_integrals(
    integral: Array, derivative: Array, x: Array, y: Array, knots: Array, *, order: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    identity = jnp.eye(y.size, dtype=y.dtype)
    residuals = {
        "derivative_of_integral": _largest(matmul(derivative, integral) - identity[1:, 1:]),
        "integral_of_derivative": _largest(matmul(integral, derivative) - identity + identity[:1]),
    }
    lower, higher = integral_collocation(x, y, knots, order)
    return residuals, {"integrand": jnp.linalg.cond(lower), "integral": jnp.linalg.cond(higher)}


def operator_report(
    operators: SemiImplicitOperators, integrals: IntegralOperators | None = None
) -> OperatorReport:
    """Measure a set of operators as they stand, rounding included.

    Known values are examined in float64 on the CPU. It can be traced too, but not for a TPU.

    **Arguments:**

    - `operators`: from `semi_implicit_operators`.
    - `integrals`: from `integral_operators`, to be examined as well.

    **Returns:** an `OperatorReport`.
    """
    require_type("operators", operators, SemiImplicitOperators, "a `SemiImplicitOperators`")
    require_type("integrals", integrals, IntegralOperators | None, "an `IntegralOperators`")
    arrays = {n: getattr(operators, n) for n in ("G", "S", "N", "levels", "knots", "kappa")}
    report = call_precisely(partial(_examine, order=operators.order), **arrays)
    residuals, conditions = report.residuals, report.conditions
    judged = (operators.status == Status.UNSTABLE) | (operators.status == Status.UNCHECKED)
    checks = [((operators.status != Status.OK) & ~judged, operators.status)]
    if integrals is not None:
        names = "integral", "derivative", "integrand_levels", "integral_levels", "knots"
        more_residuals, more_conditions = call_precisely(
            partial(_examine_integrals, order=integrals.order),
            **{name: getattr(integrals, name) for name in names},
        )
        residuals, conditions = residuals | more_residuals, conditions | more_conditions
        checks.append((integrals.status != Status.OK, integrals.status))
    status = first_failure(*checks, (report.status != Status.OK, report.status))
    return replace(report, residuals=residuals, conditions=conditions, status=status)
