"""Run a kernel over a batch: in chunks, across devices and across hosts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._arrays import as_integer, real_array, require_type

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

    It composes with `jit` and `grad`. Under `jax.distributed`, every process makes the same call
    with the whole batch and receives the whole result.

    **Arguments:**

    - `kernel`: a function of one problem. Pass the same object again to reuse its compilation,
      and bind unbatched arguments with `equinox.Partial`.
    - `batches`: pytrees of arrays that share a leading axis of any length. Masked entries of a
      NumPy array reach the kernel as NaN.
    - `chunk_size`: members that a device works on at once, which bounds its working memory.
      The default suits the back end.
    - `devices`: the devices to use; by default all those of every host.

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
    devices = tuple(jax.devices() if devices is None else devices)
    mesh = Mesh(np.array(devices), (_AXIS,))
    everywhere = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, jax.core.Tracer):  # pyright: ignore
            return leaf
        if everywhere.is_fully_addressable or not getattr(leaf, "is_fully_addressable", True):
            return jax.device_put(leaf, everywhere)
        return jax.make_array_from_process_local_data(everywhere, np.asarray(leaf), leaf.shape)

    kernel, batches = jax.tree.map(place, (kernel, batches))
    return _map_sharded(
        kernel, batches, chunk_size or default_chunk_size(devices[0].platform), mesh
    )


def _plain(name: str, leaf: Any) -> Any:
    """Only the kernel knows what it takes, so keys and complex values pass for it to judge."""
    if isinstance(leaf, jax.Array) or (np.iscomplexobj(leaf) and not np.ma.is_masked(leaf)):
        return leaf
    return real_array(name, leaf, missing=getattr(leaf, "dtype", None) != np.dtype(bool))


@eqx.filter_jit
def _map_sharded(kernel: Callable[..., Any], batches: Any, chunk_size: int, mesh: Mesh) -> Any:
    size = len(jax.tree.leaves(batches)[0])
    if size == 0:
        return jax.vmap(kernel)(*batches)
    # Equal chunks compile the kernel once. Copies of the last member fill them.
    chunks = mesh.size * -(-size // (mesh.size * chunk_size))
    chunk_size = -(-size // chunks)

    def split(leaf: Any) -> Any:
        filler = jnp.repeat(leaf[-1:], chunks * chunk_size - size, axis=0)
        return jnp.concatenate([leaf, filler]).reshape(chunks, chunk_size, *leaf.shape[1:])

    def join(leaf: Any) -> Any:
        return leaf.reshape(chunks * chunk_size, *leaf.shape[2:])[:size]

    run = partial(lax.map, lambda chunk: jax.vmap(kernel)(*chunk))
    if mesh.size == 1:
        return jax.tree.map(join, run(jax.tree.map(split, batches)))
    spec = PartitionSpec(_AXIS)
    run = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    result = jax.tree.map(join, run(jax.tree.map(split, batches)))
    return lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))
