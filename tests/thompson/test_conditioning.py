"""Both open solvers square the condition number and refine; 80-digit arithmetic checks them."""

import numpy as np
import pytest

from jaxsplines import Status, thompson
from tests import extended
from tests.thompson.reference import constraint_matrix

pytestmark = pytest.mark.usefixtures("each_form")


def projected(analyses, courant, weights):
    with extended.precisely:
        rows = extended.exact(constraint_matrix(*analyses.shape, courant, False))
        spread, given = (
            rows / extended.exact(weights).ravel(),
            extended.exact(analyses).reshape(-1, 1),
        )
        found = given - spread.T @ extended.solve(spread @ rows.T, rows @ given)
        return found.astype(float).reshape(analyses.shape)


@pytest.mark.parametrize(("shape", "dtype"), [((3, 64), np.float32), ((5, 12), np.float64)])
@pytest.mark.parametrize("weighted", [True, False], ids=["adjust", "adjust_pascal"])
@pytest.mark.slow
def test_extreme_speeds_and_weights_give_the_answer_or_a_status(shape, dtype, weighted):
    solved = 0
    for seed in range(8):
        random = np.random.default_rng(seed)
        analyses, courant = dtype(random.normal(size=shape)), dtype(2.0 ** random.integers(-10, 9))
        weights = dtype(10 ** (weighted * 2 * (seed % 4) * random.uniform(-1, 1, shape)))
        if weighted:
            result = thompson.adjust(analyses, courant, closed=False, weights=weights)
        else:
            result = thompson.adjust_pascal(analyses, courant, closed=False)
        if result.status == Status.OK:
            solved += 1
            wanted = projected(analyses, float(courant), weights)
            assert extended.is_right(result.analyses, wanted, dtype)
    assert solved >= 4
