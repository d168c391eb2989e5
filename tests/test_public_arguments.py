"""Every array argument of every public kernel is judged, by name, before any work is done."""

import inspect
import re

import jax
import numpy as np
import pytest

from jaxsplines import bias, control, flights, splines, vertical
from tests.public import FUNCTIONS

X = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
KEY = jax.random.key(0)
PROFILE = flights.Profile(600 * X, 1000 * X)
# Sound values for required arguments, by name. Any other is X.
SOUND = {
    **dict.fromkeys(["model", "function", "gradient", "adjoint", "tendency"], np.sin),
    **dict.fromkeys(["order", "steps", "modes", "draws"], 2),
    **dict.fromkeys(["transition", "observation_cov", "control_weight", "courant", "dt"], 1.0),
    **dict.fromkeys(["observations", "analyses", "states", "increments", "matrix"], np.eye(5)),
    "observed": np.ones((5, 5), bool),
    "comparisons": bias.Comparisons(X, np.eye(5), np.zeros(5, int), np.arange(5)),
    "errors": bias.ErrorModel(report_sd=0.5, correlation=0.6, profile_sd=0.3),
    "prior": bias.BiasPrior.typical(1),
    "predictors": bias.bias_predictors(X),
    "family": "xi",
    "key": KEY,
    "profile": PROFILE,
    "profiles": jax.tree.map(lambda leaf: leaf[None], PROFILE),
}
# Other arguments without which one is not used.
COMPANIONS = {
    **{
        name: {"names": bias.PREDICTORS, "airspeed": X, "height": X}
        for name in ["airspeed", "airspeed_sd", "height"]
    },
    "gate_width": {"method": "position-spline"},
    "max_growth": {"transition": 1.0},
    "model_error_cov": {"control_weight": None},
}
# Where NaN marks a missing value, so that a masked entry must too.
MISSING = {
    "splines.fit_bspline": ["y"],
    "splines.smooth_steps": ["values"],
    "thompson.adjust": ["analyses"],
    "thompson.adjust_heights": ["heights"],
    "bias.bias_predictors": ["vertical_speed"],
    "flights.Profile": ["latitude", "longitude", "wind_direction", "wind_speed"],
    **{
        f"control.{name}": ["observations"]
        for name in ["track", "track_nonlinear", "four_d_var", "adjoint_run", "train_correction"]
    },
}
# A user's own model may have complex states.
COMPLEX = {
    f"control.{name}": ["observations", "x0", "background", "forcing"]
    for name in ["track_nonlinear", "four_d_var", "adjoint_run", "forecast"]
}
# Loosely annotated, or passed on to the caller's own function, which may take anything.
NOT_ARRAYS = {"key", "optimizer", "model_args", "observation_args"}
SPLINE = splines.Spline(*map(jax.numpy.asarray, (X, X, X, 1.0, 5, 0)))
MODEL = control.LowOrderModel(5)
WALKED = FUNCTIONS | {
    "flights.Profile": flights.Profile,
    "splines.BSpline": splines.BSpline,
    "splines.BSpline.__call__": splines.BSpline(X, X[:3], 2).__call__,
    **{
        f"splines.Spline.{n}": getattr(SPLINE, n)
        for n in ["__call__", "integral", "energy_density"]
    },
    **{
        f"control.LowOrderModel.{n}": getattr(MODEL, n)
        for n in ["energy", "solution", "transition"]
    },
}


class TakenAsMissingError(Exception):
    """Stops a call once it turns masked entries into NaN, which spares compiling it."""


def takes_arrays(parameter):
    shown = str(parameter.annotation)
    numeric = re.search(r"(Float|Bool|Int|Real|Shaped)\[|PyTree|^typing.Any|ndarray", shown)
    return numeric and not re.search("Key|Callable", shown) and parameter.name not in NOT_ARRAYS


def sound(name):
    if name == "gains":
        shapes = jax.eval_shape(
            lambda: control.tracking_gains(
                np.eye(5), SOUND["observed"], observation_cov=1.0, control_weight=1.0
            )
        )
        return jax.tree.map(lambda leaf: jax.numpy.zeros(leaf.shape, leaf.dtype), shapes)
    return SOUND.get(name, X)


def outcome(function, arguments):
    try:
        function(**arguments)
    except TakenAsMissingError:
        return "missing"
    except (TypeError, ValueError) as error:
        return str(error)
    return "accepted"


@pytest.mark.parametrize("path", WALKED)
def test_masked_complex_and_mistyped_arrays(path, monkeypatch):
    def stop(_):
        raise TakenAsMissingError

    function = WALKED[path]
    parameters = inspect.signature(function).parameters
    required = {n: sound(n) for n, p in parameters.items() if p.default is p.empty}
    required |= {name: 1.0 for name in ["control_weight", "background_cov"] if name in parameters}
    faults = []
    for name in (name for name, parameter in parameters.items() if takes_arrays(parameter)):
        companions = {n: v for n, v in COMPANIONS.get(name, {}).items() if n in parameters}
        like = np.asarray(required.get(name, X))
        masked = np.ma.array(like, mask=np.arange(like.size).reshape(like.shape) == 0)
        for kind, value in {"masked": masked, "complex": like + 1j, "text": "1.5"}.items():
            if kind == "complex" and name in COMPLEX.get(path, ()):
                continue
            with monkeypatch.context() as patch:
                patch.setattr(np.ma, "getmaskarray", stop)
                found = outcome(function, required | companions | {name: value})
            refused = re.match(rf"`{name}` (must (be real|hold real|be an? )|has masked)", found)
            may_be_missing = kind == "masked" and found == "missing"
            must_be_missing = kind == "masked" and name in MISSING.get(path, ())
            if not (may_be_missing or (refused and not must_be_missing)):
                faults.append(f"{kind} `{name}`: {found[:90]}")
    assert not faults, "\n".join(faults)


def test_comparisons_take_a_masked_difference_as_missing():
    gappy, others = np.ma.masked_values(X, 0.5), (np.eye(5), np.zeros(5, int), np.arange(5))
    found, expected = (bias.Comparisons(d, *others) for d in (gappy, gappy.filled(np.nan)))
    np.testing.assert_equal(*jax.device_get([jax.tree.leaves(c) for c in (found, expected)]))
    with pytest.raises(TypeError, match="`difference` must be real"):
        bias.Comparisons(X + 1j, *others)


def test_a_masked_entry_gives_what_nan_gives():
    gappy = np.ma.masked_values([1.0, -999.0, 3.0, 2.0, 5.0], -999.0)
    spline = splines.fit_spline(X, gappy, mask=~gappy.mask)
    np.testing.assert_allclose(spline.values[:4], gappy.compressed())


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: vertical.semi_implicit_operators(X, "4"), "order"),
        (lambda: vertical.semi_implicit_operators(X, repair="no"), "repair"),
        (lambda: vertical.operator_report(X), "operators"),
        (lambda: splines.fit_slalom(X, X, max_nodes=2.5), "max_nodes"),
    ],
)
def test_a_mistyped_option_is_named(call, name):
    with pytest.raises(TypeError, match=f"[`']{name}[`']"):
        call()
