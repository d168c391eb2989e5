"""What tracking returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree, Shaped


class _Solution(eqx.Module):
    states: PyTree[Shaped[Array, "times ..."]]
    controls: Float[Array, "steps p"]
    increments: PyTree[Shaped[Array, "steps ..."]]
    costates: PyTree[Shaped[Array, "times ..."]]
    cost: Float[Array, ""]
    status: Int[Array, ""]


class Tracking(_Solution):
    """The least forced path that follows the observations. Every value is NaN on failure.

    **Attributes:**

    - `states`: `x[0..N]`, each shaped as `x0`.
    - `controls`: `u[0..N-1]`, each a vector.
    - `increments`: `B u[k]`, the model error that the controls stand for, each shaped as `x0`.
    - `costates`: the gradient of the remaining cost in each state, shaped as `states`.
    - `cost`: the minimum.
    - `status`: a `Status` code.

    The rest are `None` unless asked for. Covariances are of flattened states. With `uncertainty`:

    - `covariances`: each state's, given all the observations.
    - `lag_covariances`: that of `x[k+1]`, in the rows, with `x[k]`, given them all.
    - `log_likelihood`: the logarithm of the observations' probability density.

    With `filtering`, where a variable that is still diffuse is NaN, with an infinite variance:

    - `predicted`, `predicted_covariances`: of `x[k]`, given the observations before time `k`.
    - `filtered`, `filtered_covariances`: given those at time `k` too.
    - `innovations`: the flattened `z[k] - H predicted[k]`, standardised by the lower Cholesky
      factor of its covariance. NaN where an observation is missing, or went to fix a diffuse
      variable.

    With a `key`:

    - `samples`: whole paths drawn given all the observations, along a new leading axis.
    """

    covariances: Float[Array, "times n n"] | None = None
    log_likelihood: Float[Array, ""] | None = None
    lag_covariances: Float[Array, "steps n n"] | None = None
    predicted: PyTree = None
    predicted_covariances: Float[Array, "times n n"] | None = None
    filtered: PyTree = None
    filtered_covariances: Float[Array, "times n n"] | None = None
    innovations: Float[Array, "times m"] | None = None
    samples: PyTree = None


# A base of its own keeps `steps` in its released place, straight after `status`.
class _Iterated(_Solution):
    steps: Int[Array, ""]


class NonlinearTracking(Tracking, _Iterated):
    """A `Tracking`, with `steps`, the number of sweeps taken.

    `NOT_CONVERGED` leaves the last path in place, with NaN for any uncertainty; any other failure
    leaves NaN throughout. For a model `f(x, u)`, the increments are `f(x, u) - f(x, 0)`.
    """
