"""States and observations that are fields or pytrees, and the flat vectors that solvers see."""

import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics._arrays import as_floats, real_array, require_shape


def _is_row(value: Any) -> bool:
    return type(value) is tuple and not any(getattr(entry, "ndim", 0) for entry in value)


def float_trees(
    state: Any, trees: dict[str, Any], arrays: dict[str, Any], missing: Collection[str] = ()
) -> dict[str, Any]:
    """`as_floats` for named pytrees and arrays together. `None` and functions stay as they are.

    A list is always an array. So is a tuple, unless the `state` is more than a vector.
    """
    vector = isinstance(state, list) or _is_row(state)
    vector = vector or (jax.tree_util.all_leaves([state]) and np.ndim(state) < 2)

    def is_leaf(value: Any) -> bool:
        return isinstance(value, list) or callable(value) or (vector and type(value) is tuple)

    def label(name: str, path: tuple) -> str:
        return name + jax.tree_util.keystr(path)

    leaves, may_miss = dict(arrays), []
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf):
            if not (callable(leaf) and label(name, path).endswith(".factor")):
                leaves[label(name, path)] = leaf
            if name in missing:
                may_miss.append(label(name, path))
    floats = dict(zip(leaves, as_floats(**leaves, missing=may_miss, optional=arrays), strict=True))

    def rebuilt(name: str) -> Any:
        return jax.tree.map_with_path(
            lambda path, leaf: floats.get(label(name, path), leaf), trees[name], is_leaf=is_leaf
        )

    return {name: rebuilt(name) if name in trees else floats[name] for name in trees | arrays}


class TreeLayout(eqx.Module):
    """Where each array of one state, or of one time's observations, lies in the flat vector."""

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @staticmethod
    def of(name: str, tree: Any, *, skip: int = 0) -> "TreeLayout":
        """The layout of `tree` without `skip` leading axes. A lone number is a vector of one."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[skip:] for leaf in leaves)
        layout = TreeLayout(structure, (shapes[0] or (1,),) if eqx.is_array(tree) else shapes)
        if layout.size == 0:
            raise ValueError(f"`{name}` is empty")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    def restore(self, flat: Array) -> Any:
        """The user's form of the last axis of `flat`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(flat, ends[:-1], axis=-1) if len(ends) > 1 else [flat]
        return self.structure.unflatten(
            part.reshape(*flat.shape[:-1], *shape) if shape or flat.ndim > 1 else part[0]
            for part, shape in zip(parts, self.shapes, strict=True)
        )

    def flatten(self, name: str, tree: Any, leading: tuple[int, ...] = ()) -> Array:
        """The inverse of `restore`."""
        parts = []
        for leaf, shape in zip(self._leaves(name, "have", tree), self.shapes, strict=True):
            if not (self.is_array and shape == (1,) and leaf.shape == leading):
                require_shape(name, leaf, (*leading, *shape))
            parts.append(leaf.reshape(*leading, math.prod(shape)))
        return jnp.concatenate(parts, axis=-1)

    def flatten_result(self, name: str, result: Any, dtype: Any) -> Array:
        """What the user's function called `name` returned, as a vector."""
        parts = []
        for leaf, shape in zip(self._leaves(name, "return", result), self.shapes, strict=True):
            leaf = jnp.asarray(real_array(f"{name}(...)", leaf), dtype)
            if (leaf.shape or (1,)) != (shape or (1,)):
                raise ValueError(f"`{name}` must return shape {shape}, not {leaf.shape}")
            parts.append(leaf.ravel())
        return jnp.concatenate(parts)

    def spread(self, name: str, tree: Any, times: int) -> Array:
        """A value for each entry, as `(n,)`, or `(times, n)` if any of them varies in time.

        A number stands for a whole array, or for the whole tree.
        """
        if eqx.is_array(tree) and tree.shape in ((), (self.size,)):
            return jnp.broadcast_to(tree, (self.size,))
        pairs = list(zip(self._leaves(name, "have", tree), self.shapes, strict=True))
        for leaf, shape in pairs:
            require_shape(name, leaf, (), shape, (times, *shape))
        varies = any(leaf.ndim > len(shape) for leaf, shape in pairs)
        leading = (times,) if varies else ()
        parts = [jnp.broadcast_to(leaf, (*leading, *shape)) for leaf, shape in pairs]
        return self.flatten(name, self.structure.unflatten(parts), leading)

    def _leaves(self, name: str, verb: str, tree: Any) -> list:
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            leaves = [None]
        arrays = [jax.tree_util.all_leaves([v]) or isinstance(v, list) for v in leaves]
        if verb == "return":
            arrays = [found or _is_row(leaf) for found, leaf in zip(arrays, leaves, strict=True)]
        if not all(arrays):
            wanted = "one array" if self.is_array else f"the structure {self.structure}"
            raise ValueError(f"`{name}` must {verb} {wanted}, not {jax.tree.structure(tree)}")
        return leaves
