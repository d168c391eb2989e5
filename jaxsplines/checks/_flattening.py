"""Trees of arrays as flat NumPy vectors, with a name for every entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics._arrays import real_array


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float) or _is_list_of_numbers(item) for item in node
    )


class Flattening:
    """The structure, shapes and floating dtypes of an example, for JAX or for plain NumPy."""

    def __init__(self, name: str, example: Any, for_jax: bool) -> None:
        entries, self._structure = jax.tree.flatten_with_path(example, _is_list_of_numbers)
        self._as_array = jnp.asarray if for_jax else np.asarray
        self._names = [name + jax.tree_util.keystr(path) for path, _ in entries]
        given = (real_array(n, leaf) for n, (_, leaf) in zip(self._names, entries, strict=True))
        self._leaves = [
            np.asarray(
                self._as_array(
                    leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else np.asarray(leaf, float)
                )
            )
            for leaf in given
        ]
        self.size = sum(leaf.size for leaf in self._leaves)
        if self.size == 0:
            raise ValueError(f"`{name}` holds no numbers")
        self.dtypes = [leaf.dtype for leaf in self._leaves]

    def flatten(self, name: str, tree: Any) -> np.ndarray:
        """What the function called `name` returned, which must be shaped as the example."""
        try:
            leaves = self._structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"`{name}` must return the structure {self._structure}") from error
        leaves = [np.asarray(real_array(name, leaf), float) for leaf in leaves]
        for label, leaf, example in zip(self._names, leaves, self._leaves, strict=True):
            if leaf.shape != example.shape:
                raise ValueError(
                    f"`{name}` must return shape {example.shape} for {label}, not {leaf.shape}"
                )
        return np.concatenate([leaf.ravel() for leaf in leaves])

    def unflatten(self, vector: np.ndarray) -> Any:
        """A fresh tree, so that code which overwrites its arguments does no harm."""
        return self._structure.unflatten(
            self._as_array(piece.reshape(leaf.shape).astype(leaf.dtype))
            for piece, leaf in zip(self._split(vector), self._leaves, strict=True)
        )

    def scales(self, vector: np.ndarray) -> np.ndarray:
        """A positive size for each entry: its own, or its array's where it is near zero."""
        scales = []
        for piece in self._split(abs(vector)):
            typical = piece.mean() if piece.any() else 1.0
            scales.append(np.where(piece > 0, np.maximum(piece, 1e-3 * typical), typical))
        return np.concatenate(scales)

    def name_of(self, index: int) -> str:
        """The entry at a flat index, as Python would write it."""
        for name, leaf in zip(self._names, self._leaves, strict=True):
            if index < leaf.size:
                place = [int(axis) for axis in np.unravel_index(index, leaf.shape)]
                return f"{name}{place or ''}"
            index -= leaf.size
        raise IndexError(index)

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        return np.split(vector, np.cumsum([leaf.size for leaf in self._leaves[:-1]], dtype=int))
