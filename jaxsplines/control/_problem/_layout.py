"""States and observations that are fields or pytrees, and the flat vectors that solvers see.

A complex leaf goes in two parts. A counter or a flag may depend on the variables, so it has to
travel in the vector too. It does so in pieces of 16 bits, which any float holds exactly and which
have no derivative.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics._arrays import as_floats, real_array, require_shape

REAL, COMPLEX = "real", "complex"


def kind_of(leaf: Any) -> str:
    """`REAL`, `COMPLEX`, or the name of an integer or boolean dtype."""
    dtype = jnp.dtype(leaf.dtype)
    return COMPLEX if dtype.kind == "c" else dtype.name if dtype.kind in "biu" else REAL


def is_carried(kind: str) -> bool:
    return kind not in (REAL, COMPLEX)


def width_of(kind: str) -> int:
    """How many real numbers stand for one entry."""
    if is_carried(kind):
        return max(jnp.dtype(kind).itemsize // 2, 1)
    return 2 if kind == COMPLEX else 1


def to_reals(name: str, leaf: Any, kind: str, dtype: Any) -> Array:
    """The leaf as floats, with a last axis of its width unless that is 1."""
    if kind == COMPLEX:
        leaf = jnp.asarray(leaf)
        parts = jnp.stack([leaf.real.astype(dtype), leaf.imag.astype(dtype)], axis=-1)
        # Assigning NaN to a complex entry leaves its imaginary part zero.
        return jnp.where(jnp.isnan(leaf)[..., None], jnp.nan, parts)
    leaf = jnp.asarray(real_array(name, leaf), kind if is_carried(kind) else dtype)
    if width_of(kind) > 1:
        leaf = jax.lax.bitcast_convert_type(leaf, jnp.uint16)
    return leaf.astype(dtype)


def from_reals(reals: Array, kind: str, shape: tuple[int, ...]) -> Array:
    """The inverse of `to_reals`, for a leaf of this shape."""
    if width_of(kind) == 1:
        return reals.reshape(shape).astype(reals.dtype if kind == REAL else kind)
    parts = reals.reshape(*shape, width_of(kind))
    if kind == COMPLEX:
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    return jax.lax.bitcast_convert_type(parts.astype(jnp.uint16), jnp.dtype(kind))


def is_row(value: Any) -> bool:
    """Whether a tuple holds numbers only, and so may stand for a vector."""
    return type(value) is tuple and not any(getattr(entry, "ndim", 0) for entry in value)


def float_trees(
    state: Any,
    trees: dict[str, Any],
    arrays: dict[str, Any],
    missing: Collection[str] = (),
    may_be_complex: Collection[str] = (),
    may_count: Collection[str] = (),
) -> dict[str, Any]:
    """`as_floats` for named pytrees and arrays together. `None` and functions stay as they are.

    A list is always an array. So is a tuple, unless the `state` is more than a vector. The trees
    in `may_count` keep their integer and boolean leaves, for `with_counters` to judge.
    """
    vector = isinstance(state, list) or is_row(state)
    vector = vector or (jax.tree_util.all_leaves([state]) and np.ndim(state) < 2)

    def is_leaf(value: Any) -> bool:
        return isinstance(value, list) or callable(value) or (vector and type(value) is tuple)

    leaves, may_miss, counters = dict(arrays), [], {}
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf):
            label = name + jax.tree_util.keystr(path)
            if callable(leaf) and label.endswith(".factor"):
                continue
            if name in may_count and path and _is_discrete(leaf):
                whole = leaf if type(leaf) is int else real_array(label, leaf)
                counters[label] = jnp.asarray(whole)
                continue
            parts = {label: leaf}
            if name in may_be_complex and _is_complex(leaf):
                parts = {label: _part(leaf, "real"), f"{label}.imag": _part(leaf, "imag")}
            leaves |= parts
            may_miss += parts if name in missing else []
    floats = dict(zip(leaves, as_floats(**leaves, missing=may_miss, optional=arrays), strict=True))

    def rebuilt(name: str, path: tuple, leaf: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        if f"{label}.imag" not in floats:
            return counters.get(label, floats.get(label, leaf))
        return jax.lax.complex(floats[label], floats[f"{label}.imag"])

    return {name: floats[name] for name in arrays} | {
        name: jax.tree.map_with_path(lambda *at, n=name: rebuilt(n, *at), tree, is_leaf=is_leaf)
        for name, tree in trees.items()
    }


def _is_discrete(leaf: Any) -> bool:
    return isinstance(leaf, int) or getattr(getattr(leaf, "dtype", None), "kind", "f") in "biu"


def _is_complex(leaf: Any) -> bool:
    if isinstance(leaf, list | tuple):
        return any(map(_is_complex, leaf))
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "f") == "c"


def _part(leaf: Any, name: str) -> Any:
    if isinstance(leaf, list | tuple):
        return [_part(entry, name) for entry in leaf]
    return getattr(leaf, name, leaf)


def with_counters(state: Any, step: Callable[[Any], Any], dtype: Any) -> Any:
    """`state`, in which only the leaves that a step keeps integer or boolean are left so.

    Any other is a variable that was given a whole value. So is a Python integer that the step
    passes on untouched, since that is how a parameter to be estimated is often written.
    """
    leaves, structure = jax.tree.flatten(state)
    discrete, kept = [is_carried(kind_of(leaf)) for leaf in leaves], [False] * len(leaves)

    def judge(state: Any) -> None:
        pairs = zip(jax.tree.leaves(state), structure.flatten_up_to(step(state)), strict=True)
        kept[:] = [
            _is_discrete(old) and _is_discrete(new) and not (new is old and old.weak_type)
            for old, new in pairs
        ]

    if any(discrete):
        # The model may need floats. Any other fault shows again with them.
        with suppress(Exception):
            jax.eval_shape(judge, state)
    return structure.unflatten(
        leaf.astype(dtype) if was and (all(kept) or not keep) else leaf
        for leaf, was, keep in zip(leaves, discrete, kept, strict=True)
    )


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
        return self._join(name, leaves, leading)

    def flatten_result(self, name: str, result: Any, dtype: Any) -> Array:
        """What the user's function called `name` returned, as a vector."""
        parts = []
        for index, leaf in self._leaves(name, "return", result).items():
            shape, kind = self.shapes[index], self.kinds[index]
            reals = to_reals(f"{name}(...)", leaf, kind, dtype)
            found = reals.shape[:-1] if width_of(kind) > 1 else reals.shape
            if (found or (1,)) != (shape or (1,)):
                raise ValueError(f"`{name}` must return shape {shape}, not {found}")
            parts.append(reals.ravel())
        return jnp.concatenate(parts)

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
        return self._join(name, leaves, leading)

    def _join(self, name: str, leaves: dict, leading: tuple[int, ...]) -> Array:
        dtype = jnp.finfo(next(iter(leaves.values())).dtype).dtype  # the first variable's, as real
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
