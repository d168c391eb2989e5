"""Derivatives of a solver's result from the conditions that it meets, to any order.

`jax.custom_jvp` and `lax.custom_root` will not do. In differentiating a `scan` in reverse, JAX
replaces such a call by its body, so a second derivative is silently that of the iterations. JAX
cannot look inside a primitive, so the rule is carried by one here. It compiles to nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Solution = TypeVar("Solution")


def frozen(tree: Solution) -> Solution:
    """`stop_gradient` for a tree that holds more than arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def jvp_of(function: Callable[[Any], Solution], tree: Any, change: Any) -> Solution:
    """The change in `function(tree)`, where `change` has `None` for the leaves that stay put."""
    moving, fixed = eqx.partition(tree, jax.tree.map(lambda _, c: c is not None, tree, change))
    return jax.jvp(lambda moving: function(eqx.combine(moving, fixed)), (moving,), (change,))[1]


def implicit(
    solution: Solution, problem: Any, rule: Callable[[Solution, Any, Any], Solution]
) -> Solution:
    """`solution`, which changes by `rule(solution, problem, change)` when `problem` changes.

    Find the solution, a tree of floating arrays, from `frozen(problem)`. The problem is any tree,
    and `change` is as `jvp_of` takes it. The rule must be linear in `change`, differentiable in
    the rest, and close over nothing traced.
    """
    found, layout = jax.tree.flatten(frozen(solution))
    arrays, rest = eqx.partition(problem, eqx.is_array)
    given, structure = jax.tree.flatten(arrays)

    def flat_rule(found: list, given: list, changes: list) -> list:
        problem = eqx.combine(structure.unflatten(given), rest)
        change = rule(layout.unflatten(found), problem, structure.unflatten(changes))
        return layout.flatten_up_to(change)

    return layout.unflatten(_attach.bind(*found, *given, count=len(found), rule=flat_rule))


def _solution(*operands: Any, count: int, rule: Callable) -> list:
    return list(operands[:count])


def _differentiate(operands: list, tangents: list, *, count: int, rule: Callable) -> tuple:
    # Binding again makes the solution that the rule sees differentiable in its turn.
    found = _attach.bind(*operands, count=count, rule=rule)
    changes = [None if isinstance(change, ad.Zero) else change for change in tangents[count:]]
    return found, rule(found, list(operands[count:]), changes)


def _batch(batch: Any, operands: list, axes: list, *, count: int, rule: Callable) -> tuple:
    if all(axis is None for axis in axes):
        return _attach.bind(*operands, count=count, rule=rule), [None] * count
    found = [
        batching.bdim_at_front(leaf, axis, batch.size)
        for leaf, axis in zip(operands[:count], axes, strict=False)
    ]
    given = list(axes[count:])
    mapped = jax.vmap(rule, in_axes=(0, given, given))
    return _attach.bind(*found, *operands[count:], count=count, rule=mapped), [0] * count


_attach = Primitive("jaxsplines_implicit")
_attach.multiple_results = True
_attach.def_impl(_solution)
_attach.def_abstract_eval(_solution)
mlir.register_lowering(_attach, lambda _, *operands, **options: _solution(*operands, **options))
ad.primitive_jvps[_attach] = _differentiate
batching.fancy_primitive_batchers[_attach] = _batch
