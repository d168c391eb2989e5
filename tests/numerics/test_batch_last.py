"""`batch_last` changes no result: each case is checked against the same function without it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose

from jaxsplines._numerics._batch_last import batch_last
from jaxsplines._numerics._linalg import matmul, matvec, solve_definite

pytestmark = pytest.mark.usefixtures("each_form")
RANDOM = np.random.default_rng(0)
# 300 members of these sizes are several chunks on a CPU, of which the last overlaps.
MATRICES, ROWS = RANDOM.normal(size=(300, 3, 3)), RANDOM.normal(size=(300, 40, 3))


def smooth(matrix, rows):
    def step(state, row):
        gram = matmul(matrix.T, matrix) + jnp.eye(3)
        state = jnp.tanh(matvec(matrix, state) + solve_definite(gram, row[:, None])[:, 0])
        return state, state

    return lax.scan(step, jnp.ones(3), rows)[1], jnp.sum(matrix**3)


def rearranging(matrix, rows):
    first, rest = jnp.split(rows, [3])
    return (
        jnp.pad(rest[::-2].T, ((0, 1), (2, 0)), constant_values=matrix[0, 0]).reshape(-1),
        jnp.stack([first, matrix]).at[1, np.array([2, 0])].add(rows[:2]).cumsum(axis=2),
        rows[np.array([5, 1, 5])].max(axis=1) + jnp.argmin(rows, axis=0).astype(float),
        lax.dynamic_update_slice(rows, matrix, (jnp.argmax(matrix), jnp.argmin(matrix))),
        lax.bitcast_convert_type(lax.bitcast_convert_type(matrix, jnp.uint16)[::-1], float),
        jnp.sort(rows, axis=0)[jnp.argsort(matrix[0])],
        jnp.einsum("ij,tjk->tki", matrix, rows[:36].reshape(6, 3, 6)),
        jnp.einsum("ti,tj->tij", rows, rows).sum(axis=0) @ matrix,
    )


def branching(matrix, rows):
    def halve(carry):
        return carry[0] / 2 + matrix[0], carry[1] + 1

    far = lax.while_loop(
        lambda carry: abs(carry[0] - 2 * matrix[0]).max() > 0.1, halve, (rows[0], 0)
    )
    chosen = lax.switch(jnp.argmax(matrix[1]), [jnp.sin, jnp.cos, jnp.negative], rows[1])
    shared = lax.fori_loop(0, 3, lambda k, total: total + rows[k], jnp.zeros(3))
    each = jax.vmap(lambda row: lax.while_loop(lambda x: abs(x).max() > 0.5, lambda x: x / 2, row))
    return (
        far,
        each(rows[:3]),
        chosen,
        shared,
        lax.cond(matrix[0, 0] > 99, jnp.exp, jnp.abs, rows[2]),
    )


def factorising(matrix, rows):
    gram = rows.T @ rows
    lower, indefinite = jnp.linalg.cholesky(gram), jnp.linalg.cholesky(matrix + matrix.T)
    full = lower + jnp.triu(gram, 1)  # Only one triangle may be read.
    solves = [
        lax.linalg.triangular_solve(full, matrix, left_side=left, lower=below, transpose_a=turned)
        for left in (True, False)
        for below in (True, False)
        for turned in (True, False)
    ]
    return indefinite, solves, solve_triangular(full, matrix, unit_diagonal=True)


def assert_same(transform, kernel, *arguments, matrix_size=3):
    kernels = batch_last(kernel, matrix_size), kernel
    found, wanted = (jax.jit(transform(f))(*arguments) for f in kernels)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-9, 1e-10, strict=True), found, wanted)


@pytest.mark.parametrize("kernel", [smooth, rearranging, branching, factorising])
@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_operations_on_mapped_and_shared_operands(kernel, axes):
    given = (
        whole if axis == 0 else whole[0] for whole, axis in zip((MATRICES, ROWS), axes, strict=True)
    )
    assert_same(lambda f: jax.vmap(f, axes), kernel, *given)


@pytest.mark.parametrize("size", [0, 1])
def test_a_batch_of_one_or_none(size):
    assert_same(lambda f: jax.grad(total(jax.vmap(f, (None, 0)))), smooth, MATRICES[0], ROWS[:size])


def total(function):
    return lambda *given: sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(function(*given)))


def in_a_scan(function):
    return lambda matrices, rows: lax.map(
        lambda row: function(matrices, row), jnp.stack([rows] * 2)
    )


COMPOSITIONS = {
    "map of gradient": lambda f: jax.vmap(jax.grad(total(f), (0, 1))),
    "gradient of map": lambda f: jax.grad(total(jax.vmap(f)), (0, 1)),
    "gradient of a shared matrix": lambda f: (
        lambda m, rows: jax.grad(total(jax.vmap(f, (None, 0), (0, None))))(m[0], rows)
    ),
    "tangent of map": lambda f: lambda *given: jax.jvp(jax.vmap(f), given, given),
    "map of Hessian": lambda f: jax.vmap(jax.hessian(total(f))),
    "reverse twice, through a scan": lambda f: jax.grad(
        total(jax.grad(total(in_a_scan(jax.vmap(f)))))
    ),
    "every matrix with every series": lambda f: jax.vmap(jax.vmap(f, (None, 0)), (0, None)),
    "the other way about": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0), (0, None)),
    "map of gradient of map": lambda f: jax.vmap(
        jax.grad(total(jax.vmap(f, (None, 0)))), (0, None)
    ),
    "other axes": lambda f: (
        lambda m, rows: jax.vmap(f, (1, 2), -1)(m.swapaxes(0, 1), jnp.moveaxis(rows, 0, 2))
    ),
    "checkpoint": lambda f: jax.grad(total(jax.checkpoint(jax.vmap(f)))),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_transformations_compose(name):
    assert_same(COMPOSITIONS[name], smooth, MATRICES[:5], ROWS[:5, :4])


def test_a_gradient_through_several_chunks():
    assert_same(COMPOSITIONS["gradient of a shared matrix"], smooth, MATRICES, ROWS)


def test_a_kernel_may_close_over_what_is_traced():
    def transform(f):
        return jax.vmap(
            jax.grad(lambda m, rows: total(f)(jax.tree_util.Partial(lambda x: m @ x), rows))
        )

    assert_same(transform, lambda model, rows: model(rows[0]), MATRICES[:5], ROWS[:5])


def test_a_shared_value_may_have_a_derivative_for_each_member():
    scaled = jax.custom_jvp(lambda row, _: row)
    scaled.defjvp(lambda given, changes: (given[0], given[1] * changes[0]))
    assert_same(lambda f: jax.grad(total(jax.vmap(f, (None, 0)))), scaled, ROWS[0, 0], ROWS[:5, 1])


def test_an_exported_batch_may_have_any_size():
    shapes = jax.export.symbolic_args_specs((MATRICES, ROWS), "size, ...")
    exported = jax.export.export(jax.jit(jax.vmap(batch_last(smooth))))(*shapes)
    assert_allclose(
        exported.call(MATRICES, ROWS)[0], jax.vmap(smooth)(MATRICES, ROWS)[0], atol=1e-10
    )


def test_a_collective_over_the_batch_still_works():
    def centred(row):
        return row - lax.pmean(row, "members")

    assert_same(lambda f: jax.vmap(f, axis_name="members"), centred, ROWS[:, 0])


def test_loops_hold_the_batch_last_and_only_a_cpu_cuts_it_up(each_form):
    text = jax.jit(jax.vmap(batch_last(smooth))).lower(MATRICES, ROWS).as_text()
    sweep = re.findall(r"stablehlo\.while.*", text)[-1]
    (members,) = set(re.findall(r"tensor<3x3x(\d+)xf64>", sweep))
    assert (int(members) < 300) == (each_form == "cpu")
    assert not re.search(rf"tensor<{members}x", sweep)


def powers(matrix, rows):
    def step(carry, row):
        return jnp.tanh(carry @ matrix), (carry, carry @ row)

    stack, images = lax.scan(step, matrix, rows)[1]
    return images, jnp.sum(stack**2)


LARGE = RANDOM.normal(size=(11, 40, 40)) / 7, RANDOM.normal(size=(11, 50, 40))


@pytest.mark.parametrize(
    "name", ["map of gradient", "gradient of a shared matrix", "other axes", "the other way about"]
)
def test_large_matrices_in_several_chunks(name):
    assert_same(COMPOSITIONS[name], powers, *LARGE, matrix_size=40)


@pytest.mark.parametrize("shared", [False, True])
def test_large_matrices_keep_the_batch_first_and_shared_work_is_done_once(each_form, shared):
    mapped = jax.vmap(batch_last(powers, 40), (None if shared else 0, 0))
    text = jax.jit(mapped).lower(LARGE[0][0] if shared else LARGE[0], LARGE[1]).as_text()
    (members,) = set(re.findall(r"tensor<50x(\d\d?)x40xf64>", text.replace("50x40x40x", "")))
    assert (int(members) < 11) == (each_form == "cpu" and not shared)
