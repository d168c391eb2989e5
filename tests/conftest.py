import gc
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from jaxtyping import install_import_hook
from xdist.scheduler import LoadScopeScheduling

from jaxsplines._host._memory import release_freed_memory
from jaxsplines._numerics._compiling import QUICK_OPTIONS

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
    """Arrays here are small, so tracing and compiling are nearly all that tests wait for."""
    jax.config.update("jax_traceback_in_locations_limit", 0)
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    if not config.getoption("--optimised"):
        jax.config.update("jax_disable_most_optimizations", True)
        if QUICK_OPTIONS:
            QUICK_OPTIONS["xla_backend_optimization_level"] = 0
            flags.append("--xla_cpu_use_fusion_emitters=false")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", " ".join(flags), prepend=" ")
        jax.devices()


def pytest_collection_finish():
    """Traces are millions of lasting objects, which the collector would keep visiting."""
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)


def area(test_id):
    """The folder of `tests` that holds a test. Its tests call the same kernels."""
    return "/".join(test_id.partition("::")[0].split("/")[:2])


class ByArea(LoadScopeScheduling):
    """One worker runs a whole area, so that no other traces its kernels again."""

    def _split_scope(self, nodeid):
        return area(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return ByArea(config, log) if config.getvalue("dist") == "loadscope" else None


def pytest_runtest_teardown(item, nextitem):
    """An area's traces and executables take up to 2 GB, and the next area has no use for them."""
    if nextitem and area(nextitem.nodeid) != area(item.nodeid):
        jax.clear_caches()
        gc.collect()
        release_freed_memory()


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


@pytest.fixture(scope="session", autouse=True)
def each_kernel_compiled_once(tmp_path_factory, worker_id):
    """The workers of one run share what they compile."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "kernels"
    folder.mkdir(exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder))


@pytest.fixture(autouse=True)
def single_operations_not_stored():
    """The command lowers this for the whole process, and storing one costs as much as it saves."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
