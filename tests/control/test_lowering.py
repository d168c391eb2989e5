import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplines import control
from tests.lowering import assert_lowers

# Nine states reach the library's products and factorisations; one or two, the unrolled ones.
LARGE, SMALL = (np.ones((3, 9)), np.eye(9)), (np.ones((3, 1)), np.ones(1))
LOM = control.LowOrderModel(2)


def weights(value):
    return {"observation_cov": value, "control_weight": value}


KERNELS = {
    "track": (lambda z, a: control.track(a, z, z[0], **weights(a), parallel=True), *LARGE),
    "track with every output": (
        lambda z, a: control.track(
            a[0], z, a, **weights(a), background_cov=a, filtering=True, key=jax.random.key(0)
        ),
        *SMALL,
    ),
    "tracking_gains track_with_gains": (
        lambda z, a: control.track_with_gains(
            control.tracking_gains(a[0], z > 0, **weights(a)), z, z[0]
        ),
        *SMALL,
    ),
    "adjoint_run": (lambda z, a: control.adjoint_run(jnp.sin, z, a, z[1:], **weights(a)), *SMALL),
    "hamiltonian": (lambda z, a: control.hamiltonian(jnp.sin, a, a, a, a, **weights(a)), *SMALL),
    "four_d_var": (
        lambda z, a: control.four_d_var(
            jnp.sin, z, a, observation_cov=a, background=a, background_cov=a, model_error_cov=a
        ),
        *SMALL,
    ),
    "track_nonlinear": (
        lambda z, a: control.track_nonlinear(jnp.sin, z, a, **weights(a), upper=a),
        *SMALL,
    ),
    "correction_matrix": (lambda z, a: control.correction_matrix(z, z, lower=-a), *LARGE),
    "correction_matrix, choosing its ridge": (
        lambda z, a: control.correction_matrix(z, z, ridge="auto", transition=a[0], max_growth=1),
        *SMALL,
    ),
    "correction_gradient": (lambda z, a: control.correction_gradient(a, z, z), *LARGE),
    "train_correction": (
        lambda z, a: control.train_correction(a[0], z, a, observation_cov=a),
        *SMALL,
    ),
    "burgers_experiments": (
        lambda c: control.burgers_experiments(jax.random.key(0), 2, control_weights=c),
        np.ones(1),
    ),
    "burgers_solution burgers_coefficients": (
        lambda t: (control.burgers_solution(t, t), control.burgers_coefficients(t, 3)),
        np.ones(2),
    ),
    "LowOrderModel": (
        lambda t: (LOM.energy(LOM.solution(t)), LOM.transition(t[0], method="rk4")),
        np.ones(2),
    ),
    "forecast discretise nonlinear_burgers_tendency": (
        lambda x: control.forecast(
            control.discretise(control.nonlinear_burgers_tendency, x[0], method="midpoint"), x, 2
        ),
        np.ones(9),
    ),
    "lorenz63_tendency": (control.lorenz63_tendency, np.ones(3)),
    "lorenz96_tendency": (control.lorenz96_tendency, np.ones(4)),
}


@pytest.mark.parametrize("names", KERNELS)
def test_lowers_for_accelerators(names):
    assert_lowers(*KERNELS[names])


def test_every_public_function_is_covered():
    public = {name for name in control.__all__ if inspect.isfunction(getattr(control, name))}
    assert public <= set(" ".join(KERNELS).split())
