"""The fitted model: a CP tensor that also holds its sparse description."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._backend.algebra import product
from .._backend.arrays import (
    Function,
    Tensor,
    convert_like,
    float_dtype,
    full_precision,
    namespace,
    on_backend_of,
    to_device_of,
    to_numpy,
)
from .._backend.resources import check_memory
from .._backend.tracing import is_live, is_traced
from .._base.checks import check_coords, check_integer
from .._base.types import Array, Mode, Shaped, TensorLike
from .._labels.containers import attach_labels
from .._labels.modes import Labels, mode_index
from ..constraints import Constraint
from ..dictionaries import Dictionary
from ..losses import BY_NAME, Loss, resolve_loss
from .curves import curves_at
from .summary import Summary, summarize

_ENTRIES_PER_BLOCK = 2**20  # of the rows gathered from each factor: 8 MB
_ROUND_OFF = 1e3  # in units of a dtype's epsilon
_EDITED = (
    "{} was changed in place, so the codes no longer describe this model. "
    "Edit model.cp_copy() instead, or pass copy=True to TensorLy's function."
)


@dataclass(frozen=True)
class FitReport:
    """How a fit went, and the penalties that it used.

    Attributes
    ----------
    stop_reason : {"converged", "n_iter_max", "callback", "edited"}
        Why the sweeps ended; or that the model has been changed since.
    errors : tuple of float
        Relative error on the observed cells after each sweep.
    objective : tuple of float
        The objective after each sweep, with that sweep's penalty. Refit sweeps
        have none, so theirs is the loss.
    n_ramp, n_refit : int
        How many of the first sweeps had a penalty that was still being raised or
        learned, and how many of the last were the refit.
    l1_reg, smoothness : tuple of float
        Each mode's final threshold, in the data's units, and smoothness.
    learned : tuple of int
        The modes whose penalties ``"auto"`` learned, one for each coefficient. Their
        ``l1_reg`` is the one threshold that noise alone would not pass.
    weight_reg : float
        The penalty on the sum of the weights.
    loss : str or losses.Loss
        The loss that was minimized. Read from a file, one of your own is ``"custom"``.
    losses : tuple of float
        Its value after each sweep, with no penalty. The Poisson loss is half the
        deviance, ``sum(x log(x / m) - x + m)``.
    non_negative : tuple of int
        The modes whose factors were held non-negative.
    huber_threshold : float or None
        Where Huber's loss turns from a parabola into a line, in the data's units.
    dispersion : float or None
        The ``d`` in a cell's variance: ``d m^2`` under the gamma loss, and
        ``m + d m^2`` under the negative binomial.
    constraints : tuple of (int, Constraint)
        The other constraints, each with its mode. A file holds only the built-in ones.
    symmetric : tuple of int
        The modes that share one factor.
    damping : float
        The regularization that kept components on the data's scale, or 0 if none was
        needed. It multiplies half the sum of their squared norms (a ridge penalty) or,
        under the Poisson loss, the sum of their cells, and is part of ``objective``.
    degenerate : tuple of int
        The components that cancel each other, if they were damped or are too large.
    holdout_error, plain_holdout_error : float or None
        With ``l1_reg="cv"``, the error on held-out cells of the chosen penalties, and
        of plain CP. It is the root of twice the mean loss: for squared error, the RMSE.

    Examples
    --------
    >>> FitReport("converged", errors=(0.2, 0.1), objective=(2.0, 0.5)).n_iter
    2
    """

    stop_reason: str
    errors: tuple[float, ...] = ()
    objective: tuple[float, ...] = ()
    n_ramp: int = 0
    n_refit: int = 0
    l1_reg: tuple[float, ...] = ()
    smoothness: tuple[float, ...] = ()
    weight_reg: float = 0.0
    loss: str | Loss = "squared"
    losses: tuple[float, ...] = ()
    non_negative: tuple[int, ...] = ()
    huber_threshold: float | None = None
    damping: float = 0.0
    degenerate: tuple[int, ...] = ()
    holdout_error: float | None = None
    plain_holdout_error: float | None = None
    learned: tuple[int, ...] = ()
    constraints: tuple[tuple[int, Constraint], ...] = ()
    dispersion: float | None = None
    symmetric: tuple[int, ...] = ()

    @property
    def n_iter(self) -> int:
        """The number of sweeps."""
        return len(self.errors)


def _on_own_backend(method: Function) -> Function:
    """TensorLy's methods compute on the active backend, which may be another by now."""

    @functools.wraps(method)
    def call(model: CPTensor, *args: Any, **kwargs: Any) -> Any:
        with on_backend_of(model.factors[0]):
            return method(model, *args, **kwargs)

    return cast(Function, full_precision(call))


