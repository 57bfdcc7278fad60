"""The ``init`` option: a model supplied by the user, or the name of a start."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._backend.arrays import Tensor, epsilon, ones, to_backend, to_numpy
from .._backend.gradients import without_gradient
from .._backend.tracing import detach, is_live, leaves
from .._base.checks import check_choice, warn
from .._base.types import TensorLike
from .._labels.alignment import matched_rows, paired_axes, positions_of
from .._labels.containers import labels_of
from .._labels.modes import Labels, describe_mode
from .._labels.unwrapping import read_with_nan
from .._model.cp_tensor import DictionaryCPTensor
from .._solver.coding import analyse_dictionary
from .._solver.initialization import STARTS
from ..dictionaries._dictionary import get_operator
from ..dictionaries._operators import have_same_atoms
from .config import Config
from .inputs import Inputs

CPLike: TypeAlias = CPTensor | tuple[TensorLike | None, Sequence[TensorLike]]


class GivenStart(NamedTuple):
    """A user's start, with codes for the dictionaries as they were given.

    It is in NumPy, unless a gradient or a trace passes through it.
    """

    weights: Tensor
    factors: list[Tensor]
    codes: list[Tensor]
    warm: bool


class WarmStart(NamedTuple):
    """As ``init``, an earlier fit to the same slices, with any atoms."""

    model: DictionaryCPTensor


def read_init(config: Config) -> GivenStart | str:
    """Check ``init`` against the tensor, the rank and the fixed modes.

    A fit that converges depends on it only through those modes.
    """
    init, inputs, rank, fixed = (
        config.init,
        config.inputs,
        config.rank,
        config.fixed_modes,
    )
    if isinstance(init, WarmStart):
        parts = init.model.weights, *init.model.factors
        weights, *factors = (to_numpy(part).astype(float) for part in parts)
        codes = _codes(factors, _known_codes(init.model, inputs), inputs)
        return GivenStart(weights, factors, codes, warm=True)
    if isinstance(init, str):
        return check_choice(init, "init", STARTS)
    if live := live_parts(init):
        if fixed or inputs.data.context.is_numpy:
            without_gradient(live[0], "init")
        elif not config.tol:
            return _live_start(init, inputs, rank)
    free = sorted(set(range(len(inputs.dictionaries))) - {*fixed})
    weights, factors = _read_arrays(init, inputs, "init", free[:1] if fixed else ())
    new = [m for m in free if len(factors[m]) != inputs.data.shape[m]]
    for mode in new:
        # The first sweep replaces this factor, so each new slice starts as a usual one.
        usual = np.abs(factors[mode]).mean(axis=0)
        factors[mode] = np.tile(usual, (inputs.data.shape[mode], 1))
    orders = _row_orders(init, inputs.labels, "init", free, new)
    factors = _in_order(factors, orders)
    if len(weights) != rank:
        raise ValueError(f"init has rank {len(weights)}, but rank is {rank}.")
    known = _known_codes(None if orders or new else init, inputs)
    codes = _codes(factors, known, inputs, fixed)
    for mode in fixed:
        if not factors[mode].any(axis=0).all():
            raise ValueError(f"init has a zero column in mode {mode}, which is fixed.")
        if mode in config.non_negative and factors[mode].min() < 0:
            raise ValueError(
                f"init has negative entries in mode {mode}, which is both fixed and "
                "non-negative."
            )
    warm = isinstance(init, DictionaryCPTensor) and all(c is not None for c in known)
    return GivenStart(weights, factors, codes, warm)


def live_parts(init: Any) -> list[Tensor]:
    """The arrays of a start that are traced, or track gradients."""
    parts = (init.weights, init.factors) if isinstance(init, CPTensor) else init
    return [part for part in leaves(parts) if is_live(part)]


def _live_start(init: Any, inputs: Inputs, rank: int) -> GivenStart:
    """Take a start whose values must stay on their backend."""
    context, (weights, factors) = inputs.data.context, _parts_of(init)
    convert = functools.partial(to_backend, context=context)
    weights = ones((rank,), context) if weights is None else convert(weights)
    factors, shape = list(map(convert, factors)), inputs.data.shape
    if [tuple(part.shape) for part in (weights, *factors)] != [
        (rank,),
        *((n, rank) for n in shape),
    ]:
        raise ValueError(f"init does not fit a tensor of shape {shape} at rank {rank}.")
    known, codes = _known_codes(init, inputs, convert), []
    for code, factor, atoms in zip(known, factors, inputs.dictionaries, strict=True):
        if code is None and atoms is not None:
            coding, norms, _ = analyse_dictionary(atoms)
            code = coding.on(convert).encode(factor) / convert(norms[:, None])
        codes.append(factor if code is None else code)
    return GivenStart(weights, factors, codes, all(c is not None for c in known))


def read_cp(
    model: Any, inputs: Inputs, name: str
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Copy a CP model of the tensor's shape to NumPy, matching rows by label."""
    weights, factors = _read_arrays(model, inputs, name)
    return weights, _in_order(factors, _row_orders(model, inputs.labels, name))


