from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxsplines import InputError, map_batch
from jaxsplines._numerics._arrays import as_flags, as_floats, as_integer

GAPPY = np.ma.masked_values([1.0, -999.0, 3.0], -999.0)


@pytest.mark.parametrize(
    "value", [GAPPY, GAPPY.astype(int), [GAPPY], [1, np.ma.masked, 3], (jnp.ones(()), *GAPPY[1:])]
)
def test_masked_entries_are_missing_or_refused(value):
    np.testing.assert_array_equal(as_floats(z=value, missing=["z"])[0].ravel(), [1, np.nan, 3])
    with pytest.raises(InputError, match="`z` has masked entries"):
        as_floats(x=1.0, z=value, missing=["x"])


@pytest.mark.parametrize(
    "value",
    [np.ma.array([1, 2]), pd.Series([1, 2]), range(1, 3), [Fraction(1), 2], [True, np.int8(2)]],
)
def test_real_numbers_in_any_container_follow_the_floating_array(value):
    found, _, nothing = as_floats(x=value, y=np.float32(1), z=None, optional=["z"])
    assert (found.tolist(), found.dtype, nothing) == ([1, 2], np.float32, None)


@pytest.mark.parametrize(
    "value",
    [1j, [1, 1j], np.ones(2, complex), "1", None, [1, None], {}, abs, np.ones(2, "m8[s]")],
)
def test_a_wrong_type_names_its_argument(value):
    for convert in (lambda: as_floats(x=value), lambda: as_flags("x", value)):
        with pytest.raises(TypeError, match="`x` must"):
            convert()
    with pytest.raises(TypeError, match="`x` must be an integer"):
        as_integer("x", value)


def test_traced_values_are_judged_too():
    with pytest.raises(TypeError, match="`x` must be real"):
        jax.jit(lambda x: as_floats(x=[x, 1.0]))(1j)
    with pytest.raises(TypeError, match="`x` must hold real numbers"):
        as_floats(x=jax.random.key(0))
    with pytest.raises(ValueError, match="`x` must be rectangular"):
        as_floats(x=[[1, 2], [3]])


def test_map_batch_hands_masked_entries_on_as_nan():
    np.testing.assert_array_equal(map_batch(jnp.negative, GAPPY), [-1, np.nan, -3])
    with pytest.raises(InputError, match="`batches` has masked"):
        map_batch(jnp.logical_not, GAPPY > 0)
    with pytest.raises(TypeError, match="`batches` must hold real numbers"):
        map_batch(jnp.negative, np.array(["a"]))
    with pytest.raises(TypeError, match="`kernel` must be a function"):
        map_batch(GAPPY, GAPPY)
