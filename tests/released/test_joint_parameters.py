"""A parameter file gives the results that it gave in the release that wrote it.

Each version's folder holds that release's own parameters, and what it made of seven made-up
profiles that between them reach every branch of the estimator. Never regenerate them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsplines.flights import Profile, joint_estimate
from jaxsplines.reports import load_parameters

REPORTS = pd.read_csv(Path(__file__).with_name("joint-parameters-1") / "reports.csv")
SIZE = 64  # as in tests/flights/test_joint.py, to share its compilation


@pytest.mark.parametrize("case", REPORTS["case"].unique())
@pytest.mark.parametrize("version", [1, 2])
def test_each_version_gives_its_results(version, case):
    folder = Path(__file__).with_name(f"joint-parameters-{version}")
    reports = REPORTS[REPORTS["case"] == case].drop(columns="case")
    count, expected = len(reports), pd.read_csv(folder / "estimates.csv").loc[reports.index]
    columns = {name: np.resize(column, SIZE) for name, column in reports.items()}
    profile = Profile(**columns, mask=np.arange(SIZE) < count)
    estimate = joint_estimate(profile, load_parameters(folder / "parameters.json"))
    if (version, case) == (1, "steady"):  # The release overrode these two with a straight line.
        expected = expected.drop(columns=["time", "vertical_speed"])
    for name, column in expected.items():
        found = np.asarray(getattr(estimate, name), float)[:count]
        np.testing.assert_allclose(found, column, rtol=1e-9, atol=1e-9, err_msg=name)
