"""What must be known of JAX's programs: how they nest, and what depends on what.

A value is *mapped* if it differs between the members of a batch, and otherwise *shared*.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import partial_eval

Program = Any  # A jaxpr, with or without its constants; JAX's versions differ in the class.
Equation = Any
Flags = tuple[bool, ...]

# Once nothing more will be differentiated, these only call the program in this parameter.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "jaxsplines_batch_last": "program",
}


class Traced(NamedTuple):
    """A function's program, which takes its `constants` first, and the form of its result."""

    program: Program
    constants: list
    layout: Any
    rest: Any


def trace(function: Callable[..., Any], types: Sequence[Any]) -> Traced:
    """The program for arguments of these types. What is no array in the result is the `rest`."""
    form = []

    def flat(*arrays: Any) -> list:
        results, rest = eqx.partition(function(*arrays), eqx.is_array)
        leaves, layout = jax.tree.flatten(results)
        form.extend([layout, rest])
        return leaves

    closed = jax.make_jaxpr(flat)(*types)
    bare: Any = closed.jaxpr
    if hasattr(partial_eval, "convert_constvars_jaxpr"):
        program = partial_eval.convert_constvars_jaxpr(bare)  # pyright: ignore
    else:
        unnamed = bare.debug_info._replace(arg_names=None)
        program = bare.replace(
            constvars=[], invars=[*bare.constvars, *bare.invars], debug_info=unnamed
        )
    return Traced(program, list(closed.consts), *form)


def run(program: Program, *operands: Any) -> list:
    """The results of a program that has no constants."""
    return jax.core.eval_jaxpr(program, (), *operands)


def negated(flags: Sequence[bool]) -> Flags:
    return tuple(not flag for flag in flags)


def merge(flags: Sequence[bool], chosen: Iterable, others: Iterable) -> list:
    """The next of `chosen` where a flag is true, and of `others` where it is not."""
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def opened(program: Program) -> tuple[Any, Sequence[Any]]:
    """The bare program and its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def called(equation: Equation) -> tuple[Program, Sequence[int]] | None:
    """The program that an equation merely calls, and the operands that it passes."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        return params["jaxprs"].solve, _solve_operands(counts, len(equation.invars))
    if name in _CALLS and params.get("size") is None:
        return params[_CALLS[name]], range(len(equation.invars))
    return None


def _solve_operands(counts: Any, total: int) -> list[int]:
    first = counts.matvec + counts.vecmat
    return [*range(first, first + counts.solve), *range(sum(counts), total)]


def scan_counts(equation: Equation) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


def split(items: Sequence[Any], *counts: int) -> list[Any]:
    """Runs of these lengths, then the rest."""
    parts = []
    for count in counts:
        parts.append(items[:count])
        items = items[count:]
    return [*parts, items]


@lru_cache(maxsize=4096)
def mapped_results(program: Program, mapped: Flags) -> Flags:
    """Which results depend on the operands that are `mapped`."""
    return _among(opened(program)[0].outvars, _mapped_variables(program, mapped))


def _among(atoms: Sequence[Any], variables: set) -> Flags:
    return tuple(not isinstance(atom, Literal) and atom in variables for atom in atoms)


def _mapped_variables(program: Program, mapped: Flags) -> set:
    bare, _ = opened(program)
    found = set(compress(bare.invars, mapped))
    for equation in bare.eqns:
        if any(operands := _among(equation.invars, found)):
            found.update(compress(equation.outvars, results_of(equation, operands)))
    return found


def results_of(equation: Equation, mapped: Flags) -> Flags:
    """`mapped_results` for one equation. A loop's carry is mapped if it ever becomes so."""
    name, params = equation.primitive.name, equation.params
    # Where there is a rule for derivatives, those may depend on more than the values do.
    if (call := called(equation)) and not name.startswith("custom_"):
        return mapped_results(call[0], tuple(mapped[index] for index in call[1]))
    if name == "scan":
        constants, carry, rows = split(mapped, *scan_counts(equation))
        return _settle(lambda now: mapped_results(params["jaxpr"], constants + now + rows), carry)
    if name == "while":
        for_test, constants, carry = split(mapped, params["cond_nconsts"], params["body_nconsts"])
        carry = _settle(lambda now: mapped_results(params["body_jaxpr"], constants + now), carry)
        (uneven,) = mapped_results(params["cond_jaxpr"], for_test + carry)
        return tuple(flag or uneven for flag in carry)
    if name == "cond" and not mapped[0]:
        branches = (mapped_results(branch, mapped[1:]) for branch in params["branches"])
        return tuple(map(any, zip(*branches, strict=True)))
    return (any(mapped),) * len(equation.outvars)


@lru_cache(maxsize=4096)
def largest_array(program: Program) -> int:
    """How many numbers the largest array of one problem holds."""
    equations = opened(program)[0].eqns
    own = (getattr(v.aval, "size", 1) for equation in equations for v in equation.outvars)
    nested = (inner for equation in equations for inner in jaxprs_in_params(equation.params))
    return max([1, *own, *map(largest_array, nested)])


def largest_mapped(program: Program, mapped: Flags) -> int:
    """`largest_array`, among the mapped arrays outside the bodies of loops."""
    found = _mapped_variables(program, mapped)
    sizes = [getattr(variable.aval, "size", 1) for variable in found]
    for equation in opened(program)[0].eqns:
        if call := called(equation):
            operands = _among([equation.invars[index] for index in call[1]], found)
            sizes.append(largest_mapped(call[0], operands))
    return max(sizes, default=1)


def _settle(step: Callable[[Flags], Flags], carry: Flags) -> Flags:
    while True:
        later, emitted = split(step(carry), len(carry))
        grown = tuple(map(max, carry, later))
        if grown == carry:
            return carry + emitted
        carry = grown
