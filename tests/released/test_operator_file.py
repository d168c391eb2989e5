"""Version 1 of the operator file. Release 0.1.0 wrote operators-1/operators.txt: never renew it."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from jaxsplines.cli._operators import operators
from jaxsplines.reports import load_operators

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


def test_the_stored_file_opens_whole():
    stored = load_operators(STORED / "operators.txt")
    assert (stored.pop("order"), stored.pop("stable"), stored["kappa"]) == (4, True, 0.2857)
    lines = (STORED / "operators.txt").read_text().splitlines()[2:]
    assert list(stored) == [line.split()[0] for line in lines if line[0].isalpha()]
    values = np.concatenate([np.ravel(array, order="F") for array in stored.values()])
    assert values.tolist() == [float(line) for line in lines if not line[0].isalpha()]
    t, half = stored["levels"], stored["half_levels"]
    assert_allclose(stored["S"] @ t, t / 2)
    assert_allclose(stored["half_integral"] @ t, half**2 / 2, atol=1e-14)
