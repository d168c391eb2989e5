"""States and observations that are fields or pytrees, and the flat vectors that solvers see."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics._arrays import require_shape
from ._leaves import COMPLEX, REAL, from_reals, is_carried, is_row, kind_of, to_reals, width_of


class TreeLayout(eqx.Module):
    """Where each array of one state, or of one time's observations, lies in the flat vector.

    The variables come first. Counters and flags follow them if the layout `carries` those, and are
    otherwise ignored in flattening and restored as zeros.
    """

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    carries: bool = eqx.field(static=True, default=True)

    @staticmethod
    def of(name: str, tree: Any, *, skip: int = 0) -> "TreeLayout":
        """The layout of `tree` without `skip` leading axes. A lone number is a vector of one."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[skip:] for leaf in leaves)
        shapes = (shapes[0] or (1,),) if eqx.is_array(tree) else shapes
        layout = TreeLayout(structure, shapes, tuple(map(kind_of, leaves)))
        if layout.size == 0:
            raise ValueError(f"`{name}` is empty")
        return layout

    @property
    def variables(self) -> "TreeLayout":
        """The layout of what can be adjusted, forced and observed."""
        return replace(self, carries=not any(map(is_carried, self.kinds)))

    @property
    def size(self) -> int:
        return sum(self._lengths().values())

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    @property
    def vector_shape(self) -> tuple[int, ...] | None:
        """The shape of a state that is one vector."""
        return self.shapes[0] if self.is_array and len(self.shapes[0]) == 1 else None

    def _lengths(self) -> dict[int, int]:
        """The length of each leaf that is in the vector, by its index, in the vector's order."""
        order = sorted(range(len(self.kinds)), key=lambda index: is_carried(self.kinds[index]))
        return {
            index: math.prod(self.shapes[index]) * width_of(self.kinds[index])
            for index in order
            if self.carries or not is_carried(self.kinds[index])
        }

    def padded(self, variables: Array, axis: int = -1) -> Array:
        """An array that runs over the variables, with zeros for the counters."""
        widths = [(0, 0)] * variables.ndim
        widths[axis] = 0, self.size - self.variables.size
        return jnp.pad(variables, widths) if widths[axis][1] else variables

    def restore(self, flat: Array) -> Any:
        """The user's form of the last axis of `flat`."""
        lengths, leading = self._lengths(), flat.shape[:-1]
        ends = np.cumsum(list(lengths.values()))
        split = jnp.split(flat, ends[:-1], axis=-1) if len(ends) > 1 else [flat]
        parts = dict(zip(lengths, split, strict=True))
        return self.structure.unflatten(
            from_reals(parts[index], kind, (*leading, *shape))
            if index in parts
            else jnp.zeros((*leading, *shape), kind)
            for index, (shape, kind) in enumerate(zip(self.shapes, self.kinds, strict=True))
        )

    def flatten(self, name: str, tree: Any, leading: tuple[int, ...] = ()) -> Array:
        """The inverse of `restore`."""
        leaves = self._leaves(name, "have", tree)
        for index, leaf in leaves.items():
            if not (self.is_array and self.shapes == ((1,),) and leaf.shape == leading):
                require_shape(name, leaf, (*leading, *self.shapes[index]))
        return self._join(name, leaves, leading, _float_dtype(leaves))

    def flatten_result(self, name: str, result: Any, dtype: Any) -> Array:
        """What the user's function called `name` returned, as a vector."""
        leaves = self._leaves(name, "return", result)
        for index, leaf in leaves.items():
            shape, kind = self.shapes[index], self.kinds[index]
            found = to_reals(f"{name}(...)", leaf, kind, dtype).shape
            found = found[:-1] if width_of(kind) > 1 else found
            if (found or (1,)) != (shape or (1,)):
                raise ValueError(f"`{name}` must return shape {shape}, not {found}")
        return self._join(name, leaves, (), dtype)

    def spread(self, name: str, tree: Any, times: int, *, to_both_parts: bool = False) -> Array:
        """A value for each entry, as `(n,)`, or `(times, n)` if any of them varies in time.

        A number stands for a whole array, or for the whole tree. A real value for a complex entry
        is its real part, or else goes `to_both_parts`, as a variance does.
        """
        if eqx.is_array(tree) and tree.shape == () and COMPLEX in self.kinds:
            tree = self.structure.unflatten([tree] * len(self.kinds))
        elif eqx.is_array(tree) and tree.shape in ((), (self.size,)):
            return jnp.broadcast_to(to_reals(name, tree, REAL, tree.dtype), (self.size,))
        leaves = self._leaves(name, "have", tree)
        for index, leaf in leaves.items():
            require_shape(name, leaf, (), self.shapes[index], (times, *self.shapes[index]))
        varies = any(leaf.ndim > len(self.shapes[index]) for index, leaf in leaves.items())
        leading = (times,) if varies else ()
        for index, leaf in leaves.items():
            if to_both_parts and self.kinds[index] == COMPLEX:
                leaf = jax.lax.complex(leaf, leaf)
            leaves[index] = jnp.broadcast_to(leaf, (*leading, *self.shapes[index]))
        return self._join(name, leaves, leading, _float_dtype(leaves))

    def _join(self, name: str, leaves: dict, leading: tuple[int, ...], dtype: Any) -> Array:
        parts = [
            to_reals(name, leaves[index], self.kinds[index], dtype).reshape(*leading, length)
            for index, length in self._lengths().items()
        ]
        return jnp.concatenate(parts, axis=-1)

    def _leaves(self, name: str, verb: str, tree: Any) -> dict[int, Any]:
        """Those that are in the vector, by index."""
        try:
            given = self.structure.flatten_up_to(tree)
            leaves = {index: given[index] for index in self._lengths()}
        except (ValueError, TypeError):
            leaves = {0: None}
        for leaf in leaves.values():
            is_array = jax.tree_util.all_leaves([leaf]) or isinstance(leaf, list)
            if not (is_array or (verb == "return" and is_row(leaf))):
                wanted = "one array" if self.is_array else f"the structure {self.structure}"
                raise ValueError(f"`{name}` must {verb} {wanted}, not {jax.tree.structure(tree)}")
        return leaves


def _float_dtype(leaves: dict[int, Array]) -> Any:
    """That of the first variable's real part."""
    return jnp.finfo(next(iter(leaves.values())).dtype).dtype
