import os

import hypothesis
import jax
import pytest

# XLA reads these at the first computation. The virtual devices are for the tests of meshes.
FLAGS = ["--xla_force_host_platform_device_count=4"]
if jax.__version__.startswith("0.10."):
    # These halve the time to compile, which is most of the suite's. XLA aborts on a flag that it
    # does not know, so other versions go without.
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *FLAGS])
os.environ["MPLBACKEND"] = "Agg"
# Its threads spin while they wait, which starves the other workers.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Most tests run each program briefly. Those that compute for long are marked `heavy`.
jax.config.update("jax_disable_most_optimizations", True)

hypothesis.settings.register_profile(
    "dsmc", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("dsmc")


@pytest.fixture(autouse=True)
def _optimise_if_heavy(request):
    heavy = request.node.get_closest_marker("heavy") is not None
    jax.config.update("jax_disable_most_optimizations", not heavy)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def strict():
    """Makes silent promotion of rank or dtype an error."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
