"""Check a fit's options, and put them in the solver's terms."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import numpy as np

from .._backend.arrays import Function, epsilon, to_backend, to_numpy
from .._backend.gradients import without_gradient
from .._backend.tracing import is_traced
from .._base.checks import (
    MAX_SMOOTHNESS,
    check_choice,
    check_integer,
    check_non_negative,
)
from .._base.types import Array, ByMode, Mode
from .._labels.modes import as_mapping, describe_mode, mode_index, per_mode
from .._model.cp_tensor import DictionaryCPTensor
from .._solver.data_term import DataTerm
from .._solver.losses import LOSSES, NAMES, GeneralTerm
from .._solver.prior import bands_of
from .._solver.splitting import users_call
from .._solver.state import Settings
from ..constraints import Constraint
from ..constraints import NonNegative as NonNegativity
from ..losses import Loss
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
    if not isinstance(modes := as_mapping(modes), Mapping):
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


# Editors offer these names. ``LOSSES`` says which are taken.
LossName: TypeAlias = Literal["squared", "poisson", "huber"] | str
LossLike: TypeAlias = LossName | Loss
NonNegative: TypeAlias = bool | Mode | Iterable[Mode] | ByMode[bool] | None
ConstraintLike: TypeAlias = str | Constraint | Callable[[Array, Any], Array]
Constraints: TypeAlias = ByMode[ConstraintLike | Sequence[ConstraintLike] | None] | None


class Family(NamedTuple):
    """A loss, the modes whose factors are non-negative, and any other constraints."""

    loss: LossLike = "squared"
    non_negative: tuple[int, ...] = ()
    huber_threshold: float | None = None  # None follows the noise
    constraints: tuple[tuple[int, Constraint], ...] = ()

    @property
    def kind(self) -> type[DataTerm]:
        """The class of the loss's term."""
        return LOSSES[self.loss] if isinstance(self.loss, str) else GeneralTerm

    @property
    def constrained(self) -> set[int]:
        """The modes that have any constraint."""
        return {*self.non_negative, *(mode for mode, _ in self.constraints)}

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is squared error, with no constraint."""
        return self.kind.is_quadratic and not self.constrained


def family_of(model: DictionaryCPTensor) -> Family:
    """The family that a model was fitted in, with its threshold held."""
    if (report := model.report) is None:
        return Family()
    if isinstance(report.loss, str) and report.loss not in LOSSES:
        raise ValueError(
            "The model was fitted with a loss of your own, which a file does not hold. "
            "Give it back: model.report = dataclasses.replace(model.report, loss=...)."
        )
    return Family(
        report.loss, report.non_negative, report.huber_threshold, report.constraints
    )


def read_family(loss: Any, non_negative: Any, inputs: Inputs) -> Family:
    """Check both options. A loss with a lower bound makes every mode non-negative."""
    every, threshold = set(range(len(inputs.dictionaries))), None
    modes = read_modes(non_negative, inputs, "non_negative")
    if type(loss) in NAMES:
        loss, threshold = NAMES[type(loss)], getattr(loss, "threshold", None)
    if all(hasattr(loss, name) for name in ("value", "gradient", "curvature")):
        if isinstance(loss, type):
            raise TypeError(f"loss must be an instance, such as {loss.__name__}().")
        if (bound := getattr(loss, "lower_bound", -math.inf)) not in (0, -math.inf):
            raise ValueError(f"The lower_bound of loss must be 0 or -inf, not {bound}.")
        # Compiled code and the model hold the loss, so later edits must not reach it.
        return Family(copy.copy(loss), tuple(sorted(modes if bound else every)))
    check_choice(loss, "loss", tuple(LOSSES))
    modes = every if LOSSES[loss].models_rates else modes
    return Family(loss, tuple(sorted(modes)), threshold and float(threshold))


class _Function(Constraint):
    def __init__(self, function: Callable[[Array, Any], Array]) -> None:
        self.function = function

    def prox(self, x: Array, step: Array | float) -> Array:
        return self.function(x, step)


def with_constraints(family: Family, given: Any, inputs: Inputs, rank: int) -> Family:
    """Check the ``constraints`` option, and add it to a family."""
    if given is None:
        return family
    entries = per_mode(
        given, len(inputs.dictionaries), inputs.labels, "constraints", None
    )
    positive, found = set(family.non_negative), []
    for mode, entry in enumerate(entries):
        name = f"constraints for {describe_mode(mode, inputs.labels)}"
        for item in entry if isinstance(entry, list | tuple) else [entry]:
            if isinstance(item, str) or type(item) is NonNegativity:
                if isinstance(item, str):
                    check_choice(item, name, ("non_negative",))
                positive.add(mode)
            elif item is not None:
                found.append((mode, _checked(item, name, inputs, (mode, rank))))
    return family._replace(
        non_negative=tuple(sorted(positive)), constraints=tuple(found)
    )


def _checked(
    item: Any, name: str, inputs: Inputs, place: tuple[int, int]
) -> Constraint:
    """Try a constraint on a random factor, and on a multiple of it."""
    if isinstance(item, type) or not (hasattr(item, "prox") or callable(item)):
        raise TypeError(
            f"{name} must be a name, an instance of Constraint or a function "
            f"prox(factor, step); got {item!r}."
        )
    constraint = copy.copy(item) if hasattr(item, "prox") else _Function(item)
    shape, context = (inputs.data.shape[place[0]], place[1]), inputs.data.context
    probe, results = np.random.RandomState(0).standard_normal(shape), []
    for scale in (1 / 8, 64.0):
        result = users_call(constraint.prox, to_backend(scale * probe, context), scale)
        if tuple(getattr(result, "shape", ())) != shape:
            raise ValueError(
                f"The prox of {name} must return an array of shape {shape}."
            )
        if is_traced(result):
            return constraint
        results.append(to_numpy(result) / scale)
    if not np.allclose(results[0], results[1], rtol=0, atol=epsilon(context) ** 0.3):
        raise ValueError(
            f"The prox of {name} depends on the factor's scale, which a model's other "
            "factors can take up. So bounds such as [0, 1], or a simplex, mean no more "
            'than "non_negative". A penalty must grow in proportion to each column.'
        )
    return constraint


# Each one's default, which asks for nothing, and what to use instead.
_COUNTERPARTS = {
    "svd": ("truncated_svd", 'init="svd", which always takes a randomised sketch'),
    "orthogonalise": (False, "n_init, to try more starts if components merge"),
    "sparsity": (None, 'loss="huber", and then find_outliers'),
    "l2_reg": (0, "weight_reg, with refit=False"),
    "cvg_criterion": ("abs_rec_error", "tol, or a callback for a rule of your own"),
    "svd_mask_repeats": (5, "n_init, to try more starts on data with gaps"),
    "nn_modes": (None, "non_negative"),
}


def naming_counterparts(function: Function) -> Function:
    """Let those keywords pass at their defaults, and else refuse them with advice."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        for name in sorted(kwargs.keys() & _COUNTERPARTS.keys()):
            default, counterpart = _COUNTERPARTS[name]
            if kwargs.pop(name) != default:
                raise TypeError(
                    f"TensorLy's {name} is not taken here. Use {counterpart}."
                )
        return function(*args, **kwargs)

    # TensorLy reads defaults with getfullargspec, which does not look through wrappers.
    vars(call)["__signature__"] = inspect.signature(function)
    return cast(Function, call)
