"""The programs of a program's derivatives. Each is for one problem, and is traced only once."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from ._programs import Flags, Program, Traced, merge, negated, run, trace
from ._values import bind

# A residual that one of these made is cheaper to make again than to store.
_REMADE = {"broadcast_in_dim", "slice", "squeeze", "stop_gradient", "transpose"}


class Linearised(NamedTuple):
    """`forward` gives the results and then some residuals.

    `linear` takes the residuals, the operands and the tangents of those that move. It gives the
    tangents of the results that are `floats`.
    """

    forward: Traced
    linear: Traced
    floats: Flags


@lru_cache(maxsize=256)
def linearised(program: Program, moving: Flags) -> Linearised:
    """For tangents of the operands that are `moving`."""
    floats = tuple(jnp.issubdtype(one.dtype, jnp.inexact) for one in program.out_avals)

    def with_residuals(*operands: Any) -> tuple:
        def moved(*points: Any) -> tuple:
            results = run(program, *merge(moving, points, compress(operands, negated(moving))))
            return list(compress(results, floats)), results

        _, push, results = jax.linearize(moved, *compress(operands, moving), has_aux=True)
        residuals, layout = jax.tree.flatten(push)
        return results, list(map(jnp.asarray, residuals)), layout

    whole = trace(with_residuals, program.in_avals)
    layout, bare = whole.rest[2], whole.program
    results, residuals = bare.outvars[: len(floats)], bare.outvars[len(floats) :]
    operands = bare.invars[len(whole.constants) :]
    makers = {e.outvars[0]: e for e in bare.eqns if e.primitive.name in _REMADE}

    def sources(atom: Any) -> list:
        if isinstance(atom, Literal) or atom in operands:
            return []
        return sources(makers[atom].invars[0]) if atom in makers else [atom]

    stored = list(dict.fromkeys(source for atom in residuals for source in sources(atom)))

    def linear(*arrays: Any) -> list:
        known = dict(zip([*stored, *operands], arrays, strict=False))

        def remade(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return atom.val
            return (
                known[atom] if atom in known else bind(makers[atom], remade(makers[atom].invars[0]))
            )

        return layout.unflatten(map(remade, residuals))(*arrays[len(known) :])

    tangents = [one.to_tangent_aval() for one in compress(program.in_avals, moving)]
    unnamed = bare.debug_info._replace(result_paths=None)
    forward = whole._replace(program=bare.replace(outvars=[*results, *stored], debug_info=unnamed))
    types = [*(variable.aval for variable in stored), *program.in_avals, *tangents]
    return Linearised(forward, trace(linear, types), floats)


@lru_cache(maxsize=256)
def transposed(program: Program, linear: Flags, pulled: Flags) -> Traced:
    """From the operands that are not `linear`, and the cotangents of the `pulled` results."""
    known = list(compress(program.in_avals, negated(linear)))

    def backward(*operands: Any) -> Sequence:
        def forward(*tangents: Any) -> list:
            results = run(program, *merge(linear, tangents, operands[: len(known)]))
            return list(compress(results, pulled))

        pull = jax.linear_transpose(forward, *compress(program.in_avals, linear))
        return pull(list(operands[len(known) :]))

    return trace(backward, [*known, *compress(program.out_avals, pulled)])
