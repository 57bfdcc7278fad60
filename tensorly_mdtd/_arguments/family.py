"""The ``loss``, ``non_negative`` and ``constraints`` options: the kind of model."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._api.checks import check_choice
from .._api.types import Array, ByMode, Mode
from .._backend.arrays import epsilon, to_backend, to_numpy
from .._backend.tracing import is_traced
from .._containers.labels import describe_mode, per_mode
from .._model import DictionaryCPTensor
from .._solver.losses import LOSSES, NAMES, DataTerm, GeneralTerm
from .._solver.restriction import users_call
from ..constraints import Constraint
from ..constraints import NonNegative as NonNegativity
from ..losses import Loss
from .inputs import Inputs
from .options import read_modes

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
