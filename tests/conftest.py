import os

# Several virtual devices, for the tests that spread work over a mesh.
os.environ["XLA_FLAGS"] = " ".join(
    [os.environ.get("XLA_FLAGS", ""), "--xla_force_host_platform_device_count=4"]
)
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "dsmc", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("dsmc")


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