class DictionaryCPTensor(CPTensor):
    """A ``CPTensor`` whose factors are sparse codes over dictionaries.

    A fit returns unit-norm factor columns and weights in descending order. In
    every mode but the first, a column's largest entry in magnitude is positive
    (the earliest, if several are within 0.1%); the first mode takes the sign that
    remains. Constrained and symmetric modes are passed over for that. If symmetric
    modes are all that is left, the weights take the sign.

    Parameters
    ----------
    weights : tensor of shape (rank,)
        The size of each component.
    codes : list of tensors of shape (n_atoms, rank)
        One per mode. On a plain mode the code is the factor.
    dictionaries : list of Dictionary or None
        One per mode, each of shape (length, n_atoms).
    factors : list of tensors of shape (length, rank), optional
        ``dictionaries[i] @ codes[i]``, where that is already known.
    report : FitReport, optional
        How the fit went.
    labels : optional
        The ``dims`` and ``coords`` of a labelled tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd.dictionaries import dct
    >>> codes = [np.array([[1.0], [0.0]]), np.array([[0.6], [0.8]])]
    >>> model = DictionaryCPTensor(np.array([10.0]), codes, [dct(4, 2), None])
    >>> model
    DictionaryCPTensor(shape=(4, 2), rank=1, nnz=3, dictionaries=[dct, None])
    >>> model.values_at([[0, 3], [0, 1]])
    array([3., 4.])
    """

    weights: Array
    factors: list[Array]
    rank: int

    to_tensor = _on_own_backend(CPTensor.to_tensor)
    to_vec = _on_own_backend(CPTensor.to_vec)
    to_unfolded = _on_own_backend(CPTensor.to_unfolded)
    norm = _on_own_backend(CPTensor.norm)

    @full_precision
    def __init__(
        self,
        weights: Shaped,
        codes: Sequence[Shaped],
        dictionaries: Sequence[Dictionary | TensorLike | None],
        *,
        factors: Sequence[Shaped] | None = None,
        report: FitReport | None = None,
        labels: Labels | None = None,
    ) -> None:
        self.dictionaries = [
            atoms
            if atoms is None or isinstance(atoms, Dictionary)
            else Dictionary(atoms)
            for atoms in dictionaries
        ]
        if factors is None:
            factors = [
                code if atoms is None else atoms @ code
                for atoms, code in zip(self.dictionaries, codes, strict=True)
            ]
            for mode in report.non_negative if report else ():
                factors[mode] = _clip_round_off(factors[mode])
        self._labels: Labels | None = None  # read as TensorLy sets the shape
        with on_backend_of(factors[0]):
            super().__init__((weights, list(factors)))
        self._codes: list[Tensor] = list(codes)
        self._report, self._labels = report, labels
        # TensorLy edits models in place. Codes, labels and report notice that by these.
        self._original_weights = _snapshot(self.weights)
        self._original_factors = [_snapshot(factor) for factor in factors]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that the model stands for."""
        return self._shape

    @shape.setter
    def shape(self, shape: tuple[int, ...]) -> None:
        # TensorLy sets this after a mode product, which may have mixed a factor's rows.
        self._shape = shape
        if (labels := self.labels) is not None:
            mixed = [m for m in range(len(shape)) if self._scales(m) is None]
            self._labels = labels.without(mixed)

    @property
    def labels(self) -> Labels | None:
        """The ``dims`` and ``coords``, less any that an edit in place has outdated."""
        if self._labels is None or len(self.factors) != len(self._codes):
            return None
        pairs = enumerate(zip(self._labels.coords, self.factors, strict=False))
        return self._labels.without(
            [m for m, (c, f) in pairs if c is not None and len(c) != len(f)]
        )

    @labels.setter
    def labels(self, labels: Labels | None) -> None:
        self._labels = labels

    @property
    def report(self) -> FitReport | None:
        """How the fit went. Once an edit has changed the tensor, only its settings."""
        if (report := self._report) is None or len(self.factors) != len(self._codes):
            return None
        if self._is_same_tensor():
            return report
        positive = (m for m in report.non_negative if float(self.factors[m].min()) >= 0)
        return replace(
            report,
            stop_reason="edited",
            errors=(),
            objective=(),
            losses=(),
            n_ramp=0,
            non_negative=tuple(positive),
            constraints=(),
            symmetric=(),
            degenerate=(),
            holdout_error=None,
            plain_holdout_error=None,
        )

    @report.setter
    def report(self, report: FitReport | None) -> None:
        self._report = report

    @property
    def codes(self) -> list[Array]:
        """Per mode, the matrix with ``factors[i] == dictionaries[i] @ codes[i]``.

        Codes follow in-place changes to the scale or sign of factor columns.
        After any other change they no longer exist, and this raises ValueError.
        """
        if len(self.factors) != len(self._codes):
            raise ValueError(_EDITED.format("The number of modes"))
        codes = list(self._codes)
        for mode, code in enumerate(codes):
            if self.dictionaries[mode] is None:
                codes[mode] = self.factors[mode]
            elif (scales := self._scales(mode)) is None:
                raise ValueError(_EDITED.format(f"The factor of mode {mode}"))
            elif np.any(scales != 1):
                codes[mode] = code * convert_like(scales, code)
        return codes

    def _scales(self, mode: int) -> np.ndarray | None:
        """What a factor's columns have been multiplied by; None after another edit."""
        given, original = self.factors[mode], self._original_factors[mode]
        if given is original or np.array_equal(factor := to_numpy(given), original):
            return np.ones(original.shape[1])
        if factor.shape != original.shape:
            return None
        energy = np.sum(original**2, axis=0)
        scales = np.sum(factor * original, axis=0) / np.where(energy, energy, 1)
        slack = _tolerance(original) * np.abs(factor).max(axis=0)
        return scales if np.all(np.abs(factor - original * scales) <= slack) else None

    def _is_same_tensor(self) -> bool:
        """Whether edits have at most moved scale between the factors and weights."""
        if is_traced(original := self._original_weights):
            return True
        weights = to_numpy(self.weights)
        for scales in map(self._scales, range(len(self.factors))):
            if scales is None or scales.shape != weights.shape:
                return False
            weights = weights * scales
        return np.allclose(weights, original, _tolerance(original), 0, equal_nan=True)

    @property
    def nnz(self) -> int:
        """The number of non-zero code entries, over all modes."""
        return sum(int(np.count_nonzero(to_numpy(code))) for code in self.codes)

    @property
    def converged(self) -> bool:
        """Whether the fit settled within ``tol``; ``report`` has the details."""
        return self.report is not None and self.report.stop_reason == "converged"

    @property
    def n_iter(self) -> int:
        """The number of sweeps that the fit took."""
        return 0 if self.report is None else self.report.n_iter

    def predict(self) -> Array:
        """Give the expected value of every cell.

        This differs from ``to_tensor`` where the loss has a link: for ``"bernoulli"``
        it gives probabilities, and not log-odds.

        Returns
        -------
        tensor of shape (I_1, ..., I_N)
            If the model has labels, in the type of the tensor that was fitted.

        Examples
        --------
        >>> import numpy as np
        >>> report = FitReport("converged", loss="bernoulli")
        >>> codes = [np.array([[0.0], [1.0]]), np.ones((1, 1))]
        >>> model = DictionaryCPTensor(np.log([3.0]), codes, [None] * 2, report=report)
        >>> model.predict().ravel()
        array([0.5 , 0.75])
        """
        n_cells, shape = float(np.prod(self.shape, dtype=float)), tuple(self.shape)
        check_memory(16 * n_cells, f"A tensor of shape {shape}", "Use values_at.")
        return expected_values(self, self.to_tensor(), self.labels)

    def values_at(self, coords: TensorLike) -> Array:
        """Evaluate the model at chosen cells, without building the full tensor.

        Parameters
        ----------
        coords : integer array_like of shape (order, n)
            One column of indices per cell, like ``sparse.COO.coords``.

        Returns
        -------
        tensor of shape (n,)
        """
        cells = check_coords(to_numpy(coords), [f.shape[0] for f in self.factors])
        return cp_values_at(self.weights, self.factors, cells)

    @full_precision
    def factor_at(self, mode: Mode, positions: TensorLike) -> Array:
        """Evaluate a factor at any coordinates, between the fitted ones too.

        The mode needs spline, cosine or Fourier atoms. Fourier curves repeat beyond
        the fitted range. The others are held level a little past it, with a warning.

        Parameters
        ----------
        mode : int or str
            The mode, by number or name.
        positions : array_like of shape (n,)
            Numbers, dates or durations, like the mode's coordinates. If it has none,
            those that its splines were built on, or else row numbers.

        Returns
        -------
        tensor of shape (n, rank)
            On the scale of ``factors[mode]``.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorly_mdtd.dictionaries import spline
        >>> codes = [np.array([[0.0], [1.0]]), np.ones((1, 1))]
        >>> model = DictionaryCPTensor(np.ones(1), codes, [spline([0, 8], 2, 1), None])
        >>> model.factor_at(0, [2, 4]).ravel()
        array([0.25, 0.5 ])
        """
        mode = mode_index(mode, len(self.factors), self.labels, "mode")
        code = to_numpy(self.codes[mode]).astype(float)
        curves = curves_at(self.dictionaries[mode], code, self.labels, mode, positions)
        if self.report is not None and mode in self.report.non_negative:
            curves = curves.clip(0)
        return convert_like(curves, self.factors[mode])

    def summary(self, n_top: int = 3) -> Summary:
        """Describe each component: its weight, top labels and dominant periods.

        Periods are looked for in modes with Ramanujan, Fourier or DCT atoms, and count
        steps along the sorted coordinates. A period is listed if it comes round at
        least twice, stands out from a trend and red noise, and, with its harmonics up
        to the sixth, explains a tenth as much of the factor as the strongest does. It
        is rounded to a whole number where the mode is too short to tell the two
        apart. A period that comes round only a few times is approximate.

        Parameters
        ----------
        n_top : int, default 3
            How many labels and periods to list per mode.

        Returns
        -------
        Summary
            It prints as text; ``to_frame`` gives a table.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorly_mdtd.dictionaries import fourier
        >>> atoms = fourier(28)
        >>> saturdays = np.arange(28) % 7 == 5
        >>> codes = [np.array([[0.6], [0], [0.8]]), atoms.matrix.T @ saturdays[:, None]]
        >>> DictionaryCPTensor(np.array([20.0]), codes, [None, atoms]).summary(2)
        Component 0, weight 20
          mode 0  2 (0.8), 0 (0.6)
          mode 1  5 (1), 12 (1)
                  period 7 (100%)
        """
        return summarize(self, check_integer(n_top, "n_top"))

    def __repr__(self) -> str:
        kinds = ", ".join(getattr(d, "kind", "None") for d in self.dictionaries)
        try:
            size = f"nnz={self.nnz}"
        except ValueError:
            size = "factors edited"
        errors = () if self.report is None else self.report.errors
        fit = f", error={errors[-1]:.3g}" if errors else ""
        return (
            f"DictionaryCPTensor(shape={tuple(self.shape)}, rank={self.rank}, "
            f"{size}{fit}, dictionaries=[{kinds}])"
        )


