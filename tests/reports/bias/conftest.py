import pytest

from jaxsplines._numerics._compiling import QUICK_OPTIONS


@pytest.fixture(scope="module", autouse=True)
def optimised_fits():
    """These tests run a few kernels many times, and they run four times as fast if optimised."""
    with pytest.MonkeyPatch.context() as patch:
        if QUICK_OPTIONS:
            patch.setitem(QUICK_OPTIONS, "xla_backend_optimization_level", 2)
        yield
