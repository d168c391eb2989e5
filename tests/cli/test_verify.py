import jax
import pytest
from typer.testing import CliRunner

from jaxsplines import control
from jaxsplines._errors import InputError
from jaxsplines.checks._library import CASES, Formula, Rule
from jaxsplines.cli import _runtime
from jaxsplines.cli._app import app


@pytest.fixture
def verify(monkeypatch):
    # The command's compilation cache would outlive the test.
    monkeypatch.setattr(_runtime, "start_jax", lambda: None)

    def run(*arguments):
        with jax.enable_x64(False):
            return CliRunner().invoke(app, ["verify", *arguments], catch_exceptions=False)

    return run


# The other cases are slow to compile; CI runs them all as `jaxsplines verify`.
@pytest.mark.parametrize(
    "name", ["control.track: costates", "vertical: inverse of a collocation matrix"]
)
def test_a_formula_and_a_rule_pass_in_float64(verify, name):
    result = verify("--only", name, "--verbose")
    assert result.exit_code == 0, result.output
    assert f"{name} (float64): ok" in result.output
    assert "remainder of order" in result.output
    assert result.output.endswith("1 of 1 checks passed\n")


def test_a_wrong_formula_or_rule_is_a_non_zero_exit(verify, monkeypatch):
    right = control.correction_gradient
    monkeypatch.setattr(control, "correction_gradient", lambda *a, **k: right(*a, **k).T)
    formula = CASES["control.correction_gradient"]
    cases = {
        # A new function, since JAX remembers the trace of the old one.
        "formula": Formula(lambda x: formula.value_and_gradient(x), formula.point),
        "wrong rule": Rule(lambda x: x * jax.lax.stop_gradient(x), [1.0, 2.0]),
        "right rule": Rule(lambda x: x * x, [1.0, 2.0]),
    }
    monkeypatch.setattr("jaxsplines.checks._library.CASES", cases)
    result = verify()
    assert result.exit_code == 1
    assert "formula (float64): FAILED" in result.output
    assert "wrong rule (float64): FAILED" in result.output
    assert result.output.endswith("right rule: ok\n1 of 3 checks passed\n")


def test_a_filter_that_matches_nothing_is_refused(verify):
    with pytest.raises(InputError, match="try one of bias, control, splines"):
        verify("--only", "nothing")
