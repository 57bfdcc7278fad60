"""A factor between and beside the coordinates that it was fitted at."""

from typing import Any

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import warn
from .._labels.coordinates import as_amounts, as_numbers, parse_coordinates
from .._labels.modes import describe_mode
from ..dictionaries import Dictionary
from ..dictionaries._analytic import spline_curve
from ..dictionaries._dictionary import operator_of
from .summary import Model

# Curves are carried on for this share of their range, and held level beyond it.
_MARGIN = 0.03


def is_continuous(atoms: Dictionary | None) -> bool:
    """Whether the atoms are known as functions, and not only at their rows."""
    builder = atoms and atoms.recipe and atoms.recipe.get("builder")
    return builder in ("spline", "dct", "fourier")


def factor_at(model: Model, mode: int, positions: Any) -> np.ndarray:
    """Evaluate a mode's atoms at ``positions``, and combine them by its codes."""
    atoms, where = model.dictionaries[mode], describe_mode(mode, model.labels)
    if atoms is None or atoms.recipe is None or not is_continuous(atoms):
        raise ValueError(
            f"The factor of {where} is known only at its own coordinates. Fit it with "
            '"spline", "dct" or "fourier", on coordinates that are sorted.'
        )
    arguments, code = (
        atoms.recipe["arguments"],
        to_numpy(model.codes[mode]).astype(float),
    )
    given = arguments["length"]
    own = np.arange(float(given)) if np.ndim(given) == 0 else np.array(given, float)
    coordinates = None if model.labels is None else model.labels.coords[mode]
    places = _places(positions, coordinates, own, where)
    if atoms.recipe["builder"] != "fourier":
        reach = _MARGIN * np.ptp(own)
        inside = places.clip(own.min() - reach, own.max() + reach)
        if n_outside := np.count_nonzero(inside != places):
            warn(
                f"{n_outside} of the positions lie beyond the fitted range of {where}, "
                "where nothing is known. The curves are held level there."
            )
        places = inside
    if atoms.recipe["builder"] == "spline":
        return spline_curve(own, code, arguments["degree"], places)
    return _waves(atoms, code, places)


def _places(
    positions: Any, coordinates: np.ndarray | None, own: np.ndarray, where: str
) -> np.ndarray:
    """Turn positions among a mode's coordinates into places among the atoms' own."""
    from scipy.interpolate import make_interp_spline  # too slow for every import

    wanted = parse_coordinates(np.atleast_1d(to_numpy(positions)))
    known = None if coordinates is None else as_amounts(coordinates)
    if known is None or as_numbers(known) is None:
        known = own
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
    scale, first = np.unique(numbers[: len(own)], return_index=True)
    line = make_interp_spline(scale, own[first], min(1, len(scale) - 1))
    return line(numbers[len(own) :])


def _as_objects(values: np.ndarray) -> np.ndarray:
    kind = values.dtype.kind
    return (values.astype(f"{kind}8[us]") if kind in "mM" else values).astype(object)


def _waves(atoms: Dictionary, code: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each atom is ``a cos(w t) + b sin(w t)``, which its first two rows settle."""
    used = code.any(axis=1)
    first, second = operator_of(atoms).correlate(np.eye(atoms.shape[0], 2))[used].T
    speeds = 2 * np.pi * atoms.frequencies[used]
    sines = np.sin(speeds)
    odd = (second - first * np.cos(speeds)) / np.where(
        abs(sines) > 1e-12, sines, np.inf
    )
    angles = np.outer(rows, speeds)
    return (first * np.cos(angles) + odd * np.sin(angles)) @ code[used]