class FittedEstimator(Protocol):
    """An ``MDTD`` after its fit."""

    decomposition_: DictionaryCPTensor


ModelLike: TypeAlias = DictionaryCPTensor | FittedEstimator


def fitted_model(model: Any) -> DictionaryCPTensor:
    """Accept a model, or a fitted estimator that holds one."""
    result = getattr(model, "decomposition_", model)
    if hasattr(result, "dictionaries") and hasattr(result, "factors"):
        return result
    if hasattr(model, "interval"):
        raise TypeError(
            "model is an imputer, which holds several. Pass one of its models_."
        )
    if hasattr(model, "fit"):
        raise ValueError(
            f"model is an unfitted {type(model).__name__}. Call fit first."
        )
    raise TypeError(
        "model must be the result of dictionary_parafac or a fitted MDTD, not "
        f"{type(model).__name__}."
    )


def loss_of(model: Any) -> str | Loss:
    """The loss that a model was fitted with."""
    loss = report.loss if (report := getattr(model, "report", None)) else "squared"
    if isinstance(loss, str) and loss not in BY_NAME:
        raise ValueError(
            "The model was fitted with a loss of your own, which a file does not hold. "
            "Give it back: model.report = dataclasses.replace(model.report, loss=...)."
        )
    return loss


@full_precision
def expected_values(model: Any, tensor: Tensor, labels: Labels | None) -> Any:
    """Take some of a model's values through its loss's inverse link, and label them."""
    with on_backend_of(tensor):
        means = getattr(resolve_loss(loss_of(model)), "mean", lambda m: m)(tensor)
    if labels is None or labels.source == "list" or is_live(means):
        return means
    return attach_labels(np.array(to_numpy(means)), labels)


