"""Run a program for one problem on a whole batch, which is the last axis of each mapped value."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from ._operations import apply
from ._programs import Equation, Flags, Program, called, opened, results_of, scan_counts, split
from ._values import UNFUSED, Batch, Value, bind

# These only rearrange an array. Outside an unfused function they would each make a copy.
_VIEWS = {"transpose", "broadcast_in_dim", "slice", "squeeze"}
# These give back their first operands, having said how to differentiate or to shard them.
_IDENTITIES = {"jaxsplines_implicit", "pvary", "reshard"}


class Evaluator(NamedTuple):
    """Runs programs on one batch."""

    batch: Batch

    def run(self, program: Program, operands: Sequence[Value]) -> list[Value]:
        """The program's results."""
        bare, constants = opened(program)
        values = dict(zip(bare.invars, operands, strict=True))
        values |= {v: Value(c, False) for v, c in zip(bare.constvars, constants, strict=True)}

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):  # Its own type may name a mesh.
                return Value(np.array(atom.val, cast(Any, atom.aval).dtype), False)
            return values[atom]

        for equation in bare.eqns:
            operands = [read(atom) for atom in equation.invars]
            results = self._results(equation, operands)
            if equation.primitive.name in _VIEWS and len(operands) == 1:
                results = [results[0]._replace(view=(equation, operands[0]))]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in bare.outvars]

    def _results(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        name, mapped = equation.primitive.name, tuple(operand.mapped for operand in operands)
        if equation.params.get("name") == UNFUSED and any(mapped):
            return self._apart(equation, operands, mapped)
        flags = results_of(equation, mapped)
        if (results := self._passed_on(equation, operands)) is not None:
            pairs = zip(results, flags, strict=True)
            return [Value(v.spread(self.batch.size), f) if f > v.mapped else v for v, f in pairs]
        if flow := {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name):
            return _values(flow(equation, operands, flags), flags)
        if any(mapped):
            results = apply(equation, operands, self.batch)
        else:
            results = bind(equation, *(operand.array for operand in operands))
        return _values(results if equation.primitive.multiple_results else [results], flags)

    def _passed_on(self, equation: Equation, operands: list[Value]) -> list[Value] | None:
        """The results of an equation that does nothing itself."""
        if call := called(equation):
            return self.run(call[0], [operands[index] for index in call[1]])
        if equation.primitive.name in _IDENTITIES:
            return operands[: len(equation.outvars)]
        if platforms := equation.params.get("branches_platforms"):
            fits = [names is None or self.batch.platform in names for names in platforms]
            return self.run(equation.params["branches"][fits.index(True)], operands[1:])
        return None

    def _arrays(self, values: Sequence[Value], flags: Flags) -> list[Any]:
        pairs = zip(values, flags, strict=True)
        return [value.spread(self.batch.size) if flag else value.array for value, flag in pairs]

    def _apart(self, equation: Equation, operands: list[Value], mapped: Flags) -> list[Value]:
        def base(value: Value) -> Any:
            return base(value.view[1]) if value.view else value.array

        def rebuilt(value: Value, array: Any) -> Value:
            if value.view is None:
                return Value(array, value.mapped)
            return self._results(value.view[0], [rebuilt(value.view[1], array)])[0]

        def results(*arrays: Any) -> list[Any]:
            given = list(map(rebuilt, operands, arrays))
            inside = Evaluator(self.batch._replace(is_apart=self.batch.on_one_cpu))
            return [value.array for value in inside.run(equation.params["jaxpr"], given)]

        arrays = self.batch.apart(results, *map(base, operands))
        return _values(arrays, results_of(equation, mapped))

    def _scan(self, equation: Equation, operands: list[Value], flags: Flags) -> list[Any]:
        constants, first, rows = split(operands, *scan_counts(equation))
        carried, sliced = flags[: len(first)], tuple(row.mapped for row in rows)

        def step(carry: list, row: list) -> tuple[list, list]:
            given = *constants, *_values(carry, carried), *_values(row, sliced)
            results = self._arrays(self.run(equation.params["jaxpr"], given), flags)
            return results[: len(first)], results[len(first) :]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        last, emitted = lax.scan(
            step, self._arrays(first, carried), [row.array for row in rows], **options
        )
        return [*last, *emitted]

    def _while(self, equation: Equation, operands: list[Value], flags: Flags) -> list[Any]:
        params = equation.params
        for_test, constants, first = split(operands, params["cond_nconsts"], params["body_nconsts"])

        # A `vmap` inside the problem gives the test axes of its own, which lead in every carry.
        leading = params["cond_jaxpr"].out_avals[0].ndim

        def test(carry: list) -> Value:
            return self.run(params["cond_jaxpr"], [*for_test, *_values(carry, flags)])[0]

        def step(state: tuple) -> tuple:
            going, carry = state
            results = self.run(params["body_jaxpr"], [*constants, *_values(carry, flags)])
            later = self._arrays(results, flags)
            if jnp.ndim(going):  # A member that has finished waits for the rest.
                later = [
                    _select(going, *pair, leading=leading)
                    for pair in zip(carry, later, strict=True)
                ]
            return test(later).array, later

        carry = self._arrays(first, flags)
        return lax.while_loop(lambda state: jnp.any(state[0]), step, (test(carry).array, carry))[1]

    def _cond(self, equation: Equation, operands: list[Value], flags: Flags) -> list[Any]:
        (choice, is_mapped, _), *rest = operands

        def results(branch: Program) -> list[Any]:
            return self._arrays(self.run(branch, rest), flags)

        branches = [partial(results, branch) for branch in equation.params["branches"]]
        if not is_mapped:
            return lax.switch(choice, branches)
        # Unlike `vmap`, this skips a branch that no member takes.
        blank = [
            jnp.zeros((*v.aval.shape, self.batch.size), v.aval.dtype) for v in equation.outvars
        ]
        found = [
            lax.cond(jnp.any(choice == number), branch, lambda: blank)
            for number, branch in enumerate(branches)
        ]
        return [_select(choice, *cases) for cases in zip(*found, strict=True)]


def _values(arrays: Sequence[Any], flags: Flags) -> list[Value]:
    return [Value(*pair) for pair in zip(arrays, flags, strict=True)]


def _select(choice: Any, *cases: Any, leading: int = 0) -> Any:
    choice = jnp.expand_dims(choice, range(leading, leading + cases[0].ndim - choice.ndim))
    return lax.select_n(jnp.broadcast_to(choice, cases[0].shape), *cases)
