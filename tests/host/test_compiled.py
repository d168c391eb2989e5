import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxsplines._host import _compiled

SCRIPT = """
import equinox as eqx, jax, numpy as np
from jaxsplines._host._compiled import run_compiled

class Scale(eqx.Module):
    factor: np.ndarray

    def __call__(self, row):
        print("traced")
        return self.factor * jax.numpy.cumsum(row)

rows = np.eye(2, dtype=np.float32)
print(run_compiled(Scale(np.float32(2)), rows, jax.devices()[0]).tolist())
"""


def test_a_later_process_loads_the_only_file_that_the_first_left(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command, result = [sys.executable, "-c", SCRIPT], "[[2.0, 2.0], [0.0, 2.0]]\n"
    for expected in ("traced\n" + result, result):
        assert subprocess.check_output(command, env=os.environ | cache, text=True) == expected
        assert len(list(tmp_path.iterdir())) == 1


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Runs a kernel as a new process would, with `tmp_path` as its cache; says if it was traced."""
    calls = []

    class Double(eqx.Module):
        def __call__(self, row):
            calls.append(row)
            return 2 * row

    def run():
        calls.clear()
        assert _compiled.run_compiled(Double(), np.arange(2.0), jax.devices()[0]).tolist() == [0, 2]
        return bool(calls)

    monkeypatch.setattr(_compiled, "_executable", _compiled._executable.__wrapped__)
    monkeypatch.setattr(_compiled, "cache_folder", lambda: tmp_path)
    return run


@pytest.mark.parametrize("block", [0, 0.3, 0.6, 0.99, "cut short"])
def test_a_damaged_kernel_is_never_loaded_and_is_replaced(traces, tmp_path, block):
    assert traces()
    (path,) = tmp_path.iterdir()
    content = bytearray(path.read_bytes())
    if block == "cut short":
        del content[99:]
    else:
        content[int(block * len(content))] ^= 1
    path.write_bytes(content)
    assert traces()
    assert not traces()


def test_a_kernel_is_not_mistaken_for_one_compiled_with_other_effort(traces):
    assert traces()
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        assert traces()
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    assert not traces()


def test_old_kernels_make_room_and_other_files_stay(traces, tmp_path):
    for age, name in enumerate(["recover-new.bin", "recover-old.bin", "notes.bin"], 1):
        with open(tmp_path / name, "wb") as file:
            file.truncate(150_000_000)
        os.utime(tmp_path / name, (0, 10 - age))
    assert traces()
    assert not traces()
    left = {path.name for path in tmp_path.iterdir()}
    assert len(left) == 3
    assert left > {"recover-new.bin", "notes.bin"}


def test_a_folder_that_cannot_be_written_costs_only_time(traces, tmp_path):
    tmp_path.rmdir()
    assert traces()
    assert traces()


def test_only_a_kernel_of_this_build_is_loaded_early(traces, tmp_path):
    assert traces()
    (path,) = tmp_path.iterdir()
    (tmp_path / "recover-another-build.bin").touch()
    _compiled.load_latest_early(jax.devices()[0])
    _compiled._LOADING[path].result()
    path.unlink()
    assert not traces()
