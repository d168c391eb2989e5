import logging

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxsplines._host import _compiled
from jaxsplines.cli._runtime import compiling_for


@pytest.mark.parametrize(
    ("shown", "stored", "words"),
    [(True, True, "This happens once"), (True, False, "at every run"), (False, True, None)],
)
def test_only_a_run_that_compiles_says_so(shown, stored, words, tmp_path, monkeypatch, capsys):
    class Negate(eqx.Module):
        def __call__(self, row):
            return -row

    monkeypatch.setattr(logging.getLogger("jaxsplines"), "disabled", False)
    monkeypatch.setattr(_compiled, "cache_folder", lambda: tmp_path if stored else None)
    for lines in (int(shown), 0):
        with compiling_for(10, shown=shown):
            for size in (1, 2):
                _compiled.run_compiled(Negate(), np.ones(size), jax.devices()[0])
        printed = capsys.readouterr()
        assert (printed.out, len(printed.err.splitlines())) == ("", lines)
        assert not lines or (printed.err.startswith("Compiling") and words in printed.err)


@pytest.mark.parametrize(("reports", "quick"), [(7000, True), (100_000, False)])
def test_only_small_tables_go_without_optimisation(reports, quick):
    option = "jax_disable_most_optimizations"
    jax.config.update(option, False)
    try:
        with compiling_for(reports, shown=False):
            assert jax.config.values[option] == quick
        assert not jax.config.values[option]
    finally:
        jax.config.update(option, True)
