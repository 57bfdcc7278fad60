"""The imputer, as a class and as a function."""

import copy
from dataclasses import replace
from typing import Any, Literal, Self, TypedDict, Unpack, overload

import numpy as np

from .._backend.arrays import full_precision, to_numpy
from .._base.checks import (
    check_choice,
    check_coords,
    check_non_negative,
    check_random_state,
    warn,
)
from .._base.estimator import Estimator, check_not_a_target
from .._base.types import Array, HasLabels, Labelled, Mode, Seed, Shaped, TensorLike
from .._decomposition.config import Auto, LossName, NonNegative, PerMode
from .._decomposition.inputs import Dictionaries
from .._labels.unwrapping import private_copy
from .._model.cp_tensor import DictionaryCPTensor
from .bounds import Bounds, MaxGap, check_not_categorical, dtypes_of, read_limits
from .fit import fitted_state
from .forecast import forecast_of, time_mode
from .input_tensor import InputTensor
from .long_table import warn_of_absent_rows
from .new_slices import (
    MatchedTensor,
    ensemble_for,
    filled_slices,
    matched,
    usual_new_mode,
)
from .options import Options
from .out_of_core import filled_in_blocks
from .state import FilledTensor, ImputerState


class MDTDImputer(Estimator):
    """Fills gaps as :func:`impute` does, in the fitted tensor and in new slices.

    Takes the arguments of :func:`impute`, apart from ``tensor`` and ``coords``.

    Attributes
    ----------
    settings_ : dict
        What was found and chosen: the ``ordered_modes``, their ``periods``, the
        ``variable_mode`` whose slices have units of their own, their ``scales``
        (``"none"``, ``"log"`` or ``"circle"``), ``n_ignored`` codes and spikes, and
        the methods' mean ``weights`` in the fill. The other keys are the first CP
        model's settings, and as ``n_init`` the number of CP models.
    errors_ : dict
        The root mean square error to expect of each method alone, by held-out cells.
    error_ : float
        The same for the fill. NaN if too few cells were observed to hold any out.
    validation_ : list of dict
        One row per CP fit, with its ``split``, its settings, its held-out ``rmse``,
        and the ``loss`` that steered the search. ``pandas.DataFrame`` takes it.
    models_ : list of DictionaryCPTensor
        The CP models, whose average is the method ``"cp"``. They are on the ``scales``.
    model_settings_ : list of dict
        Each model's own settings. With the stabilizer ``"sqrt"``, the model is of
        the square roots. With ``center``, it has one more component, for the means.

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
    errors_: dict[str, float]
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
        loss: LossName | Auto = "auto",
        non_negative: NonNegative = False,
        local: bool | Auto = "auto",
        bounds: Bounds = None,
        where: TensorLike | None = None,
        max_gap: MaxGap = None,
        lazy: bool = False,
        out: Shaped | None = None,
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
        self.loss = loss
        self.non_negative = non_negative
        self.local = local
        self.bounds = bounds
        self.where = where
        self.max_gap = max_gap
        self.lazy = lazy
        self.out = out
        self.n_init = n_init
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def _read(self, tensor: Any, mask: Any) -> InputTensor:
        check_not_a_target(tensor, mask, "Imputer")
        return InputTensor.read(
            tensor, self.dictionaries, self.mask if mask is None else mask
        )

    def _options(self) -> Options:
        return Options(*(getattr(self, name) for name in Options._fields)).checked()

    def _fit(self, given: InputTensor, needed: bool = True) -> None:
        options, rng = self._options(), check_random_state(self.random_state)
        options.check_against(given)
        check_not_categorical(dtypes := dtypes_of(given.template), given.values)
        limits = read_limits(self.bounds, self.where, given.inputs, dtypes)
        if needed:
            atoms, verbose = self.dictionaries, self.verbose
            self._adopt(fitted_state(given, atoms, limits, options, rng, verbose))

    @property
    def _in_blocks(self) -> bool:
        return check_choice(self.lazy, "lazy", (True, False)) or self.out is not None

    def _filled_in_blocks(self, tensor: Any, mask: Any) -> Any:
        if self.max_gap is not None:
            raise ValueError("max_gap needs the tensor in memory: drop lazy and out.")
        mask = self.mask if mask is None else mask
        filled, sampled = filled_in_blocks(self, tensor, mask)
        self._adopt(sampled)
        del self._state  # it describes only the sample
        return filled

    def _fitted(self, attribute: str) -> Any:
        if attribute not in vars(self) and "settings_" in vars(self):
            raise AttributeError(
                "With lazy or out, an imputer sees only a sample, and cannot be used "
                "again. Fit one to a part of the data that fits in memory."
            )
        return super()._fitted(attribute)

    def _adopt(self, state: ImputerState) -> None:
        self._state, ensemble = state, state.ensemble
        self.settings_ = copy.deepcopy(state.settings())
        self.validation_ = copy.deepcopy(list(state.validation))
        self.error_, self.errors_ = ensemble.error, dict(ensemble.errors)
        self.models_ = state.models()
        self.model_settings_ = [copy.deepcopy(m.settings) for m in state.members]
        parameters = {**self.get_params(), "out": None}
        self._at_fit = {
            name: (given, private_copy(given)) for name, given in parameters.items()
        }

    def _matched(self, tensor: Any, mask: Any, mode: Any) -> MatchedTensor:
        state, usual_mask = self._fitted("_state"), self._parameters()["mask"]
        match = matched(state, tensor, mask, usual_mask, mode)
        check_not_categorical(dtypes_of(match.given.template), match.given.values)
        return match

    def _filled(self, match: MatchedTensor) -> FilledTensor:
        state, rows = self._state, match.aligned
        if match.new_mode is None:
            return state.filled()._replace(tensor=rows)
        if filled := filled_slices(state, rows, match.new_mode):
            return filled
        warn(
            "These rows do not extend just one level of the fitted index, so they are "
            "filled by a search of their own. For a better fill, fit an imputer to "
            "them and the earlier rows together."
        )
        atoms, rng = state.tensor.inputs.dictionaries, check_random_state(0)
        rows = replace(rows, inputs=replace(rows.inputs, dictionaries=atoms))
        limits, options = state.limits.for_new_slices(0), self._options()
        return fitted_state(rows, {1: atoms[1]}, limits, options, rng, False).filled()

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments, without any edits in place since the fit."""
        at_fit, current = vars(self).get("_at_fit", {}), self.get_params()
        return current | {
            name: held
            for name, (given, held) in at_fit.items()
            if given is current[name]
        }

    @full_precision
    def _filled_at_once(self, tensor: Any, mask: Any, coords: Any, keeps: bool) -> Any:
        """Fill, with no fit if none is needed and nobody ``keeps`` the imputer."""
        if self._in_blocks:
            if coords is not None:
                raise ValueError("lazy and out give the whole tensor, so drop coords.")
            return self._filled_in_blocks(tensor, mask)
        given = self._read(tensor, mask)
        cells = given.cells.gap_cells() if coords is None else _checked(coords, given)
        self._fit(given, needed=keeps or cells.size > 0)
        if coords is not None:
            return self.values_at(cells) if cells.size else given.vector(np.empty(0))
        warn_of_absent_rows(given.inputs)
        fill = self._state.filled().fill(cells) if cells.size else np.empty(0)
        return given.with_values(cells, fill)

    @full_precision
    def fit(self, tensor: TensorLike, mask: TensorLike | None = None) -> Self:
        """Choose the settings, and fit and weigh the methods.

        Parameters
        ----------
        tensor : tensor of shape (I_1, ..., I_N)
        mask : tensor of the same shape, optional
            Used instead of the constructor's.

        Returns
        -------
        self
        """
        if self._in_blocks:
            raise ValueError(
                "lazy and out say how to return a fill: use fit_transform."
            )
        self._fit(self._read(tensor, mask))
        if (mode := usual_new_mode(self._state)) is not None:
            ensemble_for(self._state, mode)  # so that the first transform is quick too
        return self

    @overload
    def fit_transform(  # type: ignore[overload-overlap]
        self, tensor: Labelled, mask: TensorLike | None = None
    ) -> Labelled: ...
    @overload
    def fit_transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array: ...
    @full_precision
    def fit_transform(
        self, tensor: TensorLike, mask: TensorLike | None = None
    ) -> Array | HasLabels:
        """Fit as :meth:`fit` does, and return the tensor with its gaps filled."""
        return self._filled_at_once(tensor, mask, None, keeps=True)

    @overload
    def transform(  # type: ignore[overload-overlap]
        self,
        tensor: Labelled,
        mask: TensorLike | None = None,
        *,
        mode: Mode | None = None,
    ) -> Labelled: ...
    @overload
    def transform(
        self,
        tensor: TensorLike,
        mask: TensorLike | None = None,
        *,
        mode: Mode | None = None,
    ) -> Array: ...
    @full_precision
    def transform(
        self,
        tensor: TensorLike,
        mask: TensorLike | None = None,
        *,
        mode: Mode | None = None,
    ) -> Array | HasLabels:
        """Fill the fitted tensor, or new slices of one mode, with no new search.

        Parameters
        ----------
        tensor : tensor of order N
            The fitted tensor; or new slices, such as later rows of a table. The other
            modes must be those that were fitted, and are matched by label.
        mask : tensor of the same shape, optional
            True where observed. The constructor's applies only to the fitted tensor.
        mode : int or str, optional
            The mode that is new. Needed only if neither labels nor lengths tell.

        Returns
        -------
        tensor like the given one, with its gaps filled

        Examples
        --------
        >>> import numpy as np
        >>> rows = np.outer(np.random.default_rng(0).normal(size=200), [1, 2, 3])
        >>> imputer = MDTDImputer(random_state=0).fit(rows)
        >>> imputer.transform([[1, np.nan, 3]]).round(1)
        array([[1., 2., 3.]])
        """
        match = self._matched(tensor, mask, mode)
        gaps = match.aligned.cells.gap_cells()
        return match.returned(gaps, self._filled(match).fill(gaps))

    @full_precision
    def forecast(
        self,
        steps: int,
        *,
        history: TensorLike | None = None,
        mode: Mode | None = None,
    ) -> Array:
        """Continue the filled tensor past its end.

        The last value, the last season, mean seasons and an autoregression each
        forecast from several points near the end of the data, and are weighed by
        their errors at each distance ahead. For bounds, use :meth:`interval`.

        Parameters
        ----------
        steps : int
            How many slices to add.
        history : tensor of order N, optional
            Newer readings, as for :meth:`transform`, to continue from with no refit.
            If their dates follow the fitted ones, those count as their past.
        mode : int or str, optional
            The mode of time. Needed only if neither dates nor the data single it out.

        Returns
        -------
        tensor like the fitted one, with ``steps`` slices along ``mode``
            Dates and numbers that label the mode are continued.

        Examples
        --------
        >>> import pandas as pd
        >>> days = pd.date_range("2024-01-01", periods=54)
        >>> sales = pd.Series(10.0 + 20 * (days.day_of_week > 4), days)
        >>> MDTDImputer(random_state=0).fit(sales).forecast(3).round()
        2024-02-24    30.0
        2024-02-25    30.0
        2024-02-26    10.0
        Freq: D, dtype: float64
        """
        return self._forecast(steps, mode, history, None, None)[0]

    def _forecast(
        self, steps: int, mode: Any, history: Any, mask: Any, level: float | None
    ) -> list[Any]:
        state = self._fitted("_state")
        if history is not None:
            own = state.layout.mode_in_tensor(time_mode(state, mode))
            history = self._matched(history, mask, own).aligned
        return forecast_of(state, steps, mode, history, level)

    @full_precision
    def values_at(self, coords: TensorLike) -> Array:
        """The filled tensor at chosen cells.

        Parameters
        ----------
        coords : integer array_like of shape (N, n)

        Returns
        -------
        tensor of shape (n,)
        """
        filled: FilledTensor = self._fitted("_state").filled()
        cells = _checked(coords, filled.tensor)
        known = filled.tensor.cells.values_at(cells)
        known[np.isnan(known)] = filled.fill(cells[:, np.isnan(known)])
        return filled.tensor.vector(known)

    @full_precision
    def interval(
        self,
        level: float = 0.9,
        coords: TensorLike | None = None,
        *,
        tensor: TensorLike | None = None,
        mask: TensorLike | None = None,
        mode: Mode | None = None,
        steps: int | None = None,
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
        tensor, mask, mode : optional
            New slices, as for :meth:`transform`. By default, the fitted tensor.
        steps : int, optional
            Bound the :meth:`forecast` of this many steps instead, with any ``tensor``
            as its history.

        Returns
        -------
        lower, upper : tensors like the filled one, or of shape (n,) with ``coords``
        """
        if not 0 < check_non_negative(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}.")
        if steps is not None:
            if coords is not None:
                raise ValueError("steps asks for a whole forecast, so drop coords.")
            lower, upper = self._forecast(steps, mode, tensor, mask, level)
            return lower, upper
        match = self._matched(tensor, mask, mode)
        filled = self._filled(match)
        if coords is None:
            gaps = filled.tensor.cells.gap_cells()
            lower, upper = filled.interval(gaps, level)
            return match.returned(gaps, lower), match.returned(gaps, upper)
        cells = match.in_fitted_order(_checked(coords, match.given))
        ends = np.tile(filled.tensor.cells.values_at(cells), (2, 1))
        missing = np.isnan(ends[0])
        ends[:, missing] = filled.interval(cells[:, missing], level)
        return match.given.vector(ends[0]), match.given.vector(ends[1])


def _checked(coords: Any, given: InputTensor) -> np.ndarray:
    cells = to_numpy(coords)
    if given.is_series and cells.ndim == 2 and len(cells) == 1:
        cells = np.vstack([cells, 0 * cells])
    return check_coords(cells, given.shape).astype(np.int64)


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
    loss: LossName | Auto
    non_negative: NonNegative
    local: bool | Auto
    bounds: Bounds
    where: TensorLike | None
    max_gap: MaxGap
    lazy: bool
    out: Shaped | None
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
    loss: LossName | Auto = "auto",
    non_negative: NonNegative = False,
    local: bool | Auto = "auto",
    bounds: Bounds = None,
    where: TensorLike | None = None,
    max_gap: MaxGap = None,
    lazy: bool = False,
    out: Shaped | None = None,
    n_init: int = 12,
    n_iter_max: int | None = None,
    tol: float = 5e-5,
    random_state: Seed = None,
    verbose: bool | int = False,
    coords: TensorLike | None = None,
) -> Array | HasLabels:
    """Fill the gaps of a table or a tensor, with nothing to choose.

    Some observed cells are hidden in the pattern of the real gaps. CP models, which
    capture what many series share, and local methods, which use a gap's neighbours,
    are tuned and weighed on those cells, and then run on all the observed ones.

    Parameters
    ----------
    tensor : tensor of shape (I_1, ..., I_N)
        Anything that :func:`dictionary_parafac` takes, a vector, or a long table. A
        stored or Dask array is read into memory, unless ``lazy`` or ``out`` is given.
    dictionaries, mask
        As in :func:`dictionary_parafac`. A mode that ``dictionaries`` does not
        mention gets cosines if its coordinates or its values show an order. Give a
        graph, or :func:`~tensorly_mdtd.dictionaries.spatial` atoms, for sensors whose
        places you know.
    rank, l1_reg, smoothness, weight_reg, refit, loss : default "auto"
        Of the CP models, as in :func:`dictionary_parafac`. A value pins the setting;
        ``"auto"`` chooses it by validation, per mode where it has one value per mode.
    non_negative : bool or list of modes, default False
        Of the CP models' factors. To keep the fill non-negative, see ``bounds``.
    stabilizer : {"auto", "none", "sqrt"}, default "auto"
        Whether CP models the values themselves, or their square roots. ``"auto"``
        tries both on non-negative data in one unit, unless a penalty is pinned. It
        also lets a variable be filled as logarithms, or as angles on a circle.
        With ``"sqrt"``, pinned penalties are in the units of the square roots.
    balance : bool or "auto", default "auto"
        Bring the slices of one plain mode to the same size for CP. ``"auto"`` does so
        for variables with units of their own, and otherwise tries both where the
        slices are uneven, unless a penalty is pinned.
    local : bool or "auto", default "auto"
        False gives the average of CP models alone. Otherwise the local methods get
        the weight that they earn on the held-out cells.
    bounds : (lower, upper) or dict, optional
        Limits on the fills and their intervals. Each is None, a number, an array that
        broadcasts to the tensor, or a dict or Series by column; or give
        ``{column: (lower, upper)}``. Without a lower limit, data with no negative
        value gets no negative fill, unless other series plainly call for one.
    where : Boolean tensor that broadcasts to the tensor, optional
        The cells that exist at all, such as the sea in a map. Other cells are not
        learned from, and if they are missing they come back as NaN.
    max_gap : int, str or timedelta, optional
        Runs of more missing steps than this, or that last longer than a duration such
        as ``"6h"``, stay NaN throughout. Needs a dense tensor in memory.
    lazy : bool, default False
        Tune on a sample, and return a Dask array that fills each block when it is
        computed. For data beyond memory; needs the ``dask`` extra.
    out : writable array of the tensor's shape, optional
        The same, but write the blocks to this array, such as a Zarr one, and return it.
    n_init : int, default 12
        The most CP models to average. More are added only while that helps.
    n_iter_max : int, optional
        The most sweeps for each of the many CP fits. By default 3 to 45, as each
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
        stays sparse, and a frame, a series or a DataArray keeps its type and labels.

    Warns
    -----
    UserWarning
        If cells look like codes for missing readings, such as -9999, or if places
        that are never observed get filled.

    See Also
    --------
    MDTDImputer : The same, with the settings, intervals, new data and forecasts.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> hours = pd.date_range("2024-01-01", periods=96, freq="h")
    >>> wave = np.cos(np.arange(96) * np.pi / 12)
    >>> frame = pd.DataFrame({"warmth": 10 + 5 * wave, "damp": 70 - 20 * wave}, hours)
    >>> frame.iloc[30:43, 0] = np.nan
    >>> impute(frame, random_state=0).iloc[36].round().to_dict()
    {'warmth': 5.0, 'damp': 90.0}
    """
    given = locals()
    imputer = MDTDImputer(**{name: given[name] for name in MDTDImputer().get_params()})
    return imputer._filled_at_once(tensor, None, coords, keeps=False)