def _in_order(
    factors: list[np.ndarray], orders: dict[int, np.ndarray]
) -> list[np.ndarray]:
    return [factor[orders.get(m, slice(None))] for m, factor in enumerate(factors)]


def _read_arrays(
    model: Any, inputs: Inputs, name: str, any_length: Collection[int] = ()
) -> tuple[np.ndarray, list[np.ndarray]]:
    try:
        scales, given = _parts_of(model)
        arrays = [read_with_nan(detach(factor), name) for factor in given]
        arrays = [a[:, None] if a.ndim == 1 else a for a in arrays]  # of rank 1
        rank = arrays[0].shape[1]
    except (TypeError, ValueError, IndexError):
        raise TypeError(
            f"{name} must be a CPTensor or a (weights, factors) pair."
        ) from None
    scaled = np.ones(rank) if scales is None else read_with_nan(detach(scales), name)
    arrays.append(np.atleast_1d(scaled))
    if any(
        array.dtype.kind not in "biuf" or not np.isfinite(array).all()
        for array in arrays
    ):
        raise ValueError(f"{name} must hold finite real numbers.")
    *factors, weights = (array.astype(float) for array in arrays)
    shapes = [factor.shape for factor in factors]
    lengths = dict(enumerate(inputs.data.shape))
    lengths |= {m: len(f) for m, f in enumerate(factors) if m in any_length and len(f)}
    if shapes != [(n, rank) for n in lengths.values()] or weights.shape != (rank,):
        raise ValueError(
            f"{name} has factors of shapes {shapes} and weights of shape "
            f"{weights.shape}, which do not fit a tensor of shape {inputs.data.shape}."
        )
    *columns, entries = _component_orders([*given, scales], name)
    return weights[entries], [f[:, c] for f, c in zip(factors, columns, strict=True)]


def _known_codes(
    init: Any,
    inputs: Inputs,
    convert: Callable[[Tensor], Tensor] = lambda code: to_numpy(code).astype(float),
) -> list[Tensor | None]:
    """The codes that ``init`` already has for these dictionaries."""
    known: list[np.ndarray | None] = [None] * len(inputs.dictionaries)
    if not isinstance(init, DictionaryCPTensor):
        return known
    try:
        codes = init.codes
    except ValueError:  # its factors were edited, so they are all there is
        return known
    for mode, (ours, theirs) in enumerate(
        zip(inputs.dictionaries, init.dictionaries, strict=True)
    ):
        if ours is theirs or (
            ours
            and theirs
            and have_same_atoms(get_operator(ours), get_operator(theirs))
        ):
            known[mode] = convert(codes[mode])
    return known


def _codes(
    factors: list[np.ndarray],
    known: list[Any],
    inputs: Inputs,
    fixed: Collection[int] = (),
) -> list[np.ndarray]:
    """Encode the factors whose codes are not ``known``."""
    return [
        _encode(factor, mode, inputs, mode in fixed) if code is None else code
        for mode, (factor, code) in enumerate(zip(factors, known, strict=True))
    ]


