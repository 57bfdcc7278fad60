"""Checks of scalar arguments, and warnings attributed to the user's line of code."""

import inspect
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import tensorly as tl

from .types import Seed

MAX_ORDER, MAX_RANK, MAX_SMOOTHNESS = 32, 4096, 4
MAX_FITS = 100_000  # starts or resamples; no one could wait for more

_QUIET = ContextVar("quiet", default=False)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def check_integer(value: Any, name: str, minimum: int = 1, most: float = np.inf) -> int:
    """Return ``value`` as an int from ``minimum`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, got {value}.")
    return int(value)


def check_non_negative(value: Any, name: str) -> float:
    """Return ``value`` as a finite float of at least zero."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")
    return value


def check_random_state(seed: Seed) -> np.random.RandomState:
    """Return a generator for ``seed``; ``None`` is NumPy's global one."""
    if isinstance(seed, np.random.RandomState):
        return seed
    if isinstance(seed, np.random.Generator):
        return np.random.RandomState(seed.integers(2**32, size=4))
    if seed is None:
        return tl.check_random_state(None)
    return np.random.RandomState(check_integer(seed, "random_state", 0) % 2**32)


def spawn(rng: np.random.RandomState, count: int) -> Iterator[np.random.RandomState]:
    """Independent generators for fits that run together, seeded by ``rng`` now."""
    return map(np.random.RandomState, rng.randint(2**31, size=count).tolist())


def check_coords(coords: Any, shape: Sequence[int]) -> np.ndarray:
    """Return cell indices of shape (order, n), all inside ``shape``."""
    coords = np.asarray(coords)
    if coords.ndim != 2 or len(coords) != len(shape):
        raise ValueError(
            f"coords must have shape ({len(shape)}, n), one row per mode, but has "
            f"shape {coords.shape}. Transpose it if it has one row per cell."
        )
    if coords.size == 0:
        return coords.astype(np.intp)
    if coords.dtype.kind not in "iu":
        raise TypeError(f"coords must hold integers, not {coords.dtype}.")
    for mode, (indices, length) in enumerate(zip(coords, shape, strict=True)):
        if indices.min() < 0 or indices.max() >= length:
            raise IndexError(
                f"coords for mode {mode} must lie in 0..{length - 1}, but run from "
                f"{indices.min()} to {indices.max()}."
            )
    return coords


def preview(items: Sequence[Any] | np.ndarray, limit: int = 8) -> str:
    """List the first few items, for a message."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


class ConvergenceWarning(UserWarning):
    """A fit reached ``n_iter_max`` before it converged.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ConvergenceWarning)
    """


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Drop our warnings in this thread, where ``catch_warnings`` would act on all."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the first frame outside this package."""
    if _QUIET.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
