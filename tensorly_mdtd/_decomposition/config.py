"""One checked configuration, from the options of a public call."""

import copy
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias, cast

import numpy as np

from .._backend.arrays import Function
from .._backend.gradients import without_gradient
from .._base.checks import (
    MAX_FITS,
    MAX_SMOOTHNESS,
    check_choice,
    check_integer,
    check_non_negative,
    check_random_state,
)
from .._base.types import Array, ByMode, Mode, Seed
from .._labels.alignment import matched_rows
from .._labels.modes import as_mapping, describe_mode, mode_index, per_mode
from .._model.cp_tensor import DictionaryCPTensor, loss_of
from .._solver.data_term import DataTerm
from .._solver.irls import GeneralTerm
from .._solver.losses import LOSSES
from ..constraints import Constraint
from ..dictionaries._dictionary import get_operator
from ..dictionaries._operators import have_same_atoms
from ..losses import BY_NAME, Loss, resolve_loss
from .constraints import read_constraints
from .inputs import Inputs, check_rank

Auto: TypeAlias = Literal["auto"]
Amount: TypeAlias = float | Literal["auto", "cv"] | None
# One value for the modes that have a dictionary, a list, or {mode: value}.
PerMode: TypeAlias = Amount | ByMode[Amount] | np.ndarray
# Editors offer these names. ``LOSSES`` says which are taken.
LossName: TypeAlias = (
    Literal["squared", "poisson", "huber", "bernoulli", "gamma", "negative_binomial"]
    | str
)
LossLike: TypeAlias = LossName | Loss
NonNegative: TypeAlias = bool | Mode | Iterable[Mode] | ByMode[bool] | None
ConstraintLike: TypeAlias = str | Constraint | Callable[[Array, Any], Array]
Constraints: TypeAlias = ByMode[ConstraintLike | Sequence[ConstraintLike] | None] | None


@dataclass(frozen=True)
class Config:
    """All that one fit needs. The defaults are those of a fit with no regularization.

    Penalties are in the data's units, and a mode that is not listed has none. None
    leaves a hyperparameter to the data.
    """

    inputs: Inputs
    rank: int
    rng: np.random.RandomState
    loss: LossLike = "squared"
    loss_parameter: float | None = None  # a threshold or a dispersion, if it is held
    non_negative: tuple[int, ...] = ()
    constraints: tuple[tuple[int, Constraint], ...] = ()
    symmetric: tuple[int, ...] = ()
    l1_reg: Mapping[int, float | None] = field(default_factory=dict)
    smoothness: Mapping[int, float | None] = field(default_factory=dict)
    weight_reg: float | None = None
    refit: bool | None = None
    cross_validate: bool = False
    init: Any = "auto"  # checked at the fit, once the dictionaries are settled
    n_init: int = 1
    fixed_modes: Collection[int] = ()
    gaps: str = "auto"
    solver: str = "ao_admm"
    rho: float | None = None
    mask_weight: float = math.inf
    n_iter_max: int = 1000
    tol: float = 1e-8
    linesearch: bool | str = "auto"
    on_trial: Callable[[], None] = lambda: None  # as cross-validation goes on
    in_turn: bool = False  # whether a callback must see one start after another
    # Fields of the solver's ``Settings`` that no public option sets.
    overrides: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_model(cls, model: DictionaryCPTensor, inputs: Inputs, rng: Seed = 0) -> Self:
        """A fit with a model's rank, loss, constraints and symmetry."""
        config = cls(inputs, model.rank, check_random_state(rng))
        if (report := model.report) is None:
            return config
        return replace(
            config,
            loss=loss_of(model),
            loss_parameter=report.huber_threshold or report.dispersion,
            non_negative=report.non_negative,
            constraints=report.constraints,
            symmetric=report.symmetric,
        )

    @property
    def term(self) -> type[DataTerm]:
        """The class of the objective's data term."""
        return LOSSES[self.loss] if isinstance(self.loss, str) else GeneralTerm

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is squared error, with no constraint."""
        return self.term.is_quadratic and not (self.non_negative or self.constraints)

    @property
    def whole_modes(self) -> set[int]:
        """The modes of which a subsample must keep every row."""
        return {*self.symmetric, *(mode for mode, _ in self.constraints)}

    def sharing(self, mode: int) -> tuple[int, ...]:
        """The modes that have this one's factor, itself among them."""
        return self.symmetric if mode in self.symmetric else (mode,)

    def exponent(self, mode: int) -> float | None:
        """A mode's ``smoothness``, which is 0 if its atoms have no roughness."""
        return self.smoothness.get(mode, 0) if _has_roughness(self.inputs, mode) else 0

    def without_dictionaries(self, modes: Collection[int]) -> Self:
        """Make these modes plain, and drop the penalties on their codes."""
        modes = {twin for mode in modes for twin in self.sharing(mode)}
        atoms = [
            None if m in modes else d for m, d in enumerate(self.inputs.dictionaries)
        ]
        l1_reg = {m: value for m, value in self.l1_reg.items() if m not in modes}
        return replace(
            self, inputs=replace(self.inputs, dictionaries=atoms), l1_reg=l1_reg
        )


