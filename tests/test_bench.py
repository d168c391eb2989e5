"""The accelerator benchmark's own logic. Its compilers run in `make accelerators`, not here."""

import re
import subprocess

import jax
import numpy as np
import pytest

from bench import accelerators
from bench.compilers import Compiled
from bench.launches import Launches, count_launches
from bench.workloads import WORKLOADS
from tests.public import FUNCTIONS

# Diagnostics and references that run on the host; a loop on the host; and a part of `fit_bias`.
NOT_KERNELS = {"check_adjoint", "check_gradient", "check_library", "operator_report"}
NOT_KERNELS |= {"fit_bounded_reference", "fit_joint_parameters", "bias_cost"}

PROGRAM = """
%fused (a: f32[2]) -> f32[2] {
  %x = f32[2]{0} sine(%a)
  ROOT %y = f32[2]{0} cosine(%x)
}

%step (a: (s32[], f32[2])) -> (s32[], f32[2]) {
  %a = (s32[], f32[2]{0}) parameter(0)
  %b = f32[2]{0} get-tuple-element(%a), index=1
  %c = f32[2]{0} fusion(%b), kind=kLoop, calls=%fused
  ROOT %d = (s32[], f32[2]{0}) custom-call(%c)
}

%short (a: f32[2]) -> f32[2] {
  ROOT %a = f32[2]{0} copy(%b)
}

ENTRY %main (a: f32[2]) -> f32[2] {
  %w = (s32[], f32[2]{0}) while(%t), body=%step, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %r = f32[2]{0} conditional(%i, %a, %a), branch_computations={%short, %step}
}
"""


def test_launches_count_each_trip_of_a_loop_and_the_longer_branch():
    assert count_launches(PROGRAM) == Launches(22, exact=True)
    assert count_launches(PROGRAM.replace("known_trip", "")) == Launches(4, exact=False)


def test_every_public_kernel_has_a_workload():
    named = {word for name in WORKLOADS for word in re.split("[ ,]", name)}
    assert {name.split(".")[1] for name in FUNCTIONS} - named == NOT_KERNELS


@pytest.mark.slow
def test_every_workload_traces():
    for work in WORKLOADS.values():
        results = jax.eval_shape(jax.vmap(work.kernel), *work.arguments("float32", 2))
        assert {len(leaf) for leaf in jax.tree.leaves(results)} == {2}


def test_a_budget_that_is_passed_or_a_compiler_that_fails_is_a_fault():
    within, beyond = (Compiled(1, size, Launches(5 * size, True), 1) for size in (400, 401))
    assert not list(accelerators.faults("adjust, open", within, within))
    assert len(list(accelerators.faults("adjust, open", beyond, beyond))) == 2
    assert len(list(accelerators.faults("adjust, open", "over 400 s", None))) == 1


def test_only_an_optional_compiler_may_be_missing_and_that_is_said(monkeypatch, capsys):
    def refusing_the_tpus(platform):
        if platform == "tpu":
            raise subprocess.CalledProcessError(1, "pip")

    monkeypatch.setattr(accelerators, "plugin_folder", refusing_the_tpus)
    wanted = {"tpu": ["track"], "cuda": ["adjust"]}
    assert accelerators.installed(wanted, "tpu") == {"cuda": ["adjust"]}
    assert re.match("NOT CHECKED.* tpu .*track", capsys.readouterr().out)
    for optional in None, "cuda":
        with pytest.raises(subprocess.CalledProcessError):
            accelerators.installed(wanted, optional)


def test_a_run_is_compared_with_the_cpu(capsys):
    assert accelerators.run_all(["forecast, LOM(4)"], 300, "float32") == []
    assert "| forecast, LOM(4) | 300 |" in capsys.readouterr().out
    assert accelerators.difference([np.array([1.0, 5, 9])], [np.array([1.0, 4])]) == 0.25
    assert accelerators.difference(np.array([np.nan]), np.array([1.0])) == np.inf
