"""A version 1 parameter file gives the results that it gave in release 0.1.0.

The folder holds that release's own parameters, seven made-up profiles that between them reach
every branch of the estimator, and what the release made of them. Never regenerate it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsplines.flights import Profile, joint_estimate
from jaxsplines.reports import load_parameters

FOLDER = Path(__file__).with_name("joint-parameters-1")
REPORTS, ESTIMATES = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("reports", "estimates"))
SIZE = 64  # as in tests/flights/test_joint.py, to share its compilation


@pytest.mark.parametrize("case", REPORTS["case"].unique())
def test_version_1_gives_its_results(case):
    reports = REPORTS[REPORTS["case"] == case].drop(columns="case")
    count, expected = len(reports), ESTIMATES.loc[reports.index]
    columns = {name: np.resize(column, SIZE) for name, column in reports.items()}
    profile = Profile(**columns, mask=np.arange(SIZE) < count)
    estimate = joint_estimate(profile, load_parameters(FOLDER / "parameters.json"))
    if case == "steady":  # The release overrode these two with a straight line.
        expected = expected.drop(columns=["time", "vertical_speed"])
    for name, column in expected.items():
        found = np.asarray(getattr(estimate, name), float)[:count]
        np.testing.assert_allclose(found, column, rtol=1e-9, atol=1e-9, err_msg=name)