def _snapshot(factor: Tensor) -> Tensor:
    """A copy in NumPy. A traced factor has no values to copy, and cannot be edited."""
    return factor if is_traced(factor) else to_numpy(factor).copy()


def _tolerance(array: Tensor) -> float:
    """The relative error that round-off may leave in an array's entries."""
    return _ROUND_OFF * float(np.finfo(float_dtype(array.dtype)).eps)


def _clip_round_off(factor: Tensor) -> Tensor:
    """Clip the entries of a non-negative factor that a product left just below zero."""
    slack = _tolerance(factor) * float(abs(factor).max())
    return factor.clip(0) if float(factor.min()) >= -slack else factor


@full_precision
def cp_values_at(
    weights: Tensor, factors: Sequence[Tensor], coords: np.ndarray
) -> Tensor:
    """Evaluate a CP model at checked ``coords``, a block of cells at a time."""
    step = max(1, _ENTRIES_PER_BLOCK // weights.shape[0])
    xp, blocks = namespace(weights), []
    for start in range(0, max(1, coords.shape[1]), step):
        cells = coords[:, start : start + step].astype(np.intp)
        rows = [
            xp.take(factor, to_device_of(indices, factor), axis=0)
            for factor, indices in zip(factors, cells, strict=True)
        ]
        blocks.append(product(rows) @ weights)
    return xp.concat(blocks)
