"""Filling gaps with no tuning, as a function and as a class."""

from typing import (
    Any,
    Literal,
    Self,
    TypedDict,
    Unpack,
    overload,
)

import numpy as np

from ..._arguments.entries import Dictionaries
from ..._arguments.family import Family
from ..._arguments.inputs import Inputs, loaded, read_inputs
from ..._arguments.options import Auto, PerMode
from ..._base.backend import Tensor, to_backend, to_numpy
from ..._base.checks import (
    check_coords,
    check_integer,
    check_non_negative,
    check_random_state,
)
from ..._base.estimator import Estimator
from ..._base.progress import progress_bar
from ..._base.types import Array, HasDims, Labelled, Seed, TensorLike
from ..._data import Observations, observations_of
from ..._decomposition.fitter import Fitter
from ..._decomposition.selection import with_chosen_dictionaries
from ..._model import DictionaryCPTensor
from .ensemble import fit_ensemble
from .filling import filled_like
from .scales import slice_sizes
from .search_space import read_search_space
from .trials import CandidateFitter

# The rank of the fit from which "auto" dictionaries are chosen.
_PILOT_RANK = 4


class ImputeOptions(TypedDict, total=False):
    """The keyword options of :func:`impute`, for its overloads."""

    mask: TensorLike | None
    rank: int | Auto
    l1_reg: PerMode
    smoothness: PerMode
    weight_reg: float | Auto
    refit: bool | Auto
    stabilizer: Literal["auto", "none", "sqrt"] | None
    balance: bool | Auto
    n_init: int
    n_iter_max: int | None
    tol: float
    random_state: Seed
    verbose: bool | int


@overload
def impute(  # type: ignore[overload-overlap]
    tensor: Labelled,
    dictionaries: Dictionaries = None,
    *,
    coords: None = None,
    **options: Unpack[ImputeOptions],
) -> Labelled: ...
@overload
def impute(
    tensor: TensorLike,
    dictionaries: Dictionaries = None,
    *,
    coords: TensorLike | None = None,
    **options: Unpack[ImputeOptions],
) -> Array: ...
def impute(
    tensor: TensorLike,
    dictionaries: Dictionaries = None,
    *,
    mask: TensorLike | None = None,
    rank: int | Auto = "auto",
    l1_reg: PerMode = "auto",
    smoothness: PerMode = "auto",
    weight_reg: float | Auto = "auto",
    refit: bool | Auto = "auto",
    stabilizer: Literal["auto", "none", "sqrt"] | None = "auto",
    balance: bool | Auto = "auto",
    n_init: int = 12,
    n_iter_max: int | None = None,
    tol: float = 5e-5,
    random_state: Seed = None,
    verbose: bool | int = False,
    coords: TensorLike | None = None,
) -> Array | HasDims:
    """Fill a tensor's gaps, choosing every ``"auto"`` setting from observed cells.

    Some observed cells are hidden in the pattern of the real gaps, and settings
    are judged on those; in a large sparse tensor, the patterns are single cells
    and whole slices. The fill is the average of a few models, each then fitted to
    all the observed cells. Data with no negative value gets no negative fill.

    Parameters
    ----------
    tensor : tensor of shape (I_1, ..., I_N)
        Anything that :func:`dictionary_parafac` takes. A stored or Dask array is
        read into memory.
    dictionaries, mask
        As in :func:`dictionary_parafac`.
    rank, l1_reg, smoothness, weight_reg, refit : default "auto"
        As in :func:`dictionary_parafac`. A value pins the setting; ``"auto"``
        chooses it by validation, per mode where it has one value per mode.
    stabilizer : {"auto", "none", "sqrt"}, default "auto"
        Model the values themselves, or their square roots, which suits counts.
        ``"auto"`` tries both on non-negative data, unless a penalty is pinned.
        With ``"sqrt"``, pinned penalties are in the units of the square roots.
    balance : bool or "auto", default "auto"
        Bring the slices of one plain mode to the same size, so that the largest do
        not take over. ``"auto"`` tries both where they are uneven, unless a penalty
        is pinned.
    n_init : int, default 12
        The most models to average. They come from three validation splits; above
        a million cells, one split gives a third of them.
    n_iter_max : int, optional
        The most sweeps for each of the many fits. By default 10 to 45, as each
        continues from an earlier one.
    tol : float, default 5e-5
        End a fit when a sweep gains about this share of the squared error.
    random_state : int, RandomState or Generator, optional
        Seeds the validation cells and the starts.
    verbose : bool, default False
        Show a progress bar.
    coords : integer array_like of shape (N, n), optional
        Return only these cells. Needed for a large sparse tensor of which only
        the stored cells are observed.

    Returns
    -------
    tensor of shape (I_1, ..., I_N), or of shape (n,) with ``coords``
        A copy with the gaps filled and observed cells unchanged. Sparse input
        stays sparse, and a DataArray keeps its labels.

    See Also
    --------
    MDTDImputer : The same, with the chosen settings, the error and intervals.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd.dictionaries import fourier
    >>> tensor = np.outer(np.arange(1, 9), 2 + np.cos(np.arange(24) * np.pi / 12))
    >>> tensor[:, 12] = np.nan
    >>> filled = impute(tensor, [None, fourier(24, 5)], random_state=0)
    >>> filled[:3, 12].round(1)
    array([1., 2., 3.])
    """
    imputer = MDTDImputer(
        dictionaries,
        mask=mask,
        rank=rank,
        l1_reg=l1_reg,
        smoothness=smoothness,
        weight_reg=weight_reg,
        refit=refit,
        stabilizer=stabilizer,
        balance=balance,
        n_init=n_init,
        n_iter_max=n_iter_max,
        tol=tol,
        random_state=random_state,
        verbose=verbose,
    )
    tensor, inputs = imputer._read(tensor, None)
    cells = _held(inputs).gap_cells() if coords is None else _checked(coords, inputs)
    imputer._fit(tensor, inputs, needed=cells.size > 0)
    if cells.size:
        return imputer._filled(cells) if coords is None else imputer.values_at(cells)
    if coords is None:
        return filled_like(tensor, inputs.data, cells, np.empty(0))
    return to_backend(np.empty(0), inputs.data.context)


