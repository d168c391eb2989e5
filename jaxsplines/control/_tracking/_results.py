"""What tracking returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree


class _Solution(eqx.Module):
    states: PyTree[Float[Array, "times ..."]]
    controls: Float[Array, "steps p"]
    increments: PyTree[Float[Array, "steps ..."]]
    costates: PyTree[Float[Array, "times ..."]]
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
    - `covariances`: with `uncertainty=True`, each flattened state's covariance given all the
      observations; otherwise `None`.
    - `log_likelihood`: with `uncertainty=True`, the logarithm of the observations' probability
      density; otherwise `None`.
    """

    covariances: Float[Array, "times n n"] | None = None
    log_likelihood: Float[Array, ""] | None = None


# A base of its own keeps `steps` in its released place, straight after `status`.
class _Iterated(_Solution):
    steps: Int[Array, ""]


class NonlinearTracking(Tracking, _Iterated):
    """A `Tracking`, with `steps`, the number of sweeps taken.

    `NOT_CONVERGED` leaves the last path in place, with NaN for any uncertainty; any other failure
    leaves NaN throughout. For a model `f(x, u)`, the increments are `f(x, u) - f(x, 0)`.
    """