def _amount(value: Any, name: str) -> float:
    return check_non_negative(without_gradient(value, name), name)


def _positive(value: Any, name: str) -> float:
    if _amount(value, name) == 0:
        raise ValueError(f"{name} must be above 0.")
    return float(value)


def _one_of(*choices: Any) -> Callable[[Any, str], Any]:
    return functools.partial(check_choice, choices=choices)


# The options that mean the same for every tensor. None stands for the default.
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "weight_reg": _amount,
    "refit": _one_of(True, False),
    "n_init": functools.partial(check_integer, most=MAX_FITS),
    "gaps": _one_of("auto", "exact", "fill"),
    "solver": _one_of("ao_admm", "paper"),
    "rho": _positive,
    "mask_weight": lambda value, name: (
        value if value == math.inf else _positive(value, name)
    ),
    "n_iter_max": functools.partial(check_integer, minimum=0),
    "tol": lambda value, name: 0.0 if value is None else _amount(value, name),
    "linesearch": _one_of("auto", True, False),
}


def read_config(inputs: Inputs, rank: Any, **options: Any) -> Config:
    """Check options of ``dictionary_parafac``. Those not given keep their defaults."""
    rng = check_random_state(options.get("random_state"))
    config = Config(inputs, check_rank(rank, inputs.data.shape), rng)
    checked = {
        name: check(options[name], name)
        for name, check in _CHECKS.items()
        if options.get(name, getattr(config, name)) is not getattr(config, name)
    }
    l1_reg, smoothness = options.get("l1_reg", "auto"), options.get("smoothness")
    exponents = read_smoothness(
        "auto" if smoothness is None else smoothness, inputs, smoothness is None
    )
    config = replace(
        config,
        **checked,
        l1_reg=dict(enumerate(expand(l1_reg, inputs, "l1_reg"))),
        smoothness=dict(enumerate(exponents)),
        cross_validate=_asks_for_cv(l1_reg),
        non_negative=read_modes(options.get("non_negative"), inputs, "non_negative"),
        fixed_modes=read_modes(options.get("fixed_modes"), inputs, "fixed_modes"),
        init=options.get("init", "auto"),
    )
    config = _with_loss(config, options.get("loss", "squared"))
    config = _with_symmetry(config, options.get("symmetric"))
    if (given := options.get("constraints")) is not None:
        kinds = read_constraints(
            given, config.inputs, config.rank, config.non_negative, config.symmetric
        )
        config = replace(config, non_negative=kinds[0], constraints=kinds[1])
    if config.solver != "paper":
        if config.rho is not None or config.mask_weight != math.inf:
            raise ValueError('rho and mask_weight belong to solver="paper".')
        return config
    if not config.is_least_squares:
        raise ValueError(
            'solver="paper" is for squared error with no constraint. Use the default '
            "solver with loss, non_negative or constraints."
        )
    if config.weight_reg:
        raise ValueError('solver="paper" has no weight_reg; use solver="ao_admm".')
    return replace(config, weight_reg=0.0)


