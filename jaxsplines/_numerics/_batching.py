"""Run a kernel over a batch: in chunks, across devices and across hosts."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._arrays import as_integer, is_traced, real_array, require_type

_AXIS = "batch"


def default_chunk_size(platform: str) -> int:
    """Members to vectorise at once: few enough for a CPU's cache, or enough to fill a GPU."""
    return 128 if platform == "cpu" else 8192


def map_batch(
    kernel: Callable[..., Any],
    *batches: Any,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """`jax.vmap(kernel)(*batches)`, compiled, sharded over devices and run in chunks.

    It composes with `jit` and `grad`. Each device holds only its share of the batch and of the
    result, and a batch that comes sharded along its leading axis stays where it is. Under
    `jax.distributed`, every process makes the same call and receives the whole result.

    **Arguments:**

    - `kernel`: a function of one problem. Pass the same object again to reuse its compilation,
      and bind unbatched arguments with `equinox.Partial`.
    - `batches`: pytrees of arrays that share a leading axis of any length. Masked entries of a
      NumPy array reach the kernel as NaN.
    - `chunk_size`: members that a device works on at once, which bounds its working memory.
      The default suits the back end.
    - `devices`: the devices to use; by default those of a sharded batch, or else all those of
      every host.

    **Returns:** the kernel's result with a leading batch axis on every array.
    """
    require_type("kernel", kernel, Callable, "a function")
    kernel = jax.tree.map(lambda a: _plain("kernel", a) if eqx.is_array(a) else a, kernel)
    batches = jax.tree.map(partial(_plain, "batches"), batches)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batches)]
    lengths = {shape[:1] for shape in shapes}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(f"`batches` must be arrays that share a leading axis, not {shapes}")
    if chunk_size is not None:
        chunk_size = as_integer("chunk_size", chunk_size, least=1)
    if typed := _typed_sharding(batches):
        chunk_size = chunk_size or default_chunk_size(typed.mesh.abstract_device.platform)
        run, spec = partial(_map_in_chunks, kernel, chunk_size), typed.spec
        run = jax.shard_map(run, mesh=typed.mesh, in_specs=spec, out_specs=spec, check_vma=False)
        return jax.jit(run)(jax.reshard(batches, typed))
    devices = _devices_of(batches) if devices is None else tuple(devices)
    mesh, (size,) = Mesh(np.array(devices), (_AXIS,)), lengths.pop()
    whole, shared_out = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), (_AXIS,)))
    kernel = jax.tree.map(lambda a: _placed(a, whole) if eqx.is_array(a) else a, kernel)
    batches = jax.tree.map(lambda a: _placed(_filled(a, mesh.size), shared_out), batches)
    chunk_size = chunk_size or default_chunk_size(devices[0].platform)
    return _map_sharded(kernel, batches, size, chunk_size, mesh)


def _typed_sharding(batches: Any) -> Any:
    """How a traced batch is split, if its type says so, as on a mesh with explicit axes."""
    for leaf in filter(is_traced, jax.tree.leaves(batches)):
        sharding = jax.typeof(leaf).sharding
        if sharding.spec[0] is not None:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def _devices_of(batches: Any) -> tuple[Any, ...]:
    """Those of the first array that is split along the batch, in the order of their shares."""
    for leaf in jax.tree.leaves(batches):
        if isinstance(leaf, jax.Array) and not is_traced(leaf):
            shares = leaf.sharding.devices_indices_map(leaf.shape)
            starts = {device: index[0].start or 0 for device, index in shares.items()}
            if any(starts.values()):
                return tuple(sorted(starts, key=starts.__getitem__))
    return tuple(jax.devices())


def _filled(leaf: Any, multiple: int) -> Any:
    """Lengthened to a multiple by copies of the last member, which are sure to be harmless."""
    if not (missing := -len(leaf) % multiple):
        return leaf
    arrays = np if isinstance(leaf, np.ndarray) else jnp
    return arrays.concatenate([leaf, arrays.repeat(leaf[-1:], missing, axis=0)])


def _placed(leaf: Any, sharding: NamedSharding) -> Any:
    if is_traced(leaf):
        return leaf
    if sharding.is_fully_addressable or not getattr(leaf, "is_fully_addressable", True):
        return jax.device_put(leaf, sharding)
    return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)


def _plain(name: str, leaf: Any) -> Any:
    """Only the kernel knows what it takes, so keys and complex values pass for it to judge."""
    if isinstance(leaf, jax.Array) or (np.iscomplexobj(leaf) and not np.ma.is_masked(leaf)):
        return leaf
    return real_array(name, leaf, missing=getattr(leaf, "dtype", None) != np.dtype(bool))


@eqx.filter_jit
def _map_sharded(
    kernel: Callable[..., Any], batches: Any, size: int, chunk_size: int, mesh: Mesh
) -> Any:
    run = partial(_map_in_chunks, kernel, chunk_size)
    if size == 0 or mesh.size == 1:
        return run(batches)
    spec = PartitionSpec(_AXIS)
    results = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(batches)
    results = jax.tree.map(lambda leaf: leaf[:size], results)
    if mesh.is_multi_process:
        return lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    # JAX's shares must be equal, so a size that the devices do not divide has fewer, larger ones.
    groups = Mesh(mesh.devices.reshape(math.gcd(size, mesh.size), -1), (_AXIS, "copies"))
    return lax.with_sharding_constraint(results, NamedSharding(groups, spec))


def _map_in_chunks(kernel: Callable[..., Any], chunk_size: int, batches: Any) -> Any:
    size = len(jax.tree.leaves(batches)[0])
    if size <= chunk_size:
        return jax.vmap(kernel)(*batches)
    chunks = -(-size // chunk_size)  # Being equal, they compile the kernel once.
    split = jax.tree.map(lambda leaf: _stacked(_filled(leaf, chunks), chunks), batches)
    results = lax.map(lambda chunk: jax.vmap(kernel)(*chunk), split)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], results)


def _stacked(leaf: Any, chunks: int) -> Any:
    return leaf.reshape(chunks, len(leaf) // chunks, *leaf.shape[1:])
