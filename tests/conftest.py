import os

import absent
import pytest
import tensorly as tl
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_info

os.environ.setdefault("MPLBACKEND", "Agg")
# JAX shows the processor as two devices, which stand in for two GPUs.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# Most of a test's time on JAX would go to optimising code that runs a few times.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

_COMMON = {
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=24, derandomize=True, **_COMMON)
settings.register_profile("long", max_examples=1000, print_blob=True, **_COMMON)
settings.load_profile("quick")


def pytest_configure(config):
    config.pluginmanager.register(absent)
    # These kernels add up unused lanes of stale memory when five float32 columns meet a
    # vector. The product is right, but NumPy warns if a lane held a signalling NaN.
    kernels = {pool.get("architecture") for pool in threadpool_info()}
    if kernels & {"SkylakeX", "Cooperlake", "SapphireRapids"}:
        config.addinivalue_line(
            "filterwarnings", "ignore:invalid value encountered in matmul"
        )


@pytest.fixture(params=["numpy", "pytorch", "jax"])
def backend(request):
    """Run the test once on each backend, switched at run time."""
    with tl.backend_context(request.param):
        assert tl.get_backend() == request.param
        yield request.param
