"""The leaves of a user's state as real numbers: complex ones in two parts, and counters whole.

A counter or a flag may depend on the variables, so it has to travel in the solvers' vector. It does
so in pieces of 16 bits, which any float holds exactly and which have no derivative.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics._arrays import as_floats, real_array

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
                counters[label] = jnp.asarray(
                    leaf if type(leaf) is int else real_array(label, leaf)
                )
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