def expand(
    option: PerMode, inputs: Inputs, name: str, refusal: str | None = None
) -> list[float | None]:
    """Give each mode a number, or None where the option leaves it open.

    With a ``refusal``, it may not be left open, and any word raises that error.
    """

    def read(value: Any, name: str) -> float | None:
        if not isinstance(value, str):
            return 0.0 if value is None else _amount(value, name)
        if refusal or value not in ("auto", "cv"):
            raise ValueError(
                refusal or f'{name} must be a number or "auto" or "cv", got {value!r}.'
            )
        return None

    order, labels = len(inputs.dictionaries), inputs.labels
    if isinstance(option, Mapping | list | tuple) or getattr(option, "shape", None):
        values = per_mode(without_gradient(option, name), order, labels, name, 0)
        return [
            read(v, f"{name} for {describe_mode(m, labels)}")
            for m, v in enumerate(values)
        ]
    value = read(option, name)
    return [0.0 if atoms is None else value for atoms in inputs.dictionaries]


def _asks_for_cv(l1_reg: PerMode) -> bool:
    """Whether any threshold is to be chosen on held-out cells."""
    entries: Any = l1_reg.values() if isinstance(l1_reg, Mapping) else l1_reg
    if isinstance(entries, str) or not np.iterable(entries):
        entries = [entries]
    words = {entry for entry in entries if isinstance(entry, str)}
    if words == {"auto", "cv"}:
        raise ValueError('l1_reg cannot mix "auto" and "cv". Use one, and numbers.')
    return "cv" in words


def _has_roughness(inputs: Inputs, mode: int) -> bool:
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
    usable = [_has_roughness(inputs, mode) for mode in range(len(values))]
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


def read_modes(modes: Any, inputs: Inputs, name: str) -> tuple[int, ...]:
    """Resolve an option that names modes, or says True or False of all or of each."""
    order, labels = len(inputs.dictionaries), inputs.labels
    if modes is None or _is_flag(modes):
        return tuple(range(order if modes else 0))
    if not isinstance(modes := as_mapping(modes), Mapping):
        modes = (
            [modes] if isinstance(modes, str) or not np.iterable(modes) else list(modes)
        )
    if isinstance(modes, Mapping) or any(map(_is_flag, modes)):
        flags = per_mode(modes, order, labels, name, False)
        if not all(flag is None or _is_flag(flag) or flag in (0, 1) for flag in flags):
            raise TypeError(f"{name} must say True or False of a mode, got {modes!r}.")
        return tuple(mode for mode, flag in enumerate(flags) if flag)
    found = {mode_index(mode, order, labels, name) for mode in modes}
    if len(found) < len(modes) == order and set(modes) <= {0, 1}:
        raise ValueError(
            f"{name} lists modes, but {modes} repeats one. To flag each mode, use True "
            "and False."
        )
    return tuple(sorted(found))


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def is_auto(value: Any) -> bool:
    """Whether an option, which may be an array, is left to the search."""
    return isinstance(value, str) and value == "auto"


