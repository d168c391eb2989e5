from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from jaxtyping import install_import_hook

KERNELS = ("splines", "control", "vertical", "thompson", "flights", "bias")

install_import_hook([f"jaxsplines.{name}" for name in KERNELS], "beartype.beartype")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="compile as users do, which is slower"
    )


def pytest_configure(config):
    """Arrays here are small, so compiling is nearly all that tests wait for."""
    if config.getoption("--optimised"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        if jax.__version_info__[:2] == (0, 10):
            patch.setenv("XLA_FLAGS", " --xla_cpu_use_fusion_emitters=false", prepend=" ")
        jax.devices()


settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", params=["cpu", "accelerator"])
def each_form(request):
    """Run a module's tests with the CPU's forms of the kernels, then with the accelerators'."""
    if request.param == "cpu":
        yield request.param
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsplines._numerics._platform.CPU", "rocm")
        jax.clear_caches()
        yield request.param
    jax.clear_caches()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files and known answers, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """Keep plots off the screen and the command's compilation cache out of the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPLBACKEND", "Agg")
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
