import os
import subprocess
import sys

SCRIPT = """
import equinox as eqx, jax, numpy as np
from jaxsplines.reports._run._compiled import run_compiled

class Scale(eqx.Module):
    factor: np.ndarray

    def __call__(self, row):
        print("traced")
        return self.factor * jax.numpy.cumsum(row)

rows = np.eye(2, dtype=np.float32)
print(run_compiled(Scale(np.float32(2)), rows, jax.devices()[0]).tolist())
"""


def test_executables_are_reused_by_later_processes_and_rebuilt_if_damaged(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def traces():
        command = [sys.executable, "-c", SCRIPT]
        output = subprocess.check_output(command, env=os.environ | cache, text=True)
        assert output.endswith("[[2.0, 2.0], [0.0, 2.0]]\n")
        return "traced" in output

    assert traces()
    (stored,) = tmp_path.glob("recover-*.bin")
    stored.write_bytes(stored.read_bytes()[:99])
    assert traces()
    assert not traces()
