"""Where PyTorch's and JAX's arrays lie, and what their devices can do."""

import sys
from typing import Any


def jax_device(array: Any) -> Any:
    """The one device for work on a JAX array; None where JAX's default serves.

    A sharded array gets its first device, as the solver's steps are not partitioned.
    """
    jax = sys.modules["jax"]
    if isinstance(array, jax.core.Tracer):
        return None
    first = min(array.sharding.addressable_devices, key=lambda device: device.id)
    return first if array.committed or first != jax.local_devices()[0] else None


def is_sharded(array: Any) -> bool:
    """Whether a JAX array is laid over a mesh, even a mesh of one device."""
    jax = sys.modules["jax"]
    if isinstance(array, jax.core.Tracer):
        return False
    if hasattr(jax.sharding, "is_single_device_sharding"):  # from JAX 0.12
        return not jax.sharding.is_single_device_sharding(array.sharding)
    return not isinstance(array.sharding, jax.sharding.SingleDeviceSharding)


def is_cpu(backend: str, device: Any) -> bool:
    """Whether a backend's device is the host's processor."""
    if backend == "jax":
        return (device or sys.modules["jax"].local_devices()[0]).platform == "cpu"
    return backend == "numpy" or str(device) == "cpu"


def has_float64(backend: str, device: Any) -> bool:
    """Whether float64 exists: not on Apple's GPUs, nor in JAX unless switched on."""
    if backend == "jax":
        return bool(sys.modules["jax"].config.jax_enable_x64)
    if backend == "pytorch":
        torch = sys.modules["torch"]
        try:
            torch.ones(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return False
    return True
