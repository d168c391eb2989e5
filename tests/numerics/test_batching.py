import os
import socket
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxsplines import map_batch, recover

ROWS = np.arange(33.0).reshape(11, 3)

SEVERAL_DEVICES = """
import re, jax, jax.numpy as jnp, numpy as np, jaxsplines
from functools import partial
from jax.sharding import Mesh, NamedSharding, PartitionSpec
assert jax.device_count() == 4
rows = np.arange(36.0, dtype=np.float32).reshape(12, 3)
def kernel(row):
    return jaxsplines.splines.fit_spline([0, 1, 3], jnp.sin(row), time_scale=2.0).slopes
def shares(array):
    return {s.device.id: s.index[0].indices(len(array))[:2] for s in array.addressable_shards}
wanted = np.stack([kernel(row) for row in rows])

for size, share in (12, 3), (10, 5), (11, 11):
    result = jaxsplines.map_batch(kernel, rows[:size], chunk_size=2)
    assert [end - start for start, end in shares(result).values()] == [share] * 4
    np.testing.assert_allclose(result, wanted[:size], atol=1e-6)
    np.testing.assert_allclose(result, jax.vmap(kernel)(rows[:size]), rtol=1e-5)
gradient = jax.grad(lambda rows: jaxsplines.map_batch(lambda row: row @ row, rows).sum())(rows[:11])
np.testing.assert_allclose(gradient, 2 * rows[:11])

# A sharded batch stays on its own devices, in its own order, and nothing passes between them.
for order in [3, 1, 0, 2], [2, 1]:
    mesh = Mesh(np.array(jax.devices())[order], ("x",))
    split = jax.device_put(rows, NamedSharding(mesh, PartitionSpec("x")))
    with jax.transfer_guard_device_to_device("disallow_explicit"):
        result = jaxsplines.map_batch(lambda row: 2 * row, split)
    assert shares(result) == shares(split)
    np.testing.assert_array_equal(result, 2 * rows)
whole = jax.jit(partial(jaxsplines.map_batch, kernel, devices=mesh.devices))
assert not re.search("all-|collective", whole.lower(split).compile().as_text())
typed = jax.device_put(rows, NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec("x")))
result = jax.jit(partial(jaxsplines.map_batch, kernel))(typed)
assert shares(result) == shares(typed)
np.testing.assert_allclose(result, wanted, atol=1e-6)

# So does one under plain vmap, in each of JAX's three ways to shard.
mapped, spec = jax.jit(jax.vmap(kernel)), PartitionSpec("x")
slope = jax.grad(lambda rows: (mapped(rows) ** 2).sum())
wanted_slope = slope(rows)
for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    with jax.set_mesh(jax.make_mesh((4,), ("x",), (kind,))):
        split = jax.device_put(rows, spec)
        assert not re.search("all-|collective", mapped.lower(split).compile().as_text())
        for wrap in jax.jit, lambda f: jax.jit(jax.shard_map(f, in_specs=spec, out_specs=spec)):
            assert shares(wrap(mapped)(split)) == shares(split)
            np.testing.assert_allclose(wrap(mapped)(split), wanted, atol=1e-6)
            np.testing.assert_allclose(wrap(slope)(split), wanted_slope, atol=1e-6)
"""


def weighted(scale, row):
    return {"total": scale * jnp.sum(row**2), "row": row}


@pytest.mark.parametrize("count", [0, 1, 11])
def test_chunks_of_any_batch_equal_a_loop(count):
    result = map_batch(eqx.Partial(weighted, jnp.asarray(2.0)), ROWS[:count], chunk_size=4)
    np.testing.assert_array_equal(result["row"], ROWS[:count])
    np.testing.assert_array_equal(result["total"], [2 * row @ row for row in ROWS[:count]])


def test_filler_adds_nothing_to_a_gradient():
    def loss(scale):
        return map_batch(eqx.Partial(weighted, scale), ROWS, chunk_size=4)["total"].sum()

    assert jax.jit(jax.grad(loss))(2.0) == np.sum(ROWS**2)


def test_unequal_batches_are_refused():
    with pytest.raises(ValueError, match="share a leading axis"):
        map_batch(jnp.add, ROWS, ROWS[:5])


@pytest.mark.slow
def test_several_devices_equal_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", SEVERAL_DEVICES], env=environment, check=True, timeout=300
    )


@pytest.mark.slow
def test_the_command_in_two_processes_of_two_devices_equals_one_device(tmp_path):
    rng = np.random.default_rng(0)
    count = 450  # More than three devices' chunks, so that every device has work.
    reports = pd.DataFrame(
        {
            "aircraft": np.repeat([f"A{number:03}" for number in range(count)], 6),
            "time": np.tile(60 * np.arange(6), count),
            "height": rng.integers(-100, 700, (count, 6)).cumsum(axis=1).ravel() + 600,
        }
    )
    reports.to_csv(tmp_path / "in.csv", index=False)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "2",
        "JAXSPLINES_COORDINATOR": f"127.0.0.1:{port}",
        "JAXSPLINES_PROCESSES": "2",
    }
    command = [sys.executable, "-m", "jaxsplines", "recover", "in.csv", "--method", "slalom"]
    processes = [
        subprocess.Popen(
            [*command, "-o", f"out{rank}.csv"],
            cwd=tmp_path,
            env=os.environ | shared | {"JAXSPLINES_PROCESS": str(rank)},
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert not Path(tmp_path / "out1.csv").exists()
    found, expected = pd.read_csv(tmp_path / "out0.csv"), recover(reports, "slalom")
    np.testing.assert_allclose(found.vertical_speed, expected.vertical_speed, atol=1e-9)
    assert found.status.tolist() == expected.status.tolist()
