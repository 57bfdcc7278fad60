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
    """Whether this is a JAX array that is laid over a mesh, if only of one device."""
    jax = sys.modules.get("jax")
    if (
        not jax
        or not isinstance(array, jax.Array)
        or isinstance(array, jax.core.Tracer)
    ):
        return False
    if hasattr(jax.sharding, "is_single_device_sharding"):  # from JAX 0.12
        return not jax.sharding.is_single_device_sharding(array.sharding)
    return not isinstance(array.sharding, jax.sharding.SingleDeviceSharding)


def is_cpu(xp: Any, device: Any) -> bool:
    """Whether a library's device is the host's processor."""
    if xp.__name__ == "jax.numpy":
        return (device or sys.modules["jax"].local_devices()[0]).platform == "cpu"
    return xp.__name__ == "numpy" or "cpu" in str(device).lower()


def has_float64(xp: Any, device: Any) -> bool:
    """Whether float64 exists: not on Apple's GPUs, nor in JAX unless switched on."""
    if xp.__name__ == "jax.numpy":
        return bool(sys.modules["jax"].config.jax_enable_x64)
    try:
        xp.ones(1, dtype=xp.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
