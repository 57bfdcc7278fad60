"""Check a fit's options, and put them in the solver's terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from .._api.checks import (
    MAX_SMOOTHNESS,
    check_choice,
    check_integer,
    check_non_negative,
)
from .._api.types import ByMode
from .._backend.gradients import without_gradient
from .._backend.tracing import is_traced
from .._containers.labels import describe_mode, mode_index, per_mode
from .._containers.labels.modes import keyed
from .._solver.settings import Settings
from .._solver.shrinkage import bands_of
from .inputs import Inputs

Auto: TypeAlias = Literal["auto"]
Amount: TypeAlias = float | Literal["auto", "cv"] | None
# One value for the modes that have a dictionary, a list, or {mode: value}.
PerMode: TypeAlias = Amount | ByMode[Amount] | np.ndarray


def expand(
    option: PerMode, inputs: Inputs, name: str, refusal: str | None = None
) -> list[float | None]:
    """Give each mode a number, or None where the option leaves it open.

    With a ``refusal``, it may not be left open, and any word raises that error.
    """
    if isinstance(option, Mapping | list | tuple) or getattr(option, "shape", None):
        values = per_mode(
            without_gradient(option, name),
            len(inputs.dictionaries),
            inputs.labels,
            name,
            0,
        )
    else:
        _entry(option, name, refusal)
        values = [0 if atoms is None else option for atoms in inputs.dictionaries]
    return [
        _entry(value, f"{name} for {describe_mode(mode, inputs.labels)}", refusal)
        for mode, value in enumerate(values)
    ]


def _entry(value: Any, name: str, refusal: str | None) -> float | None:
    if isinstance(value, str):
        if refusal:
            raise ValueError(refusal)
        if value not in ("auto", "cv"):
            raise ValueError(
                f'{name} must be a number or "auto" or "cv", got {value!r}.'
            )
        return None
    return 0.0 if value is None else _amount(value, name)


def _amount(value: Any, name: str) -> float:
    return check_non_negative(without_gradient(value, name), name)


def asks_for_cv(l1_reg: PerMode) -> bool:
    """Whether any threshold is to be chosen on held-out cells."""
    entries: Any = l1_reg.values() if isinstance(l1_reg, Mapping) else l1_reg
    if isinstance(entries, str) or not np.iterable(entries):
        entries = [entries]
    words = {entry for entry in entries if isinstance(entry, str)}
    if words == {"auto", "cv"}:
        raise ValueError('l1_reg cannot mix "auto" and "cv". Use one, and numbers.')
    return "cv" in words


def has_roughness(inputs: Inputs, mode: int) -> bool:
    """Whether a mode's atoms say how rough they are."""
    atoms = inputs.dictionaries[mode]
    return atoms is not None and bool(np.isfinite(atoms.roughness).any())


def read_smoothness(
    smoothness: PerMode, inputs: Inputs, allow_auto: bool = False
) -> list[float | None]:
    """Give each mode its exponent. One number skips modes that cannot take it."""
    refusal = (
        'smoothness must be a number here; only impute takes "auto". To have it '
        'chosen, leave it out and pass l1_reg="cv".'
    )
    values = expand(smoothness, inputs, "smoothness", None if allow_auto else refusal)
    usable = [has_roughness(inputs, mode) for mode in range(len(values))]
    for mode, value in enumerate(values):
        if value and value > MAX_SMOOTHNESS:
            raise ValueError(
                f"smoothness is an exponent of at most {MAX_SMOOTHNESS}, got {value}."
            )
        excused = mode in inputs.auto_modes or (
            np.isscalar(smoothness) and (any(usable) or bool(inputs.auto_modes))
        )
        if value and not usable[mode] and not excused:
            raise ValueError(
                f"smoothness needs to know how rough the atoms of "
                f"{describe_mode(mode, inputs.labels)} are. Use a builder such as "
                "dct, or Dictionary(matrix, roughness=...)."
            )
    return [value if fits else 0.0 for value, fits in zip(values, usable, strict=True)]


def atom_weights(
    inputs: Inputs, smoothness: Sequence[float | None]
) -> list[np.ndarray | None]:
    """Each atom's share of its mode's penalty."""
    return [
        (1 + np.nan_to_num(atoms.roughness)) ** power
        if atoms is not None and power
        else None
        for atoms, power in zip(inputs.dictionaries, smoothness, strict=True)
    ]