def _held(inputs: Inputs) -> Observations:
    return observations_of(inputs.data)


def _checked(coords: Any, inputs: Inputs) -> np.ndarray:
    return check_coords(to_numpy(coords), inputs.data.shape).astype(np.int64)


def _alike(one: Observations, other: Observations) -> bool:
    """Whether two tensors have the same observed cells and values."""
    if (one.data.shape, one.data.n_observed) != (
        other.data.shape,
        other.data.n_observed,
    ):
        return False
    return all(
        np.array_equal(one.values_at(cells), other.values_at(cells))
        for cells in (one.listed_cells(), other.listed_cells())
    )


class MDTDImputer(Estimator):
    """Fills gaps as :func:`impute` does, and shows what it chose.

    Takes the arguments of :func:`impute`, apart from ``tensor`` and ``coords``.

    Attributes
    ----------
    settings_ : dict
        The settings chosen on the first split, and as ``n_init`` the number of
        models averaged.
    validation_ : list of dict
        One row per fit, with its ``split``, its settings, its held-out ``rmse``,
        and the ``loss`` that steered the search. ``pandas.DataFrame`` takes it.
    error_ : float
        The fill's estimated root mean square error, from the held-out cells. NaN
        if too few cells were observed to hold any out.
    models_ : list of DictionaryCPTensor
        The models that are averaged.
    model_settings_ : list of dict
        Each model's own settings. With the stabilizer ``"sqrt"``, the model is of
        the square roots.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.outer(rng.random(30), rng.random(20)) + rng.normal(0, 0.1, (30, 20))
    >>> imputer = MDTDImputer(rank=1, random_state=0)
    >>> filled = imputer.fit_transform(tensor, mask=rng.random((30, 20)) > 0.2)
    >>> round(imputer.error_, 1)
    0.1
    >>> lower, upper = imputer.interval(0.9)
    >>> bool(np.all((lower <= filled) & (filled <= upper)))
    True
    """

    settings_: dict[str, Any]
    validation_: list[dict[str, Any]]
    error_: float
    models_: list[DictionaryCPTensor]
    model_settings_: list[dict[str, Any]]

    def __init__(
        self,
        dictionaries: Dictionaries = None,
        *,
        mask: TensorLike | None = None,
        rank: int | Auto = "auto",
        l1_reg: PerMode = "auto",
        smoothness: PerMode = "auto",
        weight_reg: float | Auto = "auto",
        refit: bool | Auto = "auto",
        stabilizer: Literal["auto", "none", "sqrt"] | None = "auto",
        balance: bool | Auto = "auto",
        n_init: int = 12,
        n_iter_max: int | None = None,
        tol: float = 5e-5,
        random_state: Seed = None,
        verbose: bool | int = False,
    ) -> None:
        self.dictionaries = dictionaries
        self.mask = mask
        self.rank = rank
        self.l1_reg = l1_reg
        self.smoothness = smoothness
        self.weight_reg = weight_reg
        self.refit = refit
        self.stabilizer = stabilizer
        self.balance = balance
        self.n_init = n_init
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def _read(self, tensor: Tensor, mask: Tensor | None) -> tuple[Tensor, Inputs]:
        tensor, mask = loaded(tensor), self.mask if mask is None else mask
        return tensor, read_inputs(tensor, self.dictionaries, mask)

    def _fit(self, tensor: Tensor, inputs: Inputs, needed: bool = True) -> None:
        rng = check_random_state(self.random_state)
        if needed:
            inputs = with_chosen_dictionaries(inputs, Family(), _PILOT_RANK, rng)
        base = Fitter.of(inputs, Family(), rng)
        cells = observations_of(base.problem.data)
        slices = slice_sizes(cells.data, inputs)
        space = read_search_space(
            inputs,
            cells.non_negative,
            slices,
            base.unit,
            rank=self.rank,
            l1_reg=self.l1_reg,
            smoothness=self.smoothness,
            weight_reg=self.weight_reg,
            refit=self.refit,
            stabilizer=self.stabilizer,
            balance=self.balance,
        )
        n_models, most = check_integer(self.n_init, "n_init"), self.n_iter_max
        most = None if most is None else check_integer(most, "n_iter_max")
        tol = check_non_negative(self.tol or 0, "tol")
        if not needed:
            return
        fitter = CandidateFitter(cells, base, slices, most, tol)
        with progress_bar(self.verbose, None, "fit") as advance:
            found = fit_ensemble(fitter, space, n_models, advance)
        self._tensor, self._inputs, self._ensemble = tensor, inputs, found
        self.settings_ = {**found.settings[0], "n_init": len(found.models)}
        self.validation_, self.error_ = found.validation, found.error
        self.models_, self.model_settings_ = found.models, found.settings

    def _filled(self, gaps: np.ndarray) -> Tensor:
        values = self._ensemble.predict(gaps)
        return filled_like(self._tensor, self._inputs.data, gaps, values)

    def fit(self, tensor: TensorLike, mask: TensorLike | None = None) -> Self:
        """Choose the settings and fit the models.

        Parameters
        ----------
        tensor : tensor of shape (I_1, ..., I_N)
        mask : tensor of the same shape, optional
            Used instead of the constructor's.

        Returns
        -------
        self
        """
        self._fit(*self._read(tensor, mask))
        return self

    @overload
    def fit_transform(  # type: ignore[overload-overlap]
        self, tensor: Labelled, mask: TensorLike | None = None
    ) -> Labelled: ...
    @overload
    def fit_transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array: ...
    def fit_transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array | HasDims:
        """Fit as :meth:`fit` does, and return the tensor with its gaps filled."""
        tensor, inputs = self._read(tensor, mask)
        gaps = _held(inputs).gap_cells()
        self._fit(tensor, inputs)
        return self._filled(gaps)

    @overload
    def transform(  # type: ignore[overload-overlap]
        self, tensor: Labelled, mask: TensorLike | None = None
    ) -> Labelled: ...
    @overload
    def transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array: ...
    def transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array | HasDims:
        """Return the fitted tensor with its gaps filled.

        The models describe that one tensor, so any other is refused.
        """
        fitted = _held(self._fitted("_inputs"))
        tensor, inputs = self._read(tensor, mask)
        if not _alike(given := _held(inputs), fitted):
            raise ValueError(
                "tensor or mask is not the one that was fitted. Use fit_transform."
            )
        gaps = given.gap_cells()
        return filled_like(tensor, given.data, gaps, self._ensemble.predict(gaps))

    def values_at(self, coords: TensorLike) -> Array:
        """The filled tensor at chosen cells.

        Parameters
        ----------
        coords : integer array_like of shape (N, n)

        Returns
        -------
        tensor of shape (n,)
        """
        cells = _checked(coords, self._fitted("_inputs"))
        return self._unless_observed(cells, self._ensemble.predict(cells))

    def _unless_observed(self, cells: np.ndarray, values: np.ndarray) -> Tensor:
        known = _held(self._inputs).values_at(cells)
        return to_backend(
            np.where(np.isnan(known), values, known), self._inputs.data.context
        )

    def interval(
        self, level: float = 0.9, coords: TensorLike | None = None
    ) -> tuple[Array, Array]:
        """Bounds that hold a missing value with probability ``level``.

        They are calibrated on the held-out cells, so they hold as far as those
        resemble the gaps. At an observed cell, both bounds are its value.

        Parameters
        ----------
        level : float, default 0.9
            Between 0 and 1.
        coords : integer array_like of shape (N, n), optional
            Return only these cells.

        Returns
        -------
        lower, upper : tensors like the filled one, or of shape (n,) with ``coords``
        """
        inputs = self._fitted("_inputs")
        if not 0 < check_non_negative(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}.")
        cells = (
            _held(inputs).gap_cells() if coords is None else _checked(coords, inputs)
        )
        lower, upper = (
            filled_like(self._tensor, inputs.data, cells, bound)
            if coords is None
            else self._unless_observed(cells, bound)
            for bound in self._ensemble.bounds(cells, level)
        )
        return lower, upper
