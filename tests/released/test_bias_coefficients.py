"""One fit as release 0.2.0 saved it in each format. Never write these files again."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsplines.reports import load_coefficients

FOLDER = Path(__file__).with_name("bias-coefficients-1")
STORED = json.loads((FOLDER / "ours.json").read_text())
WRITTEN = {key: [entry[key] for entry in STORED["aircraft"]] for key in STORED["aircraft"][0]}


def test_version_1_opens_whole():
    found = load_coefficients(FOLDER / "ours.json")
    assert (list(found.aircraft), list(found.predictors)) == (WRITTEN["id"], STORED["predictors"])
    for name in "values", "covariance", "count":
        assert_array_equal(getattr(found, name), WRITTEN[name])
    assert [f"{time}Z" for time in found.updated] == WRITTEN["updated"]
    assert (f"{found.time}Z", found.relative, found.origin) == (STORED["time"], False, "jaxsplines")


@pytest.mark.parametrize("name", ["gsi.txt", "jedi.nc"])
def test_a_centres_format_gives_the_same_fit_to_its_own_precision(name):
    if name == "jedi.nc":
        pytest.importorskip("netCDF4")
    found = load_coefficients(FOLDER / name)
    assert (list(found.aircraft), list(found.predictors)) == (WRITTEN["id"], STORED["predictors"])
    assert_allclose(found.values, WRITTEN["values"], atol=5e-7)
    assert_allclose(found.variance, np.diagonal(WRITTEN["covariance"], 0, 1, 2), atol=5e-7)
    assert_array_equal(found.count, WRITTEN["count"])