def read_settings(
    inputs: Inputs,
    *,
    l1_reg: PerMode = "auto",
    smoothness: PerMode = None,
    weight_reg: float | None = None,
    refit: bool | None = None,
    solver: str = "ao_admm",
    rho: float | None = None,
    mask_weight: float = math.inf,
    n_iter_max: int = 1000,
    tol: float | None = 1e-8,
    linesearch: bool | str = "auto",
    resampled: bool = False,
) -> Settings:
    """Check the options of ``dictionary_parafac`` that steer the solver."""
    check_choice(solver, "solver", ("ao_admm", "paper"))
    check_choice(linesearch, "linesearch", ("auto", True, False))
    if rho is not None:
        rho = _positive(rho, "rho")
    if mask_weight != math.inf:
        mask_weight = _positive(mask_weight, "mask_weight")
    if solver != "paper" and (rho is not None or mask_weight != math.inf):
        raise ValueError('rho and mask_weight belong to solver="paper".')
    if solver == "paper" and weight_reg:
        raise ValueError('solver="paper" has no weight_reg; use solver="ao_admm".')
    powers = read_smoothness(smoothness, inputs)
    settings = Settings(
        l1_reg=expand(l1_reg, inputs, "l1_reg"),
        bands=[
            np.zeros(length, int) if atoms is None else bands_of(atoms.roughness)
            for atoms, length in zip(
                inputs.dictionaries, inputs.data.shape, strict=True
            )
        ],
        resampled=resampled,
        smoothness=[power or 0.0 for power in powers],
        atom_weights=atom_weights(inputs, powers),
        weight_reg=0.0 if weight_reg is None else _amount(weight_reg, "weight_reg"),
        refit=refit is None or bool(check_choice(refit, "refit", (True, False))),
        solver=solver,
        rho=rho,
        mask_weight=mask_weight,
        n_iter_max=check_integer(n_iter_max, "n_iter_max", 0),
        tol=0.0 if tol is None else _amount(tol, "tol"),
    )
    if refit is None and settings.learned and not any(settings.l1_reg):
        # A learned prior shrinks by the right amount, so there is nothing to undo.
        settings = replace(settings, refit=False)
    plain = not settings.penalised and all(d is None for d in inputs.dictionaries)
    if linesearch == "auto" and plain and not settings.tol:
        return replace(settings, extrapolate=None)
    bold = bool(linesearch)
    damps = solver != "paper" and (bold or settings.tol > 0)
    return replace(settings, extrapolate=bold, damps=damps)


def _positive(value: Any, name: str) -> float:
    if _amount(value, name) == 0:
        raise ValueError(f"{name} must be above 0.")
    return float(value)


def in_units(settings: Settings, unit: float, norm: float) -> Settings:
    """Restate the penalties for a gradient of this ``norm``, divided by ``unit``."""
    # Beyond this a penalty removes everything anyway, and might overflow.
    ceiling = math.inf if is_traced(norm) else 1e6 * norm or 1.0
    return replace(
        settings,
        l1_reg=[v if v is None else min(v / unit, ceiling) for v in settings.l1_reg],
        weight_reg=min(settings.weight_reg / unit, ceiling),
    )


def read_modes(modes: Any, inputs: Inputs, name: str) -> set[int]:
    """Resolve an option that names modes, or says True or False of all or of each."""
    order, labels = len(inputs.dictionaries), inputs.labels
    if modes is None or _is_flag(modes):
        return set(range(order if modes else 0))
    if not isinstance(modes := keyed(modes), Mapping):
        modes = (
            [modes] if isinstance(modes, str) or not np.iterable(modes) else list(modes)
        )
    if isinstance(modes, Mapping) or any(map(_is_flag, modes)):
        flags = per_mode(modes, order, labels, name, False)
        if not all(flag is None or _is_flag(flag) or flag in (0, 1) for flag in flags):
            raise TypeError(f"{name} must say True or False of a mode, got {modes!r}.")
        return {mode for mode, flag in enumerate(flags) if flag}
    found = {mode_index(mode, order, labels, name) for mode in modes}
    if len(found) < len(modes) == order and set(modes) <= {0, 1}:
        raise ValueError(
            f"{name} lists modes, but {modes} repeats one. To flag each mode, use True "
            "and False."
        )
    return found


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def is_auto(value: Any) -> bool:
    """Whether an option, which may be an array, is left to the search."""
    return isinstance(value, str) and value == "auto"
