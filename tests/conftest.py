import contextlib
import os

import hypothesis
import jax
import jaxtyping
import pytest

from .annotations import violations

# Set this to run with XLA as users have it: `.ci/run` does, for the tests marked `core`.
ORDINARY_XLA = bool(os.environ.get("DSMC_ORDINARY_XLA"))

# XLA reads these at the first computation. The virtual devices are for the tests of meshes.
FLAGS = ["--xla_force_host_platform_device_count=4"]
if jax.__version__.startswith("0.10."):
    # These halve the time to compile, which is most of the suite's. XLA aborts on a flag that it
    # does not know, so other versions go without.
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
if not ORDINARY_XLA:
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *FLAGS])
os.environ["MPLBACKEND"] = "Agg"
# Its threads spin while they wait, which starves the other workers.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Most tests run each program briefly. Those that compute for long are marked `heavy`.
jax.config.update("jax_disable_most_optimizations", not ORDINARY_XLA)
# The checks take a quarter of the time, so `.ci/run` makes them in its first run of tests only.
if not os.environ.get("DSMC_UNCHECKED"):
    jaxtyping.install_import_hook("dsmc", "tests.annotations.check")

hypothesis.settings.register_profile(
    "dsmc", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("dsmc")


@pytest.fixture(autouse=True)
def _jax_settings(request):
    """Silent promotion of rank or dtype is an error, unless the test is marked `lenient`."""
    marked = lambda name: request.node.get_closest_marker(name) is not None
    jax.config.update("jax_disable_most_optimizations", not (ORDINARY_XLA or marked("heavy")))
    with (
        jax.numpy_rank_promotion("allow" if marked("lenient") else "raise"),
        jax.numpy_dtype_promotion("standard" if marked("lenient") else "strict"),
    ):
        yield
    jax.config.update("jax_disable_most_optimizations", not ORDINARY_XLA)


@pytest.fixture(autouse=True)
def _annotations_hold(monkeypatch):
    """Every call fits its annotations, apart from the deliberate mistakes in `pytest.raises`."""
    raises = pytest.raises

    @contextlib.contextmanager
    def raises_and_forgives(*args, **kwargs):
        before = len(violations)
        with raises(*args, **kwargs) as caught:
            yield caught
        del violations[before:]

    monkeypatch.setattr(pytest, "raises", raises_and_forgives)
    yield
    found = list(dict.fromkeys(violations))
    violations.clear()
    assert not found, "\n".join(found)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def strict():
    """Strict promotion, even in a module marked `lenient`."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
