import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

from jaxsplines._host._devices import Placement

SEVERAL = """
import jax, numpy as np
from jaxsplines import correct_temperatures, recover
from jaxsplines.reports._bias import _kernels
from tests.reports.bias.fleets import airport

table, devices = airport(9, 2)[0].loc[:, "aircraft":"omb"], jax.devices()
spread = recover(table, "slalom")
assert spread.attrs["recover"]["devices"] == dict.fromkeys(map(str, devices), 72)

means, used = _kernels._means, set()
_kernels._means = lambda *given: used.update((found := means(*given)).devices()) or found
with jax.default_device(devices[2]):
    alone = correct_temperatures(table, "slalom", departure="omb").table
assert alone.attrs["recover"]["devices"] == alone.attrs["bias"]["devices"] == {str(devices[2]): 216}
assert used == {devices[2]}
np.testing.assert_allclose(alone.vertical_speed, spread.vertical_speed, atol=1e-9)
"""


@pytest.mark.slow
def test_devices_get_equal_shares_unless_one_is_the_default():
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    settings |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.getcwd()}
    subprocess.run(
        [sys.executable, "-c", SEVERAL], env=os.environ | settings, check=True, timeout=400
    )


@pytest.mark.parametrize(
    ("platform", "given", "used"),
    [("tpu", None, "float32"), ("tpu", "float64", "float64"), ("gpu", None, "float64")],
)
def test_only_a_tpu_defaults_to_float32(platform, given, used, monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda kind: [SimpleNamespace(platform=kind)])
    assert Placement.choose(platform, given).precision == used


def test_a_default_may_name_a_platform():
    with jax.default_device("cpu"):
        assert Placement.choose(None, None).devices == (jax.devices("cpu")[0],)
