import numpy as np
import pytest

from jaxsplines import thompson
from tests.lowering import assert_lowers

KERNELS = {
    "adjust": lambda z, c: thompson.adjust(z[0], c),
    "adjust_pascal": lambda z, c: [
        thompson.adjust_pascal(z[0], c, closed=x) for x in (True, False)
    ],
    "error_reduction": lambda z, c: thompson.error_reduction(c, noise_sd=z[0, 0, 0]),
    "adjust, open": lambda z, c: thompson.adjust(
        z[0], c, closed=False, weights=z[1], mask=z[0, 0] > 0
    ),
    "adjust_heights": lambda z, c: thompson.adjust_heights(z[:2], 1e5, 1e4 * c, 1e-4, reach=2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_lowers_in_float32(name):
    assert_lowers(KERNELS[name], np.ones((2, 5, 6)), np.array(0.5))
