"""Rebuilding analytic dictionaries from their recipes, which files may supply."""

import reprlib
from collections.abc import Callable
from typing import Any

from ._concatenate import concatenate
from ._dictionary import Dictionary
from ._identity import identity
from ._periodic import dct, fourier, ramanujan
from ._spline import spline
from ._wavelet import wavelet


def from_recipe(recipe: Any) -> Dictionary:
    """Call the builder that ``Dictionary.recipe`` describes, and nothing else.

    Parameters
    ----------
    recipe : dict
        ``{"builder": name, "arguments": {...}}``.

    Returns
    -------
    Dictionary

    Raises
    ------
    ValueError
        If the recipe is malformed or names an unknown builder.

    Examples
    --------
    >>> from_recipe({"builder": "dct", "arguments": {"length": 8, "n_atoms": 3}})
    Dictionary(dct, 8 rows, 3 atoms)
    """
    try:
        return _build(recipe)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"The dictionary recipe {reprlib.repr(recipe)} is not valid: {error}"
        ) from None


def _build(recipe: Any) -> Dictionary:
    if not isinstance(recipe, dict) or recipe.keys() != {"builder", "arguments"}:
        raise ValueError('it must be a dict with the keys "builder" and "arguments".')
    if recipe["builder"] not in _BUILDERS:
        raise ValueError(f"its builder must be one of {', '.join(_BUILDERS)}.")
    return _BUILDERS[recipe["builder"]](**recipe["arguments"])


def _concatenation(parts: list[Any]) -> Dictionary:
    return concatenate([_build(part) for part in parts])


_BUILDERS: dict[str, Callable[..., Dictionary]] = {
    "concatenate": _concatenation,
    "dct": dct,
    "fourier": fourier,
    "identity": identity,
    "ramanujan": ramanujan,
    "spline": spline,
    "wavelet": wavelet,
}
