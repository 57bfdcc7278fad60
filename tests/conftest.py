import os
from pathlib import Path

import absent
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# JAX shows the processor as two devices, which stand in for two GPUs.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# Most of a test's time on JAX would go to optimising code that runs a few times.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# OpenBLAS's AVX-512 kernels raise false warnings (see doc/backends.rst), which would
# fail tests at random. It reads this as NumPy loads, so nothing above may load NumPy.
_PROCESSOR = Path("/proc/cpuinfo")
if _PROCESSOR.exists() and "avx512f" in _PROCESSOR.read_text():
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")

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


@pytest.fixture(params=["numpy", "pytorch", "jax"])
def backend(request):
    """Run the test once on each backend, switched at run time."""
    import tensorly as tl

    with tl.backend_context(request.param):
        assert tl.get_backend() == request.param
        yield request.param