def _encode(factor: np.ndarray, mode: int, inputs: Inputs, fixed: bool) -> np.ndarray:
    if (dictionary := inputs.dictionaries[mode]) is None:
        return factor
    coding, norms, _ = analyse_dictionary(dictionary)
    codes, peaks = coding.encode(factor), np.abs(factor).max(axis=0)
    if fixed:
        codes[np.abs(codes) < 1e-12 * peaks] = 0
        slack = epsilon(inputs.data.context) ** 0.5 * peaks
        if np.any(np.abs(coding.atoms.matmat(codes) - factor) > slack):
            raise ValueError(
                f"{describe_mode(mode, inputs.labels).capitalize()} is fixed, but its "
                "factor in init is not a combination of its dictionary's atoms. Use "
                "None as that mode's dictionary."
            )
    return codes / norms[:, None]


def _row_orders(
    model: Any,
    ours: Labels | None,
    name: str,
    guesses: Collection[int] = (),
    new: Collection[int] = (),
) -> dict[int, np.ndarray]:
    """For each mode where a model's labels are in another order, the rows to take.

    The modes in ``guesses`` only start a fit. For them, a frame's labels may differ,
    as they do when a window moves on. Those in ``new`` are not matched at all.
    """
    orders = {}
    for mode, (given, loose) in enumerate(_row_labels(model, ours, name)):
        if given is None or mode in new:
            continue
        wanted = None if ours is None else ours.coords[mode]
        if wanted is None and not loose:
            continue
        what = f"{name} and of {describe_mode(mode, ours)}"
        try:
            rows = matched_rows(
                np.arange(len(given)) if wanted is None else wanted, given, what, loose
            )
        except ValueError:
            if not loose or mode not in guesses:
                raise
            warn(f"The labels of {what} differ, so they are matched by position.")
            continue
        if rows is not None and np.any(np.diff(rows) != 1):
            orders[mode] = rows
    return orders


def _row_labels(
    model: Any, ours: Labels | None, name: str
) -> list[tuple[np.ndarray | None, bool]]:
    """Each factor's labels, and whether they are to be matched loosely."""
    if (theirs := getattr(model, "labels", None)) is None:
        found = map(labels_of, _parts_of(model)[1])
        return [(None if own is None else own.coords[0], True) for own in found]
    if ours is None:
        return []
    loose = theirs.from_frame or ours.from_frame
    if theirs.dims != ours.dims and not (
        loose and paired_axes(theirs, ours, name) == tuple(range(len(ours.dims)))
    ):
        raise ValueError(
            f"{name} has the dimensions {theirs.dims}, but the tensor has {ours.dims}. "
            "Transpose or rename the tensor."
        )
    return [
        (None if wanted is None else given, loose)
        for given, wanted in zip(theirs.coords, ours.coords, strict=True)
    ]


def _parts_of(model: Any) -> tuple[Any, Sequence[Any]]:
    """The weights and factors of a CP model, TensorLy's or pyttb's."""
    if hasattr(model, "factor_matrices"):
        return model.weights, model.factor_matrices
    weights, factors = model
    # TensorLy's sparse parafac returns these small arrays in sparse form.
    parts = [p.todense() if hasattr(p, "todense") else p for p in (weights, *factors)]
    return parts[0], parts[1:]


def _component_orders(parts: Sequence[Any], name: str) -> list[np.ndarray | slice]:
    """For each factor, and the weights, the order that lines their components up."""
    found = [None if own is None else own.coords[-1] for own in map(labels_of, parts)]
    if np.ndim(parts[0]) == 1:  # vectors, whose labels are their rows'
        return [slice(None)] * len(parts)
    known = [names for names in found if names is not None]
    # Parts that name their components differently are only numbered in their own ways.
    if len({frozenset(names) for names in known}) != 1 or all(
        np.array_equal(names, known[0]) for names in known
    ):
        return [slice(None)] * len(parts)
    wanted = known[0]
    if set(wanted) == set(range(len(wanted))):
        wanted = np.arange(len(wanted))
    elif len(known) < sum(part is not None for part in parts):
        raise ValueError(
            f"The parts of {name} list its components in different orders, and some "
            "have no labels. Give them all the same order."
        )
    what = f"the components of {name}"
    return [slice(None) if c is None else positions_of(wanted, c, what) for c in found]