def _with_loss(config: Config, loss: Any) -> Config:
    """Check ``loss``. One with a lower bound makes every mode non-negative."""
    parameter = None
    for name, known in BY_NAME.items():
        if type(loss) is type(known):
            loss, parameter = name, next(iter(vars(loss).values()), None)
    if all(hasattr(loss, name) for name in ("value", "gradient", "curvature")):
        if isinstance(loss, type):
            raise TypeError(f"loss must be an instance, such as {loss.__name__}().")
        if (bound := getattr(loss, "lower_bound", -math.inf)) not in (0, -math.inf):
            raise ValueError(f"The lower_bound of loss must be 0 or -inf, not {bound}.")
        # Compiled code and the model hold the loss, so later edits must not reach it.
        loss = copy.copy(loss)
    else:
        check_choice(loss, "loss", tuple(BY_NAME))
    if getattr(resolve_loss(loss), "lower_bound", None) == 0:
        config = replace(config, non_negative=read_modes(True, config.inputs, "loss"))
    return replace(
        config,
        loss=loss,
        loss_parameter=None if parameter is None else float(parameter),
    )


def _with_symmetry(config: Config, given: Any) -> Config:
    """Check ``symmetric``. What one of its modes is given applies to them all."""
    inputs = config.inputs
    if not (modes := read_symmetric(given, inputs)):
        return config
    if config.solver == "paper" or 0 < len(set(modes) & set(config.fixed_modes)) < len(
        modes
    ):
        raise ValueError(
            'symmetric cannot go with solver="paper", nor fix only some of its modes.'
        )
    coded = [(m, atoms) for m in modes if (atoms := inputs.dictionaries[m]) is not None]
    first, atoms = coded[0] if coded else (modes[0], None)
    if atoms and not all(
        have_same_atoms(get_operator(atoms), get_operator(a)) for _, a in coded
    ):
        raise ValueError(
            "The symmetric modes have different dictionaries. Give just one."
        )
    if len({config.l1_reg[mode] for mode in modes} - {0}) > 1:
        raise ValueError(
            "The symmetric modes have different values of l1_reg. Give one."
        )
    first = next((mode for mode in modes if config.l1_reg[mode] != 0), first)
    inputs = inputs.with_dictionary(modes, atoms)

    def spread(chosen: Collection[int]) -> frozenset[int]:
        return frozenset({*chosen, *modes} if set(chosen) & set(modes) else chosen)

    return replace(
        config,
        inputs=replace(
            inputs,
            auto_modes=spread(inputs.auto_modes),
            spline_modes=spread(inputs.spline_modes),
        ),
        l1_reg={**config.l1_reg, **dict.fromkeys(modes, config.l1_reg[first])},
        smoothness={
            **config.smoothness,
            **dict.fromkeys(modes, config.smoothness[first]),
        },
        non_negative=tuple(sorted(spread(config.non_negative))),
        symmetric=modes,
    )


def read_symmetric(given: Any, inputs: Inputs) -> tuple[int, ...]:
    """The modes that share a factor. They must list the same things in one order."""
    modes = read_modes(given, inputs, "symmetric")
    if len(modes) == 1:
        raise ValueError(f"symmetric must name two modes or more, got {given!r}.")
    for pair in itertools.pairwise(modes):
        named = " and ".join(describe_mode(mode, inputs.labels) for mode in pair)
        if len(lengths := {inputs.data.shape[mode] for mode in pair}) > 1:
            raise ValueError(
                f"symmetric needs equal lengths, but {named} have {sorted(lengths)}. "
                "For an edge list, pass same_labels to tensor_from_table."
            )
        ours, theirs = map(inputs.coordinates, pair)
        if ours is not None and theirs is not None:
            rows = matched_rows(
                ours,
                theirs,
                f"the symmetric {named}",
                bool(inputs.labels and inputs.labels.from_frame),
            )
            if rows is not None and np.any(np.diff(rows) != 1):
                raise ValueError(
                    f"The symmetric {named} list their labels in different orders. "
                    "Sort both."
                )
    return modes


# Keywords of TensorLy's parafac: each one's default, and what to use instead.
_COUNTERPARTS = {
    "svd": ("truncated_svd", 'init="svd", which always takes a randomised sketch'),
    "orthogonalise": (False, 'constraints={mode: "orthogonal"}'),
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
