"""Version 1 of the operator file. Release 0.1.0 wrote operators-1/operators.txt: never renew it."""

from pathlib import Path

from numpy.testing import assert_allclose

from jaxsplines.cli._operators import operators

STORED = Path(__file__).with_name("operators-1")


def test_the_command_writes_what_the_release_wrote(tmp_path):
    operators(STORED / "levels.csv", tmp_path / "operators.txt")
    now, then = ((f / "operators.txt").read_text().splitlines() for f in (tmp_path, STORED))
    for new, old in zip(now, then, strict=True):
        if old[0] in " -":
            assert len(new) == len(old)
            assert_allclose(float(new), float(old), rtol=1e-12, atol=1e-13)
        else:
            assert new == old
