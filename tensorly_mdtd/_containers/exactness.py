"""Keep the observed numbers that floats would round."""

import numpy as np

LARGEST_EXACT = 2**53


def exceeds_floats(values: np.ndarray) -> bool:
    """Whether these are integers, of which float64 may not hold them all."""
    if values.dtype.kind not in "iu" or values.itemsize < 8 or not values.size:
        return False
    return max(int(values.max()), -int(values.min())) > LARGEST_EXACT


def as_integers(values: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Round floats, and give those that were made from ``original`` its digits back."""
    limits = np.iinfo(original.dtype)
    # As a float, the largest integer rounds up to one that does not fit.
    inside = np.nan_to_num(values).clip(limits.min, np.nextafter(limits.max, 0))
    rounded = inside.round().astype(original.dtype)
    return np.where(values == original.astype(float), original, rounded)


def too_large(where: str) -> ValueError:
    """The error for a result that has to be floats."""
    return ValueError(
        f"tensor has integers beyond 2**53, which would be rounded {where}. Subtract "
        "an offset from them, or convert them to floats yourself."
    )
