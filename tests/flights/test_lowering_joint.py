import numpy as np
import pytest

from jaxsplines.flights import JointParameters, Profile, joint_estimate
from tests.lowering import assert_lowers


@pytest.mark.slow
def test_joint_estimate_lowers():
    seconds = 60.0 * np.arange(4)
    profile = Profile(seconds, 10 * seconds, seconds / 1000, 0.0, 270.0, 10.0)
    assert_lowers(joint_estimate, profile, JointParameters.default())
