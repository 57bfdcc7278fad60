"""Interpolate and extrapolate a factor by evaluating its atoms as functions."""

from typing import Any

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import warn
from .._labels.coordinates import as_amounts, as_numbers, parse_coordinates
from .._labels.modes import Labels, describe_mode
from ..dictionaries import Dictionary
from ..dictionaries._analytic import spline_curve
from ..dictionaries._dictionary import get_operator

# Curves are extrapolated for this share of their range, and held level beyond it.
_MARGIN = 0.03


def is_continuous(atoms: Dictionary | None) -> bool:
    """Whether the atoms are known as functions, and not only at their rows."""
    builder = atoms and atoms.recipe and atoms.recipe.get("builder")
    return builder in ("spline", "dct", "fourier")


def curves_at(
    atoms: Dictionary | None,
    code: np.ndarray,
    labels: Labels | None,
    mode: int,
    positions: Any,
) -> np.ndarray:
    """Evaluate a mode's atoms at ``positions``, and combine them by its code."""
    where = describe_mode(mode, labels)
    if atoms is None or atoms.recipe is None or not is_continuous(atoms):
        raise ValueError(
            f"The factor of {where} is known only at its own coordinates. Fit it with "
            '"spline", "dct" or "fourier", on coordinates that are sorted.'
        )
    builder, arguments = atoms.recipe["builder"], atoms.recipe["arguments"]
    given = arguments["length"]
    samples = np.array(given, float) if np.ndim(given) else np.arange(float(given))
    coordinates = None if labels is None else labels.coords[mode]
    places = _places(positions, coordinates, samples, where)
    if builder != "fourier":
        reach = _MARGIN * np.ptp(samples)
        inside = places.clip(samples.min() - reach, samples.max() + reach)
        if n_outside := np.count_nonzero(inside != places):
            warn(
                f"{n_outside} of the positions lie beyond the fitted range of {where}, "
                "where nothing is known. The curves are held level there."
            )
        places = inside
    if builder == "spline":
        return spline_curve(samples, code, arguments["degree"], places)
    return _sinusoids(atoms, code, places)


def _places(
    positions: Any, coordinates: np.ndarray | None, samples: np.ndarray, where: str
) -> np.ndarray:
    """Map positions among a mode's coordinates to places among the atoms' samples."""
    from scipy.interpolate import make_interp_spline  # too slow for every import

    wanted = parse_coordinates(np.atleast_1d(to_numpy(positions)))
    known = None if coordinates is None else as_amounts(coordinates)
    if known is None or as_numbers(known) is None:
        known = samples
    numbers = None
    if wanted.ndim == 1 and (wanted.dtype.kind in "iuf") == (known.dtype.kind in "iuf"):
        if "O" in (wanted.dtype.kind, known.dtype.kind):
            known, wanted = _as_objects(known), _as_objects(wanted)
        numbers = as_numbers(np.concatenate([known, wanted]))
    if numbers is None or not np.isfinite(numbers).all():
        raise ValueError(
            f"positions must be a list of finite coordinates like those of {where}, "
            f"such as {known[0]}."
        )
    scale, first = np.unique(numbers[: len(samples)], return_index=True)
    line = make_interp_spline(scale, samples[first], min(1, len(scale) - 1))
    return line(numbers[len(samples) :])


def _as_objects(values: np.ndarray) -> np.ndarray:
    """Turn NumPy's times into Python's, which mix with those of pandas."""
    kind = values.dtype.kind
    return (values.astype(f"{kind}8[us]") if kind in "mM" else values).astype(object)


def _sinusoids(atoms: Dictionary, code: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each atom is ``a cos(omega t) + b sin(omega t)``: solve from rows 0 and 1."""
    used = code.any(axis=1)
    a, second = get_operator(atoms).rmatmat(np.eye(atoms.shape[0], 2))[used].T
    omega = 2 * np.pi * atoms.frequencies[used]
    sines = np.where(abs(np.sin(omega)) > 1e-12, np.sin(omega), np.inf)
    b, angles = (second - a * np.cos(omega)) / sines, np.outer(rows, omega)
    return (a * np.cos(angles) + b * np.sin(angles)) @ code[used]
