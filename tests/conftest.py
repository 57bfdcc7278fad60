import os

import pytest
import tensorly as tl

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(params=["numpy", "pytorch", "jax"])
def backend(request):
    """Run the test once on each backend, switched at run time."""
    with tl.backend_context(request.param):
        assert tl.get_backend() == request.param
        yield request.param
