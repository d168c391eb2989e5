"""What can be proved about accelerators without one: that a kernel lowers cleanly for them."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp


def assert_lowers(kernel, *args, gradient=True):
    """Lower `kernel(*args)` and its gradient in float32 for CUDA and TPU, with x64 left on.

    Fails on a host callback, a float64 array, or a matrix product below the highest precision.
    """
    floats, rest = eqx.partition(args, eqx.is_inexact_array)
    floats = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), floats)

    def value(floats):
        return eqx.filter(kernel(*eqx.combine(floats, rest)), eqx.is_array)

    def total(floats):
        result = value(floats)
        leaves = jax.tree.leaves(eqx.filter(result, eqx.is_inexact_array))
        return sum(jnp.sum(jnp.real(leaf)) for leaf in leaves), result

    traced = jax.jit(jax.grad(total, has_aux=True) if gradient else value).trace(floats)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text, f"host callback on {platform}"
        assert "xla_cpu" not in text and "inlineable" not in text, f"a CPU's form on {platform}"
        # A Python number enters as a scalar float64 constant and is converted before any use.
        wide = [
            line.strip()
            for line in text.splitlines()
            if re.search(r"[x<]f64>", line)
            and not re.search(r"(constant|convert|call|func\.func) ", line)
        ]
        assert not wide, f"float64 on {platform}: {wide[:3]}"
        assert not re.search(r"\dx(complex<)?f64>", text), f"float64 array on {platform}"
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST" in line for line in products), f"low-precision product on {platform}"
